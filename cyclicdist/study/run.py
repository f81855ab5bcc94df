"""Running a study: lock the folder, compute what it lacks, and leave results.zarr."""

import errno
import json
import random
import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from os import PathLike

import xarray as xr
from distributed import Client
from rich.console import Console

from cyclicdist.cluster import default_client
from cyclicdist.cluster.connect import connect, worker_memory
from cyclicdist.errors import InputError
from cyclicdist.storage.folder import PARTIAL, Location
from cyclicdist.study.folder.catalogue import INDEX, Catalogue
from cyclicdist.study.folder.lock import LEASE, PUBLISHING, InUse, Lease, Purpose, holder, leases, locked
from cyclicdist.study.folder.manifest import previous_manifest
from cyclicdist.study.folder.records import CELLS, METRIC_FAILED
from cyclicdist.study.folder.redo import drop_records
from cyclicdist.study.folder.results import RESULTS, Results
from cyclicdist.study.own.fingerprint import digest
from cyclicdist.study.scheduling.plan import Plan, Request, make_request
from cyclicdist.study.scheduling.progress import plain_console, show_progress
from cyclicdist.study.scheduling.schedule import execute
from cyclicdist.study.spec.extensions import Extensions, Functions
from cyclicdist.study.spec.keys import SpecSource, load_spec
from cyclicdist.study.spec.networks import keep_copies
from cyclicdist.study.worker.drawing import SAMPLES, parse_sample_store
from cyclicdist.study.worker.scoring import unscored
from cyclicdist.wording import counted

FIRST_SECONDS = 1  # until results.zarr shows the new cells as pending. A shorter run writes it only once
REFRESH_SECONDS = 60


@dataclass(frozen=True)
class Ending:
    plan: Plan
    results: Results
    published: bool  # false for a shard that left results.zarr to one that is still running

    def dataset(self) -> xr.Dataset:
        if self.results.is_large and self.plan.share.is_whole:  # another shard could replace the store
            return xr.open_zarr(self.results.catalogue.folder.locate(RESULTS), chunks=None)
        return self.results.whole

    def failures(self) -> str | None:
        """Among the cells that this run was to have."""
        shares, estimators = self.plan.backlog.shares, len(self.plan.manifest.estimators)
        reasons = [
            reason
            for setting, estimator, rep, reason in self.results.failures()
            if setting < len(shares) and estimator < estimators and rep in shares[setting]
        ]
        if reasons:
            return f"{counted(len(reasons), 'cell')} failed. The first reason: {reasons[0]}"
        metrics = self.plan.context.extensions.metrics
        for _, label, name in unscored(self.results.catalogue, self.plan.designs, metrics):
            failed = METRIC_FAILED.format(name)
            if name in label.metrics:
                return failed + label.warnings.partition(failed)[2].partition("\n")[0]
            if self.plan.share.is_whole:
                return f"{failed}its worker died each time, as happens when memory runs out."
        return None


