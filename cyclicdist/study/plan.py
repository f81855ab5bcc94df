"""What a run has to do: the spec's cells, less those that the folder already holds."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cyclicdist.core.model.departures import USUAL_DEPTH, is_screen, parse_departures
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.network import Network
from cyclicdist.core.resources import format_bytes, require_memory
from cyclicdist.errors import InputError
from cyclicdist.readers.options import counted
from cyclicdist.samples.draw import stored_bytes
from cyclicdist.study.context import Context
from cyclicdist.study.drawing import SAMPLES, sample_store
from cyclicdist.study.manifest import Manifest, previous_manifest, versions_since
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.settings import Setting, digest, expand, place
from cyclicdist.study.spec import Spec
from cyclicdist.study.task import Task

_DENSE = ("init", "robust", "auto")  # estimators whose B has few zeros


@dataclass(frozen=True)
class Plan:
    spec: Spec
    manifest: Manifest
    network: Network | None
    designs: dict[Setting, Design]
    tasks: list[Task]  # costliest first
    cells: int
    retried: int
    sample_bytes: int
    record_bytes: int

    @property
    def to_compute(self) -> int:
        return sum(len(task.estimators) for task in self.tasks)

    def describe(self) -> str:
        shape = f"{len(self.designs)} × {len(self.manifest.estimators)} × {self.manifest.spec['repetitions']}"
        cells = f"{counted(self.cells, 'cell')} (settings × estimators × repetitions = {shape})"
        retried = f", of which {self.retried:,} failed before" if self.retried else ""
        samples = f', of which {format_bytes(self.sample_bytes)} is samples (samples = "stream" stores none)'
        disk = format_bytes(self.sample_bytes + self.record_bytes) + (samples if self.sample_bytes else "")
        mended = sum(not task.estimators for task in self.tasks)
        lines = [
            self.network and f"Network: {self.network}.",
            *self._assumptions(),
            f"{cells}: {self.cells - self.to_compute:,} done, {self.to_compute:,} to compute{retried}.",
            self.to_compute and f"Disk needed: about {disk}.",
            mended and f"Damaged sample stores to make again: {mended:,}.",
        ]
        return "\n".join(str(line) for line in lines if line)

    def _assumptions(self) -> Iterator[str]:
        pilot = self.network.pilot if self.network else None
        for warning in pilot.warnings if pilot else ():
            yield f"The study takes the fit as true, though the fit says: {warning}"
        screens = [parse_departures(name) for name in self.spec.scenario if is_screen(name)]
        if pilot and any(screen.depth is None for screen in screens):
            if (depths := pilot.noise.depths) is None:
                yield f"The fit has no own_shift, so guides get a depth of {USUAL_DEPTH:g} spreads."
            else:
                yield f"Guides have the pilot's depths, with a median of {np.median(depths):.2g} spreads."
        if self.spec.noise == "unit" and (pilot or screens):
            yield 'These data lack the unit noise that the estimators will assume. Consider noise = "free".'


def check_study(context: Context) -> dict[Setting, Design]:
    """Refuse an impossible spec or an unfit folder, without writing anything."""
    designs = expand(context.spec, context.network, context.extensions)
    cells = len(designs) * len(context.spec.estimators) * context.spec.repetitions
    require_memory(2000 * cells, f"Keeping track of {cells:,} cells")
    previous_manifest(context.folder, _meaning(context))
    return designs


def make_plan(context: Context, designs: dict[Setting, Design], stored: dict[Cell, Record]) -> Plan:
    spec, folder = context.spec, context.folder
    manifest = _manifest(context, list(designs), {cell.setting for cell in stored})
    stores = {f"{SAMPLES}/{name}": size for name, size in folder.sizes(SAMPLES).items()}
    tasks = sorted(_tasks(context, manifest, stored, stores), key=partial(cost, spec=spec), reverse=True)
    unsampled = [s for s, rep, _ in tasks if spec.samples == "zarr" and sample_store(s, rep) not in stores]
    plan = Plan(
        spec,
        manifest,
        context.network,
        designs,
        tasks,
        cells=len(designs) * len(manifest.estimators) * spec.repetitions,
        retried=sum(cell in stored for task in tasks for cell in task.cells),
        sample_bytes=sum(stored_bytes(s.n, s.p, s.E) for s in unsampled),
        record_bytes=sum(_record_bytes(task.setting, name) for task in tasks for name in task.estimators),
    )
    if plan.sample_bytes > (free := folder.free_bytes()):
        raise InputError(
            f"The samples need {format_bytes(plan.sample_bytes)} of disk, and {folder} has "
            f'{format_bytes(free)} free. Use another folder, or samples = "stream" for the same numbers.'
        )
    return plan


def cost(task: Task, spec: Spec) -> float:
    """A rough guide to the time taken, in no unit. It orders the tasks and weights the time left."""
    s = task.setting
    drawing = 0 if spec.samples == "wishart" else s.n * s.p / 20
    return 1e5 + drawing + len(task.estimators) * s.p**2 * (s.p + 10 * s.E)


def _meaning(context: Context) -> dict[str, Any]:
    return context.spec.meaning() | {"network": context.network and digest(context.network.content)}


def _manifest(context: Context, settings: list[Setting], recorded: set[str]) -> Manifest:
    previous = previous_manifest(context.folder, _meaning(context))
    known = [*previous.settings, *previous.earlier] if previous else []
    found = {setting.coordinates: setting for setting in settings}
    earlier = [setting for setting in known if setting.key in recorded and place(setting, found) is setting]
    estimators = list(dict.fromkeys(context.spec.estimators))
    names = context.network.names if context.network else None
    return Manifest(
        context.spec.as_given(),
        _meaning(context),
        estimators,
        settings,
        earlier,
        names,
        versions_since(previous),
    )


def _tasks(
    context: Context, manifest: Manifest, stored: dict[Cell, Record], stores: dict[str, int]
) -> Iterator[Task]:
    done: dict[tuple[str, int], dict[str, Record]] = defaultdict(dict)
    for cell, record in stored.items():
        if record.status == "done":
            done[cell.setting, cell.rep][cell.estimator] = record
    for setting in manifest.settings:
        for rep in range(context.spec.repetitions):
            finished, store = done.get((setting.key, rep), {}), sample_store(setting, rep)
            lacking = tuple(name for name in manifest.estimators if name not in finished)
            sizes = {record.values.get("sample_bytes") for record in finished.values()} - {None}
            # A store that was removed whole is left so: that is how one gets the disk back.
            kept = context.spec.samples == "zarr" and store in stores and sizes
            if lacking or (kept and stores[store] not in sizes):
                yield Task(setting, rep, lacking)


def _record_bytes(setting: Setting, estimator: str) -> int:
    """About 11 bytes for each stored weight."""
    edges = setting.p * setting.d
    return 700 + 11 * (edges + (setting.p**2 if estimator in _DENSE else min(setting.p**2, 5 * edges)))
