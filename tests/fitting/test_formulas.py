"""The formulas behind intervals, tests and predictions, each against a calculation on the raw samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import cyclicdist as cd
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.inference import caveats
from cyclicdist.core.inference.completion import complete_covariance
from cyclicdist.core.inference.confounding import independence_p_value, noise_covariance
from cyclicdist.core.inference.likelihood_refit import better_refit, likelihood_refit
from cyclicdist.core.inference.two_stage import two_stage_refit
from cyclicdist.core.inference.uncertainty import edge_uncertainty, q_values
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.model.moments import Moments, population_moments
from cyclicdist.samples.statistics import statistics_dataset

B = np.array([[0, 0.3, 0, 0], [-0.8, 0, 0, 0], [0, 1.5, 0, 0], [0.4, 0, 0.2, 0]])
INTERVENED = cd.make_design([[], [0], [1], [2], [3], [0, 2]], 4).intervened
SPREADS, INTERCEPTS = np.array([0.5, 1.2, 2, 3]), np.array([1, -2, 0.5, 3])


def draw(size, hidden=0.0, seed=0, B=B, intervened=INTERVENED):
    """Experiments of unequal sizes, with shifted targets and perhaps a hidden cause of every variable."""
    rng, draws = np.random.default_rng(seed), []
    for e, targets in enumerate(intervened):
        noise, setting = rng.normal(size=(2, size + e * size // 4, 4))
        Z = INTERCEPTS + SPREADS * (noise + np.array(hidden) * rng.normal(size=(len(noise), 1)))
        Z = np.where(targets, 2 + 1.5 * setting, Z)
        draws.append(np.linalg.solve(np.eye(4) - ~targets[:, None] * B, Z.T).T)
    means, covs = np.array([X.mean(axis=0) for X in draws]), np.array([np.cov(X.T, bias=True) for X in draws])
    return draws, Data(Moments(np.array([len(X) for X in draws]), means, covs, intervened)).likelihood("free")


def stacked(draws, where):
    return np.vstack([X for X, chosen in zip(draws, where, strict=True) if chosen])


def residuals(draws):
    raw = [X - X @ B.T for X in draws]
    intercepts = [stacked(raw, ~INTERVENED[:, i])[:, i].mean() for i in range(4)]
    return [R - intercepts for R in raw]


def uncertainty(method, loss, start, knowledge):
    refit = method(loss, start / loss.units, knowledge)
    error, lower, upper, _ = edge_uncertainty(loss, refit, knowledge)
    return (lower + upper) / 2, error, refit


def test_the_noise_covariance_is_that_of_the_residuals_left_alone_together():
    draws, loss = draw(40, hidden=1)
    for (i, j), found in np.ndenumerate(noise_covariance(loss, B)):
        R = stacked(residuals(draws), ~INTERVENED[:, i] & ~INTERVENED[:, j])
        assert found == pytest.approx(np.mean(R[:, i] * R[:, j]))


@pytest.mark.parametrize(("hidden", "seed"), [(0, 1), (0.5, 0), (1, 0), ([1, 1, 0, 0], 0)])
def test_the_independence_test_from_the_residuals(hidden, seed):
    draws, loss = draw(200, hidden, seed)
    R, centred, z = residuals(draws), [X - np.vstack(draws).mean(axis=0) for X in draws], []
    variances = [stacked(R, ~INTERVENED[:, i])[:, i].var() for i in range(4)]
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        both = stacked(R, ~INTERVENED[:, i] & ~INTERVENED[:, j])
        gap, variance = np.mean(both[:, i] * both[:, j]), variances[i] * variances[j] / len(both)
        for effect, cause in ((i, j), (j, i)):
            where = INTERVENED[:, cause] & ~INTERVENED[:, effect]
            x, y = stacked(centred, where)[:, cause], stacked(R, where)[:, effect]
            gap -= (x @ y) / (x @ x) * variances[cause]  # an error in B, as the intervention shows it
            variance += variances[effect] / (x @ x) * variances[cause] ** 2
        z.append(gap / np.sqrt(variance))
    strongest, overall = 12 * stats.norm.sf(np.abs(z).max()), stats.chi2.sf(np.square(z).sum() / 1.1, 6)
    expected = min(1, 2 * strongest, 2 * overall)
    assert np.log(independence_p_value(loss, B)) == pytest.approx(np.log(expected), abs=1e-5)


def test_the_independence_test_needs_ten_samples_behind_each_part():
    few = cd.make_design([[0], [1], []], 4).intervened  # of sizes n, 1.25 n and 1.5 n
    assert np.isnan(independence_p_value(draw(9, intervened=few)[1], B))
    assert np.isfinite(independence_p_value(draw(11, intervened=few)[1], B))


def test_a_row_whose_causes_are_all_set_is_an_ordinary_regression():
    (X,), loss = draw(15, intervened=np.array([[True, True, True, False]]))
    required = np.zeros((4, 4), dtype=bool)
    required[3, :3] = True
    centre, error, _ = uncertainty(likelihood_refit, loss, 0 * B, Knowledge(required & False, required))
    design = np.c_[X[:, :3], np.ones(15)]
    weights, (squares,), *_ = np.linalg.lstsq(design, X[:, 3])
    assert centre[3, :3] == pytest.approx(weights[:3], abs=1e-3)
    expected = np.sqrt(squares / 11 * np.linalg.inv(design.T @ design).diagonal()[:3])
    assert error[3, :3] == pytest.approx(expected, rel=0.02) and np.isnan(error[:3]).all()


def test_the_refit_reaches_the_same_maximum_from_the_empty_graph():
    _, loss = draw(4000)
    far, near = (uncertainty(likelihood_refit, loss, start, Knowledge.nothing(4)) for start in (0 * B, B))
    assert abs(far[0] - B)[B != 0].max() < 0.1 and not far[2].warnings
    assert (abs(far[0] - near[0]) / near[1])[B != 0].max() < 2
    everything = Knowledge(np.zeros((4, 4), dtype=bool), ~np.eye(4, dtype=bool))
    far, near = (uncertainty(likelihood_refit, loss, start, everything) for start in (0 * B, B))
    assert far[0] == pytest.approx(near[0], abs=1e-3, nan_ok=True)
    assert abs(loss(far[2].B)[1]).max() < 1e-3
    assert far[1] == pytest.approx(near[1], rel=0.03, nan_ok=True)


def test_a_refit_that_does_not_converge_gives_no_intervals(monkeypatch):
    monkeypatch.setattr("cyclicdist.core.inference.likelihood_refit._MOST_HESSIANS", 1)
    _, error, refit = uncertainty(likelihood_refit, draw(4000)[1], 0 * B, Knowledge.nothing(4))
    assert np.isnan(error).all() and "did not converge" in refit.warnings[0]


def test_an_entry_that_is_not_freed_gets_nearly_what_freeing_it_would_give():
    weak, nothing = B / 4 * (B > 1), np.zeros((4, 4), dtype=bool)
    _, loss = draw(20_000, B=weak)
    centre, error, refit = uncertainty(likelihood_refit, loss, weak, Knowledge(nothing, nothing))
    for i, j in ((3, 0), (3, 2), (2, 0)):
        pair = nothing.copy()
        pair[i, j] = pair[j, i] = True
        freed = uncertainty(likelihood_refit, loss, weak, Knowledge(nothing, pair))
        assert not refit.freed[i, j] and error[i, j] == pytest.approx(freed[1][i, j], rel=0.1)
        assert centre[i, j] == pytest.approx(freed[0][i, j], abs=0.25 * error[i, j])


@pytest.mark.parametrize(
    ("z", "selected", "freed"),
    [(0.45, True, False), (0.55, True, True), (2.5, False, False), (2.7, False, True)],
)
def test_an_edge_is_freed_from_half_a_standard_error_or_if_it_is_plainly_missing(z, selected, freed):
    # One regression on 10,000 samples, so the standard error is 0.01. Plain is z² > 4 log p + 4.
    truth = np.array([[0, 0], [z / 100, 0]])
    loss = Data(population_moments(truth, np.array([[True, False]]), np.array([10_000]))).likelihood("unit")
    assert likelihood_refit(loss, truth * selected, Knowledge.nothing(2)).freed[1, 0] == freed


def test_a_cause_that_shows_only_beside_another_joins_the_refit():
    # The two causes are set together, so correlated that the second tells nothing until the first is fitted.
    causes, weights = np.array([[1, 0.8], [0.8, 1]]), np.array([0.5, -0.4])
    cov = np.block(
        [[causes, (causes @ weights)[:, None]], [causes @ weights, weights @ causes @ weights + 1]]
    )
    loss = Data(
        Moments(np.array([10_000]), np.zeros((1, 3)), cov[None], np.array([[1, 1, 0]]) > 0)
    ).likelihood("unit")
    refit = likelihood_refit(loss, np.zeros((3, 3)), Knowledge.nothing(3))
    assert refit.B[2, :2] == pytest.approx(weights, abs=1e-4)
    # Left out, it still gets the estimate and the variance of the full regression.
    first = np.outer([0, 0, 1], [0.18, 0, 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cyclicdist.core.inference.likelihood_refit._largest_pairs", lambda size: first != 0)
        centre, error, _ = uncertainty(likelihood_refit, loss, first, Knowledge.nothing(3))
    assert (centre[2, 1], error[2, 1]) == pytest.approx((-0.4, 0.01 / 0.6), rel=1e-3)


def test_a_second_refit_replaces_the_first_only_if_it_is_far_better():
    _, loss = draw(4000)
    known = Knowledge.nothing(4)
    good = likelihood_refit(loss, B / loss.units, known)
    assert better_refit(loss, good, 0 * B, known) is good
    assert better_refit(loss, good._replace(B=0.9 * good.B), good.B, known).warnings == [caveats.TRAPPED]


def instrumented(draws, i):
    """The samples that leave i alone, centred, and the part of their scatter that the instruments explain."""
    X = stacked(draws, ~INTERVENED[:, i])
    blocks = [np.c_[Y[:, J], np.ones(len(Y))] for Y, J in zip(draws, INTERVENED, strict=True) if not J[i]]
    Z, X = linalg.block_diag(*blocks), X - X.mean(axis=0)
    return X, X.T @ Z @ np.linalg.lstsq(Z, X)[0]


def test_a_cause_that_llc_left_out_is_held_by_a_prior():
    draws, loss = draw(12, hidden=1)
    X, explained = instrumented([Y / loss.scale for Y in draws], 3)
    standardised, n = B / loss.units, len(X)
    noise = np.mean((X[:, 3] - X @ standardised[3]) ** 2)
    explained[1, 1] += noise / (np.sum(standardised**2) / 12 + 1 / loss.moments.n)
    H = explained - max(linalg.eigvalsh(explained, X.T @ X)[0] - 1 / n, 0) * X.T @ X
    inverse = np.linalg.inv(H[:3, :3])
    refit = two_stage_refit(loss, standardised, Knowledge.nothing(4))
    variance = (inverse @ explained[:3, :3] @ inverse).diagonal()
    assert refit.centre[3, [0, 2]] == pytest.approx((inverse @ H[:3, 3])[[0, 2]], rel=1e-4)
    assert refit.inverse_hessian[3, 0] / loss.kappa == pytest.approx(noise * variance[0], rel=1e-4)


@pytest.mark.parametrize(("concentration", "weak"), [(9, True), (11, False)])
def test_an_instrument_is_weak_below_a_concentration_of_ten(concentration, weak):
    # Two experiments of 500 samples. Variable 0, of unit variance, differs between them only in its mean.
    shift = np.sqrt(concentration / (1000 - concentration))
    means, intervened = np.array([[shift, 0], [-shift, 0]]), np.zeros((2, 2), dtype=bool)
    loss = Data(Moments(np.array([500, 500]), means, np.array([np.eye(2)] * 2), intervened)).likelihood(
        "free"
    )
    edge = np.array([[False, False], [True, False]])
    assert bool(two_stage_refit(loss, np.zeros((2, 2)), Knowledge(edge.T, edge)).cautions) == weak


@pytest.mark.parametrize(("targets", "determined"), [(5, False), (6, True)])
def test_llc_asks_three_equations_for_each_cause_and_three_more(targets, determined):
    truth, intervened = np.outer(np.eye(9)[8], np.eye(9)[0]) / 2, np.arange(9)[None] < targets
    loss = Data(population_moments(truth, intervened, np.array([1000]))).likelihood("unit")
    assert np.isfinite(two_stage_refit(loss, truth, Knowledge.nothing(9)).inverse_hessian[8, 0]) == determined


def test_llcs_refit_is_fullers_estimator_on_the_raw_samples():
    draws, loss = draw(30, hidden=1)
    everything = Knowledge(np.zeros((4, 4), dtype=bool), ~np.eye(4, dtype=bool))
    centre, error, _ = uncertainty(two_stage_refit, loss, B, everything)
    for i in range(4):
        (X, explained), causes = instrumented(draws, i), np.arange(4) != i
        n = len(X)
        H = explained - max(linalg.eigvalsh(explained, X.T @ X)[0] - 1 / n, 0) * X.T @ X
        inverse = np.linalg.inv(H[np.ix_(causes, causes)])
        assert centre[i, causes] == pytest.approx(inverse @ H[causes, i], abs=1e-5)
        sandwich = (inverse @ explained[np.ix_(causes, causes)] @ inverse).diagonal()
        variance = np.sum((X[:, i] - X @ B[i]) ** 2) / (n - 4)
        assert error[i, causes] == pytest.approx(np.sqrt(variance * sandwich), rel=1e-4)


def test_with_strong_instruments_llcs_refit_does_not_depend_on_what_was_selected(monkeypatch):
    _, loss = draw(20_000, hidden=1)
    nothing = np.zeros((4, 4), dtype=bool)
    full = uncertainty(two_stage_refit, loss, B, Knowledge(nothing, ~np.eye(4, dtype=bool)))
    centre, error, refit = uncertainty(two_stage_refit, loss, B, Knowledge.nothing(4))
    assert centre == pytest.approx(full[0], abs=2e-4, nan_ok=True) and not refit.cautions
    assert error == pytest.approx(full[1], rel=0.01, nan_ok=True)
    # An entry outside the refit gets what joining it would give. Row 3 lacks only one cause.
    monkeypatch.setattr("cyclicdist.core.inference.two_stage._MOST_RIVALS", 0)
    centre, error, _ = uncertainty(two_stage_refit, loss, B, Knowledge.nothing(4))
    assert (centre[3, 1], error[3, 1]) == pytest.approx((full[0][3, 1], full[1][3, 1]), rel=0.01)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=9))
def test_q_values_are_scipys(p_values):
    assert q_values(np.array(p_values)) == pytest.approx(stats.false_discovery_control(p_values))


@given(st.integers(0, 1000))
def test_the_completion_keeps_what_is_known_and_assumes_no_more(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(6, 9)) + 2 * rng.normal(size=9)
    unknown = np.triu(rng.random((6, 6)) < 0.3, 1)
    truth, unknown = factors @ factors.T, unknown | unknown.T
    completed = complete_covariance(np.where(unknown, np.nan, truth))
    assert completed[~unknown] == pytest.approx(truth[~unknown], rel=1e-5)
    assert abs(np.linalg.inv(completed)[unknown]).max(initial=0) < 1e-4


def test_correlations_that_contradict_each_other_are_shrunk_just_enough():
    completed = complete_covariance(4 * np.where(np.eye(3), 1, -0.9))
    assert completed == pytest.approx(4 * np.where(np.eye(3), 1, -0.5), abs=1e-4)
    assert np.linalg.eigvalsh(completed)[0] > 0


@pytest.fixture(scope="module")
def confounded():
    """llc's fit to exact moments, with a correlation of 0.85 between all the noise terms."""
    noise, design = np.outer(SPREADS, SPREADS) * np.where(np.eye(4), 1, 0.85), cd.make_design("binary", 4)
    responses = np.linalg.inv(np.eye(4) - ~design.intervened[:, :, None] * B)
    inputs = np.array([noise * np.outer(~J, ~J) + np.diag(J) for J in design.intervened])
    exact = statistics_dataset(
        counts=np.full(4, 10**6),
        means=np.einsum("eij,ej->ei", responses, ~design.intervened * INTERCEPTS),
        cov=responses @ inputs @ responses.transpose(0, 2, 1),
        intervened=design.intervened,
    )
    return cd.fit(exact, "llc", lam=0), exact, noise