def run(
    spec: SpecSource,
    out: Location,
    client: Client | None = None,
    *,
    estimators: Functions | None = None,
    graphs: Functions | None = None,
    designs: Functions | None = None,
    scenarios: Functions | None = None,
    metrics: Functions | None = None,
    redo: str | Collection[str] = (),
    progress: bool = True,
    cluster: str | PathLike[str] | None = None,
    shard: tuple[int, int] | None = None,
) -> xr.Dataset:
    """Run the cells of a study that its folder lacks, and return all its results.

    A cell that fails gives a warning, has its `status` and `reason` recorded, and is tried again by the next
    run.

    Parameters
    ----------
    spec : path, str or dict
        A TOML file, the name of a shipped experiment, or the same keys as a dict.
    out : path or URL
        A new or empty folder, or that of an earlier run, which is then resumed.
    client : distributed.Client, optional
        Where the work goes. By default to the default client, or else to local processes that last for
        this call.
    estimators : dict of str to callable, optional
        Your own, by the names that the spec uses. A function names any of `stats` (as from `summarize`),
        `samples` (lazy, as from `simulate`) and `seed`, and the spec's parameters for it. It returns B, of
        shape (p, p), or booleans for a graph alone.
    graphs : dict of str to callable, optional
        Likewise. ``f(p, d, eta, seed)`` returns B, of shape (p, p).
    designs : dict of str to callable, optional
        Likewise. ``f(p)`` returns a `Design`, (E, p) booleans, or a list of targets for each experiment.
    scenarios : dict of str to callable, optional
        Likewise. ``f(B, intervened, n, seed)`` returns (n, p) rows of the experiment with these targets.
    metrics : dict of str to callable, optional
        A function names any of `truth`, `B`, `stats`, `samples` and `fit`, and returns a number, which is
        a variable of the results. Finished cells get it too, without being fitted again.
    redo : str or list of str, optional
        Estimators, graphs, designs, scenarios or metrics whose results are dropped first. A function that
        has changed since its results were computed is refused without this.
    progress : bool, default True
        Whether to print the plan and the progress.
    cluster : path, optional
        A cluster file, in place of `client`. Its jobs are submitted to a queue, and last for this call.
    shard : (int, int), optional
        ``(I, N)`` computes only the I-th of N shares of the study, counted from 1. The shards may run at once
        or in any order, and the last to end leaves `results.zarr`. Each returns the results so far.

    Returns
    -------
    xarray.Dataset
        It has dimensions n, p, d, E, estimator and rep, and also graph, design, eta and scenario where the
        spec lists them. `error` is ‖B̂ − B‖²_F, and each other variable's `long_name` says what it is. Above
        half a million cells, a variable is read from `results.zarr` when it is first used.

    Examples
    --------
    >>> import tempfile
    >>> spec = {"n": [500, 2000], "p": 4, "d": 1, "estimators": ["llc"], "repetitions": 2}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     results = run(spec, out, progress=False)
    >>> results["error"].dims
    ('n', 'p', 'd', 'E', 'estimator', 'rep')
    """
    if client is not None and not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {client!r}: use Client(address or cluster)."
        )
    if cluster is not None and (client is not None or not isinstance(cluster, str | PathLike)):
        raise InputError("cluster is the path of a cluster file. For a Dask cluster, give only its client.")
    running = None if cluster is not None else client or default_client()
    own = Extensions(estimators or {}, graphs or {}, designs or {}, scenarios or {}, metrics or {})
    names = [redo] if isinstance(redo, str) else redo or ()
    request = make_request(load_spec(spec), out, own, shard, names, worker_memory(None, running, cluster))
    connection = nullcontext(running) if running else connect(cluster_file=cluster)
    ending = run_study(request, connection, plain_console(stderr=True, quiet=not progress))
    for warning in filter(None, [ending.failures(), ending.results.shortfall()]):
        warnings.warn(warning, stacklevel=2)
    return ending.dataset()


def run_study(request: Request, connection: AbstractContextManager[Client], console: Console) -> Ending:
    """The `connection` is entered only if something is missing."""
    folder = request.context.folder
    try:
        return _run(request, connection, console)
    except KeyboardInterrupt as interrupt:
        how = " without redo" * bool(request.redo and request.share.is_whole)
        interrupt.add_note(f"Finished cells are saved in {folder}. Run again{how} to resume.")
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = f"The disk that holds {folder} is full." if full else error
        raise OSError(f"{cause}\nFinished cells are kept. Put this right and run again to resume.") from error


