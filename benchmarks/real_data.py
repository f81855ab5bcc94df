"""The default fit on three public data sets: `python -m benchmarks.real_data FOLDER`.

docs/real-data.md says where the data come from, and how FOLDER is laid out.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import average_precision_score

import cyclicdist as cd

ESTIMATORS = ("adaptive", "unconstr", "llc")
SACHS_TARGETS = ["", "", "pakts473", "PKC", "PIP2", "pmek", "PIP3", "PKC", "PKA"]
SACHS_NODES = [
    "raf",
    "mek",
    "plc",
    "pip2",
    "pip3",
    "erk",
    "akt",
    "pka",
    "pkc",
    "p38",
    "jnk",
]  # as in the files


def sachs(folder: Path) -> None:
    lines = (folder / "sachs.2005.ground.truth.graph.txt").read_text().splitlines()
    truth = np.zeros((11, 11), dtype=bool)
    for _, cause, _, effect in (line.split() for line in lines if "-->" in line):
        truth[SACHS_NODES.index(effect), SACHS_NODES.index(cause)] = True
    with tempfile.TemporaryDirectory() as scratch:
        files = [path.name for path in sorted(folder.glob("*.xls"))]
        pd.DataFrame({"file": files, "targets": SACHS_TARGETS}).to_csv(f"{scratch}/targets.csv", index=False)
        for estimator in ESTIMATORS:
            options = [
                "--targets",
                f"{scratch}/targets.csv",
                "--log",
                "--estimator",
                estimator,
                "--out",
                scratch,
            ]
            subprocess.run(
                [sys.executable, "-m", "cyclicdist", "fit", folder, *options], check=True, capture_output=True
            )
            fit = cd.load(f"{scratch}/fit.zarr")
            _show("Sachs", fit, _ranking(fit, truth))


def frangieh(folder: Path) -> dict[str, float]:
    """The held-out negative log-likelihood for each untargeted gene, by estimator."""
    train, test = (
        cd.summarize(
            cd.read(
                folder / "ifn" / part,
                {f"dataset-{k}": gene for k, gene in enumerate(genes)},
                names=folder / "genes.csv",
            )
        ).compute()
        for part, genes in (("training_data", range(55)), ("validation_data", range(55, 61)))
    )
    fits = {"empty": cd.fit(train, "unconstr", lam=1e6)} | {name: cd.fit(train, name) for name in ESTIMATORS}
    scores = {name: -float(cd.log_likelihood(fit, test).mean()) / 60 for name, fit in fits.items()}
    for name, fit in fits.items():
        _show("Frangieh", fit, f"{name}: held-out {scores[name]:.4f}")
    return scores


def dream4(folder: Path) -> None:
    for network in sorted(folder.iterdir()):
        stats = cd.summarize(cd.read(network / "knockouts.tsv", range(100))).compute()
        gold = pd.read_csv(network / "goldStandard.tsv", sep="\t", names=["cause", "effect", "edge"])
        names = stats["variable"].values
        truth = gold.pivot(index="effect", columns="cause", values="edge").loc[names, names].to_numpy() == 1
        for estimator in ESTIMATORS:
            fit = cd.fit(stats, estimator)
            _show(f"DREAM4 {network.name}", fit, _ranking(fit, truth))


def _ranking(fit: xr.Dataset, truth: np.ndarray) -> str:
    pairs = ~np.eye(len(truth), dtype=bool)
    area = average_precision_score(truth[pairs], abs(fit["B"].values)[pairs])
    listed = (fit["support"] & (fit["q_value"] <= 0.1)).values
    return (
        f"AUPR {area:.3f} (chance {truth[pairs].mean():.3f}), {(listed & truth).sum()} of the listed are true"
    )


def _show(data: str, fit: xr.Dataset, score: str) -> None:
    print(
        f"{data}, {fit.attrs['estimator']}: {score}; {len(cd.edges(fit))} edges, {len(cd.edges(fit, 0.1))} "
        f"listed at 0.1; converged {bool(fit['converged'])}; "
        f"spectral radius {float(fit['spectral_radius']):.2f}; "
        f"independence p = {float(fit['independence_p_value']):.1g}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # each line reports the same things
    for study, name in ((sachs, "sachs2005"), (frangieh, "frangieh2021"), (dream4, "dream4")):
        study(Path(sys.argv[1], name))
