"""A true graph from a file. What the file leaves open, a weight or its size, is drawn in each repetition."""

from dataclasses import dataclass

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.model.graphs import scale_to_norm


@dataclass(frozen=True, eq=False)
class Network:
    """Edges in row-major order, so that the order of the file's lines does not matter."""

    p: int
    names: list[str] | None
    effects: Ints  # (m,)
    causes: Ints  # (m,)
    weights: Floats  # (m,), NaN where it is to be drawn
    signs: Floats  # (m,), 0 where it is to be drawn

    @property
    def d(self) -> int:
        """The largest in-degree."""
        return int(np.bincount(self.effects).max())

    @property
    def content(self) -> bytes:
        """Equal for two files exactly when they give the same truths."""
        return repr(
            [self.p, *(a.tolist() for a in (self.effects, self.causes, self.weights, self.signs))]
        ).encode()

    def __str__(self) -> str:
        drawn = int(np.isnan(self.weights).sum())
        return f"p = {self.p}, d = {self.d}, {len(self.weights)} edges, {drawn} of them with drawn weights"

    def draw(self, eta: float, seed: int) -> Floats:
        """(p, p), with operator norm 1 − `eta`. Drawn weights are normal, on the scale of the given ones."""
        given = ~np.isnan(self.weights)
        scale = np.sqrt(np.mean(self.weights[given] ** 2)) if given.any() else 1.0
        drawn = np.random.default_rng(seed).normal(scale=scale, size=len(given))
        drawn = np.where(self.signs == 0, drawn, self.signs * np.abs(drawn))
        B = np.zeros((self.p, self.p))
        B[self.effects, self.causes] = np.where(given, self.weights, drawn)
        return scale_to_norm(B, eta)
