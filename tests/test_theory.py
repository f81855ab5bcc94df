from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import least_squares

import cyclicdist as cd
from cyclicdist import theory
from cyclicdist.core.model.moments import covariance, system


def precision(B, targets):
    return system(B, targets).T @ system(B, targets)


def test_rates_scale_as_the_theorems_say():
    design = cd.make_design("single", 16)
    lower, upper = theory.lower_rate(design, 1000, 2), theory.two_step_rate(design, 1000, 2)
    assert lower.value == pytest.approx(16 * 2 * 16 * np.log(3) / 1000)
    assert lower.least_n == pytest.approx(16 * 2 * 256 * np.log(3))
    assert upper.value == pytest.approx(16 * 3 * 256 * 256 * np.log(256 / 0.05) / 1000)
    assert not lower.applies and not upper.applies
    assert theory.two_step_rate(design, int(upper.least_n) + 1, 2).applies
    assert not theory.lower_rate(design, 10**9, 5).applies
    assert not theory.two_step_rate(cd.make_design("single", 16, missing=1), 10**18, 2).applies


def test_llc_rate_with_no_edges_and_with_a_gap():
    B, design = np.zeros((8, 8)), cd.make_design("single", 8)
    assert theory.llc_rate(B, design, 1000).value == pytest.approx(16 * 64 * np.log(np.e * 8 / 0.05) / 1000)
    assert theory.llc_rate(B, cd.make_design("single", 8, missing=1), 1000).value == np.inf


@pytest.mark.parametrize(("repeats", "largest_term"), [(1, 2), (2, 1)])
def test_llc_rate_worked_by_hand(repeats, largest_term):
    # 0 → 2 ← 1, so d = 2 and ‖B‖ = 0.6. The worst T_i is [[1, 0.48], [0, 1]], once for each repeat.
    B, design = [[0, 0, 0], [0, 0, 0], [0.48, 0.36, 0]], cd.make_design([[0], [1], [2]] * repeats, 3)
    p, d, E, eta, kappa = 3, 2, 3 * repeats, 0.4, repeats
    rho, R_tilde = np.sqrt(repeats) * (np.sqrt(0.48**2 + 4) - 0.48) / 2, 1.48 * repeats
    union = E * np.log(np.e * kappa * p / 0.01)
    terms = [1, p**2 / (R_tilde**2 * eta**4), p * d / ((rho + 1) ** 2 * eta**4 * rho**4)]
    rate = theory.llc_rate(B, design, 500, delta=0.01)
    assert rate.value == pytest.approx(R_tilde**2 / (rho**4 * eta**4) * p * d * union / 500)
    assert np.argmax(terms) == largest_term and rate.least_n == pytest.approx(max(terms) * union)
    least = int(rate.least_n)
    assert [theory.llc_rate(B, design, n, delta=0.01).applies for n in (least, least + 1)] == [False, True]


@pytest.mark.parametrize(
    ("kind", "p", "eta", "largest"),
    [("binary", 3, 0.5, 16), ("binary", 5, 0.5, 36), ("binary", 16, 0.1, 10_000), ("binary", 32, 0.4, 1024)],
)
def test_two_step_rate_worked_by_hand(kind, p, eta, largest):
    """`largest` is E² ∨ η⁻⁴ ∨ p², and each of the three has its turn."""
    design = cd.make_design(kind, p)
    rate, E = theory.two_step_rate(design, 700, 2, eta, delta=0.01), design.E
    assert rate.least_n == pytest.approx(largest * p**2 * 9 * E**3 / eta**4 * np.log(np.e * p * E * 100))
    assert rate.value == pytest.approx(p * 3 * E**2 / (eta**8 * 700) * np.log(p * E * 100))


def test_lower_rate_worked_by_hand():
    design = cd.make_design("binary", 12)  # E = 8, and the indices 4 and 11 differ in all four bits
    assert theory.lower_rate(design, 2000, 3).value == pytest.approx(12 * 3 * 8 / (4 * 2000) * np.log(2))
    assert [theory.lower_rate(design, n, 3).applies for n in (1597, 1598)] == [False, True]  # 2304 log 2
    assert not theory.lower_rate(design, 10**6, 4).applies


