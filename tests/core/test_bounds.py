import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyclicdist as cd
from cyclicdist.core.bounds import hard_weight, known_support_bound, theory_lam, theory_radius
from cyclicdist.core.model.moments import covariance, population_moments, system


def precision(B, targets):
    return system(B, targets).T @ system(B, targets)


def information_by_differences(B, intervened, counts):
    """The Gaussian Fisher information ½·tr(Σ ∂Θ Σ ∂Θ), summed over the samples."""
    steps = [1e-4 * np.outer(*np.eye(len(B))[edge]) for edge in np.argwhere(B)]
    total = 0
    for J, n in zip(intervened, counts, strict=True):
        slopes = np.array(
            [covariance(B, J) @ (precision(B + h, J) - precision(B - h, J)) / 2e-4 for h in steps]
        )
        total = total + n / 2 * np.einsum("aij,bji->ab", slopes, slopes)
    return total


@given(st.integers(3, 8), st.sampled_from(["binary", "single", "minimal"]), st.integers(0, 1000))
def test_floor_is_the_trace_of_the_inverse_information(p, kind, seed):
    B = cd.random_graph("regular", p, 2, 0.2, seed)
    intervened = np.vstack([cd.make_design(kind, p).intervened, np.zeros(p, dtype=bool)])
    counts = np.random.default_rng(seed).integers(10, 100, len(intervened))
    expected = np.trace(np.linalg.inv(information_by_differences(B, intervened, counts)))
    assert known_support_bound(B, intervened, counts) == pytest.approx(expected, rel=1e-6)


def test_floor_matches_the_yardstick(yardstick):
    B, design = cd.random_graph("regular", 24, 4, seed=0), cd.make_design("binary", 24)
    expected = yardstick.known_support_bound(B, design.intervened, 1000 * design.E)
    assert known_support_bound(B, design.intervened, np.full(design.E, 1000)) == pytest.approx(expected)


def test_floor_is_unknown_where_the_edges_are_not_determined():
    B, counts = cd.random_graph("cliques", 5, 5, seed=0), np.array([100])
    assert np.isnan(known_support_bound(B, np.zeros((1, 5), dtype=bool), counts))
    assert np.isnan(known_support_bound(B, np.eye(5, dtype=bool)[:1], counts))
    assert known_support_bound(0 * B, np.zeros((1, 5), dtype=bool), counts) == 0


def test_tuning_follows_the_theorems():
    # With no edges, each column of T_i counts the experiments that separate a pair: R̃ = κ = 3.
    moments = population_moments(np.zeros((8, 8)), cd.make_design("binary", 8).intervened, np.full(6, 100))
    assert theory_lam("llc", moments) == pytest.approx(3 * np.sqrt(np.log(np.e * 24 / 0.05) / 100))
    assert theory_lam("init", moments) == pytest.approx(np.sqrt(np.log(np.e * 48 / 0.05) / 100))
    assert theory_lam("loc", moments) == pytest.approx(np.sqrt(6) * theory_lam("init", moments))
    assert [theory_radius(100, 4), theory_radius(4, 25), theory_radius(2, 2)] == [0.1, 0.2, 0.5]


@pytest.mark.parametrize("kind", ["binary", "single"])
def test_hard_instances_are_too_close_to_zero_to_be_told_apart(kind):
    p, d, n = 16, 2, 100_000
    design = cd.make_design(kind, p)
    B = hard_weight(p, d, n, design) * np.sign(cd.random_graph("hard", p, d, seed=0))
    covariances = [covariance(B, targets) for targets in design.intervened]
    divergence = n / design.E * sum(np.trace(S) - p - np.linalg.slogdet(S)[1] for S in covariances) / 2
    fano_limit = p * d / 32 * np.log(1 + p / (4 * d)) / 8
    assert fano_limit / 10 < divergence < fano_limit
