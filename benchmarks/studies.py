"""Remake the figures and tables of the tutorial on studies, and of the studies of screens.

`python -m benchmarks.studies RUNS [tutorial|pilot|screens|power ...]` keeps the runs in RUNS, and resumes
them. "pilot" shows how the shipped fit was made. Ship no new one: runs of `power` are tied to it.
"""

import re
import shutil
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import cyclicdist as cd
from benchmarks.paper import DOCS, write_table
from cyclicdist.analysis.plots import STYLES
from cyclicdist.report.power import power_table

MEASURES = {"aupr": "AUPR", "power": "true edges listed", "false_discoveries": "false share of the list"}


def tutorial(runs: Path) -> None:
    """Its figures are those that its own code draws."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / "tutorial-study.md").read_text("utf-8"), re.M | re.S)
    with chdir(runs):
        Path("study.toml").write_text(next(text for kind, text in blocks if kind == "toml"))
        exec("\n".join(text for kind, text in blocks if kind == "python"), {})
        for name in ("error", "floor", "cell"):
            shutil.copy(f"{name}.png", DOCS / f"figures/tutorial_study_{name}.png")


def pilot(runs: Path) -> None:
    """A small screen of 20 genes, with 100 cells for each guide."""
    genes = [f"G{number}" for number in range(1, 21)]
    B = xr.DataArray(cd.random_graph("regular", 20, 2, eta=0.1, seed=0), {"effect": genes, "cause": genes})
    design = cd.make_design("single", 20, guides=3, controls=20)
    fit = cd.fit(cd.simulate(B, design, 100 * design.E, seed=0, scenario="screen"))
    cd.save(fit, DOCS.parent / "experiments/pilot.zarr")


def screens(runs: Path) -> None:
    results = cd.run("screens", runs / "screens")
    write_table("screens", results)
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    axes = figure.subplots(2, len(MEASURES), sharex="col", sharey=True)
    scenarios = [
        name.removeprefix("screen+").replace("screen", "clean") for name in results["scenario"].values
    ]
    for column, (variable, title) in zip(axes.T, MEASURES.items(), strict=True):
        summary = cd.analysis.mean(results, "missing", variable=variable)
        for ax, missing in zip(column, summary["missing"].values, strict=True):
            for rank, name in enumerate(summary["estimator"].values):
                found, (colour, marker) = summary.sel(missing=missing, estimator=name), STYLES[name]
                rows = np.arange(len(scenarios)) + 0.2 * (rank + 0.5 - summary.sizes["estimator"] / 2)
                ax.errorbar(
                    found["mean"], rows, xerr=found["standard_error"], fmt=marker, c=colour, label=name
                )
            ax.set_title(f"{title}, {'half' if missing else 'all'} targeted", fontsize=10)
            ax.set_yticks(range(len(scenarios)), scenarios)
            ax.set_yticks(np.arange(len(scenarios)) + 0.5, minor=True)
            ax.grid(axis="y", which="minor", alpha=0.3)
            ax.tick_params(axis="y", which="both", left=False)
            ax.set(xlim=(-0.03, 1.03), ylim=(len(scenarios) - 0.5, -0.5))
    for ax in axes[:, -1]:
        ax.axvline(0.1, color="0.45", linestyle="--", linewidth=1)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(DOCS / "figures/screens.png", dpi=90)


def power(runs: Path) -> None:
    results = cd.run("power", runs / "power")
    write_table("power", results)
    figure = cd.analysis.plot(results, "n", variable="power")
    for ax in figure.axes:
        ax.axhline(0.8, color="0.45", linestyle="--", linewidth=1)
    figure.savefig(DOCS / "figures/power.png", dpi=80)
    print(power_table(results))


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or ("tutorial", "screens", "power"):
        {"tutorial": tutorial, "pilot": pilot, "screens": screens, "power": power}[part](folder)
