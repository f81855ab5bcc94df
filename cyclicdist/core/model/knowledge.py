"""What is known of the graph before the data are seen."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats


class Knowledge(NamedTuple):
    """Two (effect, cause) masks. They share no entry, and are false on the diagonal."""

    forbidden: Bools  # held at zero, and not tested
    required: Bools  # not penalised

    @classmethod
    def nothing(cls, p: int) -> "Knowledge":
        return cls(np.zeros((p, p), dtype=bool), np.zeros((p, p), dtype=bool))

    @property
    def allowed(self) -> Bools:
        """The entries that may be edges."""
        return ~self.forbidden & ~np.eye(len(self.forbidden), dtype=bool)

    def penalties(self, lam: float | Floats) -> Floats:
        """(p, p) weights of an ℓ1 penalty: λ, but infinite where forbidden and zero where required."""
        return np.where(self.forbidden, np.inf, np.where(self.required, 0.0, lam))
