"""Simulated screens, checked through the structural equations that each departure is defined by."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cyclicdist as cd
from benchmarks.moments import draw_moments
from cyclicdist.core.model.sampling import Sampler
from cyclicdist.core.model.scenarios import OwnNoise

P = 5
LOOPS = cd.random_graph("regular", P, 2, eta=0.1, seed=1)
RESIDUAL = np.eye(P) - LOOPS
SCREEN = cd.make_design("single", P, guides=2, controls=2)
ALONE = ~SCREEN.intervened


def exact(scenario, design=SCREEN, seed=0):
    """So many cells that the moments are the population's."""
    return draw_moments(LOOPS, design, design.E * 10**13, seed, mode="wishart", scenario=scenario)[0]


def spread(moments):
    return np.sqrt(moments.cov[-1].diagonal())


def extra_inputs(moments):
    """(E, p): what each experiment adds to each variable's equation, on average."""
    return (moments.means - moments.means[-1]) @ RESIDUAL.T


def test_guides_repeat_the_experiments_that_remain_and_controls_follow():
    design = cd.make_design("single", 4, missing=2, guides=2, controls=1)
    assert design.targets == [[0], [0], [1], [1], []]
    with pytest.raises(cd.InputError, match="guides must be"):
        cd.make_design("single", 4, guides=0)


@pytest.mark.parametrize(
    "design", [SCREEN, cd.make_design("binary", P, controls=1)], ids=["single", "binary"]
)
def test_a_clean_knockdown_lowers_its_targets_and_cuts_them_off(design):
    moments = exact("screen", design)
    depth = ((moments.means[-1] - moments.means) / spread(moments))[design.intervened]
    assert 1 < depth.min() < depth.max() < 3
    noise = np.diag(RESIDUAL @ moments.cov[-1] @ RESIDUAL.T)
    for cov, targets in zip(moments.cov, design.intervened, strict=True):
        M = np.eye(P) - ~targets[:, None] * LOOPS
        np.testing.assert_allclose(M @ cov @ M.T, np.diag(np.where(targets, 0.09, 1) * noise), atol=1e-4)


@pytest.mark.parametrize(("word", "kept"), [("soft", 1), ("partial", 0.5), ("soft=0.2", 0.2)])
def test_a_soft_target_keeps_a_share_of_its_causes(word, kept):
    moments = exact(f"screen+{word}")
    for cov, targets in zip(moments.cov, SCREEN.intervened, strict=True):
        M = np.eye(P) - np.where(targets, kept, 1)[:, None] * LOOPS
        np.testing.assert_allclose(np.triu(M @ cov @ M.T, 1), 0, atol=1e-4)


@pytest.mark.parametrize("words", ["", "+soft", "+partial", "+hidden", "+measured", "+escape", "+duds"])
def test_shifts_obey_the_equations_of_untargeted_variables(words):
    np.testing.assert_allclose(extra_inputs(exact(f"screen{words}"))[ALONE], 0, atol=1e-4)


def test_hidden_causes_add_a_covariance_of_low_rank_and_measurement_a_diagonal_one():
    clean = exact("screen").cov[-1]
    assert np.linalg.matrix_rank(exact("screen+hidden=2").cov[-1] - clean, tol=1e-3) == 2
    added = exact("screen+measured").cov[-1] - clean
    np.testing.assert_allclose(added, 0.49 * np.diag(clean.diagonal()), atol=1e-4)


def test_escaping_cells_dilute_the_shift():
    clean, diluted = exact("screen"), exact("screen+escape")
    np.testing.assert_allclose(extra_inputs(diluted), 0.7 * extra_inputs(clean), atol=1e-4)


def test_the_shares_of_duds_and_strays_and_the_size_of_drift():
    many = cd.make_design("single", P, guides=120, controls=1)
    moved = abs(extra_inputs(exact("screen+duds", many)))[:-1] > 1e-3
    assert stats.binomtest(int((~moved.any(axis=1)).sum()), 600, 0.25).pvalue > 1e-3
    strays = ((abs(extra_inputs(exact("screen+off_target", many))) > 1e-3) & ~many.intervened).sum(axis=1)
    assert strays.max() == 1 and stats.binomtest(int(strays.sum()), 600, 0.25).pvalue > 1e-3
    clean = exact("screen", many)
    offsets = (exact("screen+drift", many).means - clean.means) / spread(clean)
    assert offsets.std() == pytest.approx(0.15, rel=0.05)


