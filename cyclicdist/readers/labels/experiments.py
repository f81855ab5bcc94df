"""The experiments that the guides of some rows form, over some variables."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.readers.labels.label import Labels
from cyclicdist.readers.labels.targets import TargetSet


@dataclass(frozen=True, eq=False)
class Assignment:
    members: sparse.csr_array  # (sets of guides, E) of 0 and 1
    intervened: Bools  # (E, p)
    labels: dict[str, np.ndarray]  # `target`, `guide`, `unmeasured` and `target_count`, each (E,)
    sources: list[int]
    inseparable: list[str]  # the experiments that join guides which are never seen apart

    @cached_property
    def targets(self) -> np.ndarray:
        """(groups,): the distinct sets of targets, as text. The controls, if there are any, come first."""
        return np.unique(self.labels["target"])

    @cached_property
    def groups(self) -> Ints:
        """(E,): each experiment's place among the `targets`."""
        return np.searchsorted(self.targets, self.labels["target"])

    @cached_property
    def group_members(self) -> sparse.csr_array:
        """(sets of guides, groups) of 0 and 1."""
        return (self.members @ indicators(self.groups) > 0).astype(np.float64)

    @property
    def has_controls(self) -> bool:
        return bool((self.labels["target_count"] == 0).any())


def assign(labels: Labels, kept: Bools, variables: Sequence[str]) -> Assignment:
    """An experiment for each guide that the `kept` rows carry, but one for guides with the very same rows."""
    position, used = {name: j for j, name in enumerate(variables)}, labels.set_rows(kept) > 0
    # Guides have the same rows if their sums of a random number for each set agree.
    marks = labels.carries.T @ (used * np.random.default_rng(0).integers(1, 2**63, len(used), np.uint64))
    together = defaultdict(list)
    for g in np.flatnonzero(marks).tolist():
        together[marks[g]].append(g)
    keys, joined = {}, []
    for numbers in together.values():
        guides = [labels.guides[g] for g in numbers]
        targets = TargetSet.union(guide.targets for guide in guides)
        name = "|".join(guide.name for guide in guides if guide.name)
        measured = sorted(position[target] for target in targets.columns if target in position)
        outside = sorted(target for target in targets.all if target not in position)
        keys[numbers[0]] = guides[0].source, tuple(measured), tuple(outside), name
        joined += [name or "+".join(targets.all)] if len(guides) > 1 else []
    number = {key: e for e, key in enumerate(sorted(set(keys.values())))}
    intervened, texts = np.zeros((len(number), len(variables)), bool), []
    for e, (_, columns, others, name) in enumerate(number):
        intervened[e, list(columns)] = True
        texts.append(("+".join([*(variables[j] for j in columns), *others]), name, "+".join(others)))
    coordinates = dict(zip(("target", "guide", "unmeasured"), np.array(texts, object).T, strict=True))
    coordinates["target_count"] = np.array([len(key[1]) + len(key[2]) for key in number])
    places = list(keys), [number[key] for key in keys.values()]
    merging = sparse.csr_array((np.ones(len(keys)), places), (len(labels.guides), len(number)))
    members = (sparse.diags_array(used.astype(float)) @ labels.carries @ merging > 0).astype(np.float64)
    return Assignment(sparse.csr_array(members), intervened, coordinates, [key[0] for key in number], joined)


def indicators(numbers: np.ndarray, width: int | None = None) -> sparse.csr_array:
    """A row for each of the `numbers`, with a one in that column."""
    n = len(numbers)
    return sparse.csr_array((np.ones(n), numbers, np.arange(n + 1)), (n, width or int(numbers.max()) + 1))
