import numpy as np
import pytest
from scipy import stats

import cyclicdist as cd


def responses(table, **options):
    return cd.responses(cd.read(table, "target", **options)).set_index(["target", "variable"])


def test_with_no_guides_a_response_is_a_difference_of_means(six_genes):
    table = six_genes(guides=1, controls=2, cells=400).drop(columns="guide")
    found, groups = responses(table), table.groupby("target")
    means, squares = groups.mean(), groups.var().div(groups.size(), axis=0)
    shifts = (means - means.loc["control"]).stack()[found.index]
    errors = np.sqrt(squares + squares.loc["control"]).stack()[found.index]
    assert list(found.columns) == ["shift", "standard_error", "q_value"] and len(found) == 36
    assert found["shift"].to_numpy() == pytest.approx(shifts.to_numpy())
    assert found["standard_error"].to_numpy() == pytest.approx(errors.to_numpy(), rel=0.1)
    p_values = 2 * stats.norm.sf((found["shift"] / found["standard_error"]).abs())
    assert found["q_value"].to_numpy() == pytest.approx(stats.false_discovery_control(p_values))


def test_a_shift_that_one_guide_alone_shows_is_not_a_response(six_genes):
    table = six_genes()
    table.loc[table["guide"] == "g7", "F"] -= 3
    assert responses(table.drop(columns="guide")).loc[("A", "F"), "q_value"] < 1e-6
    found = responses(table, guides="guide")
    assert found.loc[("A", "F"), "q_value"] > 0.1 and found.loc[("A", "B"), "q_value"] < 1e-6


@pytest.mark.parametrize("design", [{}, {"p": 16, "guides": 1, "controls": 1}])
def test_drift_widens_the_errors(screen, design):
    found = cd.responses(screen("screen+drift=0.3", d=0, **design)[1])
    others = found[found["target"] != found["variable"].astype(str)]
    assert 0.75 < (others["shift"] / others["standard_error"]).std() < 1.05


def test_an_unmeasured_target_has_responses_and_is_no_control(six_genes, six_edges, listed):
    table = six_genes(targets="ABCDD")
    enhancer = table["guide"].isin(["g18", "g19", "g20"])
    table.loc[enhancer, "target"] = "enhancer"
    samples = cd.read(table, "target", guides="guide", keep_unknown=True)
    fit = cd.fit(samples)
    found = cd.responses(fit)
    assert found.equals(cd.responses(samples))
    assert set(found.query("target == 'enhancer' and q_value < 0.01")["variable"]) == {"D", "E"}
    assert listed(fit) == pytest.approx(six_edges, abs=0.1)
    assert fit["counts"].sum() == (~enhancer).sum()
