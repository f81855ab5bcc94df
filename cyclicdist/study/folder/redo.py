"""Keeping an edited function apart from its old results, and dropping those when the caller asks."""

import shlex
from collections.abc import Collection
from typing import NamedTuple

from cyclicdist.errors import InputError, check_choice
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Catalogue, write_pack
from cyclicdist.study.folder.manifest import Manifest
from cyclicdist.study.folder.records import Label
from cyclicdist.study.own.fingerprint import Fingerprint, changed_part

Source = tuple[str, str]  # something that cells depend on, by kind and name, as in ("estimators", "mine")


class Redo(NamedTuple):
    """What is to go."""

    sources: set[Source]
    settings: set[str]  # by key
    estimators: set[str]  # by label
    metrics: set[str]
    samples: set[str]  # the settings whose stored samples are out of date

    def drops(self, label: Label | records.Cell) -> bool:
        return label.setting in self.settings or label.estimator in self.estimators


def plan_redo(
    previous: Manifest,
    catalogue: Catalogue,
    fingerprints: dict[str, dict[str, Fingerprint]],
    names: Collection[str],
) -> Redo:
    """Refuses if a finished cell that is to stay rests on something that has changed."""
    settings = {
        s.key: {("graphs", s.graph), ("designs", s.design), ("scenarios", s.scenario)}
        for s in (*previous.settings, *previous.earlier)
    }
    estimators = {
        label: {("estimators", label), ("estimators", previous.variant(label).name)}
        for label in (*previous.estimators, *catalogue.estimators)
    }
    known = set[Source]().union(*settings.values(), *estimators.values())
    known |= {
        (kind, name) for of in (previous.fingerprints, fingerprints) for kind in of for name in of[kind]
    }
    for name in names:
        check_choice("redo", name, sorted({name for _, name in known}))
    sources = {source for source in known if source[1] in names}
    changed = {
        (kind, name): part
        for kind, before in previous.fingerprints.items()
        for name in before.keys() & fingerprints[kind].keys()
        if (part := changed_part(before[name], fingerprints[kind][name])) is not None
    }
    redo = Redo(
        sources,
        {key for key, needs in settings.items() if needs & sources},
        {label for label, needs in estimators.items() if needs & sources},
        {name for kind, name in sources if kind == "metrics"},
        {key for key, needs in settings.items() if needs & {*sources, *changed}},
    )
    needed: set[Source] = set()
    for _, table in catalogue.tables() if changed.keys() - sources else ():
        for label in table.labels:
            if label.status == "done" and label.setting in settings and not redo.drops(label):
                needed |= settings[label.setting] | estimators[label.estimator]
                needed |= {("metrics", name) for name in label.metrics if label.has(name)}
    if mixed := sorted(needed & changed.keys() - sources):
        what = [
            f"the {kind[:-1]} {name!r}" + f" (in {changed[kind, name]})" * bool(changed[kind, name])
            for kind, name in mixed
        ]
        again = list(dict.fromkeys(name for _, name in mixed))
        flags = " ".join(f"--redo {shlex.quote(name)}" for name in again)
        raise InputError(
            f"Since the results in {catalogue.folder} were computed, {' and '.join(what)} "
            f"{'has' if len(what) == 1 else 'have'} changed. To compute them again, give {flags}, or in "
            f"Python redo={again}. To keep them, use another name or another folder."
        )
    return redo


def drop_records(redo: Redo, catalogue: Catalogue) -> None:
    """Do this before the new fingerprints are written, so that an interruption mixes nothing."""
    folder, metrics = catalogue.folder, redo.metrics
    for name, table in catalogue.tables():
        if any(redo.drops(label) or metrics & {*label.metrics} for label in table.labels):
            kept = [
                records.amend(line, record.without(metrics)) if metrics and record.status == "done" else line
                for line in records.whole_lines(folder.read(name) or b"")
                if not redo.drops((record := records.parse(line)).cell)
            ]
            if kept:
                catalogue.add(*write_pack(folder, kept, [name]))
            else:
                catalogue.remove(name)
