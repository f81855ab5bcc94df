"""The layers before and after the regressions, each against a closed form or a planted truth."""

import numpy as np
import pytest
from scipy import stats

import cyclicdist as cd
from cyclicdist.core.network import pooling
from cyclicdist.core.network.activities import target_activity, value_as_activity
from cyclicdist.core.network.causes import find_causes
from cyclicdist.core.network.densities import normal, student
from cyclicdist.core.network.groups import find_groups, nest
from cyclicdist.core.network.links import claim_chances, list_links
from cyclicdist.core.network.mediation import Mediation
from cyclicdist.core.network.nesting import Comparison
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.sampler import LinkPosterior
from cyclicdist.core.network.shrinkage import Shrinkage
from cyclicdist.core.network.transcripts import judge_transcripts

P = 400


def program(seed, start, size=30):
    """Responses of 1 to 3 in so many variables from `start` on."""
    rng, values = np.random.default_rng(seed), np.zeros(P)
    values[start : start + size] = rng.uniform(1, 3, size) * rng.choice([-1, 1], size)
    return values


def at(variable, shift):
    return shift * (np.arange(P) == variable)


FIRST, SECOND = program(0, 100), program(1, 200)


def groups_of(profiles):
    return [
        group.members.tolist() for group in find_groups(profiles, nest(profiles), judge_transcripts(profiles))
    ]


def causes_of(profiles):
    return find_causes(profiles, judge_transcripts(profiles), np.zeros(profiles.p, bool))


def test_the_densities_are_scipys():
    gaps = np.linspace(-3, 3, 7)
    assert normal(gaps, 4.0) == pytest.approx(stats.norm.pdf(gaps, scale=2))
    assert student(gaps, 4.0) == pytest.approx(stats.t.pdf(gaps, 4, scale=2))


def test_shrinkage_gives_the_posterior_of_the_mixture_that_made_the_scores():
    rng, rate, square = np.random.default_rng(0), 0.2, 16
    scores = rng.normal(size=50_000) * np.where(rng.random(50_000) < rate, np.sqrt(1 + square), 1)
    scores[:3] = 1, 3, -6
    found = Shrinkage(scores[None], np.ones((1, len(scores)), bool))
    real = rate * stats.norm.pdf(scores[:3], scale=np.sqrt(1 + square))
    chances, kept = real / (real + (1 - rate) * stats.norm.pdf(scores[:3])), square / (1 + square)
    means = chances * kept * scores[:3]
    expected = means, chances * (kept + (kept * scores[:3]) ** 2) - means**2
    assert found.chances[0, :3] == pytest.approx(chances, abs=0.03)
    assert np.hstack([found.moments(np.zeros(1, int), j) for j in range(3)]) == pytest.approx(
        np.array(expected), abs=0.03, rel=0.1
    )


def test_idle_variables_do_not_dilute_the_evidence_on_responsive_ones():
    scores = np.random.default_rng(0).normal(size=(8, 3000))
    scores[:, :60] *= 4
    scores[0, 0] = 2.5
    few, many = (Shrinkage(scores[:, :p], np.ones((8, p), bool), np.zeros(p, bool)) for p in (60, 3000))
    assert many.responsive.sum() == pytest.approx(60, abs=6)
    assert many.chances[0, 0] > 0.8 * few.chances[0, 0] > 0.7


@pytest.mark.parametrize("degrees", [4, 12, 100])
def test_a_score_with_few_degrees_is_made_as_rare_as_it_is(degrees):
    t = np.array([2.0, 4.0, 6.0])
    z = t / np.sqrt(1 + pooling._for_degrees(t**2, np.array(degrees)))
    assert z == pytest.approx(stats.norm.isf(stats.t.sf(t, degrees)), rel=0.02)


def test_the_baselines_error_is_the_weighted_mean_of_the_idle_profiles():
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 0.7, 500)
    values = rng.normal(size=(12, 500)) + errors
    targets = np.eye(12, 512, 500, dtype=bool)
    profiles = Profiles(values, np.ones((12, 500)), np.full(500, 0.49), np.ones(12, bool), targets, values)
    centred, left = profiles.values, profiles.baseline_error[1]
    # Each shift counts by its chance of being idle, of which this is the mean.
    idle = stats.norm.expect(
        lambda z: 1 / (1 + stats.norm.pdf(z, scale=17**0.5) / stats.norm.pdf(z) / 3), lb=-8, ub=8
    )
    assert left.mean() == pytest.approx(1 / (12 * idle + 1 / 0.49), rel=0.03)
    found = (values - centred)[0]
    assert np.std(found - values.sum(axis=0) / (12 + 1 / 0.49)) < 0.1
    assert np.var(found - errors) == pytest.approx(left.mean(), rel=0.15)


