"""Checks, predictions, comparisons and suggestions: `python -m benchmarks.questions FOLDER [NAME ...]`.

docs/real-data.md says where the data come from, and how FOLDER is laid out.
"""

import runpy
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cyclicdist as cd
from benchmarks.common import Row
from benchmarks.real_data import frangieh_samples
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.estimators.self_check import SelfCheck
from cyclicdist.fitting.data import UserData
from cyclicdist.fitting.verdict import verdict

_PAPALEXI: dict[str, Any] = {
    "guides": "guide",
    "covariates": "replicate",
    "counts": True,
    "keep_unknown": True,
}
_SPLITS = 3


def checks(folder: Path) -> Iterator[Row]:
    screens = {"Papalexi": cd.read(_papalexi(folder), "target", **_PAPALEXI)}
    screens |= {"Frangieh": frangieh_samples(folder / "frangieh2021")[0], "300 genes": _screen(0, 300)[1]}
    cd.fit(screens["Frangieh"])  # compiles the kernels
    for name, samples in screens.items():
        data, started = UserData(samples.load()), time.process_time()
        estimate = Robust(data, Options()).estimate()
        fitted = time.process_time()
        SelfCheck(estimate)
        yield (
            f"{name}: time with the checks, over that without",
            f"{(time.process_time() - started) / (fitted - started):.2f}",
            "2",
        )
    counts = {"passed": np.zeros(3), "failed": np.zeros(3), "untested": np.zeros(3)}
    for seed in range(30):
        B, samples = _screen(seed, 40, "+off_target" * (seed % 2))
        links = cd.pathways(fit := cd.fit(samples, "robust"))
        ends = zip(links["effect"].str.split("|"), links["cause"].str.split("|"), strict=True)
        false = sum(not B[np.ix_(*(list(map(int, end)) for end in pair))].any() for pair in ends)
        counts[verdict(fit).outcome] += 1, false, len(links)
    for outcome, (screens_with, false, listed) in counts.items():
        yield (
            f"{screens_with:.0f} simulated screens {outcome}: false links",
            f"{false:.0f} of {listed:.0f}",
            "",
        )


def predictions(folder: Path) -> Iterator[Row]:
    """Over all the variables but a target's own, in standard deviations."""
    for name in ("Papalexi's guides", "Frangieh's cells"):
        parts = []
        for pair in _halves(folder, name):
            for fit, other in (pair, pair[::-1]):
                train, test = xr.align(*(f[["response", "response_is_own", "spread"]] for f in (fit, other)))
                answers = (cd.predict(fit, target=[t])["shift"] for t in train["intervention"].values)
                used = ~train["response_is_own"].values
                shifts = xr.concat(answers, "intervention"), train["response"], test["response"]
                parts.append([(part / train["spread"]).values[used] for part in shifts])
        predicted, raw, held_out = np.concatenate(parts, axis=1)
        error, of_raw, of_nothing = (((held_out - guess) ** 2).sum() for guess in (predicted, raw, 0))
        yield f"{name}: slope", f"{predicted @ held_out / (predicted @ predicted):.2f}", "0.8 to 1.2"
        yield f"{name}: error over the raw shifts'", f"{error / of_raw:.2f}", "under 1"
        yield f"{name}: error over that of no change", f"{error / of_nothing:.2f}", ""


def comparisons(folder: Path) -> Iterator[Row]:
    for name in ("Papalexi's guides", "Papalexi's cells", "Frangieh's cells"):
        yield (
            f"halves of {name}: rows",
            str([len(cd.compare(*pair)) for pair in _halves(folder, name)]),
            "0 or 1",
        )
    shares, counts = [], np.zeros(2)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        planted = (rng.random((8, 200)) < 0.02) * rng.choice([-0.5, 0.5], (8, 200))
        shared = (rng.random((8, 200)) < 0.1) * rng.normal(0, 0.7, (8, 200))
        strengths = rng.uniform(0.5, 1.5, (8, 3))
        table = cd.compare(*(_condition(effects, strengths, rng) for effects in (shared, shared + planted)))
        true = planted[table["target"].str[1:].astype(int), table["variable"].str[1:].astype(int)] != 0
        shares.append((~true).sum() / max(len(true), 1))
        counts += true.sum(), np.count_nonzero(planted)
    yield "planted differences: false share", f"{np.mean(shares):.2f}", "0.12"
    yield "planted differences: share found", f"{counts[0] / counts[1]:.2f}", ""


