"""The structured likelihood against its definition, written out experiment by experiment."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyclicdist as cd
from cyclicdist.core.likelihood.determinant import LogDeterminant
from cyclicdist.core.likelihood.hessian import expected_hessian, observed_hessian
from cyclicdist.core.likelihood.row_matrices import covariance_sums, gram_sums
from cyclicdist.core.model.moments import Moments, population_moments
from cyclicdist.core.registry import NOISES
from cyclicdist.core.shards import LocalShards, Shard
from cyclicdist.core.solvers import precision_penalty


def some_samples(intervened, rng):
    p = intervened.shape[1]
    draws = [
        rng.normal(rng.normal(size=p), rng.uniform(0.5, 2, p), (rng.integers(3, 5) * p, p))
        for _ in intervened
    ]
    counts, means = np.array([len(X) for X in draws]), np.array([X.mean(axis=0) for X in draws])
    return draws, Moments(counts, means, np.array([np.cov(X.T, bias=True) for X in draws]), intervened)


def design_shard(weights, intervened):
    return Shard(weights, None, None, intervened, None)


def by_definition(B, draws, intervened, noise):
    systems = [np.eye(len(B)) - ~targets[:, None] * B for targets in intervened]
    residuals = [X @ M.T for X, M in zip(draws, systems, strict=True)]
    total = -2 * sum(len(X) * np.linalg.slogdet(M)[1] for X, M in zip(draws, systems, strict=True))
    if noise == "unit":
        total += sum((R**2).sum() for R in residuals)
    else:
        for i in np.flatnonzero(~intervened.all(axis=0)):
            pooled = np.concatenate([R[:, i] for R, J in zip(residuals, intervened, strict=True) if not J[i]])
            total += len(pooled) * (1 + np.log(pooled.var()))
    return total * len(draws) / sum(map(len, draws))


def check_value_and_gradient(intervened, noise, rng, density):
    p = intervened.shape[1]
    draws, moments = some_samples(intervened, rng)
    loss = NOISES[noise](moments, LocalShards(moments))
    B, direction = rng.normal(size=(2, p, p)) * (1 - np.eye(p)) / (3 * np.sqrt(p))
    B *= rng.random((p, p)) < density
    value, gradient = loss(B)
    at = [by_definition((B + t * direction) * loss.units, draws, intervened, noise) for t in (-1e-5, 0, 1e-5)]
    assert value == pytest.approx(at[1], rel=1e-8)
    assert np.vdot(gradient, direction) == pytest.approx((at[2] - at[0]) / 2e-5, rel=1e-4, abs=1e-5)


@given(st.integers(0, 1000), st.sampled_from(["unit", "free"]), st.floats(0.05, 0.8))
def test_any_small_design(seed, noise, share):
    rng = np.random.default_rng(seed)
    check_value_and_gradient(rng.random((rng.integers(1, 12), 7)) < share, noise, rng, density=0.5)


@pytest.mark.parametrize("density", [0.03, 1])
@pytest.mark.parametrize(("kind", "p", "k"), [("binary", 150, None), ("bounded", 130, 12)])
def test_the_routes_for_large_p(kind, p, k, density, monkeypatch):
    monkeypatch.setattr("cyclicdist.core.likelihood.determinant._LAPACK_FROM", 70)
    check_value_and_gradient(
        cd.make_design(kind, p, k=k).intervened, "free", np.random.default_rng(0), density
    )


def test_small_experiments_when_only_the_whole_system_is_singular():
    ring, intervened = np.roll(np.eye(8), 1, axis=0), np.eye(8, dtype=bool)
    value, inverses = LogDeterminant(design_shard(np.ones(8), intervened))(np.eye(8) - ring)
    padded = [np.linalg.inv(np.eye(8) - ~J[:, None] * ring) * np.outer(~J, ~J) for J in intervened]
    assert value == pytest.approx(0) and inverses == pytest.approx(sum(padded))


def test_elimination_pivots():
    M = np.array([[0.0, 2, 1], [3, 0, 1], [1, 1, 0]])
    value, inverse = LogDeterminant(design_shard(np.ones(1), np.zeros((1, 3), dtype=bool)))(M)
    assert value == pytest.approx(np.log(5)) and inverse == pytest.approx(np.linalg.inv(M))


@pytest.mark.parametrize("noise", ["unit", "free"])
def test_the_expected_hessian_is_the_observed_one_at_exact_moments(noise):
    truth, design = cd.random_graph("regular", 6, 2, 0.2, seed=0), cd.make_design("bounded", 6, k=2)
    moments = population_moments(truth, design.intervened, np.arange(100, 100 + 50 * design.E, 50))
    loss, chosen = NOISES[noise](moments, LocalShards(moments)), ~np.eye(6, dtype=bool)
    B, steps = truth / loss.units, 1e-6 * np.eye(36).reshape(36, 6, 6)[chosen.ravel()]
    observed = np.array([(loss(B + step)[1] - loss(B - step)[1])[chosen] / 2e-6 for step in steps])
    assert np.tril(expected_hessian(loss, B, chosen)) == pytest.approx(np.tril(observed), abs=1e-6)


@pytest.mark.parametrize("kind", ["binary", "single"])
def test_the_smoothed_precision_penalty(kind):
    rng, intervened = np.random.default_rng(0), cd.make_design(kind, 8).intervened.copy()
    weights = rng.uniform(0.5, 2, len(intervened))
    B, direction = 0.1 * rng.normal(size=(2, 8, 8)) * (1 - np.eye(8))
    duals = precision_penalty.first_duals(
        design_shard(weights, intervened), np.zeros((8, 8), dtype=bool), 0.3
    )
    exact = weights @ abs(cd.precisions(B, cd.Design(intervened)).values).sum(axis=(1, 2))
    assert precision_penalty.penalty(duals, B) == pytest.approx(exact)
    assert precision_penalty.smoothed(duals, B, 0.3, 1e9)[0] == pytest.approx(0.3 * exact)

    def by_definition(B):
        rho = 3.0 * np.where(intervened[:, :, None] & intervened[:, None, :], 5, 1)
        shifted = abs(rho * cd.precisions(B, cd.Design(intervened)).values + duals.Y)
        huber = np.where(shifted < 0.3, shifted**2 / 2, 0.3 * (shifted - 0.15)) / rho
        return weights @ huber.sum(axis=(1, 2))

    value, gradient = precision_penalty.smoothed(duals, B, 0.3, 3.0)
    low, middle, high = (by_definition(B + t * direction) for t in (-1e-6, 0, 1e-6))
    assert value == pytest.approx(middle)
    assert np.vdot(gradient, direction) == pytest.approx((high - low) / 2e-6, rel=1e-5)
    updated = precision_penalty.next_duals(duals, B, 0.3, 3.0, 4.0, 1e-3)
    assert updated.found[0] == pytest.approx(precision_penalty.smoothed(updated, B, 0.3, 4.0)[0])


@pytest.mark.parametrize("noise", ["unit", "free"])
def test_the_observed_hessian_far_from_the_model(noise):
    rng, chosen = np.random.default_rng(0), ~np.eye(5, dtype=bool)
    _, moments = some_samples(cd.make_design("binary", 5).intervened, rng)
    loss, B = NOISES[noise](moments, LocalShards(moments)), 0.3 * rng.normal(size=(5, 5)) * chosen
    steps = 1e-6 * np.eye(25).reshape(25, 5, 5)[chosen.ravel()]
    differences = np.array([(loss(B + step)[1] - loss(B - step)[1])[chosen] / 2e-6 for step in steps])
    assert observed_hessian(loss, B, chosen) == pytest.approx(np.tril(differences), abs=1e-6)


def test_noise_variances_take_no_determinant(monkeypatch):
    draws, moments = some_samples(np.array([[True, False]]), np.random.default_rng(0))
    loss = NOISES["free"](moments, LocalShards(moments))
    monkeypatch.delattr(LogDeterminant, "__call__")
    assert loss.noise(np.array([[0, 0], [0.5, 0]]))[1][1] == pytest.approx((draws[0] @ [-0.5, 1]).var())


@pytest.mark.parametrize("stored_up_to", [0, 12])
@pytest.mark.parametrize("density", [0.05, 1])
@pytest.mark.parametrize("grams", [False, True])
def test_row_matrices_against_the_whole_matrices(monkeypatch, stored_up_to, density, grams):
    monkeypatch.setattr("cyclicdist.core.likelihood.row_matrices._STORED_UP_TO", stored_up_to)
    rng = np.random.default_rng(0)
    _, moments = some_samples(rng.random((9, 12)) < np.linspace(0.1, 0.8, 12), rng)
    alone = ~moments.intervened.T * moments.weights
    sums, whole = covariance_sums(LocalShards(moments).data), np.tensordot(alone, moments.cov, 1)
    if grams:
        equations = [rng.normal(size=(1 + e % 4, 12)) for e in range(9)]
        sums = gram_sums(equations, moments.weights, moments.intervened, intercept=True)
        whole = np.tensordot(alone, [R.T @ R for R in equations], 1)
        for G, weights in zip(whole, alone, strict=True):
            mean = np.average([R[-1] for R in equations], axis=0, weights=weights)
            G -= weights.sum() * np.outer(mean, mean)
    M = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < density)
    assert sums.columns(*np.nonzero(M)) == pytest.approx(whole[M != 0])
    assert sums.apply(M) == pytest.approx(np.einsum("ijk,ik->ij", whole, M))
    assert sums.diagonals() == pytest.approx(np.einsum("ijj->ij", whole))
