from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cyclicdist as cd
from cyclicdist import analysis

pytestmark = pytest.mark.filterwarnings("error")


def cube(settings, reps=8, seed=0, shared=0.3, own=0.05):
    """Results whose mean error is E^0.5·p/n for loc and twice that for llc, with noise common to a rep."""
    rng = np.random.default_rng(seed)
    luck = np.exp(shared * rng.standard_normal(reps))
    rows = []
    for setting, (estimator, factor), rep in product(settings, {"loc": 1, "llc": 2}.items(), range(reps)):
        row = {"n": 100, "p": 8, "d": 2, "E": 6, "k": np.nan, "missing": 0} | setting
        typical = row["E"] ** 0.5 * row["p"] / row["n"]
        error = factor * typical * luck[rep] * np.exp(own * rng.standard_normal())
        rows.append(
            row | {"estimator": estimator, "rep": rep, "error": error, "known_support_bound": typical / 3}
        )
    frame = pd.DataFrame(rows).assign(status="done")
    dims = [name for name in frame if name not in ("k", "missing", "error", "known_support_bound", "status")]
    results = frame.set_index(dims).to_xarray().sel(estimator=["loc", "llc"])
    return results.assign(
        status=results["status"].fillna("absent"),
        known_support_bound=results["known_support_bound"].isel(estimator=0, drop=True),
        **{name: results[name].isel(estimator=0, rep=0, drop=True) for name in ("k", "missing")},
    )


