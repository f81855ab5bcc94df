"""Random draws and densities. Asked for the `mode`, a draw gives that and takes no random number."""

# ruff: noqa: NPY002 (Numba gives each thread its own legacy generator, which compiles far sooner)

import math

import numpy as np

from cyclicdist.core.jit import subkernel
from cyclicdist.core.network.gibbs.state import TAIL_DEGREES


@subkernel
def seed_draws(seed: int) -> None:
    np.random.seed(seed)


@subkernel
def uniform(mode: bool) -> float:
    return 0.5 if mode else np.random.random()


@subkernel
def normal(mode: bool) -> float:
    """By Box and Muller's method. Numba's own takes seconds to compile."""
    if mode:
        return 0.0
    return math.sqrt(-2 * math.log(1 - uniform(mode))) * math.cos(2 * math.pi * uniform(mode))


@subkernel
def gumbel(mode: bool) -> float:
    """Add one to each of several log weights, and the largest is a draw among them."""
    return 0.0 if mode else -math.log(-math.log(uniform(mode)))


@subkernel
def t_variance(scale: float, square: float, seen: bool, mode: bool) -> float:
    """The variance that makes a normal Student's t with 4 degrees, given its `square` if that was `seen`."""
    chi_square = TAIL_DEGREES + seen
    if not mode:
        chi_square = -2 * math.log(uniform(mode) * uniform(mode)) + normal(not seen) ** 2
    return (TAIL_DEGREES * scale + square) / chi_square


@subkernel
def log_normal(gap: float, variance: float, unit: float) -> float:
    """The log density of N(0, variance) at `gap`, over that of N(0, unit) at zero."""
    return -(gap * gap / variance + math.log(variance / unit)) / 2


@subkernel
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b))."""
    return max(a, b) + (math.log(1 + math.exp(-abs(a - b))) if abs(a - b) < 30 else 0.0)