def test_a_plate_offsets_every_guide_alike_and_holds_most_of_its_own():
    plain, plated = (cd.simulate(LOOPS, SCREEN, 1200, 0, scenario=s) for s in ("screen", "screen+plates"))
    offsets = (plated["X"] - plain["X"]).to_pandas().groupby(plated["plate"].values)
    assert offsets.std().max().max() < 1e-12 and offsets.mean().std().min() > 0.05
    table = pd.crosstab(plated["sample_experiment"].values, plated["plate"].values)
    assert (np.sort(table) == [10, 10, 10, 70]).all()


@pytest.mark.parametrize("scenario", ["screen", "screen+everything", "screen+partial+escape+off_target=1"])
def test_rows_and_wishart_draws_have_one_population(scenario):
    rows, population = (
        draw_moments(LOOPS, SCREEN, 480_000, 0, mode="stream", scenario=scenario)[0],
        exact(scenario),
    )
    unit = np.sqrt(np.einsum("eii->ei", population.cov))
    assert abs((rows.means - population.means) / unit).max() < 0.02
    assert abs((rows.cov - population.cov) / unit[:, None] / unit[..., None]).max() < 0.04


@pytest.mark.parametrize("scenario", ["paper", "knockouts", "screen"])
def test_a_networks_own_noise_is_kept(scenario):
    noise = OwnNoise(np.arange(5.0), np.array([1, 2, 3, 0.5, 10]))
    sampler = Sampler(LOOPS, SCREEN.intervened, 12 * 10**13, 0, scenario, noise)
    [moments] = sampler.wishart(sampler.counts[None])
    np.testing.assert_allclose(RESIDUAL @ moments.means[-1], noise.intercept, atol=1e-4)
    np.testing.assert_allclose(RESIDUAL @ moments.cov[-1] @ RESIDUAL.T, np.diag(noise.scale**2), atol=1e-3)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("soft+hidden", "Write scenario = 'screen.soft.hidden'"),
        ("screen+hiden", "Did you mean 'hidden'"),
        ("screen+", "each departure"),
        ("screen+escape=30", "a share from 0 to 1"),
        ("screen+drift=nan", "not negative"),
        ("screen+hidden=1.5", "whole number"),
        ("screen+soft+partial", "soft twice"),
        ("screen+everything=2", "takes no strength"),
        ("sceen", "Did you mean 'screen'"),
    ],
)
def test_a_bad_scenario_is_named(scenario, message):
    with pytest.raises(cd.InputError, match=message):
        cd.simulate(LOOPS, SCREEN, 120, scenario=scenario)


def test_a_labelled_B_names_the_variables_and_guides(tmp_path):
    names = list("edcba")
    labelled = xr.DataArray(LOOPS, {"effect": names, "cause": names})
    expected = cd.simulate(LOOPS, SCREEN, 120, 0, scenario="screen")["X"].values
    shuffled = labelled.sortby("cause")
    for B in (
        labelled,
        shuffled.T,
        shuffled.to_pandas(),
        shuffled.T.to_pandas(),
        pd.DataFrame(LOOPS, columns=names),
    ):
        samples = cd.simulate(B, SCREEN, 120, 0, tmp_path / "s.zarr", scenario="screen")
        assert samples["variable"].values.tolist() == names
        np.testing.assert_array_equal(samples["X"], expected)
    assert samples["target"].values[[1, 2, -1]].tolist() == ["e", "d", ""]
    stored = cd.summarize(tmp_path / "s.zarr")
    assert (stored["variable"].values.tolist(), stored["guide"].values[1]) == (names, "e_g2")
    with pytest.raises(cd.InputError, match="other samples"):
        cd.simulate(LOOPS, SCREEN, 120, 0, tmp_path / "s.zarr", scenario="screen")


def test_a_guide_acts_alike_on_noisy_readings_whether_it_is_a_cells_first_or_a_further_one():
    B, design = np.array([[0, 0], [0.9, 0]]), cd.make_design([[0], []], 2)
    sampler, rows = Sampler(B, design.intervened, 80_000, 0, "screen+measured+drift+moi=2"), range(80_000)
    X, both = sampler.draw(rows), (sampler.further_experiments(rows) >= 0).any(axis=1)
    first, further = (X[both & (sampler.experiments(rows) == e)] for e in (0, 1))
    assert further.mean(axis=0) == pytest.approx(first.mean(axis=0), abs=0.04)
    assert further.var(axis=0) == pytest.approx(first.var(axis=0), rel=0.05)
