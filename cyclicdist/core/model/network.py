"""A true graph from a file. What the file leaves open, a weight or its size, is drawn in each repetition."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.model.graphs import scale_to_norm
from cyclicdist.core.model.scenarios import OwnNoise


class Pilot(NamedTuple):
    """What a network has besides its edges, when it comes from a fit."""

    noise: OwnNoise
    targets: list[tuple[int, ...]]  # those of its experiments, each set once, without the controls
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Network:
    """Edges in row-major order, so that the order of the file's lines does not matter."""

    p: int
    names: list[str] | None
    effects: Ints  # (m,)
    causes: Ints  # (m,)
    weights: Floats  # (m,), NaN where it is to be drawn
    signs: Floats  # (m,), 0 where it is to be drawn
    pilot: Pilot | None = None

    @property
    def d(self) -> int:
        """The largest in-degree."""
        return int(np.bincount(self.effects).max())

    @property
    def content(self) -> bytes:
        """Equal for two files exactly when they give the same truths."""
        arrays = [self.effects, self.causes, self.weights, self.signs]
        arrays += self.pilot.noise.arrays if self.pilot else []
        return repr([self.p, *(array.tolist() for array in arrays)]).encode()

    def __str__(self) -> str:
        drawn = f"{np.isnan(self.weights).sum()} of them with drawn weights"
        weights = "with the fit's own weights and noise" if self.pilot else drawn
        return f"p = {self.p}, d = {self.d}, {len(self.weights)} edges, {weights}"

    def draw(self, eta: float, seed: int) -> Floats:
        """(p, p), with operator norm 1 − `eta` unless it is a pilot's.

        Drawn weights are normal, on the scale of the given ones.
        """
        given = ~np.isnan(self.weights)
        scale = np.sqrt(np.mean(self.weights[given] ** 2)) if given.any() else 1.0
        drawn = np.random.default_rng(seed).normal(scale=scale, size=len(given))
        drawn = np.where(self.signs == 0, drawn, self.signs * np.abs(drawn))
        B = np.zeros((self.p, self.p))
        B[self.effects, self.causes] = np.where(given, self.weights, drawn)
        return B if self.pilot else scale_to_norm(B, eta)
