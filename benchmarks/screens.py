"""The default fit on screens from an independent simulator: `python -m benchmarks.screens FILE [SEEDS]`.

FILE is a Python module with `CASES`, a mapping from names to keyword arguments, and `screen(seed, **case)`.
That returns B and a table with a column for each gene, and the columns target, guide and plate.
"""

import runpy
import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import average_precision_score

import cyclicdist as cd

COMPARED = ("clean", "escape", "half")  # where the likelihood is right, or nearly


def accuracy(fit: xr.Dataset, B: np.ndarray) -> dict[str, float]:
    true, pairs = B != 0, ~np.eye(len(B), dtype=bool)
    listed = (fit["support"] & (fit["q_value"] <= 0.1)).values
    scores = {"adaptive": fit.attrs["estimator"] == "adaptive", "listed": listed.sum()}
    if not true.any():
        return scores
    covered = ((fit["lower"] <= B) & (fit["upper"] >= B)).values
    return scores | {
        "AUPR": average_precision_score(true[pairs], np.abs(fit["B"].values)[pairs]),
        "false share": (listed & ~true).sum() / max(listed.sum(), 1),
        "power": listed[true].mean(),
        "coverage": covered[true & fit["intervened"].any("experiment").values].mean(),
        "error": ((fit["B"].values - B) ** 2).sum() / (B**2).sum(),
    }


def cases(simulator: dict, seeds: int) -> None:
    known = simulator["CASES"]
    few = {
        f"{name}, with a sixth targeted": known[name] | {"targeted": 1 / 6}
        for name in ("hidden", "everything")
    }
    for name, case in (known | few).items():
        rows = []
        for seed in range(seeds):
            B, table = simulator["screen"](seed, **case)
            samples = cd.read(table, "target", guides="guide", covariates=["plate"])
            rows.append(accuracy(fit := cd.fit(samples), B))
            if name in COMPARED:
                likelihood = fit if fit.attrs["estimator"] == "adaptive" else cd.fit(samples, "adaptive")
                rows[-1]["adaptive's error"] = accuracy(likelihood, B)["error"]
        _show(name, rows)


def published_settings(seeds: int) -> None:
    """The paper's binary design, as it is and with hidden causes."""
    for scenario, p, rival in (("paper", 36, "adaptive"), ("confounded", 30, "llc")):
        rows = []
        for seed in range(seeds):
            B = cd.random_graph("regular", p, 3, seed=seed)
            samples = cd.simulate(B, cd.make_design("binary", p), 8000, seed=seed, scenario=scenario)
            rows.append(accuracy(cd.fit(samples), B))
            rows[-1][f"{rival}'s error"] = accuracy(cd.fit(samples, rival), B)["error"]
        _show(scenario, rows)


def cost_of_auto() -> None:
    """Its CPU time over that of the estimator that it chooses. Mild departures pass the most checks."""
    screens = ("", "+soft", "+measured=0.3", "+hidden=1", "+escape", "+drift=0.05", "+off_target")
    settings = [(100, "single", 33_000, f"screen{departure}") for departure in screens]
    settings += [(100, "single", 4000, "screen"), (200, "single", 60_000, "screen+measured=0.2")]
    settings += [(p, "binary", 8000, name) for p in (8, 30, 80) for name in ("paper", "shifts", "confounded")]
    for p, name, n, scenario in settings:
        design = cd.make_design(name, p, **({"guides": 3, "controls": 20} if name == "single" else {}))
        samples = cd.simulate(cd.random_graph("regular", p, 3, seed=0), design, n, seed=0, scenario=scenario)
        samples, times = samples.persist(), [time.process_time()]
        chosen = cd.fit(samples).attrs["estimator"]
        times.append(time.process_time())
        cd.fit(samples, chosen)
        ratio = (times[1] - times[0]) / (time.process_time() - times[1])
        print(f"{scenario}, p = {p}, n = {n}: auto takes {ratio:.1f} times as long as {chosen}", flush=True)


def _show(name: str, rows: list[dict[str, float]]) -> None:
    means = pd.DataFrame(rows).mean()
    print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in means.items()), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    repetitions = int(sys.argv[2]) if len(sys.argv) > 2 else 20
    cases(runpy.run_path(sys.argv[1]), repetitions)
    published_settings(repetitions)
    cost_of_auto()
