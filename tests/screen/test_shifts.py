"""Each step from means to shifts, against a plain computation of the same thing."""

import numpy as np
import pytest
from scipy import stats

from cyclicdist.core.network.count_scale import CountScale, count_scale
from cyclicdist.core.screen.between import between_variance
from cyclicdist.core.screen.direct_effects import direct_effects
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.moderation import moderate
from cyclicdist.core.screen.replicates import Contrasts, Replicates
from cyclicdist.core.screen.responses import t_p_values
from cyclicdist.core.screen.shifts import Shifts


def test_a_contrast_is_the_gap_to_a_regression_on_the_other_guides():
    rng = np.random.default_rng(0)
    groups, strengths = np.array([0, 1, 0, 0, 2, 1]), rng.uniform(1, 3, 6)
    values, variances = rng.normal(size=(6, 1)), rng.uniform(1, 2, (6, 1))
    found = Replicates(groups, strengths).contrasts(values, variances)
    for guide in (0, 1, 2, 3, 5):
        others = (groups == groups[guide]) & (np.arange(6) != guide)
        spreads = np.sqrt(variances[others, 0])
        weights = np.eye(6)[guide]
        weights[others] = (
            -strengths[guide] * np.linalg.pinv((strengths[others] / spreads)[:, None])[0] / spreads
        )
        assert found.values[guide] == pytest.approx(weights @ values)
        assert found.sampling[guide] == pytest.approx(weights**2 @ variances)
        assert found.loading[guide] == pytest.approx(weights @ weights)
    assert found.degrees[4] == 0
    assert found.degrees.sum() == pytest.approx(6 - 3)


def test_only_the_guide_that_differs_is_blamed():
    values = np.array([[0.1, 5.0], [9.0, 10.1], [-0.2, 15.0]])
    replicates = Replicates(np.zeros(3, dtype=int), np.array([1.0, 2, 3]))
    chances = replicates.agreement(values, np.ones((3, 2)), np.zeros((3, 2), bool)).hit_chances.toarray()
    assert chances == pytest.approx(np.array([[0, 0], [1, 0], [0, 0]]), abs=1e-3)


def test_the_variance_between_replicates_is_found_for_each_variable_despite_outliers():
    rng = np.random.default_rng(0)
    between = np.repeat([0.0, 8.0], 15)
    values = rng.normal(size=(200, 30)) * np.sqrt(1 + between) + 40 * (rng.random((200, 30)) < 0.01)
    ones = np.ones_like(values)
    found = between_variance(Contrasts(values, ones, ones, ones), np.zeros(30))
    assert 1 + found.variances == pytest.approx(1 + between, rel=0.35)


def test_with_nothing_to_borrow_its_degrees_of_freedom_are_those_of_the_contrasts():
    rng = np.random.default_rng(0)
    values, ones = rng.normal(size=(20, 40)) * rng.lognormal(2.5, 0.9, 40), np.ones((20, 40))
    found = between_variance(Contrasts(values, ones, ones, ones), np.zeros(40))
    assert np.median(found.degrees) == pytest.approx(20, rel=0.2)
    # log σ² has the posterior mean 1 / d over log s², and the standard deviation √(2 / d).
    assert np.median((1 + found.variances) / (values**2).mean(axis=0)) == pytest.approx(
        np.exp(1 / 20 + np.sqrt(2 / 20) / 2), abs=0.07
    )


def test_it_borrows_from_the_variables_of_a_similar_mean():
    rng, means = np.random.default_rng(0), np.linspace(0, 4, 2000)
    values, ones = rng.normal(size=(2, 2000)) * np.exp(means / 2), np.ones((2, 2000))
    found = between_variance(Contrasts(values, ones, ones, ones), means)
    assert np.quantile(np.abs(np.log1p(found.variances) - means), 0.9) < 0.45


def test_an_empirical_null_leaves_the_effects_out():
    rng, ones = np.random.default_rng(0), np.ones((40, 60))
    values = 2 * rng.normal(size=(40, 60)) + 30 * rng.normal(size=(40, 60)) * (rng.random((40, 60)) < 0.25)
    found = between_variance(Contrasts(values, ones, ones, ones), np.zeros(60), [900])
    assert np.median(found.variances) == pytest.approx(3, rel=0.15) and found.variances.max() < 5


