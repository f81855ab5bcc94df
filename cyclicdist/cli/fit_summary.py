"""What `cyclicdist fit` shows in the terminal."""

import textwrap

import click
import xarray as xr

from cyclicdist.fitting.graph import edges, loops

_SHOWN = 8
_SUMMARY_FDR = 0.1


def print_fit_summary(fit: xr.Dataset, out: str, fdr: float | None) -> None:
    table, groups = edges(fit, fdr), loops(fit, fdr)
    click.echo(
        f"Fitted {fit.attrs['estimator']} to {int(fit['counts'].sum()):,} "
        f"rows of {fit.sizes['variable']} variables, in {fit.sizes['experiment']} experiments."
    )
    certain = f"{len(edges(fit, fdr or _SUMMARY_FDR))} at a false discovery rate of {fdr or _SUMMARY_FDR:g}"
    click.echo(f"Edges: {len(edges(fit))} in the fit, {certain}.")
    sizes = ", ".join(str(len(group)) for group in groups)
    settles = "stable" if fit["stable"] else "not stable"
    click.echo(f"Feedback: {f'loops within groups of {sizes} variables' if groups else 'none'}; {settles}.")

    if len(table):
        rows = table.head(_SHOWN)
        arrows = [f"{cause} -> {effect}" for cause, effect in zip(rows["cause"], rows["effect"], strict=True)]
        width = max(map(len, [*arrows, "cause -> effect"]))
        click.echo(f"\n  {'cause -> effect':<{width}}  {'weight':>9}  95% interval")
        for arrow, row in zip(arrows, rows.itertuples(), strict=True):
            click.echo(f"  {arrow:<{width}}  {row.weight:>9.3g}  {row.lower:.3g} to {row.upper:.3g}")
    for sentence in fit.attrs["warnings"]:
        click.echo("\n" + textwrap.fill(f"Note: {sentence}", 100))
    click.echo(f"\nWrote edges.csv, fit.zarr, graph.graphml and report.html to {out}")
