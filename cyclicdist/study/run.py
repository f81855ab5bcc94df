"""Running a study: lock the folder, compute what it lacks, and leave results.zarr."""

import errno
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext, suppress

import xarray as xr
from distributed import Client, default_client
from rich.console import Console

from cyclicdist.cluster.connect import connect
from cyclicdist.errors import InputError
from cyclicdist.fitting.storage import load
from cyclicdist.readers.network_file import read_network
from cyclicdist.readers.options import counted
from cyclicdist.storage.folder import PARTIAL, Folder, Location
from cyclicdist.study import records
from cyclicdist.study.context import Context
from cyclicdist.study.extensions import Extensions, Functions
from cyclicdist.study.lock import LEASE, Lease, locked
from cyclicdist.study.manifest import Manifest
from cyclicdist.study.pilot import read_pilot
from cyclicdist.study.plan import Plan, check_study, make_plan
from cyclicdist.study.progress import plain_console, show_progress
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.results import RESULTS, build_results, latest_records
from cyclicdist.study.schedule import Finished, execute
from cyclicdist.study.spec import Source, Spec, load_spec

REFRESH_SECONDS = 60

Connector = Callable[[], AbstractContextManager[Client]]  # not called if nothing is missing


def run(
    spec: Source,
    out: Location,
    client: Client | None = None,
    *,
    estimators: Functions | None = None,
    graphs: Functions | None = None,
    designs: Functions | None = None,
    progress: bool = True,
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
        Your own, by the names that the spec uses. ``f(stats)`` takes statistics as `summarize` gives them,
        and returns B, of shape (p, p).
    graphs : dict of str to callable, optional
        Likewise. ``f(p, d, eta, seed)`` returns B, of shape (p, p).
    designs : dict of str to callable, optional
        Likewise. ``f(p)`` returns a `Design`, (E, p) booleans, or a list of targets for each experiment.
    progress : bool, default True
        Whether to print the plan and the progress.

    Returns
    -------
    xarray.Dataset
        It has dimensions n, p, d, E, estimator and rep, and also graph, design, eta and scenario where the
        spec lists them. `error` is ‖B̂ − B‖²_F, and each other variable's `long_name` says what it is.

    Examples
    --------
    >>> import tempfile
    >>> spec = {"n": [500, 2000], "p": 4, "d": 1, "estimators": ["llc"], "repetitions": 2}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     results = run(spec, out, progress=False)
    >>> results["error"].dims
    ('n', 'p', 'd', 'E', 'estimator', 'rep')
    """

    def connector() -> AbstractContextManager[Client]:
        try:
            return nullcontext(client or default_client())
        except ValueError:
            return connect()

    if client is not None and not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {client!r}: use Client(address or cluster)."
        )
    context = make_context(load_spec(spec), out, Extensions(estimators or {}, graphs or {}, designs or {}))
    results, failures = run_study(context, connector, plain_console(stderr=True, quiet=not progress))
    if failures:
        warnings.warn(describe_failures(failures), stacklevel=2)
    return results


def describe_failures(failures: list[Record]) -> str:
    return f"{counted(len(failures), 'cell')} failed. The first reason: {failures[0].reason}"


def make_context(spec: Spec, out: Location, extensions: Extensions) -> Context:
    path, network = spec.network_path, None
    if path is not None:
        network = read_pilot(path) if path.is_dir() else read_network(path)
    return Context(Folder(out), spec, network, extensions)


def run_study(context: Context, connector: Connector, console: Console) -> tuple[xr.Dataset, list[Record]]:
    """The folder's results, and the records of this spec's cells that failed."""
    folder, designs = context.folder, check_study(context)
    try:
        with locked(folder) as lease:
            plan = make_plan(context, designs, _stored(folder, console))
            console.print(plan.describe())
            lease.confirm()
            _begin(context, plan)
            if plan.tasks:
                _publish(lease, plan.manifest)
                try:
                    with (
                        connector() as client,
                        closing(execute(client, context, plan, lease.name)) as batches,
                    ):
                        show_progress(console, client, plan, _tidying(lease, plan.manifest, batches))
                except BaseException:
                    with suppress(OSError):  # the first error says more
                        _publish(lease, plan.manifest)
                    raise
            results, stored = _publish(lease, plan.manifest)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Finished cells are saved in {folder}. Run again to resume.")
        raise
    except OSError as error:
        cause = (
            f"The disk that holds {folder} is full." if error.errno in (errno.ENOSPC, errno.EDQUOT) else error
        )
        raise OSError(f"{cause}\nFinished cells are kept. Put this right and run again to resume.") from error
    found = (stored[cell] for cell in plan.manifest.cells() if cell in stored)
    return results, [record for record in found if record.status == "failed"]


def _stored(folder: Folder, console: Console) -> dict[Cell, Record]:
    """The records, after clearing up what an earlier run or a faulty disk has left."""
    for subfolder in ("", f"{records.CELLS}/"):
        # A rival's half-written lease is left for the rival, who is about to be refused.
        names = [
            name for name in folder.names(subfolder[:-1]) if PARTIAL.search(name) and not LEASE.match(name)
        ]
        folder.remove([subfolder + name for name in names])
    if damaged := records.mend(folder):
        console.print(f"Damaged record files: {damaged}. The cells that they lost count as missing.")
    stored = latest_records(folder)
    # Tasks trust any record that is not packed, so earlier failures must be packed to be tried again.
    loose = set(records.loose_files(folder))
    records.pack(
        folder, [r.cell.file for r in stored.values() if r.status == "failed" and r.cell.file in loose]
    )
    return stored


def _begin(context: Context, plan: Plan) -> None:
    plan.manifest.write(context.folder)
    path = context.spec.network_path
    if path and context.pilot:
        context.folder.write_dataset("network.zarr", load(path))
    elif path:
        context.folder.write(f"network{path.suffix}", path.read_bytes())


def _tidying(lease: Lease, manifest: Manifest, batches: Iterable[Finished]) -> Iterator[Finished]:
    """Pass the batches on, while packing their records and keeping results.zarr recent."""
    folder = lease.folder
    loose = records.loose_files(folder)
    due = time.monotonic() + REFRESH_SECONDS
    for batch in batches:
        lease.confirm()
        loose += [record.cell.file for _, saved in batch for record in saved]
        if len(loose) >= records.PACK_RECORDS:
            records.pack(folder, loose)
            loose = []
        if (now := time.monotonic()) > due:
            _publish(lease, manifest)
            due = now + max(
                REFRESH_SECONDS, 100 * (time.monotonic() - now)
            )  # at most 1% of the driver's time
        yield batch


def _publish(lease: Lease, manifest: Manifest) -> tuple[xr.Dataset, dict[Cell, Record]]:
    stored = latest_records(lease.folder)
    results = build_results(manifest, stored.values())
    lease.confirm()
    lease.folder.write_dataset(RESULTS, results)
    return results, stored
