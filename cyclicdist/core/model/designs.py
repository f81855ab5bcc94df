"""Which variables each experiment intervenes on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, count, islice
from math import comb
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.errors import InputError, check_choice, check_integer

DESIGNS = ("binary", "minimal", "bounded", "single")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A set of experiments. `make_design` builds the usual ones.

    Parameters
    ----------
    intervened : (E, p) array_like of bool
        True where experiment e sets variable j.

    Examples
    --------
    >>> Design([[True, False], [False, True]])
    Design(E=2, p=2, separates=True)
    """

    intervened: Bools

    def __post_init__(self) -> None:
        object.__setattr__(self, "intervened", as_intervened(self.intervened))

    @property
    def E(self) -> int:
        """The number of experiments."""
        return self.intervened.shape[0]

    @property
    def p(self) -> int:
        """The number of variables."""
        return self.intervened.shape[1]

    @property
    def targets(self) -> list[list[int]]:
        """For each experiment, the variables that it intervenes on."""
        return [np.flatnonzero(row).tolist() for row in self.intervened]

    @property
    def missed_pairs(self) -> Ints:
        """(m, 2) rows (i, j) such that no experiment intervenes on j and leaves i alone."""
        return np.argwhere((separations(self.intervened) == 0) & ~np.eye(self.p, dtype=bool))

    @property
    def separates(self) -> bool:
        """Whether the design separates completely, which identifies every B."""
        return len(self.missed_pairs) == 0

    @property
    def redundancy(self) -> int:
        """κ, the largest number of experiments that separate one ordered pair."""
        return int(separations(self.intervened).max())

    def __repr__(self) -> str:
        return f"Design(E={self.E}, p={self.p}, separates={self.separates})"


def make_design(
    kind: str | Iterable[Iterable[int]],
    p: int,
    *,
    k: int | None = None,
    missing: int = 0,
    guides: int = 1,
    controls: int = 0,
) -> Design:
    """A design for `p` variables, by name or from a list of targets for each experiment.

    Parameters
    ----------
    kind : str or list of lists of int
        The targets of each experiment, or one of these names:

        - "binary": two experiments for each bit of a variable's index, so E = 2⌈log₂ p⌉.
        - "minimal": the fewest experiments that separate completely.
        - "bounded": few experiments of at most `k` targets each; E = ⌈2p/k⌉ when p > k²/2.
        - "single": one experiment for each variable.
    p : int
        The number of variables.
    k : int, optional
        The most targets in one experiment of the "bounded" design.
    missing : int, default 0
        Leaves out that many experiments, the last ones.
    guides : int, default 1
        Makes each remaining experiment that many, with the same targets, as a screen's guides are.
    controls : int, default 0
        Adds that many experiments with no target, at the end.

    Returns
    -------
    Design
        Its `intervened` is (E, p) booleans.

    Examples
    --------
    >>> make_design("single", p=40, guides=3, controls=30)
    Design(E=150, p=40, separates=True)
    >>> make_design("minimal", p=39)
    Design(E=8, p=39, separates=True)
    >>> make_design([[0], [1], []], p=3).missed_pairs.tolist()
    [[0, 2], [1, 2]]
    """
    check_integer("p", p, 2)
    check_integer("missing", missing, 0)
    check_integer("guides", guides, 1)
    check_integer("controls", controls, 0)
    if isinstance(kind, str):
        check_choice("design", kind, DESIGNS)
    bounded = isinstance(kind, str) and kind == "bounded"
    if bounded and k is None:
        raise InputError("The bounded design needs k, the most targets that an experiment may have.")
    if k is not None and not bounded:
        raise InputError("k applies only to the bounded design.")

    if not isinstance(kind, str):
        intervened = _from_targets(kind, p)
    elif k is not None:
        check_integer("k", k, 1)
        intervened = _bounded(p, k)
    else:
        intervened = {"binary": _binary, "minimal": _minimal, "single": _single}[kind](int(p))
    if missing >= len(intervened):
        raise InputError(f"missing = {missing} leaves none of the design's {len(intervened)} experiments.")
    repeated = np.repeat(intervened[: len(intervened) - missing], guides, axis=0)
    return Design(np.vstack([repeated, np.zeros((controls, p), dtype=bool)]))