def test_a_batch_pattern_is_taken_out_as_gaussian_conditioning_would():
    rng = np.random.default_rng(0)
    loadings, left = rng.normal(0, 0.6, (1, P)), np.full(P, 0.5)
    values = rng.normal(size=(20, 1)) @ loadings + rng.normal(0, 0.5**0.5, (20, P))
    found, variances = pooling._without_batches(
        values, np.ones((20, P)), loadings, left, np.ones((20, P), bool)
    )
    shared = loadings.T @ loadings
    assert found == pytest.approx(values - values @ np.linalg.solve(shared + np.diag(left), shared), abs=0.1)
    assert variances == pytest.approx(0.5, rel=0.05)


def test_a_profiles_depth_is_that_at_which_most_variables_are_idle():
    slopes = np.linspace(0.5, 1.5, P)
    values = np.outer([0.15, -0.1], slopes) + np.abs(program(0, 0, 120))
    assert pooling._depths(values, np.full(values.shape, 0.02**2), slopes) == pytest.approx([0.15, -0.1])


def test_a_slope_is_not_flattened_by_noise_nor_bent_by_a_few_other_effects(profiles_of):
    faint = np.sign(program(0, 50, 64)) * 0.5
    slopes = []
    for seed in range(10):
        profiles = profiles_of([faint, 0.6 * faint + at(50, 3) + at(51, -4)], [P, P + 1], seed=seed)
        slopes.append(Comparison(profiles, 0, profiles.signatures[0]).slopes(np.array([1])))
    values, variances = np.array(slopes)[:, :, 0].T
    assert values.mean() == pytest.approx(0.6, abs=0.025)
    assert 0.5 < values.std() / np.sqrt(variances.mean()) < 1.5


def test_a_profile_includes_another_only_if_it_lacks_none_of_its_responses(profiles_of):
    half = FIRST * (np.arange(P) < 115)
    chances = nest(
        profiles_of([FIRST, 0.5 * FIRST + SECOND, half + SECOND], P + np.arange(3), seed=0)
    ).chances
    assert chances[0, 1] > 0.95 and max(chances[1, 0], chances[0, 2], chances[2, 0]) < 0.05


def test_targets_are_alike_within_a_tolerance_and_at_any_strength(profiles_of):
    rough = FIRST * np.random.default_rng(0).normal(1, 0.25, P)
    profiles = profiles_of([FIRST, 0.4 * FIRST, rough, SECOND, FIRST + SECOND], P + np.arange(5), seed=0)
    groups = find_groups(profiles, nest(profiles), judge_transcripts(profiles))
    assert [(group.members - P).tolist() for group in groups] == [[0, 1, 2], [3], [4]]
    assert nest(profiles).chances[:3, :3].min() > 0.95
    assert groups[0].strengths == pytest.approx([1, 0.4, 1], abs=0.1)


def test_two_pathways_in_a_loop_are_no_group(profiles_of):
    first, second = program(0, 100, 64), program(1, 200, 64)
    profiles = profiles_of([first + 0.35 * second, second + 0.35 * first], [P, P + 1], seed=0)
    assert groups_of(profiles) == [[P], [P + 1]]


def test_an_inclusion_gives_the_lower_activity_and_skips_no_step(profiles_of):
    third = program(2, 300)
    middle = 0.8 * FIRST + SECOND
    causes, inclusions = causes_of(
        profiles_of([FIRST, middle, 0.5 * middle + third], P + np.arange(3), seed=0)
    )
    assert sorted(found[:2] for found in inclusions) == [(1, 0), (2, 1)]
    shares = [cause.activity.means / cause.activity.means[k] for k, cause in enumerate(causes)]
    assert np.array(shares) == pytest.approx(np.array([[1, 0.8, 0.4], [0, 1, 0.5], [0, 0, 1]]), abs=0.04)


