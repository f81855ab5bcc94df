"""`cyclicdist run`."""

import re

import click

from cyclicdist.cli.signals import stopping_on_signals


def _shard(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if (match := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)) is None:
        raise click.BadParameter(f"it looks like 3/40, the third of forty shares, not {text!r}.")
    return int(match[1]), int(match[2])


@click.command()
@click.argument("spec")
@click.option(
    "--out", required=True, metavar="DIR", help="Folder or URL for the run. Give it again to resume."
)
@click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="Local processes.  [default: one a core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Join this running Dask scheduler.")
@click.option("--cluster", metavar="FILE", help="Submit Slurm, PBS, SGE or LSF jobs as this file says.")
@click.option(
    "--shard", metavar="I/N", callback=_shard, help="Compute the I-th of N shares, as in a job array."
)
@click.option("--plugin", metavar="FILE", help="A Python file with your own estimators, metrics and so on.")
@click.option(
    "--redo",
    multiple=True,
    metavar="NAME",
    help="First drop the results of this estimator, metric or the like.",
)
@click.option("--repetitions", type=click.IntRange(1), metavar="N", help="Override the spec's repetitions.")
@click.option(
    "--dry-run", is_flag=True, help="Print the cells, the disk needed and any job script, and stop."
)
def run(
    spec: str,
    out: str,
    workers: int | None,
    scheduler: str | None,
    cluster: str | None,
    shard: tuple[int, int] | None,
    plugin: str | None,
    redo: tuple[str, ...],
    repetitions: int | None,
    dry_run: bool,
) -> None:
    """Run a simulation study, or what is missing of it.

    SPEC is a TOML file, or the name of a shipped experiment such as quickstart.
    """
    with stopping_on_signals():
        from cyclicdist.cluster.cluster_file import read_cluster_file
        from cyclicdist.cluster.connect import connect, worker_memory
        from cyclicdist.cluster.job_script import job_script
        from cyclicdist.study.folder.catalogue import Catalogue
        from cyclicdist.study.own.plugin import load_plugin
        from cyclicdist.study.run import run_study
        from cyclicdist.study.scheduling.plan import Plan, make_request
        from cyclicdist.study.scheduling.progress import plain_console
        from cyclicdist.study.spec.extensions import Extensions
        from cyclicdist.study.spec.keys import load_spec

        memory = worker_memory(workers, scheduler, cluster)
        extensions = Extensions(**({} if plugin is None else load_plugin(plugin)))
        request = make_request(load_spec(spec, repetitions), out, extensions, shard, redo, memory)
        if dry_run:
            click.echo(Plan(request, Catalogue(request.context.folder)).describe())
            if cluster is not None:
                click.echo(f"\n{job_script(read_cluster_file(cluster))}")
            return

        ending = run_study(request, connect(workers, scheduler, cluster), plain_console())
        from cyclicdist.cli.study_summary import print_summary

        print_summary(ending)
        failures = ending.failures()
    if failures:
        raise click.ClickException(
            f"{failures}\n"
            f"`cyclicdist status {out}` lists them. Put the causes right, and run again to retry them."
        )
