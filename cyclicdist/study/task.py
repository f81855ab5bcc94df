"""What a worker does: draw one repetition's data, fit the estimators that it lacks, and save each cell."""

import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from distributed import Reschedule

from cyclicdist.core.arrays import Floats
from cyclicdist.core.bounds import hard_weight, known_support_bound
from cyclicdist.core.estimation.problem import Problem
from cyclicdist.core.inference.calibration import calibration
from cyclicdist.core.model.designs import Design, make_design, spread_evenly
from cyclicdist.core.model.graphs import bad_start, random_graph
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.seeds import derive_seed
from cyclicdist.errors import InputError
from cyclicdist.samples.draw import draw_moments
from cyclicdist.study import records
from cyclicdist.study.extensions import Extensions
from cyclicdist.study.folder import Folder
from cyclicdist.study.network import Network
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.settings import Setting
from cyclicdist.study.spec import Spec
from cyclicdist.study.supervision import CellTimeout, supervised

T = TypeVar("T")

SAMPLES = "samples"


@dataclass(frozen=True)
class Context:
    """What all the tasks of a run share."""

    folder: Folder
    spec: Spec
    network: Network | None
    extensions: Extensions


class Task(NamedTuple):
    setting: Setting
    rep: int
    estimators: tuple[str, ...]  # none, if only the stored samples need mending

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.setting.key, self.rep, estimator) for estimator in self.estimators]


def sample_store(setting: str, rep: int) -> str:
    return f"{SAMPLES}/{setting}-r{rep}.zarr"


class _StorageError(OSError):
    """No cell's fault, so it stops the run."""


@dataclass(frozen=True)
class _Draw:
    truth: Floats
    moments: Moments
    folds: list[Moments]
    values: dict[str, float]


@one_blas_thread()
def run_task(context: Context, task: Task, design: Design) -> list[Record]:
    """The records of the task's cells. Only trouble with the folder raises: a cell's own is recorded."""
    folder, spec = context.folder, context.spec
    # After a worker's death Dask runs the task again, and some of its cells may be saved already.
    saved = [record for cell in task.cells if (record := records.load(folder, cell))]
    cells = [cell for cell in task.cells if cell not in [record.cell for record in saved]]
    if saved and not cells:
        return saved
    try:
        draw = supervised(partial(_draw, context, task, design))
    except (Reschedule, _StorageError):
        raise
    except (Exception, SystemExit) as error:
        return saved + [save_failure(folder, cell, f"drawing the data: {_explain(error)}") for cell in cells]

    if spec.timeout is not None:
        ours = tuple(cell.estimator for cell in cells if cell.estimator not in context.extensions.estimators)
        supervised(partial(_load_kernels, ours, spec.noise, spec.solver))
    problems: list[Problem] = []
    for cell in cells:
        try:
            B, values = supervised(partial(_fit, context, cell, draw, problems), spec.timeout)
        except Reschedule:
            raise
        except (Exception, SystemExit) as error:
            saved.append(save_failure(folder, cell, _explain(error)))
            problems = []  # the fit may have left it half updated
        else:
            saved.append(Record(cell, "done", time.time(), values | draw.values))
            records.save(folder, saved[-1], draw.truth, B)
    return saved


def save_failure(folder: Folder, cell: Cell, reason: str) -> Record:
    record = Record(cell, "failed", time.time(), reason=reason)
    records.save(folder, record)
    return record


def _truth(context: Context, task: Task, design: Design) -> Floats:
    s = task.setting
    # Leaving out n, the design, η and the scenario pairs the cells that differ only in them.
    seed = derive_seed(context.spec.seed, "graph", s.graph, s.p, s.d, task.rep)
    if context.network is not None:
        return context.network.draw(s.eta, seed)
    if s.graph in context.extensions.graphs:
        return context.extensions.graph(s.graph, s.p, s.d, s.eta, seed)
    B = random_graph(s.graph, s.p, s.d, s.eta, seed)
    if s.graph == "hard":
        return np.sign(B) * min(hard_weight(s.p, s.d, s.n, design), np.abs(B).max())
    return B