def cascades(follows, shown=1.0):
    """Six pairs. Each upper target moves the lower one's value by 0.7 of a perturbation of −3."""
    programs = [program(k, 20 + 30 * k, 20) for k in range(12)]
    lower = [programs[k] + at(k, -3 * shown) for k in range(6)]
    return lower + [
        programs[6 + k] + at(6 + k, -3 * shown) + at(k, -2.1) + follows * 0.7 * programs[k] for k in range(6)
    ]


@pytest.mark.parametrize("follows", [0, 1])
def test_a_value_is_an_activity_only_if_its_readouts_follow_it(profiles_of, follows):
    profiles = profiles_of(cascades(follows), seed=0)
    transcripts = judge_transcripts(profiles)
    assert transcripts.passes[:6] == pytest.approx(follows, abs=0.05)
    assert transcripts.passes[6:12] == pytest.approx(follows, abs=0.15)  # untested, so as the screen is
    assert target_activity(profiles, 0, transcripts, True).means[6] == pytest.approx(-2.1 * follows, abs=0.25)


def test_a_hidden_perturbation_is_sized_by_what_passes_through_the_value(profiles_of):
    transcripts = judge_transcripts(profiles_of(cascades(1, shown=0.2), seed=0))
    assert not transcripts.shows[:12].any() and transcripts.perturbations[:6] == pytest.approx(-3, rel=0.12)


def test_a_readout_of_its_own_pathway_does_not_put_a_group_in_order(profiles_of):
    """As in interferon signalling: every member's knockout lowers the transcripts of two of them."""
    induced = FIRST + at(0, -2) + at(1, -2)
    profiles = profiles_of(
        [induced + at(0, -0.3), induced + at(1, -0.3), induced, induced], [0, 1, P, P + 1], seed=0
    )
    assert groups_of(profiles) == [[0, 1, P, P + 1]]


def test_a_shift_that_may_be_noise_enters_an_activity_shrunk_and_in_doubt(profiles_of):
    profiles = profiles_of([at(0, -3), at(0, -0.3) + FIRST, at(0, -2) + SECOND, at(3, -3)], seed=None)
    means, variances, defined = value_as_activity(profiles, 0)
    assert means[[0, 2, 3]] == pytest.approx([-3, -2, 0], abs=0.01) and -0.3 < means[1] <= 0
    assert variances[[0, 2]] == pytest.approx(0.1**2, rel=0.05) and defined.tolist() == [1, 0, 0, 0]


def test_no_link_is_claimed_against_the_responses_or_as_a_slight_correction(profiles_of):
    profiles = profiles_of([at(0, -2) + at(1, -1) + at(2, -0.1) + at(3, -1) + at(4, -1) + at(5, -0.2)])
    weights = at(1, 0.5) + at(2, 0.5) + at(3, -0.5) + at(4, 0.03) + at(5, 0.1)
    variances = np.where(np.arange(P) == 5, 0.1**2, 0.01**2)
    posterior = LinkPosterior(np.full((1, P), 0.9), weights[None], variances[None])
    chances = claim_chances(profiles, causes_of(profiles)[0], posterior)[0, 1:6]
    assert chances == pytest.approx([0.9, 0, 0, 0, 0.9 * stats.norm.cdf(1)], abs=0.001)


@pytest.mark.parametrize(("readouts", "direct"), [(1, 1), (2, 2 / 3), (20, 1 / 19)])
def test_any_of_a_targets_readouts_may_be_the_way_to_another(profiles_of, readouts, direct):
    """All edges are as likely. Two of the three trees on two readouts have a given edge."""
    moved = 1.0 * (np.arange(P) <= readouts)
    profiles = profiles_of([-3 * moved])
    posterior = LinkPosterior((moved - at(0, 1))[None], moved[None], np.full((1, P), 1e-4))
    found = Mediation(profiles, causes_of(profiles)[0], posterior, 0.5, None).direct[0, 1 : 1 + readouts]
    assert found == pytest.approx(direct, rel=0.15)