VARY_N = [{"n": n} for n in (100, 400, 1600)]
VARY_P = [{"p": p, "E": E} for p, E in [(8, 6), (12, 8), (16, 8)]]
VARY_K = [{"k": k, "E": 16 // k} for k in (1, 2, 4)]
MISSING = [{"p": p, "missing": m, "E": p - m} for p in (8, 10) for m in (0, 1, 2, 4)]


def test_mean_collapses_e_and_keeps_the_order_of_estimators():
    results = cube(VARY_P)
    summary = analysis.mean(results)
    assert summary["mean"].dims == ("p", "estimator") and summary["n"] == 100
    assert summary["estimator"].values.tolist() == ["loc", "llc"]
    errors = results["error"].sel(p=12, E=8, estimator="llc").values.ravel()
    found = summary.sel(p=12, estimator="llc")
    np.testing.assert_allclose([found["mean"], found["standard_error"]], [errors.mean(), stats.sem(errors)])
    assert (summary["count"] == 8).all()


@pytest.mark.parametrize(
    ("select", "dims"),
    [
        (lambda results: results["error"], ("p", "estimator")),
        (lambda results: results.sel(p=12), ("estimator",)),
        (lambda results: results.sel(estimator="loc"), ("p",)),
        (lambda results: results.sel(estimator="loc", drop=True).squeeze(), ("p",)),
        (lambda results: results.isel(rep=0), ("p", "estimator")),
        (lambda results: results.sel(E=8).chunk(), ("p", "estimator")),
        (lambda results: results.where(results["p"] > 8), ("p", "estimator")),
        (lambda results: results["error"].mean(["E", "rep"]), ("p", "estimator")),
        (lambda results: results["error"] / results["known_support_bound"], ("p", "estimator")),
        (lambda results: results.sel(n=100, p=8, d=2, E=6, estimator="llc", rep=1), ()),
    ],
)
def test_any_selection_works(select, dims):
    selection = select(cube(VARY_P))
    means = analysis.mean(selection)["mean"]
    assert means.dims == dims and means.notnull().all()
    assert analysis.plot(selection).axes[0].containers


def test_k_and_missing_stand_in_for_e():
    assert analysis.mean(cube(VARY_K))["mean"].dims == ("E", "estimator")
    exact = cube(VARY_K, own=0)
    np.testing.assert_allclose(analysis.slope(exact, "E")["slope"], 0.5)
    np.testing.assert_allclose(analysis.slope(exact, "k")["slope"], -0.5)
    means = analysis.mean(cube(MISSING, shared=0, own=0))["mean"]
    assert means.dims == ("p", "missing", "estimator")
    assert means.sel(p=10, missing=1, estimator="loc") == pytest.approx(0.3)
    assert analysis.slope(cube(MISSING), "missing")["slope"].notnull().all()


def test_slope_matches_a_jackknife_by_hand_with_unfinished_cells():
    errors = cube(VARY_N)["error"].sel(estimator="loc").squeeze().copy()
    errors[2, 5:] = np.nan

    def fitted(values):
        return np.polyfit(np.log(errors["n"]), np.log(np.nanmean(values, axis=1)), 1)[0]

    left_out = [fitted(np.delete(errors.values, rep, axis=1)) for rep in range(8)]
    found = analysis.slope(errors, "n")
    assert float(found["slope"]) == pytest.approx(fitted(errors.values))
    assert float(found["upper"] - found["slope"]) == pytest.approx(
        stats.t.ppf(0.975, 7) * 7**0.5 * np.std(left_out)
    )


def test_slope_interval_covers_and_profits_from_pairing():
    rng, n = np.random.default_rng(0), np.array([100, 200, 400, 800])
    noise = 0.5 * rng.standard_normal((1000, 1, 16)) + 0.1 * rng.standard_normal((1000, 4, 16))
    found = analysis.slope(
        xr.DataArray(np.exp(noise) / n[:, None], {"trial": range(1000), "n": n, "rep": range(16)}), "n"
    )
    assert 0.93 < ((found["lower"] < -1) & (found["upper"] > -1)).mean() < 0.97
    unpaired = 0.5 / 16**0.5 / (np.std(np.log(n)) * 2)
    assert found["standard_error"].mean() < unpaired / 3


def test_comparison_is_the_paired_t_test_on_common_repetitions():
    results = cube(VARY_N)
    results["error"].loc[{"estimator": "llc", "rep": 0}] = np.nan
    a, b = results["error"].sel(n=400).squeeze().transpose("estimator", "rep").values[:, 1:]
    test, found = stats.ttest_rel(a, b), analysis.compare(results, "loc", "llc").sel(n=400)
    np.testing.assert_allclose(
        [found[name] for name in ("p_value", "lower", "upper", "ratio", "count")],
        [test.pvalue, *test.confidence_interval(), a.mean() / b.mean(), 7],
    )


def test_plot_shows_means_slopes_and_the_floor():
    results = cube(VARY_N, own=0)
    (ax,) = analysis.plot(results).axes
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["loc, slope −1.00", "llc, slope −1.00", "known-support floor"]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    expected = results["error"].sel(estimator="llc").mean("rep").squeeze()
    np.testing.assert_allclose(ax.containers[1][0].get_ydata().astype(float), expected)


def test_plot_chooses_its_axis_and_panels():
    panels = analysis.plot(cube(MISSING)).axes
    assert [ax.get_title() for ax in panels] == ["p = 8", "p = 10"]
    assert panels[0].get_xscale() == "linear" and panels[0].get_xticks()[0] == 0
    (ax,) = analysis.plot(cube([{"scenario": name} for name in ("paper", "shifts")])).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["paper", "shifts"]


def test_heatmap_has_effects_in_rows_whatever_the_order_of_dimensions():
    names = ["a", r"$\oops$"]
    B = xr.DataArray([[0, 0.5], [0, 0]], {"effect": names, "cause": names})
    figure = analysis.heatmap(B.T)
    figure.draw_without_rendering()
    assert figure.axes[0].images[0].get_array()[0, 1] == 0.5 and figure.axes[0].get_xlabel() == "cause"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: analysis.mean(results, variable="eror"), "Did you mean 'error'"),
        (lambda results: analysis.slope(results, "k"), "along must be one of"),
        (lambda results: analysis.slope(results, "n"), "two positive values"),
        (lambda results: analysis.slope(results, "p", level=95), "level"),
        (lambda results: analysis.compare(results, "loc", "init"), "estimator must be one of loc, llc"),
        (lambda results: analysis.plot(results.sel(p=8, E=8)), "no results"),
        (lambda results: analysis.plot("runs/p"), "results dataset"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cd.InputError, match=message):
        call(cube(VARY_P))