def test_llc_constants_bound_the_sparse_singular_values():
    p = 6
    B, design = cd.random_graph("regular", p, 2, seed=1), cd.make_design("binary", p)
    systems = [
        np.array(
            [np.delete(covariance(B, J)[j], i) for J in design.intervened if not J[i] for j in J.nonzero()[0]]
        )
        for i in range(p)
    ]
    whole = [np.linalg.svdvals(T) for T in systems]
    sparse = np.array([np.linalg.svdvals(T[:, S]) for T in systems for S in combinations(range(p - 1), 2)])
    constants = theory.llc_constants(B, design)
    assert constants.rho_lower_bound == pytest.approx(np.min(whole))
    assert constants.R_upper_bound == pytest.approx(np.max(whole))
    assert constants.rho_lower_bound <= sparse.min() < sparse.max() <= constants.R_upper_bound
    assert constants.R_tilde == pytest.approx(max(np.abs(T).sum(axis=0).max() for T in systems))


@pytest.mark.parametrize("d", [1, 4])
@given(mask=arrays(bool, st.tuples(st.integers(1, 4), st.just(5))), seed=st.integers(0, 100))
def test_jacobian_rank_matches_finite_differences(d, mask, seed):
    B, design = cd.random_graph("regular", 5, d, seed=seed), cd.Design(mask)
    steps = [np.outer(*np.eye(5)[entry]) for entry in np.argwhere(1 - np.eye(5))]
    # Θ is quadratic, so central differences are exact.
    jacobian = [np.ravel([precision(B + h, J) - precision(B - h, J) for J in mask]) for h in steps]
    assert theory.jacobian_rank(B, design) == np.linalg.matrix_rank(jacobian)
    assert theory.jacobian_rank(B, design) <= theory.constraint_count(design)


def test_two_graphs_share_one_observational_distribution():
    B, nothing = cd.random_graph("cliques", 4, 4, seed=0), np.zeros(4, dtype=bool)
    assert theory.jacobian_rank(B, cd.make_design([[]], 4)) < 12
    off_diagonal = ~np.eye(4, dtype=bool)

    def matrix(x):
        other = np.zeros((4, 4))
        other[off_diagonal] = x
        return other

    def mismatch(x):
        gap = precision(matrix(x), nothing) - precision(B, nothing)
        return np.r_[gap.ravel(), np.linalg.norm(matrix(x) - B) - 0.2]

    other = matrix(least_squares(mismatch, B[off_diagonal] + 0.05, xtol=1e-15, ftol=1e-15, gtol=1e-15).x)
    assert np.linalg.norm(other - B) > 0.19 and np.linalg.norm(other, 2) < 1
    np.testing.assert_allclose(covariance(other, nothing), covariance(B, nothing), atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: theory.lower_rate("binary", 100, 1), "make_design"),
        (lambda design: theory.two_step_rate(design, 100, 1, eta=0), "eta"),
        (lambda design: theory.llc_rate([[0, 2], [0, 0]], design, 100), "operator norm below 1, but it is 2"),
        (lambda design: theory.jacobian_rank([[0, 1], [1, 0]], design), "singular"),
        (lambda _: theory.jacobian_rank(np.roll(np.eye(3), 1, 0), cd.make_design("single", 3)), "singular"),
        (lambda design: theory.known_support_bound(np.zeros((3, 3)), design, 100), "2 variables"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cd.InputError, match=message):
        call(cd.make_design("single", 2))


def test_a_loop_that_only_an_intervention_makes_singular_is_named():
    B, design = [[0, 1, 0.5], [1, 0, 0], [0.5, 0, 0]], cd.make_design("single", 3)
    with pytest.raises(cd.InputError, match="singular in experiment 2"):
        theory.known_support_bound(B, design, 100)