def test_a_doubtful_link_does_not_vouch_for_a_mediator(profiles_of):
    """Both targets move 5, and the first moves 6. The second's link to 6 has a chance of about a fifth."""
    profiles = profiles_of([at(0, -3) + at(5, -1.5) + at(6, -0.6), at(1, -3) + SECOND])
    weights, variances = (
        np.array([at(5, 0.5) + at(6, 0.2), at(5, 0.3) + at(6, 0.12)]),
        np.full((2, P), 0.06**2),
    )

    def direct(chance):
        posterior = LinkPosterior(
            np.array([at(5, 1) + at(6, 1), at(5, 1) + at(6, chance)]), weights, variances
        )
        return Mediation(profiles, causes_of(profiles)[0], posterior, 0.5, None).direct[0, 6]

    assert direct(0.19) <= direct(0.21) < 0.5  # it is weighed from a fifth on, but not as if it were sure


def test_covariance_shows_the_way_through_an_untargeted_variable_and_shifts_alone_do_not(six_genes, listed):
    chain = {("A", "B"): 0.8, ("B", "C"): 0.7, ("D", "E"): 0.6, ("F", "E"): -0.5}
    table = six_genes(targets="ADF", edges=chain, cells=300)
    fit = cd.fit(cd.read(table, "target", guides="guide"), "robust")
    assert listed(fit, 0.1) == pytest.approx(chain, abs=0.08)
    assert cd.total_effects(fit).sel(cause="A", effect="C") == pytest.approx(0.56, abs=0.06)
    direct = cd.pathways(fit).set_index(["cause", "effect"])["direct"]
    assert direct["A", "B"] and not direct["A", "C"]

    responses = cd.responses(fit)
    blind = cd.fit(cd.from_responses(responses))
    assert ("A", "C") not in listed(blind, 0.1) and ("B", "C") not in listed(blind, 0.1)


def test_a_loop_does_not_shrink_its_weights(six_genes):
    edges = {("A", "B"): 0.8, ("B", "A"): 0.8, ("C", "D"): 0.8, ("D", "C"): 0.8, ("E", "F"): 0.8}
    fit = cd.fit(cd.read(six_genes(edges=edges, cells=50), "target", guides="guide"), "robust")
    assert np.mean([fit["B"].sel(cause=j, effect=i) for j, i in list(edges)[:4]]) == pytest.approx(
        0.8, abs=0.03
    )


