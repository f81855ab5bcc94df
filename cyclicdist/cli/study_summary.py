"""What `cyclicdist run` leaves and prints at the end."""

import click
import xarray as xr

from cyclicdist.analysis.plots import plot
from cyclicdist.report.output import figure_bytes
from cyclicdist.report.power import HEADING, power_table
from cyclicdist.report.study import error_table
from cyclicdist.storage.folder import Folder
from cyclicdist.study.results import RESULTS

OVERVIEW = "overview.png"


def print_summary(folder: Folder, results: xr.Dataset) -> None:
    if not (results["status"] == "done").any():
        return
    click.echo("\nMean squared Frobenius error")
    click.echo(error_table(results).to_string(float_format="{:.4g}".format, na_rep="-"))
    if unconverged := int((results["converged"] == 0).sum()):
        click.echo(f"Fits that did not converge: {unconverged:,}")
    power = power_table(results)
    if power is not None:
        click.echo(f"\n{HEADING}\n{power.to_string(index=False)}")
    folder.write(OVERVIEW, figure_bytes(plot(results), "png"))
    shown = str(folder).rstrip("/")
    click.echo(f"\nResults: {shown}/{RESULTS}\nPlot:    {shown}/{OVERVIEW}")
