"""The worked examples for contributors, saved as files and registered with the lines that the page gives."""

import re
from pathlib import Path

import numpy as np
import pytest

import cyclicdist as cd
from cyclicdist.core import registry
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.likelihood.hessian import expected_hessian
from cyclicdist.core.model.moments import population_moments

PAGE = (Path(__file__).parents[1] / "docs/contributing.md").read_text("utf-8")


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    for code, name in re.findall(r"^```python\n(# (\w+\.py), .*?)^```", PAGE, re.M | re.S):
        (tmp_path / name).write_text(code, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    for table, name, location in re.findall(r'Its line in `(\w+)` is `(\w+)="[\w.]+\.(\w+:\w+)",`', PAGE):
        monkeypatch.setitem(getattr(registry, table).data, name, location)


@pytest.mark.parametrize("tuning", ["auto", "cv"])
def test_the_new_estimator_is_tuned_and_has_intervals(simulated, tuning):
    B, stats = simulated(6, folds=2)
    absent = (B == 0) & np.eye(6, k=1, dtype=bool)
    fit = cd.fit(stats, "relaxed", tuning=tuning, forbidden=absent)
    assert fit.attrs["estimator"] == "relaxed" and not fit["B"].values[absent].any()
    assert (abs(fit["B"] - B) / fit["standard_error"]).max() < 5 and fit["standard_error"].max() < 0.03


@pytest.mark.parametrize("estimator", ["llc", "loc", "unconstr", "adaptive", "relaxed"])
def test_the_new_noise_model_serves_every_estimator(estimator):
    B, design = cd.random_graph("regular", 5, 2, seed=0), cd.make_design("binary", 5)
    stats = cd.from_covariances(9 * cd.covariances(B, design).values, design, 10**7)
    fit = cd.fit(stats, estimator, noise="equal")
    assert abs(fit["B"] - B).max() < 2e-3 and fit["noise_variance"].values == pytest.approx(9, rel=1e-3)


def test_the_new_noise_models_information_by_finite_differences():
    B, chosen = cd.random_graph("regular", 4, 3, seed=0), ~np.eye(4, dtype=bool)
    loss = Data(population_moments(B, cd.make_design("single", 4).intervened, np.full(4, 99))).likelihood(
        "equal"
    )
    steps = 1e-6 * np.eye(16).reshape(16, 4, 4)[chosen.ravel()]
    observed = np.array([(loss(B + step)[1] - loss(B - step)[1])[chosen] / 2e-6 for step in steps])
    assert np.tril(expected_hessian(loss, B, chosen)) == pytest.approx(np.tril(observed), abs=1e-6)


def test_both_run_in_a_study(client, tmp_path):
    spec = {"n": 4000, "p": 5, "d": 2, "estimators": "relaxed", "noise": "equal", "samples": "wishart"}
    assert cd.run(spec, tmp_path / "run", client, progress=False)["error"].item() < 0.05