def _run(request: Request, connection: AbstractContextManager[Client], console: Console) -> Ending:
    context, share, purpose = request.context, request.share, Purpose()
    if not share.is_whole:
        identity = context.spec.model_dump(exclude={"description"}), context.fingerprints(), request.redo
        purpose = Purpose(f"shard {share}", digest(json.dumps([identity, share.of]).encode()))
        if request.redo:
            _redo_once(request, purpose.study, console)
            request = request._replace(redo=[])

    def end() -> Ending:
        if share.is_whole:
            return _publish(lease, plan)
        lease.confirm()  # a shard that has lost the folder must leave its results alone
        held.close()
        return _publish_if_last(plan)

    with ExitStack() as held:
        lease = held.enter_context(locked(context.folder, purpose))
        plan, started = _begin(request, lease, console), time.monotonic()
        try:
            if plan.backlog or plan.unscored:
                with connection as client, closing(execute(client, plan, lease.name)) as events:
                    show_progress(console, client, plan.backlog, _publishing(lease, plan, events, started))
        except BaseException:
            with suppress(OSError):  # the first error says more
                end()
            raise
        return end()


def _redo_once(request: Request, study: str, console: Console) -> None:
    """Only the first shard to come drops results, or each would drop what the others have computed."""
    folder = request.context.folder
    while previous_manifest(request.context).redone != study:
        try:
            with locked(folder, Purpose("redo", study)) as lease:
                if previous_manifest(request.context).redone != study:
                    _begin(request, lease, plain_console(quiet=True), study)
                    console.print(f"Dropped the results of {', '.join(request.redo)}.")
        except InUse:
            if any(other.holder and other.purpose.study != study for other in leases(folder)):
                raise
            time.sleep(random.uniform(0, 2))


def _begin(request: Request, lease: Lease, console: Console, array: str = "") -> Plan:
    """Clear up, plan, drop what is to be redone (once, for the job `array`), and write the manifest."""
    folder = request.context.folder
    # A rival's half-written lease is left for the rival, who is about to be refused.
    partial = [name for name in folder.names() if PARTIAL.search(name) and not LEASE.match(name)]
    partial += [
        f"{sub}/{name}" for sub in (CELLS, INDEX) for name in folder.names(sub) if PARTIAL.search(name)
    ]
    if partial and holder(folder, lease.name) is None:  # or else they may be another shard's
        folder.remove(partial)
    plan = Plan(request, Catalogue(folder, mend=True))
    console.print(plan.describe())

    lease.confirm()
    if plan.redo.samples:
        stores = {f"{SAMPLES}/{name}": parse_sample_store(name) for name in folder.names(SAMPLES)}
        folder.remove([name for name, of in stores.items() if of and of[0] in plan.redo.samples])
    if plan.redo.sources:
        drop_records(plan.redo, plan.catalogue)
        plan.unscored = plan.files_to_score()
    replace(plan.manifest, redone=array or plan.manifest.redone).write(folder)
    if plan.share.number == 1:
        keep_copies(plan.spec, folder)
    return plan


def _publishing(lease: Lease, plan: Plan, events: Iterable[int], started: float) -> Iterator[int]:
    """Pass the events on for as long as the lease holds, and keep a whole run's results.zarr recent."""
    due = started + (FIRST_SECONDS if plan.backlog else REFRESH_SECONDS)
    for threads in events:
        lease.confirm()
        if plan.share.is_whole and (now := time.monotonic()) > due:
            _publish(lease, plan)
            due = now + max(REFRESH_SECONDS, 100 * (time.monotonic() - now))  # 1% of the driver's time
        yield threads


def _publish(lease: Lease | None, plan: Plan) -> Ending:
    """With no lease, nothing is written."""
    plan.catalogue.refresh()
    results = Results(plan.manifest, plan.catalogue)
    if lease is not None:
        lease.confirm()
        results.write()
    return Ending(plan, results, published=lease is not None)


def _publish_if_last(plan: Plan) -> Ending:
    """For a shard that has let go of its lease. Of two that end together, one sees the other gone."""
    folder = plan.context.folder
    while not any(lease.holder and lease.purpose.part != PUBLISHING for lease in leases(folder)):
        try:
            with locked(folder, Purpose(PUBLISHING)) as lease:
                return _publish(lease, plan)
        except InUse:  # by one that ended a moment earlier, and may have read the folder too soon
            time.sleep(1)
    return _publish(None, plan)