def suggestions(folder: Path) -> Iterator[Row]:
    """A quarter of the genes are targets. Five are added, and the true edges that are newly listed count."""
    load, totals = runpy.run_path(str(folder / "simulated/load.py"))["load"], np.zeros(3)
    for path in sorted((folder / "simulated").glob("*.npz")):
        truth, table = load(path)
        genes = table.columns[: len(truth)]
        for seed in range(_SPLITS):
            others = np.random.default_rng(seed).permutation(genes)[len(genes) // 4 :]
            fit, before = _true_edges(truth, table, others)
            scores = abs(fit["response"] / fit["response_error"]).max("intervention").to_series()
            ranked = [gene for gene in cd.suggest(fit)["target"] if gene in others]
            choices = (
                pd.unique(np.array([*ranked, *others]))[:5],
                others[:5],
                scores[others].nlargest(5).index,
            )
            totals += [
                len(_true_edges(truth, table, np.setdiff1d(others, five))[1] - before) for five in choices
            ]
    yield "new true edges: suggested, random, moved most", str(totals.astype(int).tolist()), ""
    yield "suggested over random", f"{totals[0] / totals[1]:.2f}", "1.5"
    yield "suggested over those that moved most", f"{totals[0] / totals[2]:.2f}", "1"


def _true_edges(truth: np.ndarray, table: pd.DataFrame, left_out: np.ndarray) -> tuple[xr.Dataset, set[Any]]:
    fit = cd.fit(cd.read(table[~table["target"].isin(left_out)], "target", guides="guide", counts=True))
    ends = cd.edges(fit, 0.1)[["effect", "cause"]].map(table.columns.get_loc)
    return fit, set(map(tuple, ends.to_numpy())) & set(map(tuple, np.argwhere(truth)))


def _papalexi(folder: Path) -> Any:
    import anndata

    return anndata.read_h5ad(next((folder / "papalexi2021").glob("*.h5ad")))


def _halves(folder: Path, name: str) -> Iterator[list[xr.Dataset]]:
    """Pairs of fits, each of which has read its own half."""
    whole = _papalexi(folder) if "Papalexi" in name else frangieh_samples(folder / "frangieh2021")[0].load()
    for rng in map(np.random.default_rng, range(_SPLITS)):
        if "Frangieh" in name:
            side = rng.random(whole.sizes["sample"]) < 0.5
            halves = [whole.isel(sample=side == k) for k in (0, 1)]
        else:
            guides = whole.obs.drop_duplicates("guide").sample(frac=1, random_state=rng)
            chosen = guides["guide"][guides.groupby("target", observed=True).cumcount() % 2 == 0]
            side = (
                whole.obs["guide"].isin(chosen).to_numpy()
                if "guides" in name
                else rng.random(len(whole)) < 0.5
            )
            halves = [cd.read(whole[side == k].copy(), "target", **_PAPALEXI) for k in (0, 1)]
        yield [cd.fit(half) for half in halves]


def _screen(seed: int, p: int, more: str = "") -> tuple[np.ndarray, xr.Dataset]:
    B, design = (
        cd.random_graph("regular", p, 2, seed=seed),
        cd.make_design("single", p, guides=3, controls=20),
    )
    return 1.5 * B, cd.simulate(
        1.5 * B, design, 80 * design.E, seed=seed, scenario=f"screen+soft+duds+drift{more}"
    )


def _condition(effects: np.ndarray, strengths: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
    """Unmeasured targets with these `effects`, and six control guides. Each guide has 60 cells."""
    means = np.vstack(
        [(strengths[..., None] * effects[:, None]).reshape(strengths.size, -1), 0 * effects[:6]]
    )
    targets = [*np.repeat([f"T{k}" for k in range(len(effects))], strengths.shape[1]), *["control"] * 6]
    values = np.repeat(means + rng.normal(0, 0.05, means.shape), 60, axis=0)
    table = pd.DataFrame(values + rng.normal(size=values.shape)).add_prefix("v")
    table = table.assign(
        target=np.repeat(targets, 60), guide=np.repeat([f"g{k}" for k in range(len(means))], 60)
    )
    return cd.fit(cd.read(table, "target", guides="guide", keep_unknown=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measure in (checks, predictions, comparisons, suggestions):
        if measure.__name__ in sys.argv[2:] or not sys.argv[2:]:
            for row in measure(Path(sys.argv[1])):
                print("|", " | ".join(row), "|", flush=True)
