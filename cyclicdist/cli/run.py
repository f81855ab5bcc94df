"""`cyclicdist run`."""

from functools import partial

import click

from cyclicdist.cli.signals import stopping_on_signals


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
    repetitions: int | None,
    dry_run: bool,
) -> None:
    """Run a simulation study, or what is missing of it.

    SPEC is a TOML file, or the name of a shipped experiment such as quickstart.
    """
    with stopping_on_signals():
        from cyclicdist.cli.study_summary import print_summary
        from cyclicdist.cluster.cluster_file import job_script, read_cluster_file
        from cyclicdist.cluster.connect import check_one_choice, connect
        from cyclicdist.study.extensions import Extensions
        from cyclicdist.study.plan import check_study, make_plan
        from cyclicdist.study.progress import plain_console
        from cyclicdist.study.results import latest_records
        from cyclicdist.study.run import describe_failures, make_context, run_study
        from cyclicdist.study.spec import load_spec

        check_one_choice(workers, scheduler, cluster)
        script = job_script(read_cluster_file(cluster)) if cluster is not None else None
        context = make_context(load_spec(spec, repetitions), out, Extensions())
        if dry_run:
            click.echo(make_plan(context, check_study(context), latest_records(context.folder)).describe())
            if script:
                click.echo(f"\n{script}")
            return

        results, failures = run_study(context, partial(connect, workers, scheduler, cluster), plain_console())
        print_summary(context.folder, results)
    if failures:
        raise click.ClickException(
            f"{describe_failures(failures)}\n"
            f"`cyclicdist status {out}` lists them. Put the causes right, and run again to retry them."
        )
