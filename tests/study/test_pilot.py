"""A saved fit as a study's truth, and the number of samples that such a study asks for."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import cyclicdist as cd
from cyclicdist.cli.main import main
from cyclicdist.report.power import power_table

NAMES = ["Raf", "Mek", "Erk", "Akt"]
RING = xr.DataArray(
    [[0, 0, -0.2, 0], [1.5, 0, 0, 0], [0, 0.8, 0, 0], [0, 0, 0, 0]], {"effect": NAMES, "cause": NAMES}
)


@pytest.fixture(scope="module")
def fit():
    design = cd.make_design("single", 4, missing=1, guides=2, controls=2)
    fit = cd.fit(cd.simulate(RING, design, 8000, seed=0, scenario="screen"), "unconstr", lam=1e-3)
    assert len(cd.edges(fit, 0.1)) < np.count_nonzero(fit["B"])
    return fit


@pytest.fixture
def plan(run, fit, tmp_path):
    def plan(fit=fit, **keys):
        cd.save(fit, tmp_path / "pilot.zarr")
        spec = {"network": tmp_path / "pilot.zarr", "p": None, "d": None, "noise": "free", "repetitions": 1}
        return run(**spec | keys)

    return plan


def test_the_truth_has_the_listed_edges_the_noise_and_the_targets_of_the_fit(plan, fit, out):
    results = plan(n=200_000, samples="zarr", scenario="screen", design="pilot", guides=2, controls=4)
    truth = cd.matrices(out).truth
    xr.testing.assert_equal(truth.reset_coords(drop=True), fit["B"].where(fit["q_value"] <= 0.1, 0))
    assert results.known_support_bound.isnull().all()
    xr.testing.assert_equal(cd.load(out / "network.zarr"), fit)

    stats = cd.summarize(next((out / "samples").iterdir())).compute()
    assert cd.Design(stats["intervened"].values).targets == [[0], [0], [1], [1], [2], [2], [], [], [], []]
    M = np.eye(4) - truth.values
    np.testing.assert_allclose(np.diag(M @ stats["cov"].values[-1] @ M.T), fit["noise_variance"], rtol=0.04)
    np.testing.assert_allclose(stats["means"][-4:].mean("experiment"), cd.predict(fit)["means"], atol=0.03)


@pytest.mark.parametrize(("scenario", "depths"), [("screen", [0.2, -1, 5, 0.2]), ("screen+depth=3", [3] * 4)])
def test_guides_have_the_pilots_depths_unless_one_is_given(plan, fit, out, scenario, depths):
    shifts = [-0.1, -0.3, 1, np.nan, -5, -5, np.nan, np.nan]  # Akt was never a target
    keys = {"design": "single", "guides": 50, "controls": 50, "samples": "zarr", "n": 50_000}
    plan(fit.assign(own_shift=("experiment", shifts)), scenario=scenario, **keys)
    stats = cd.summarize(next((out / "samples").iterdir())).compute()
    means = stats["means"].values.reshape(5, 50, 4).mean(axis=1)
    spread = np.sqrt(stats["cov"].values[-50:].mean(axis=0).diagonal())
    np.testing.assert_allclose((means[4] - means[:4].diagonal()) / spread, depths, rtol=0.15, atol=0.03)


def test_a_folder_is_tied_to_the_fits_noise(plan, fit, computed):
    plan()
    plan()
    assert len(computed) == 1
    with pytest.raises(cd.InputError, match="network was"):
        plan(fit.assign(noise_variance=2 * fit["noise_variance"]))


def test_what_cannot_be_a_truth_is_refused(plan, fit, run, tmp_path):
    for changed, message in [
        (fit.assign(B=3 * fit["B"]), "unstable system"),
        (fit.assign(q_value=fit["q_value"] + 1), "lists no edge"),
        (fit.assign(noise_variance=fit["noise_variance"].where(fit["variable"] != "Erk")), "noise of 'Erk'"),
    ]:
        with pytest.raises(cd.InputError, match=message):
            plan(changed)
    with pytest.raises(cd.InputError, match="Leave out eta"):
        plan(eta=0.2)
    with pytest.raises(cd.InputError, match="not a cyclicdist fit"):
        plan(network=tmp_path)
    with pytest.raises(cd.InputError, match="Give that fit as network"):
        run(design="pilot")


def test_the_command_answers_with_the_samples_needed(fit, client, tmp_path):
    cd.save(fit.assign_attrs(warnings=["It rained."]), tmp_path / "pilot.zarr")
    (tmp_path / "spec.toml").write_text(
        'network = "pilot.zarr"\nn = [30, 30000]\nestimators = "llc"\ninference = true\nsamples = "wishart"'
    )
    arguments = ["run", str(tmp_path / "spec.toml"), f"--out={tmp_path / 'out'}"]
    output = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address]).output
    assert "the fit says: It rained." in output and 'Consider noise = "free"' in output
    assert "Samples needed to list 80%" in output


def test_samples_needed_is_where_the_power_stays_above_the_level():
    curves = {
        "crosses": [0.2, 0.6, 1.0],
        "dips": [0.9, 0.7, 0.9],
        "gap": [0.7, np.nan, 0.9],
        "easy": [0.9, 0.95, 1.0],
        "falls": [0.5, 0.85, 0.7],
        "lists all": [0.9, 0.9, 0.9],
    }
    coords = {"estimator": list(curves), "n": [100, 10_000, 1_000_000], "rep": [0, 1, 2]}
    power = xr.DataArray(np.array(list(curves.values()))[..., None] + [-0.01, 0, 0.01], coords)
    false = 0 * power + xr.where(power["estimator"] == "lists all", 0.9, np.log10(power["n"]) / 100)
    results = xr.Dataset({"power": power, "false_discoveries": false})
    needed = cd.analysis.samples_needed(results)
    np.testing.assert_allclose(needed["samples"], [1e5, 1e5, 1e4, 100, np.nan, 100])
    np.testing.assert_allclose(needed["false_discoveries"], [0.05, 0.05, 0.04, 0.02, np.nan, 0.9])
    margin = 4.303 * 0.01 / np.sqrt(3)  # Student's t with two degrees of freedom
    assert needed["upper"][0] == pytest.approx(1e5 * 100 ** (margin / 0.4), rel=1e-3)
    assert power_table(results)["samples"].tolist()[::3] + power_table(results)["samples"].tolist()[4:] == [
        "100,000 (75,000 to 130,000)",
        "100 or fewer",
        "not reached by 1,000,000 (at best 85%)",
        "no answer: 90% of its list is false",
    ]
    with pytest.raises(cd.InputError, match="several values of n"):
        cd.analysis.samples_needed(results.isel(n=0))