def test_p_values_are_students():
    scores, degrees = np.meshgrid(
        np.geomspace(0.01, 30, 40) * (-1) ** np.arange(40), np.geomspace(1, 1e12, 60)
    )
    assert t_p_values(scores, degrees) == pytest.approx(2 * stats.t.sf(abs(scores), degrees), rel=1e-6, abs=0)


def test_moderated_variances_are_the_posterior_under_the_true_prior():
    rng = np.random.default_rng(0)
    levels = rng.random(20_000)
    typical = np.exp(-2 * levels)
    variances = typical * stats.f.rvs(3, 8, size=20_000, random_state=rng)
    found, degrees = moderate(variances, np.full(20_000, 3.0), levels)
    assert degrees == pytest.approx(11, rel=0.1)
    assert found == pytest.approx((8 * typical + 3 * variances) / 11, rel=0.15)


def test_strengths_are_read_from_the_whole_profile_and_not_from_a_hit():
    rng, strengths = np.random.default_rng(0), np.array([1.5, 1, 1, 0, 0.5])
    values = np.outer(strengths, np.r_[0, rng.normal(size=9), np.zeros(20)]) + rng.normal(0, 0.005, (5, 30))
    values[3, 20] = 5
    replicates, variances = Replicates(np.zeros(5, int)), np.full((5, 30), 0.02**2)
    found = replicates.with_strengths(values, variances, np.zeros((5, 30), bool))
    assert found.strengths == pytest.approx(strengths, abs=0.03)
    profile, error = found.profiles(values, variances)
    assert profile[0] == pytest.approx(np.linalg.lstsq(found.strengths[:, None], values)[0][0])
    assert error == pytest.approx(0.02**2 / (found.strengths**2).sum())


@pytest.mark.parametrize("power", [0, 1])
def test_counts_are_taken_to_the_scale_on_which_guides_agree(power):
    """A target with 20 counts has five effects, which are linear in the log of the count or in the count."""
    left = np.tile([0.1, 0.3, 0.6], 4)[:, None]
    weights, mean = np.r_[1, np.linspace(0.3, 0.7, 5)], 20.0
    counts = mean * (1 + weights * (left - 1) if power else left**weights)
    values, ones = np.log1p(counts) - np.log1p(mean), np.ones(6)
    library, nothing = Library(np.tile(np.eye(1, 6, dtype=bool), (12, 1)), 6), np.zeros(12)
    levels = np.log1p(mean) * ones
    scale = count_scale(
        Shifts(library, values, 1e-4 + 0 * values, ones, 500 * ones, nothing, nothing, False, levels)
    )
    found = scale.forward(values, 0 * values)[0]
    assert scale.power == power
    assert found[2::3] / found[2::3, :1] == pytest.approx(np.tile(weights, (4, 1)), abs=0.003)
    assert found[2, 0] == pytest.approx(mean / 21 * (-0.4 if power else np.log(0.6)), rel=0.01)


def test_counts_in_which_nothing_moves_stay_on_the_log_scale():
    library, ones, nothing = Library(np.tile([False, False, True], (3, 1)), 2), np.ones(2), np.zeros(3)
    idle = Shifts(library, np.zeros((3, 2)), np.ones((3, 2)), ones, 50 * ones, nothing, nothing, None, ones)
    assert count_scale(idle).power == 0


def test_a_shift_on_the_scale_of_counts_has_the_variance_that_its_slope_gives():
    scale = CountScale.of(0, np.ones(3), np.ones(3))
    values, variances = scale.forward(np.array([-0.5001, -0.5, -0.4999]), np.full(3, 0.01))
    slope = (values[2] - values[0]) / 2e-4
    assert slope > 1.3 and variances[1] == pytest.approx(0.01 * slope**2)  # few counts stretch a fall


def test_direct_effects_are_those_of_a_network_whose_other_targets_are_held():
    B, pushes = np.random.default_rng(0).normal(scale=0.3, size=(6, 6)) * (1 - np.eye(6)), [-2, -1, 3, -4]
    B[:, 4:] = 0
    response, own = np.linalg.inv(np.eye(6) - B), np.eye(4, 6, dtype=bool)
    found = direct_effects((response[:, :4] * pushes).T, own)
    # With the others held, a pair of targets is a loop of two.
    assert found[~own] == pytest.approx(((B / (1 - B * B.T))[:, :4] * pushes).T[~own])