def test_a_prediction_with_unknown_noise_covariances_is_a_covariance(confounded):
    fit, exact, noise = confounded
    assert fit["noise_covariance"].isnull().any()
    # Independent given the other two, each of the two unknown pairs has a correlation r = 2·0.85²/(1 + r).
    filled = np.where(
        fit["noise_covariance"].isnull(), noise / 0.85 * np.roots([1, 1, -2 * 0.85**2]).max(), noise
    )
    response, predicted = np.linalg.inv(np.eye(4) - B), cd.predict(fit)
    assert predicted["means"].values == pytest.approx(response @ INTERCEPTS)
    assert np.linalg.eigvalsh(predicted["cov"])[0] > 0
    assert predicted["cov"].values == pytest.approx(response @ filled @ response.T, abs=1e-4)
    repeated = cd.predict(fit, dict.fromkeys(np.flatnonzero(exact["intervened"][0]), (0, 1)))
    assert repeated["cov"].values == pytest.approx(exact["cov"].values[0], abs=1e-5)


def test_predictions_and_total_effects_are_where_the_dynamics_settle(confounded):
    def settle(target, value):
        x = np.zeros(4)
        for _ in range(100):
            x = np.where(np.arange(4) == target, value, B @ x + INTERCEPTS)
        return x

    fit = confounded[0]
    for j in range(4):
        assert cd.total_effects(fit).values[:, j] == pytest.approx(settle(j, 1) - settle(j, 0), abs=1e-5)
        predicted = cd.predict(fit, {j: (2.5, 3)})
        assert predicted["means"].values == pytest.approx(settle(j, 2.5), abs=1e-5)
        assert predicted["cov"].values[j] == pytest.approx(9 * (settle(j, 1) - settle(j, 0)), abs=1e-4)


def test_the_log_likelihood_with_intercepts_variances_and_a_loop(confounded):
    X, response = draw(7)[0][4], np.linalg.inv(np.eye(4) - B)  # variable 3, which causes nothing, is set
    density = stats.multivariate_normal(
        (response @ INTERCEPTS)[:3], (response * SPREADS**2 @ response.T)[:3, :3]
    )
    held_out = statistics_dataset(
        counts=[len(X)],
        means=X.mean(axis=0)[None],
        cov=np.cov(X.T, bias=True)[None],
        intervened=INTERVENED[4:5],
    )
    assert cd.log_likelihood(confounded[0], held_out).item() == pytest.approx(density.logpdf(X[:, :3]).mean())


@pytest.mark.parametrize(("counts", "scarce"), [([20, 20], False), ([19, 20], True), ([99, 19], True)])
def test_ten_samples_a_variable_and_five_from_interventions_are_enough(counts, scarce):
    assert bool(caveats.sample_size(np.array(counts), INTERVENED[:2])) == scarce
