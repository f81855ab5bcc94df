"""The published results and the headline claims, at full size."""

from pathlib import Path

import pandas as pd
import pytest

import cyclicdist as cd
from benchmarks import accuracy, real_data
from cyclicdist.cluster.connect import connect
from cyclicdist.study.spec import load_spec

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def workers():
    with connect(2) as client:
        yield client


def test_the_published_panel_in_p(workers, tmp_path):
    results = cd.run(load_spec("vary_p").as_given() | {"samples": "stream"}, tmp_path, workers)
    ours = results["error"].mean(["E", "rep"]).squeeze().to_pandas()
    table = pd.read_csv(Path(__file__).parents[1] / "docs/tables/published.csv", comment="#")
    ratios = ours / table[table["panel"] == "p"].set_index("p")[ours.columns]
    assert (ratios <= 1.10).all(axis=None) and (ratios.loc[24:] >= 0.75).all(axis=None)
    assert (ours["llc"] > ours["init"]).all() and (ours["init"] > ours["loc"]).all()
    assert results["converged"].min() == 1


@pytest.mark.parametrize(("setting", "most"), [("p36", 0.75), ("p64", 0.75), ("n2000", 1), ("eta0.1", 1)])
def test_adaptive_against_the_oracle(workers, tmp_path, setting, most):
    loc, unit, free = (
        cd.run(accuracy.PUBLISHED | accuracy.SETTINGS[setting] | options, tmp_path / label, workers)
        for label, options in accuracy.CONTENDERS.items()
    )
    assert unit["error"].mean() <= most * loc["error"].mean()
    assert free["error"].mean() <= 1.25 * unit["error"].mean()
    assert 0.92 <= free["coverage"].mean() <= 0.98


@pytest.mark.filterwarnings("ignore:The residuals contradict")
def test_held_out_knockouts(shared):
    scores = real_data.frangieh(shared / "data/frangieh2021")
    assert scores["empty"] == pytest.approx(1.4597, abs=5e-5) and scores["adaptive"] <= 1.442