def test_wide_data_have_links_everywhere_and_b_among_the_targets(tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.core.network.layers.MOST_WITH_COVARIANCE", 100)
    means = [0 * FIRST, at(0, -3) + FIRST, at(1, -3) + FIRST, at(2, -3) + at(3, -2), at(3, -3)]
    rng = np.random.default_rng(0)
    guides = [mean + rng.normal(size=(40, P)) for mean in means for _ in range(3)]
    cd.save(
        cd.fit(cd.read(guides, [t for t in ([], [0], [1], [2], [3]) for _ in range(3)]), "robust"),
        tmp_path / "f",
    )
    fit = cd.load(tmp_path / "f")
    assert {0, 1, 2, 3} <= set(fit["cause"].values) and fit.sizes["cause"] < 10 and fit.sizes["variable"] == P
    assert cd.edges(fit, 0.1)[["cause", "effect"]].values.tolist() == [[2, 3]]
    assert set(cd.pathways(fit).query("cause == '0|1'")["effect"]) >= {str(i) for i in range(100, 130)}
    assert len(cd.responses(fit)) == 4 * P


def test_readouts_that_were_picked_for_responding_do_not_vouch_for_one_another():
    scores = np.random.default_rng(0).normal(size=(4, 60)) * 4
    scores[:, 0] = 1.5
    picked, targets = (Shrinkage(scores, scores != 0, np.full(60, kind)) for kind in (False, True))
    evidence = np.prod(picked.densities(np.arange(4), np.array([0])) / stats.norm.pdf(1.5))
    assert picked.responsive[0] == pytest.approx(evidence / (evidence + 9), rel=0.15)
    assert targets.responsive[0] > 0.75


def test_a_target_that_is_off_may_carry_an_effect_that_switches_it_on(profiles_of):
    """Its own guides have next to nothing to lower. In a chain of targets, each has one effect."""
    chain = [at(k, -3) + at(k + 1, -2) for k in range(10, 20)]

    def direct(own):
        profiles = profiles_of(
            [at(0, -3) + at(1, 3) + at(2, 1.5), at(1, own), *chain], [0, 1, *range(10, 20)]
        )
        causes = causes_of(profiles)[0]
        weights = np.array([profiles.values[profiles.anchors[cause.members[0]]] / -3 for cause in causes])
        weights[np.arange(len(causes)), [cause.members[0] for cause in causes]] = 0
        posterior = LinkPosterior(1.0 * (np.abs(weights) > 0.1), weights, np.full(weights.shape, 1e-3))
        return Mediation(profiles, causes, posterior, 0.5, None).direct[0, 2]

    # By the rule of succession the others have a third of the first one's rate of edges: odds of 1 to 3.
    assert direct(-0.1) == pytest.approx(0.75, abs=0.08) and direct(-3) == 1


@pytest.mark.parametrize("share", [0, 0.25, 0.5])
@pytest.mark.parametrize("carried", [slice(None), [2]], ids=["any guide", "one guide"])
def test_what_impure_controls_take_from_every_shift_is_given_back(share, carried):
    true = -3 * np.eye(6) + np.diag([-1.5, 0, 1.5, 0, -2], 1)
    lost = share * true[carried].mean(axis=0)  # the mean of controls, of which this share carry a guide
    noise, own = np.full((6, 6), 0.01**2), np.eye(6, dtype=bool)
    spreads = 0.01 + share * (true[carried] ** 2).mean(axis=0) - lost**2  # the variance of that mixture
    found = pooling._lost_to_controls(true - lost, noise, noise[0], own, spreads)
    assert found == pytest.approx(lost, abs=0.015)
    assert not pooling._lost_to_controls(true - lost, noise, noise[0], own, spreads / 2).any()


def test_the_signs_of_a_table_give_the_share_of_its_errors_that_the_controls_make():
    rng = np.random.default_rng(0)
    values = 0.25**0.5 * rng.normal(size=4000) + 0.75**0.5 * rng.normal(size=(12, 4000))
    assert pooling._shared_share(values) == pytest.approx(0.25, abs=0.02)


def test_a_slopes_variance_is_that_of_repeated_profiles():
    rng, noise = np.random.default_rng(0), 0.1**2
    values = 0.8 * FIRST * (1 + 0.3 * rng.normal(size=(400, P))) + rng.normal(0, noise**0.5, (400, P))
    values[0], variances = FIRST, np.full(values.shape, noise)
    profiles = Profiles(
        values, variances, np.zeros(P), np.ones(400, bool), np.eye(400, P + 400, P) > 0, values
    )
    found = Comparison(profiles, 0, np.flatnonzero(FIRST)).slopes(np.arange(1, 400))
    assert found.values.mean() == pytest.approx(0.8, abs=0.02)
    assert found.variances.mean() == pytest.approx(found.values.var(), rel=0.25)


@pytest.mark.parametrize(("passes", "groups"), [(0.85, [[0], [1]]), (0.1, [[0, 1]])])
def test_alike_targets_that_move_each_others_values_are_a_loop_if_those_pass_changes_on(
    profiles_of, passes, groups
):
    profiles = profiles_of([FIRST + at(0, -3) + at(1, -2), FIRST + at(0, -2) + at(1, -3)])
    transcripts = judge_transcripts(profiles)._replace(passes=np.full(P, passes))
    assert [group.members.tolist() for group in find_groups(profiles, nest(profiles), transcripts)] == groups


def test_two_inhibitors_of_a_third_targets_pathway_are_not_taken_for_impure_controls():
    values, noise = np.outer([1, -0.25, -0.25], FIRST) - 3 * np.eye(3, P), np.full((3, P), 0.05**2)
    assert not pooling._lost_to_controls(
        values, noise, noise[0], np.eye(3, P, dtype=bool), np.full(P, 9)
    ).any()


def test_a_link_needs_its_causes_own_response_however_plain_its_weight(profiles_of):
    profiles, weights = profiles_of([at(0, -2) + at(1, -0.17) + at(2, -0.13)]), at(1, 0.085) + at(2, 0.085)
    posterior = LinkPosterior(np.full((1, P), 0.9), weights[None], np.full((1, P), 0.02**2))
    assert claim_chances(profiles, causes_of(profiles)[0], posterior)[0, 1:3] == pytest.approx(
        [0.9, 0], abs=0.001
    )


def test_in_a_pair_it_is_the_other_member_that_moves_one():
    means, rng = [0 * FIRST, FIRST + at(0, -3) + at(1, -2), FIRST + at(1, -2)], np.random.default_rng(0)
    guides = [mean + rng.normal(size=(60, P)) for mean in means * 3]
    links = cd.pathways(cd.fit(cd.read(guides, [[], [0], [1]] * 3), "robust")).astype(str)
    assert "0|1" in set(links["cause"]) and links.query("effect == '1'")["cause"].tolist() == ["0"]


def test_a_groups_effect_on_a_member_adds_up_in_b():
    shifts = np.array([FIRST + at(0, -3) + at(2, -2), FIRST + at(1, -3) + at(2, -2), FIRST + at(2, -3)])
    rng = np.random.default_rng(0)
    guides = [mean + rng.normal(size=(150, P)) for mean in [0 * FIRST, *shifts] * 3]
    fit = cd.fit(cd.read(guides, [[], [0], [1], [2]] * 3), "robust")
    assert cd.pathways(fit).astype(str).query("effect == '2'")["cause"].tolist() == ["0|1|2"]
    assert cd.total_effects(fit).values[2, :2] == pytest.approx(2 / 3, abs=0.06)


@pytest.mark.parametrize(("passes", "explained"), [(0.8, True), (0.99, False)])
def test_a_group_may_move_a_members_value_unless_that_is_its_activity(profiles_of, passes, explained):
    profiles = profiles_of([FIRST + at(0, -3) + at(2, -1), FIRST + at(1, -3) + at(2, -1), FIRST + at(2, -3)])
    transcripts = judge_transcripts(profiles)
    transcripts.passes[:3] = passes
    group = find_causes(profiles, transcripts, np.zeros(P, bool))[0][0]
    assert group.members.tolist() == [0, 1, 2] and (2 not in group.read_from) == explained


@pytest.mark.parametrize("seed", range(3))
def test_targets_are_no_group_if_one_lacks_many_of_the_others_picked_readouts(profiles_of, seed):
    whole = 0.5 * np.sign(program(seed, 2, 50))[:60]
    assert groups_of(profiles_of([whole, 0.8 * whole * (np.arange(60) >= 18)], [60, 61], seed=seed)) == [
        [60],
        [61],
    ]
    assert groups_of(profiles_of([whole, 0.8 * whole], [60, 61], seed=seed)) == [[60, 61]]


def shared_by_all(guides, controls, off=0.0, weight=0.0):
    """The causes of variable 99, on which 20 targets have about this `weight`. Controls are `off` in it."""
    rng, B = np.random.default_rng(0), np.zeros((100, 100))
    B[99, :20] = weight * np.linspace(0.5, 1.5, 20)
    shifts = [at(k, -3) for k in range(20)] * guides + [at(99, off)] * controls
    sizes = [450 // guides] * 20 * guides + [70] * controls
    rows = [
        (mean[:100] + rng.normal(size=(n, 100))) @ (np.eye(100) + B).T
        for mean, n in zip(shifts, sizes, strict=True)
    ]
    fit = cd.fit(cd.read(rows, [[k] for k in range(20)] * guides + [[]] * controls), "robust")
    return {
        int(k)
        for cause in cd.pathways(fit).astype(str).query("effect == '99'")["cause"]
        for k in cause.split("|")
    }


@pytest.mark.parametrize("guides", [1, 3])
def test_a_response_that_every_target_shares_has_its_links(guides):
    assert shared_by_all(guides, controls=3, weight=0.5) == set(range(20))


@pytest.mark.parametrize(("guides", "controls"), [(1, 1), (3, 3)])
def test_an_offset_of_the_controls_is_no_response_of_every_target(guides, controls):
    assert not shared_by_all(guides, controls, off=0.6)


def test_a_link_that_is_likely_one_members_does_not_name_the_other(profiles_of):
    profiles = profiles_of([FIRST, FIRST], [P, P + 1])
    causes, chances = causes_of(profiles)[0], np.zeros((3, P))
    chances[:, 0], chances[:, 1] = [0.3, 0.8, 0], [0.3, 0.6, 0]
    posterior = LinkPosterior(chances, *np.ones((2, 3, P)))
    links = list_links(profiles, judge_transcripts(profiles), causes, [], posterior, chances)
    assert [(link.causes, link.effects) for link in links] == [((P,), (0,)), ((P, P + 1), (1,))]
    assert [link.chance for link in links] == pytest.approx([0.8, 0.9])
