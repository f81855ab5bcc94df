"""A fit's edge list, graph file and page."""

from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cyclicdist.analysis.matrix_plot import MOST_NAMED, heatmap
from cyclicdist.analysis.plots import log_ticks
from cyclicdist.errors import InputError
from cyclicdist.fitting.graph import edges, loops
from cyclicdist.fitting.responses import responses
from cyclicdist.fitting.storage import check_replaceable, save
from cyclicdist.report.gaps import EXPLANATION, gap_table
from cyclicdist.report.graphml import graphml_bytes
from cyclicdist.report.network import draw_network
from cyclicdist.report.output import csv_bytes, render, write_files
from cyclicdist.storage.folder import Folder

STORE = "fit.zarr"
MOST_ROWS = 200
TUNED = {"score": ("lam_tried", "lam", "λ"), "radius_score": ("radius_tried", "radius", "radius")}


def check_output_folder(folder: str | PathLike[str]) -> None:
    """Refuse to overwrite files of our names, unless an earlier fit wrote them."""
    opened = Folder(folder)
    check_replaceable(opened.locate(STORE))
    taken = {"edges.csv", "responses.csv", "graph.graphml", "report.html"}.intersection(opened.names())
    if taken and not opened.names(STORE):
        raise InputError(
            f"{folder} already has a {min(taken)} that is not from a fit. Choose another folder."
        )


def write_fit_outputs(fit: xr.Dataset, folder: str | PathLike[str], fdr: float | None = None) -> None:
    """Write fit.zarr, edges.csv, graph.graphml and report.html, with the edges at the rate `fdr`, or all."""
    save(fit, Folder(folder).locate(STORE))
    table, names = edges(fit, fdr), fit["effect"].values.tolist()
    page = render(
        "fit.html",
        p=len(names),
        fdr=fdr,
        edges=table,
        drawing=draw_network(table) if len(table) else None,
        loops=loops(fit, fdr),
        stable=bool(fit["stable"]),
        spectral_radius=float(fit["spectral_radius"]),
        heatmap=heatmap(fit),
        heatmap_has_names=len(names) <= MOST_NAMED,
        tuning=_tuning_curves(fit),
        gaps=gap_table(fit["intervened"].transpose("experiment", "variable").values, names),
        gaps_explained=EXPLANATION,
        warnings=fit.attrs.get("warnings", []),
        details=_details(fit),
        most_rows=MOST_ROWS,
    )
    files = {"edges.csv": csv_bytes(table), "graph.graphml": graphml_bytes(names, table), "report.html": page}
    if "response" in fit:
        files["responses.csv"] = csv_bytes(responses(fit))
    write_files(folder, files)


def _tuning_curves(fit: xr.Dataset) -> Figure | None:
    """The score of each λ tried, and of each radius. None if nothing was tuned."""
    scored = [name for name in TUNED if name in fit]
    if not scored:
        return None
    figure = Figure(figsize=(5.5 * len(scored), 3.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(scored), squeeze=False)[0], scored, strict=True):
        dimension, variable, symbol = TUNED[name]
        tried, scores, chosen = fit[dimension].values, fit[name].values, float(fit[variable])
        shown = np.isfinite(scores) & np.isfinite(tried) & (tried > 0)
        ax.plot(tried[shown], scores[shown] - scores[shown].min(initial=np.inf), "o-", color="#0072B2", ms=4)
        ax.axvline(chosen, color="#D55E00", linestyle="--", label=f"chosen: {chosen:.3g}")
        ax.set(xscale="log", xlabel=symbol, ylabel="score above the best")
        log_ticks(ax.xaxis)
        ax.legend()
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _details(fit: xr.Dataset) -> dict[str, Any]:
    return {
        "samples": f"{int(fit['counts'].sum()):,}",
        "experiments": fit.sizes["experiment"],
        **{key: fit.attrs.get(key) for key in ("estimator", "noise", "solver", "tuning")},
        "λ": f"{float(fit['lam']):.4g}",
        "radius": f"{float(fit['radius']):.4g}" if np.isfinite(fit["radius"]) else None,
        "iterations": f"{int(fit['iterations'])} ({'converged' if fit['converged'] else 'not converged'})",
    }
