"""`cyclicdist status`."""

import click

FAILURES_SHOWN = 20


@click.command()
@click.argument("folder", metavar="DIR")
def status(folder: str) -> None:
    """Count a run's done, failed and pending cells, during it or after it."""
    import numpy as np

    from cyclicdist.storage.folder import Folder
    from cyclicdist.study.lock import holder
    from cyclicdist.study.results import open_results

    results = open_results(folder)
    done, failed, pending = (int((results["status"] == name).sum()) for name in ("done", "failed", "pending"))
    click.echo(f"{done + failed + pending} cells: {done} done, {failed} failed, {pending} pending")
    for index in np.argwhere(results["status"].values == "failed")[:FAILURES_SHOWN]:
        cell = results["reason"][tuple(index)]
        where = ", ".join(f"{dim} = {cell[dim].item()}" for dim in results["reason"].dims)
        click.echo(f"  {where}: {cell.item()}")
    if failed > FAILURES_SHOWN:
        click.echo(f"  and {failed - FAILURES_SHOWN} more; the results' `reason` has them all.")
    if running := holder(Folder(folder)):
        click.echo(f"Running: {running}.")
    elif failed or pending:
        click.echo("Not running. Run the same command again to compute the rest.")
    else:
        click.echo("Finished.")