def as_intervened(mask: ArrayLike) -> Bools:
    """`mask` as read-only (E, p) booleans."""
    given = np.asarray(mask)
    if given.ndim != 2 or given.size == 0 or not ((given == 0) | (given == 1)).all():
        raise InputError("intervened must be booleans of shape (experiments, variables).")
    intervened = np.array(given, dtype=bool, order="C")
    intervened.flags.writeable = False
    return intervened


def separations(intervened: Bools) -> Ints:
    """(p, p) counts of the experiments that leave i alone and intervene on j."""
    return ((~intervened).T.astype(float) @ intervened).astype(np.int64)


def undetermined_entries(intervened: Bools) -> Bools:
    """(p, p): the rows of B with a possible cause that is never intervened on while they are left alone."""
    off_diagonal = ~np.eye(intervened.shape[1], dtype=bool)
    return ((separations(intervened) == 0) & off_diagonal).any(axis=1, keepdims=True) & off_diagonal


def spread_evenly(n: int, E: int) -> Ints:
    """(E,) sample sizes that sum to n and differ by at most one."""
    check_integer("n", n, 1)
    if n < E:
        raise InputError(f"n = {n} is too small: each of the {E} experiments needs a sample.")
    return n // E + (np.arange(E) < n % E).astype(np.int64)


def _from_targets(experiments: Iterable[Iterable[int]], p: int) -> Bools:
    rows = []
    for e, targets in enumerate(experiments):
        if not isinstance(targets, Iterable):
            raise InputError(f"Experiment {e} must be a list of targets, such as [{targets!r}].")
        row, targets = np.zeros(p, dtype=bool), list(targets)
        for j in targets:
            if isinstance(j, bool) or not isinstance(j, Integral) or not 0 <= int(j) < p:
                raise InputError(f"Experiment {e} targets {j!r}, which is not an index from 0 to {p - 1}.")
            row[j] = True
        if len(targets) == p > row.sum() and not row[2:].any():
            raise InputError(f"Experiment {e} is zeros and ones. List its targets, or give a mask to Design.")
        rows.append(row)
    if not rows:
        raise InputError("A design needs at least one experiment.")
    return np.array(rows)


def _single(p: int) -> Bools:
    return np.eye(p, dtype=bool)


def _binary(p: int) -> Bools:
    return np.array(
        [np.arange(p) >> bit & 1 == value for bit in range((p - 1).bit_length()) for value in (0, 1)]
    )


def _minimal(p: int) -> Bools:
    """Spencer's design: each variable joins a different half of the experiments."""
    E = next(E for E in count(2) if comb(E, E // 2) >= p)
    return _balanced_subsets(p, E, E // 2)


def _bounded(p: int, k: int) -> Bools:
    """Cai's design: each variable joins a different pair of experiments, or a larger set if pairs run out.

    The result depends on k only through E.
    """
    if k == 1:
        return np.vstack([_single(p), _single(p)])
    if p == 2:
        return _single(p)
    shapes = ((E, size) for E in count(3) for size in range(2, E))
    E, size = next((E, size) for E, size in shapes if comb(E, size) >= p and size * p <= k * E)
    return _balanced_subsets(p, E, size)


@lru_cache(maxsize=64)
def _balanced_subsets(p: int, E: int, size: int) -> Bools:
    """Give the variables distinct sets of `size` experiments, with loads that differ by at most one."""
    subsets = [frozenset(subset) for subset in islice(combinations(range(E), size), p)]
    taken = set(subsets)
    load = np.bincount([e for subset in subsets for e in subset], minlength=E)
    while load.max() - load.min() > 1:
        full, light = int(load.argmax()), int(load.argmin())
        # More subsets hold `full` without `light` than the reverse, so one of them is free to move.
        for j, subset in enumerate(subsets):
            if full in subset and light not in subset and (moved := subset ^ {full, light}) not in taken:
                taken ^= {subset, moved}
                subsets[j] = moved
                break
        load[full] -= 1
        load[light] += 1
    return _from_targets(subsets, E).T
