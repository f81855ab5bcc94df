"""The entries of B laid out as pairs (B_ij, B_ji), each with a quadratic model of L."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.likelihood.curvature import pair_metric, unexplained_share
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.knowledge import Knowledge

_FLAT_VARIANCE = 1e4  # the prior of a required edge: standardised effects are far below its spread of 100
_NEARLY = 0.02  # an entry this near to no degree of freedom is fixed, and none is nearer than this to one


class Pairs(NamedTuple):
    p: int
    entries: Ints  # (m, 2) positions in the flattened B
    hessian: Floats  # (m, 3): P₁₁, P₂₂ and P₁₂, the curvature of L when the rest of the two rows may adjust
    diagonal: Floats  # (m, 2) the curvature when nothing else moves
    known: Floats  # (m, 2), as in `pair_prior`

    def select(self, chosen: Bools) -> "Pairs":
        return Pairs(
            self.p, self.entries[chosen], self.hessian[chosen], self.diagonal[chosen], self.known[chosen]
        )

    def times(self, values: Floats) -> Floats:
        return block_product(self.hessian, values)

    def observations(self, B: Floats, gradient: Floats) -> Floats:
        """(m, 2) η/κ for each pair's likelihood, with all the other pairs held at B."""
        return self.times(B.ravel()[self.entries]) - gradient.ravel()[self.entries]

    def matrix(self, values: Floats) -> Floats:
        matrix = np.zeros(self.p * self.p)
        matrix[self.entries] = values
        return matrix.reshape(self.p, self.p)


def all_pairs(loss: Likelihood, knowledge: Knowledge, B: Floats, degrees_of_freedom: Floats) -> Pairs:
    """The quadratic models at B, whose entries have those (p, p) degrees of freedom, from 0 to 1."""
    p = len(B)
    i, j = np.triu_indices(p, 1)
    entries = np.c_[i * p + j, j * p + i]
    # Correlated causes can make up for each other. Ignoring that would leave a pair overconfident.
    looseness = np.where(degrees_of_freedom > _NEARLY, np.minimum(degrees_of_freedom, 1 - _NEARLY), 0.0)
    diagonal, coupling = pair_metric(loss, B, secant=True, share=unexplained_share(loss, looseness))
    known = np.where(knowledge.forbidden, 0.0, np.where(knowledge.required, _FLAT_VARIANCE, np.nan))
    hessian = np.c_[diagonal.ravel()[entries], coupling[i, j]]
    return Pairs(p, entries, hessian, pair_metric(loss, B).diagonal.ravel()[entries], known.ravel()[entries])


def block_product(blocks: Floats, values: Floats) -> Floats:
    """Each symmetric 2 × 2 block, laid out like `Pairs.hessian`, times its pair of values."""
    return blocks[:, :2] * values + blocks[:, 2:] * values[:, ::-1]