def _draw(context: Context, task: Task, design: Design) -> _Draw:
    spec, s, store = context.spec, task.setting, sample_store(task.setting.key, task.rep)
    truth = _truth(context, task, design)
    seed = derive_seed(spec.seed, "samples", s.graph, s.p, s.d, s.eta, s.scenario, s.targets, s.n, task.rep)
    folds = spec.folds if spec.tuning == "cv" else None
    draw = partial(
        draw_moments, truth, design, s.n, seed, mode=spec.samples, scenario=s.scenario, folds=folds
    )
    values = {"known_support_bound": known_support_bound(truth, design.intervened, spread_evenly(s.n, s.E))}
    started = time.perf_counter()
    if spec.samples != "zarr":
        drawn = draw()
    else:
        try:
            drawn = _through_store(draw, context.folder, store)
            values["sample_bytes"] = context.folder.size(store)
        except OSError as error:
            raise _StorageError(*error.args) from error
    return _Draw(truth, *drawn, values | {"sampling_seconds": time.perf_counter() - started})


def _through_store(draw: Callable[..., T], folder: Folder, store: str) -> T:
    try:
        return draw(store=folder.locate(store))
    except InputError:  # damaged past mending, but it is ours and follows from the seed
        folder.remove([store])
        return draw(store=folder.locate(store))


def _fit(
    context: Context, cell: Cell, draw: _Draw, problems: list[Problem]
) -> tuple[Floats, dict[str, float]]:
    """`problems` holds the one that the repetition's estimators share, from the time it is first needed."""
    spec, truth = context.spec, draw.truth
    started = time.perf_counter()
    if cell.estimator in context.extensions.estimators:
        B, values = context.extensions.estimate(cell.estimator, draw.moments, draw.folds)
        support = B != 0
        values["seconds"] = time.perf_counter() - started
    else:
        if not problems:
            problems.append(
                Problem(draw.moments, noise=spec.noise, solver=spec.solver, folds=draw.folds, truth=truth)
            )
        p = len(truth)
        start = bad_start(p, derive_seed(spec.seed, "start", p, cell.rep)) if spec.start == "random" else None
        estimate = problems[0].estimate(cell.estimator, tuning=spec.tuning, start=start)
        B, support = estimate.B, estimate.support
        values = {
            key: getattr(estimate, key) for key in ("lam", "radius", "lam_at_end", "iterations", "converged")
        }
        values["seconds"] = time.perf_counter() - started
        if spec.inference:
            values |= calibration(draw.moments, B, truth, cell.estimator, spec.noise)
    if not np.isfinite(B).all():
        raise FloatingPointError("the estimate is not finite")
    hits = np.count_nonzero(support & (truth != 0))
    values["error"] = float(np.sum((B - truth) ** 2))
    values["precision"] = hits / support.sum() if support.any() else np.nan
    values["recall"] = hits / np.count_nonzero(truth) if truth.any() else np.nan
    return B, {key: np.nan if value is None else float(value) for key, value in values.items()}


@cache
def _load_kernels(estimators: tuple[str, ...], noise: str, solver: str) -> None:
    """Fit a toy problem, so that compiling does not count against a cell's timeout."""
    truth = random_graph("regular", 4, 2, seed=0)
    moments, _ = draw_moments(truth, make_design("binary", 4), 400, 0, mode="stream")
    problem = Problem(moments, noise=noise, solver=solver, truth=truth)
    for estimator in estimators:
        problem.estimate(estimator, tuning="oracle")


def _explain(error: BaseException) -> str:
    if isinstance(error, CellTimeout):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {str(error)[:1000]} ({Path(frame.filename).name}, line {frame.lineno})"
