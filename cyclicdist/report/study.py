"""A study's figures, summary table and page."""

import json
from os import PathLike

import pandas as pd
import xarray as xr

from cyclicdist.analysis.labels import label, value_label
from cyclicdist.analysis.plots import FLOOR, plot
from cyclicdist.analysis.settings import (
    arrange,
    existing_cells,
    is_categorical,
    natural_axis,
    numeric_variables,
    varied,
)
from cyclicdist.analysis.summaries import fit_slope, has_slope
from cyclicdist.report.output import csv_bytes, figure_bytes, render, write_files
from cyclicdist.report.power import HEADING, power_table

MOST_ROWS = 500
NOT_PLOTTED = (FLOOR, "k", "missing", "lam", "radius", "lam_at_end", "iterations", "converged")


def error_table(results: xr.Dataset) -> pd.DataFrame:
    """Mean errors: a row for each setting, indexed by what varies, and a column for each estimator."""
    return _by_estimator(results, "mean")


def write_report(results: xr.Dataset, folder: str | PathLike[str]) -> None:
    """Write each figure as PNG and PDF, summary.csv, and report.html, which needs no other file."""
    plotted = [
        name for name in _measured(results) if name not in NOT_PLOTTED and results[name].notnull().any()
    ]
    figures = {name: plot(results, variable=name) for name in dict.fromkeys(["error", *plotted])}
    page = render(
        "study.html",
        figures={label(name): figure for name, figure in figures.items()},
        counts=_counts(results),
        failures=_failures(results),
        errors=_errors_with_noise(results),
        power=power_table(results),
        power_heading=HEADING,
        slopes=_slopes(results),
        spec=json.loads(results.attrs.get("spec", "{}")),
        versions=json.loads(results.attrs.get("versions", "{}")),
        most_rows=MOST_ROWS,
    )
    images = {
        f"{name}.{kind}": figure_bytes(figure, kind)
        for name, figure in figures.items()
        for kind in ("png", "pdf")
    }
    write_files(folder, {**images, "summary.csv": csv_bytes(summary_table(results)), "report.html": page})


def _by_estimator(results: xr.Dataset, statistic: str) -> pd.DataFrame:
    cells, candidates = existing_cells(results, ["error"])
    keys = varied(cells, candidates) or ["n"]
    in_spec_order = {
        key: pd.CategoricalDtype(cells[key].unique()) for key in keys if is_categorical(results[key])
    }
    groups = cells.astype(in_spec_order).groupby([*keys, "estimator"], observed=True)
    table = groups["error"].agg(statistic).unstack("estimator")
    return table.reindex(columns=cells["estimator"].unique())


def _errors_with_noise(results: xr.Dataset) -> pd.DataFrame:
    noise = _by_estimator(results, "sem").map(lambda error: "" if pd.isna(error) else f" ± {error:.2g}")
    text = error_table(results).map(lambda mean: "–" if pd.isna(mean) else f"{mean:.3g}") + noise
    return _with_graph_labels(text.reset_index(allow_duplicates=True))


def _measured(results: xr.Dataset) -> list[str]:
    return [name for name in numeric_variables(results) if "estimator" in results[name].dims]


def summary_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each setting and estimator, with the mean of everything measured."""
    variables = [*_measured(results), *([FLOOR] if FLOOR in results else [])]
    cells, candidates = existing_cells(results, variables)
    keys = [name for name in candidates if cells[name].notna().any()]
    groups = cells.groupby([*keys, "estimator"], dropna=False, sort=False)
    counts = groups.agg(
        repetitions=("error", "count"),
        failed=("status", lambda status: (status == "failed").sum()),
        error=("error", "mean"),
        error_standard_error=("error", "sem"),
    )
    others = groups[[name for name in variables if name != "error"]].mean()
    return _with_graph_labels(pd.concat([counts, others], axis=1).reset_index())


def _counts(results: xr.Dataset) -> pd.DataFrame:
    flags = {status: results["status"] == status for status in ("done", "failed", "pending")}
    flags |= {
        "unconverged": results["converged"] == 0,
        "λ at an end of its range": results["lam_at_end"] == 1,
    }
    others = [name for name in results["status"].dims if name != "estimator"]
    return xr.Dataset(flags).sum(others).reset_coords(drop=True).to_dataframe().reset_index()


def _failures(results: xr.Dataset) -> pd.DataFrame:
    cells, _ = existing_cells(results, ["reason"])
    return cells[cells["status"] == "failed"].value_counts(["estimator", "reason"]).reset_index(name="fits")


def _slopes(results: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A table for each numeric setting that varies, the plot's axis first."""
    errors = arrange(results, ["error"])["error"]
    tables = {}
    first = natural_axis(errors)
    for along in sorted(map(str, errors.dims), key=lambda name: name != first):
        if along not in ("estimator", "rep", "missing") and has_slope(errors[along]):
            table = fit_slope(errors, along).reset_coords(drop=True).to_dataframe().dropna(subset="slope")
            if len(table):
                tables[along] = _with_graph_labels(table.reset_index().drop(columns="standard_error"))
    return tables


def _with_graph_labels(table: pd.DataFrame) -> pd.DataFrame:
    if "graph" not in table:
        return table
    return table.assign(graph=[value_label("graph", graph) for graph in table["graph"]])
