"""Targets that act through one step which is neither measured nor targeted."""

import numpy as np
import pytest

import cyclicdist as cd
from benchmarks.complexes import READOUTS, false_share_and_power, screen
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.network.reorder import Comparison, alike_pairs, compare_profiles
from cyclicdist.core.network.shared_steps import alike_groups
from cyclicdist.fitting.data import UserData


@pytest.mark.parametrize(("members", "counts"), [(4, False), (2, True)])
def test_every_member_of_a_complex_is_a_cause_of_its_readouts(members, counts):
    B, samples = screen(0, members, counts, others=3)
    fit = cd.fit(samples)
    false_share, power = false_share_and_power(B, cd.pathways(fit, 0.1))
    assert false_share < 0.05 and power > 0.95
    covered = (fit["lower"] <= B.to_numpy()) & (fit["upper"] >= B.to_numpy())
    assert counts or covered.values[B.to_numpy() != 0].mean() > 0.85  # counts are on another scale


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
def test_a_complex_of_most_targets_is_not_taken_for_a_fault_of_the_controls(counts):
    B, samples = screen(0, 30, counts)
    false_share, power = false_share_and_power(B, cd.pathways(cd.fit(samples), 0.1))
    assert false_share < 0.05 and power > 0.95


@pytest.mark.slow
def test_members_get_no_edges_to_one_another_where_their_response_passes_for_a_batch(monkeypatch):
    monkeypatch.setattr("cyclicdist.core.screen.controls._grows_with_push", lambda *_: False)
    B, samples = screen(0, 30)
    with pytest.warns(UserWarning, match="controls differ"):
        links = cd.pathways(cd.fit(samples), 0.1)
    assert len(links) >= 30 and false_share_and_power(B, links)[0] <= 0.1


def test_a_target_with_only_some_of_the_readouts_is_no_cause_of_the_others():
    rng, p = np.random.default_rng(0), 45
    means, effects = np.zeros((6, p)), rng.choice([-1, 1], 20) * rng.uniform(0.8, 1.6, 20)
    means[1:, :5], means[1:, 5:25], means[5, 19:25] = -3 * np.eye(5), effects, 0
    guides = [mean + rng.normal(size=(150, p)) for mean in np.tile(means, (3, 1))]
    samples = cd.read(guides, [[], *([j] for j in range(5))] * 3)
    support = cd.fit(samples, "robust")["support"].values
    assert support[5:25, :4].all() and support[5:19, 4].all() and support[19:25, 4].sum() <= 1


@pytest.mark.slow
def test_a_forbidden_edge_is_not_listed_as_a_path_through_the_step():
    links = cd.pathways(cd.fit(screen(0, 3, others=1)[1], forbidden=[("T0", "R0")]), 0.1)
    assert set(links.query("effect == 'R0'")["cause"]) == {"T1", "T2"}


@pytest.mark.parametrize(
    ("passed_on", "own_shift", "groups"),
    [(0, -3, [[0, 1, 2]]), (-3, -3, [[1, 2]]), (0, -0.1, [])],
    ids=["none moves another", "0 acts through 1", "the value of 1 is too noisy to tell"],
)
def test_a_step_is_offered_only_where_no_target_could_be_it(passed_on, own_shift, groups):
    means, rng = np.zeros((4, 3 + 2 * READOUTS)), np.random.default_rng(0)
    means[1:, :3], means[1:, 3 : 3 + READOUTS] = np.diag([-3, own_shift, -3]), rng.uniform(1, 2, READOUTS)
    means[1, 1] = passed_on
    samples = cd.read([mean + rng.normal(size=(300, len(mean))) for mean in means], [[], [0], [1], [2]])
    problem = make_estimator("robust", UserData(samples), Options()).search.problem
    assert [group.tolist() for group in alike_groups(problem, compare_profiles(problem))] == groups


def test_a_group_is_reordered_only_against_an_outsider_and_only_with_its_nearest_members():
    likeness = np.outer(*[np.linspace(0.7, 1, 8)] * 2) * (1 - np.eye(8))
    comparison = Comparison(np.arange(8), np.ones((8, 8)), likeness, np.full((8, 8), 10))
    assert [pair[:2] for pair in alike_pairs(comparison, [np.arange(1, 8)])] == [(0, 7), (0, 6), (0, 5)]
