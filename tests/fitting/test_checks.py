import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclicdist as cd
from cyclicdist.fitting.data import UserData


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(size=(60, 4)).round(5), columns=["Raf", "Mek", "Erk", "Akt"])
    return table.assign(target=rng.choice(["control", "Raf", "Mek+Erk", "Akt"], 60))


def check_samples(samples):
    UserData(samples).check_variation()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(target="control"), "no interventions"),
        (lambda f: f.assign(Mek=0.1), "constant: 'Mek'"),
        (lambda f: f.assign(Sum=f["Raf"] + 2 * f["Erk"]), "collinear.*: 'Raf', 'Erk', 'Sum'"),
        (lambda f: f.assign(Copy=1000 * f["Mek"] + 3)[:12], "collinear.*: 'Mek', 'Copy'"),
    ],
)
def test_faulty_columns_are_named(frame, change, message):
    with pytest.raises(cd.InputError, match=message):
        check_samples(cd.read(change(frame), "target"))


@pytest.mark.parametrize(("kind", "n"), [("single", 20), ("single", 45), ("binary", 10), ("binary", 2000)])
def test_knockouts_few_rows_and_large_shifts_pass_until_a_column_is_flattened(kind, n):
    B = cd.random_graph("regular", p=20, d=2, seed=0)
    samples = cd.simulate(B, cd.make_design(kind, p=20), n, seed=0, scenario="knockouts")
    check_samples(samples)
    if n == 2000:
        check_samples(samples + 1e6 * samples["sample_experiment"])
    with pytest.raises(cd.InputError, match="constant: '3'"):
        check_samples(samples.where(samples["variable"] != 3, np.pi))


@pytest.mark.parametrize(
    ("scenario", "variables", "kind"),
    [
        ("screen", [0, 1, 2], "a target that is not a variable"),
        ("screen+moi=1.5", slice(None), "several guides"),
    ],
)
def test_a_likelihood_says_how_many_rows_it_left_out(scenario, variables, kind):
    design = cd.make_design("single", 4, guides=2, controls=2)
    samples = cd.simulate(np.zeros((4, 4)), design, 2000, seed=0, scenario=scenario).sel(variable=variables)
    if "further_experiments" in samples:
        used = int((samples["further_experiments"] < 0).all("slot").sum())
    else:
        used = int((~design.intervened[samples["sample_experiment"], 3]).sum())
    note = cd.fit(samples, "llc", lam=0.1).attrs["warnings"][0]
    assert f"{used:,} of the 2,000 rows" in note and kind in note


def test_unmeasured_targets_get_no_covariance_each_beside_a_likelihood():
    data = UserData(
        cd.simulate(np.zeros((30, 30)), cd.make_design("single", 30), 3000, seed=0).sel(variable=[0, 1])
    )
    _ = data.moments  # as a likelihood asks for them, before the screen
    assert len(data.moments.cov) == 2 and len(data.screen.cov) == 1 and data.screen.E == 30


def test_summaries_and_given_covariances_can_be_joined():
    stats = cd.summarize(cd.simulate(np.zeros((2, 2)), cd.make_design("single", 2), 200, seed=0)).compute()
    given = cd.from_covariances([np.eye(2)], [[True, False]], 50).assign_coords(experiment=[2])
    joined = xr.concat([stats, given], "experiment")
    assert cd.fit(joined, "llc", lam=0.1)["counts"].values.tolist() == [100, 100, 50]
