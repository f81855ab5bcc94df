"""The layers in their order: what is settled before the chains run, and what is read from their draws."""

from functools import cached_property
from itertools import product

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments
from cyclicdist.core.network.causes import find_causes, regressions
from cyclicdist.core.network.covariance import PartialSlopes
from cyclicdist.core.network.edges import EdgePosterior, edge_posterior, variables_with_edges
from cyclicdist.core.network.links import Link, bayesian_q_values, claim_chances, list_links, required_links
from cyclicdist.core.network.mediation import Mediation
from cyclicdist.core.network.profiles import SURE, Profiles
from cyclicdist.core.network.sampler import LinkPosterior, Problem, settled_chain
from cyclicdist.core.network.transcripts import judge_transcripts
from cyclicdist.core.screen.shifts import BULK_ROWS, Shifts


class Layers:
    """The `known_edges` are among the variables, and the `known_links` among the nodes."""

    def __init__(
        self,
        profiles: Profiles,
        shifts: Shifts,
        moments: Moments | None,
        known_edges: Knowledge | None,
        known_links: Knowledge | None,
    ) -> None:
        self.profiles, self.shifts, self.moments, p = profiles, shifts, moments, profiles.p
        self.known_edges, self.known = known_edges, known_links or known_edges
        self.transcripts = judge_transcripts(profiles)
        have_edges = known_edges.required.sum(axis=0) > 0 if known_edges else np.zeros(p, bool)
        self.causes, self.inclusions = find_causes(profiles, self.transcripts, have_edges, known_links)
        allowed, self.required = np.ones((len(self.causes), p), bool), np.zeros((len(self.causes), p), bool)
        for c, cause in enumerate(self.causes):
            allowed[c, cause.read_from] = False
            if len(cause.members) == 2:  # less one member, it would only duplicate the other's regressor
                allowed[c, cause.members[cause.members < p]] = False
            for known in (known_edges, known_links):
                if known and (cause.members < len(known.required)).all():
                    forbidden, required = (mask[:p, cause.members].all(axis=1) for mask in known)
                    allowed[c] &= ~forbidden
                    self.required[c] |= required & ~self.required[cause.group]
        shrinkage, kinds = profiles.shrinkage, profiles.perturbed[:p].astype(int)
        responsive = np.maximum(shrinkage.responsive, profiles.listed | self.required.any(axis=0))
        data = regressions(profiles, self.causes)
        self.chain = settled_chain(Problem(data, allowed, self.required, kinds, responsive, shrinkage.odds))


class LinkNetwork:
    """The links and edges that one `posterior` gives."""

    def __init__(self, layers: Layers, posterior: LinkPosterior) -> None:
        self._layers, self.profiles, self.causes = layers, layers.profiles, layers.causes
        self.posterior, self._claims = posterior, claim_chances(layers.profiles, layers.causes, posterior)
        self._slopes = self._partial_slopes()
        squares = layers.shifts.library.intervened.T * layers.shifts.replicates.strengths**2
        lone = (squares.max(axis=1) > SURE * squares.sum(axis=1)) & layers.transcripts.shows[: len(squares)]
        for claims, weights, cause in zip(self._claims, posterior.weights, self.causes, strict=True):
            if self._slopes and cause.is_value and lone[cause.members[0]]:
                claims *= self._slopes.chances_on_target(cause.members[0], weights, claims.sum())

    @cached_property
    def links(self) -> list[Link]:
        layers = self._layers
        claims = self._claims * ~layers.required if layers.known else self._claims
        links = list_links(
            self.profiles, layers.transcripts, self.causes, layers.inclusions, self.posterior, claims
        )
        if layers.known:
            links = [link._replace(causes=_allowed_causes(link, layers.known)) for link in links]
            links += required_links(self.causes, self.posterior, layers.required, links)
        return sorted((link for link in links if link.causes), key=lambda link: (link.q_value, -link.chance))

    @cached_property
    def mediation(self) -> Mediation:
        scale = self._layers.chain.prior.typical_scale
        return Mediation(self.profiles, self.causes, self.posterior, scale, self._slopes)

    @cached_property
    def variables(self) -> Ints:
        """Those that the edges are among: all, or of wide data the targets and those that may have one."""
        if self.profiles.p <= MOST_WITH_COVARIANCE:
            return np.arange(self.profiles.p)
        chances = variables_with_edges(self.causes, self._claims, self.mediation)
        chances += self._layers.required.any(axis=0)
        ranks = chances * (chances > 0.5) + 1e-3 * self.profiles.own.any(axis=0)
        return np.sort(np.argsort(-ranks)[: np.clip(np.count_nonzero(ranks), 2, MOST_WITH_COVARIANCE)])

    @cached_property
    def known_edges(self) -> Knowledge:
        known, kept = self._layers.known_edges, self.variables
        return (
            Knowledge(*(mask[np.ix_(kept, kept)] for mask in known))
            if known
            else Knowledge.nothing(len(kept))
        )

    def edges(self) -> EdgePosterior:
        kept, allowed = self.variables, self.known_edges.allowed
        edges = edge_posterior(self.profiles, self.causes, self.posterior, self._claims, self.mediation, kept)
        # A group may be a signalling cascade, in which only the last step would have the edges.
        grouped = np.isin(kept, [cause.members[0] for cause in self.causes if not cause.is_group])
        edges.inclusion[:, grouped] *= np.minimum(2 * self._layers.transcripts.passes[kept[grouped]], 1)
        untested = ~allowed | ~self.profiles.moved[kept]
        edges.B[~allowed], edges.inclusion[untested], edges.variances[untested] = 0, 0, np.nan
        return edges

    def edge_q_values(self, edges: EdgePosterior) -> Floats:
        """NaN if not tested. A target's edge is listed no sooner than its link; a required one with it."""
        required, kept = self.known_edges.required, self.variables
        position = dict(zip(kept.tolist(), range(len(kept)), strict=True))
        q_values = 1.0 * (self.profiles.perturbed[kept] & (edges.inclusion > 0.5) | required)
        for link in self.links:
            for i, j in product(link.effects, link.causes):
                if i in position and j in position:
                    q_values[position[i], position[j]] = min(q_values[position[i], position[j]], link.q_value)
        tested = np.isfinite(edges.variances)
        free = tested & ~required
        q_values[free] = np.maximum(q_values[free], bayesian_q_values(edges.inclusion[free]))
        return np.where(tested, q_values, np.nan)

    def _partial_slopes(self) -> PartialSlopes | None:
        """None unless the rows are cells, whose differences are passed on, and are not evidence already."""
        moments, weights = self._layers.moments, self.posterior.weights
        are_cells = moments and moments.has_covariance and np.median(moments.counts) > BULK_ROWS
        if not (moments and are_cells and self.profiles.of_means.all()):
            return None
        scores = np.abs(weights) * (self._claims > SURE)
        found = [c for c, cause in enumerate(self.causes) if cause.is_value and scores[c].any()]
        effects, causes = (
            scores[found].argmax(axis=1),
            np.array([self.causes[c].members[0] for c in found], int),
        )
        return PartialSlopes(self._layers.shifts, moments, effects, causes, weights[found, effects])


def _allowed_causes(link: Link, known: Knowledge) -> tuple[int, ...]:
    """Those that are not forbidden for all of its effects."""
    size = len(known.forbidden)
    return tuple(
        j for j in link.causes if any(max(i, j) >= size or not known.forbidden[i, j] for i in link.effects)
    )
