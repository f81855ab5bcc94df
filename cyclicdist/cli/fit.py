"""`cyclicdist fit`."""

import csv
import os
import warnings
from itertools import chain
from typing import Any

import click

from cyclicdist.cli.reading import read_from_flags, reading_options, responses_from_flags
from cyclicdist.cli.signals import stopping_on_signals
from cyclicdist.core.registry import DATA_TUNINGS, ESTIMATORS, NOISES

# At Dask's own setting, a worker gives each block's memory back, and page faults take a third of its time.
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Folder or URL for the results.")
@reading_options
@click.option("--from-responses", is_flag=True, help="DATA lists effects with their errors.")
@click.option("--estimator", type=click.Choice(list(ESTIMATORS)), default="auto", show_default=True)
@click.option("--noise", type=click.Choice(list(NOISES)), default="free", show_default=True)
@click.option("--tuning", type=click.Choice(DATA_TUNINGS), help="How to choose λ.  [default: auto]")
@click.option("--lam", type=click.FloatRange(0), metavar="NUMBER", help="Use this λ and do not tune it.")
@click.option(
    "--forbidden", metavar="FILE|CAUSE,EFFECT", multiple=True, help="Edges that are known to be absent."
)
@click.option("--required", metavar="FILE|CAUSE,EFFECT", multiple=True, help="Edges that are known to exist.")
@click.option(
    "--fdr",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="RATE",
    help="List only the links found at this false discovery rate.  [default: all that the fit has]",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="For the sampler.  [default: 0]")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Processes for reading, and for robust.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this running Dask scheduler.")
@click.option("--cluster", metavar="FILE", help="Use Slurm, PBS, SGE or LSF jobs, as this file says.")
def fit(
    data: tuple[str, ...],
    out: str,
    from_responses: bool,
    estimator: str,
    noise: str,
    tuning: str | None,
    lam: float | None,
    forbidden: tuple[str, ...],
    required: tuple[str, ...],
    fdr: float | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    cluster: str | None,
    **reading: Any,
) -> None:
    """Learn a causal graph from your own data.

    DATA is a table (CSV, TSV, Parquet, Excel), several files or a folder of them, an AnnData file, or a
    sample store. DIR receives edges.csv, pathways.csv, responses.csv, fit.zarr, graph.graphml and
    report.html.
    """
    import cyclicdist as cd
    from cyclicdist.cli.fit_summary import print_fit_summary
    from cyclicdist.fitting.fit import checked_options
    from cyclicdist.progress import progress
    from cyclicdist.report.fit import check_output_folder, write_fit_outputs

    checked_options(estimator, noise, seed, None, lam=lam, tuning=tuning)  # before a long read
    flags = [value if isinstance(value, tuple) else (value,) for value in reading.values()]
    check_output_folder(out, map(str, chain(data, forbidden, required, *flags)))
    known = {"forbidden": _edges(forbidden, "--forbidden"), "required": _edges(required, "--required")}
    _start_dask(workers, scheduler, cluster)
    click.echo("Reading...", err=True)
    samples = (responses_from_flags if from_responses else read_from_flags)(data, **reading)
    rows = "the responses" if from_responses else f"{samples.sizes['sample']:,} rows"
    click.echo(f"Fitting {rows} of {samples.sizes['variable']:,} variables...", err=True)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the summary prints them
        result = cd.fit(samples, estimator, lam=lam, tuning=tuning, noise=noise, seed=seed, **known)
    with progress("Writing"):
        write_fit_outputs(result, out, fdr)
    print_fit_summary(result, out, fdr)


def _start_dask(workers: int | None, scheduler: str | None, cluster: str | None) -> None:
    """Make the chosen workers, or else threads, Dask's default until the command ends."""
    import dask.threaded

    hold = click.get_current_context().with_resource
    if (workers, scheduler, cluster) != (None, None, None):
        from cyclicdist.cluster.checks import Requirements, check_workers
        from cyclicdist.cluster.connect import connect

        hold(stopping_on_signals("The fit was not finished."))
        hold(dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in _MALLOC.items()}))
        client = hold(connect(workers, scheduler, cluster))
        if workers is None:  # wait for a first worker, and refuse those with another version
            list(check_workers(client, Requirements("", b"")))
    elif dask.config.get("scheduler", None) is None:  # or Dask would import distributed, to look for a client
        hold(dask.config.set(scheduler=dask.threaded.get))


def _edges(values: tuple[str, ...], flag: str) -> Any:
    """One file as it is, and otherwise the (cause, effect) pairs. Quotes protect a comma."""
    if len(values) == 1 and os.path.isfile(os.path.expanduser(values[0])):
        return values[0]
    pairs = [next(csv.reader([value], skipinitialspace=True), []) for value in values]
    for value, pair in zip(values, pairs, strict=True):
        if len(pair) != 2:
            raise click.UsageError(
                f"{flag} takes one file that exists, or CAUSE,EFFECT once for each edge, and not {value!r}."
            )
    return pairs
