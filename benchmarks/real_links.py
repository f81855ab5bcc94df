"""The links of public screens, beside a baseline: `python -m benchmarks.real_links FOLDER`.

FOLDER holds `data/`, and `nested.py`, which has the baseline and the measures that need no true network.
"""

import runpy
import sys
import warnings
from itertools import combinations
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import xarray as xr

import cyclicdist as cd
from benchmarks.real_data import SACHS_TARGETS, TAP_SEQ, frangieh_samples

PAPALEXI = TAP_SEQ | {"covariates": ["replicate"]}
INHIBITORS = {"guides": "drug", "covariates": "stimulus_time", "keep_unknown": True}
ORDERS = {  # each step is upstream of the later ones
    "Papalexi": [[{"IFNGR1", "IFNGR2"}, {"JAK2"}, {"STAT1"}, {"IRF1"}]],
    "Boutros": [[{"tak"}, {"key"}, {"Rel"}], [{"tak"}, {"mkk4hep"}]],
    "Frangieh": [[{"IFNGR1", "IFNGR2"}, {"JAK1", "JAK2"}, {"STAT1"}]],
}


def against_the_order(links: pd.DataFrame, orders: list[list[set[str]]]) -> int:
    """The rows "acts through" in which some cause is known to lie below some effect."""
    through = links[links["kind"] == "acts through"]
    ends = [
        (set(c.split("|")), set(e.split("|")))
        for c, e in zip(through["cause"], through["effect"], strict=True)
    ]
    steps = [pair for order in orders for pair in combinations(order, 2)]
    return sum(any(causes & lower and effects & upper for upper, lower in steps) for causes, effects in ends)


def screens(data: Path) -> dict[str, xr.Dataset]:
    return {
        "Papalexi": cd.read(data / "papalexi2021/screen.h5ad", **PAPALEXI),
        "Boutros": cd.read(data / "boutros2002/induced.csv", "target", keep_unknown=True),
        "Frangieh": frangieh_samples(data / "frangieh2021")[0],
        "Niederberger": cd.from_responses(data / "niederberger2012/effects.csv.gz"),
        "Schraivogel": cd.read(data / "schraivogel2020/chr8.h5ad", **TAP_SEQ),
        "Hill": cd.read(data / "hill2017/bt549.csv", "target", **INHIBITORS),
        "pasilla": cd.read(data / "pasilla/pasilla_gene_counts.tsv", data / "pasilla/samples.csv"),
        "Sachs": cd.read(sorted(data.glob("sachs2005/*.xls")), SACHS_TARGETS, log=True),
    }


def explanations(data: Path, checks: dict) -> None:
    rows = {}
    for name, samples in screens(data).items():
        fit = cd.fit(samples)
        responses, edges = cd.responses(fit), cd.edges(fit, 0.1)
        for method, links in (("ours", cd.pathways(fit)), ("baseline", checks["baseline"](responses))):
            rows[name, method] = {
                "links": len(links),
                "explained": checks["explained"](links, responses),
                "unsupported": checks["unsupported"](links, responses),
                "against the order": against_the_order(links, ORDERS.get(name, [])),
            }
            print(name, method, links.groupby("cause").size().nlargest(8).to_dict())
            print(
                "  acts through:", links.query("kind == 'acts through'")[["cause", "effect"]].values.tolist()
            )
        rows[name, "ours"] |= {
            "edges": len(edges),
            "unsupported edges": checks["unsupported"](edges, responses),
        }
    print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


def stability(data: Path, checks: dict, trials: int = 5) -> None:
    """Papalexi's links between halves of the cells and between seeds, and those of a target that is none."""
    cells, rng, rows = anndata.read_h5ad(data / "papalexi2021/screen.h5ad"), np.random.default_rng(0), []
    whole = cd.read(cells, **PAPALEXI)
    controls = whole["guide"].values[whole["target"].values == ""]
    first = cd.pathways(cd.fit(whole))
    for trial in range(trials):
        side, fake = rng.random(len(cells)) < 0.5, cells.copy()
        halves = [cd.fit(cd.read(cells[rows].copy(), **PAPALEXI)) for rows in (side, ~side)]
        chosen = fake.obs["guide"].isin(rng.choice(controls, 4, replace=False))
        fake.obs["target"] = fake.obs["target"].astype(str).mask(chosen, "fake")
        rows.append(
            {
                "halves": checks["shared_rows"](*map(cd.pathways, halves)),
                "the baseline's halves": checks["shared_rows"](
                    *(checks["baseline"](cd.responses(h)) for h in halves)
                ),
                "seeds": checks["shared_rows"](first, cd.pathways(cd.fit(whole, seed=trial + 1))),
                "links of a fake target": cd.pathways(cd.fit(cd.read(fake, **PAPALEXI)))["cause"]
                .str.contains("fake")
                .sum(),
            }
        )
    print(pd.DataFrame(rows).agg(["mean", "min", "max"]).round(3).to_string(), flush=True)


def idle_genes(data: Path, checks: dict, trials: int = 5) -> None:
    """The share of Boutros's links that change when a thousand genes of pure noise are added."""
    table = pd.read_csv(data / "boutros2002/induced.csv")
    spreads = np.sqrt(table.groupby("target").var().mean())
    first, changed = cd.pathways(cd.fit(cd.read(table, "target", keep_unknown=True))), []
    for rng in map(np.random.default_rng, range(trials)):
        idle = pd.DataFrame(
            rng.normal(table[spreads.index].mean(axis=None), rng.choice(spreads, 1000), (len(table), 1000))
        )
        links = cd.pathways(cd.fit(cd.read(table.join(idle.add_prefix("idle")), "target", keep_unknown=True)))
        changed.append(1 - checks["shared_rows"](first, links))
    print("Boutros, changed by idle genes:", np.round(changed, 3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(sys.argv[1])
    for part in (explanations, stability, idle_genes):
        part(folder / "data", runpy.run_path(str(folder / "nested.py")))
