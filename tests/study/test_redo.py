"""Edited functions, `redo`, metrics that come later, and `replay`."""

import shutil
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cyclicdist as cd
from cyclicdist.storage.folder import Folder
from cyclicdist.study import run as run_module
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.results import open_results
from cyclicdist.study.scheduling import packing


def constant(weight):
    return lambda stats, alpha=1: alpha * weight * (1 - np.eye(stats.sizes["variable"]))


def ring(weight):
    return lambda p, d, eta, seed: weight * np.roll(np.eye(p), 1, axis=0)


def noise(scale):
    return lambda B, intervened, n, seed: np.random.default_rng(seed).laplace(0, scale, (n, len(B)))


def design(step):
    return lambda p: [[j, (j + step) % p] for j in range(p)]


def size(scale):
    return lambda B: scale * abs(B).sum()


def functions(**edited):
    makers = {"estimators": constant, "graphs": ring, "scenarios": noise, "designs": design, "metrics": size}
    first = {"estimators": 0.1, "graphs": 0.3, "scenarios": 1, "designs": 1, "metrics": 1}
    return {kind: {f"my_{kind}": make((first | edited)[kind])} for kind, make in makers.items()}


KEYS = {
    "estimators": ["llc", {"name": "my_estimators", "alpha": [1, 2]}],
    "graph": ["my_graphs", "regular"],
    "scenario": "my_scenarios",
    "design": "my_designs",
    "p": 4,
    "repetitions": 1,
}


def assert_same(a, b):
    xr.testing.assert_equal(a.drop_vars("seconds"), b.drop_vars("seconds"))


@pytest.mark.parametrize(
    ("kind", "value", "refitted"),
    [("estimators", 0.2, 4), ("graphs", 0.4, 3), ("scenarios", 2, 6), ("designs", 2, 6), ("metrics", 2, 0)],
)
def test_an_edit_is_refused_until_its_results_are_redone(run, out, tmp_path, computed, kind, value, refitted):
    keys = KEYS | {"samples": "zarr" if kind == "scenarios" else "stream"}
    before, edited = run(own=functions(), **keys), functions(**{kind: value})
    with pytest.raises(cd.InputError, match=f"the {kind[:-1]} 'my_{kind}' .*changed.*--redo my_{kind}"):
        run(own=edited, **keys | {"repetitions": 2})
    xr.testing.assert_identical(open_results(out), before)

    redone = run(own=edited | {"redo": [f"my_{kind}"]}, **keys)
    assert len(computed) == 6 + refitted
    assert_same(redone, run(tmp_path / "fresh", own=edited, **keys))


def test_an_edit_is_noticed_after_a_run_without_the_function_and_redo_drops_what_has_left(
    run, out, monkeypatch
):
    monkeypatch.setattr(packing, "PACK_FILES", 1)
    ours = run(own=functions(), **KEYS).sel(estimator=["llc"])
    rest = KEYS | {"estimators": "llc"}
    assert run(own=functions() | {"estimators": {}, "metrics": {}}, **rest).sizes["estimator"] == 3
    with pytest.raises(cd.InputError, match="changed"):
        run(own=functions(estimators=0.2), **KEYS)
    with pytest.raises(cd.InputError, match="Did you mean 'my_estimators'"):
        run(own=functions() | {"redo": "my_estimator"}, **rest)

    assert run(own=functions() | {"redo": "my_estimators(alpha=2)"}, **rest).sizes["estimator"] == 2
    left = run(own=functions() | {"redo": ["my_estimators", "my_metrics"], "metrics": {}}, **rest)
    xr.testing.assert_equal(left, ours.drop_vars(["alpha", "my_metrics"]))
    assert len(list(out.glob("index/*"))) == len(list(out.glob("cells/pack-*")))


def test_a_redo_that_is_cut_short_mixes_nothing(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    run(own=functions(), **KEYS)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run_module, "drop_records", interrupted)
        run(own=functions(estimators=0.2) | {"redo": "my_estimators"}, **KEYS)
    with pytest.raises(cd.InputError, match="changed"):
        run(own=functions(estimators=0.2), **KEYS)


def test_shards_redo_once_between_them(run, tmp_path, computed):
    keys, edited = KEYS | {"repetitions": 2}, functions(estimators=0.2, metrics=2)
    run(own=functions(), **keys)
    for number in (2, 1, 2):
        results = run(own=edited | {"redo": ["my_estimators", "my_metrics"]}, shard=(number, 2), **keys)
    assert len(computed) == 12 + 8
    assert_same(results, run(tmp_path / "fresh", own=edited, **keys))


def test_a_folder_from_before_fingerprints_takes_the_functions_as_they_now_are(run, out, spec):
    shutil.copytree(Path(__file__).parents[1] / "stores/v1/run", out)
    keys = {"n": 60, "p": 3, "d": 1, "estimators": ["llc", "mine"], "repetitions": 1}
    results = run(own={"estimators": {"mine": constant(0.1)}, "metrics": {"size": size(1)}}, **keys)
    assert (
        results["size"].sel(estimator="unconstr").item()
        == abs(cd.matrices(out, estimator="unconstr").B).sum()
    )
    with pytest.raises(cd.InputError, match="changed"):
        run(own={"estimators": {"mine": constant(0.2)}}, **keys)


def described(stats):
    fit = {"B": (("effect", "cause"), constant(0.1)(stats)), "objective": stats["cov"].sum()}
    return xr.Dataset(fit | {"upper": (("cause", "effect"), np.tri(stats.sizes["variable"]))})


METRICS = {
    "shd": lambda t, b: ((t != 0) != (b != 0)).sum(),
    "spread": lambda stats, B: stats["cov"].sum() + B.sum(),
    "first": lambda samples: samples["X"][0, 0],
    "objective": lambda fit: fit.get("objective", fit.get("lam")),
    "upper": lambda fit: fit.get("upper", fit.get("inclusion"))[0].sum(),
}


@pytest.mark.parametrize("patience", [60, 0])
def test_metrics_are_the_same_when_added_later_with_no_fit(
    run, out, tmp_path, computed, monkeypatch, patience
):
    monkeypatch.setattr(packing, "SCORING_SECONDS", (patience, patience))
    monkeypatch.setattr(packing, "PACK_FILES", 1)
    own = {"estimators": {"mine": described}}
    keys = {"estimators": ["mine", "adaptive"], "p": 4, "repetitions": 6, "samples": "zarr"}
    run(own=own, **keys)
    shutil.rmtree(out / "samples")
    later = run(own=own | {"metrics": METRICS}, **keys)
    assert len(computed) == 12 and not (out / "samples").exists()
    assert_same(later, run(tmp_path / "at once", own=own | {"metrics": METRICS}, **keys))
    xr.testing.assert_identical(later, open_results(out))

    cell, again = later.sel(estimator="mine", rep=3), cd.replay(out, estimator="mine", rep=3, **own)
    assert (cell.shd.item(), cell.upper.item(), cell["first"].item()) == (4, 4, again.X[0, 0].values)
    assert cell.spread.item() == pytest.approx(cell.objective.item() + 1.2)
    ours = later.sel(estimator="adaptive")
    assert (ours.objective == ours.lam).all() and (ours.upper > 0).all()


def test_a_metric_that_fails_costs_no_fit_and_may_be_mended(run, computed, saved_records, out):
    with pytest.warns(UserWarning, match=r"'ratio' failed: ZeroDivisionError.*test_redo.py, line"):
        results = run(own={"metrics": {"ratio": lambda B: 1 / 0, "size": size(1)}}, p=4)
    assert (results.status == "done").all() and results.ratio.isnull().all() and (results["size"] > 0).all()
    results = run(own={"metrics": {"ratio": lambda B: np.nan}}, p=4)
    assert len(computed) == 2 and (results.warnings == "").all() and (results["size"] > 0).all()
    files = sorted(out.glob("cells/*"))
    run(own={"metrics": {"ratio": lambda B: np.nan}}, p=4)
    assert sorted(out.glob("cells/*")) == files  # NaN is an answer
    assert set(Counter(record.cell for record in saved_records(out)).values()) == {1}


@pytest.mark.parametrize("name", ["error", "n", "../up", ""])
def test_a_metric_needs_a_name_of_its_own(run, name):
    with pytest.raises(cd.InputError, match="plain name"):
        run(own={"metrics": {name: size(1)}})


def test_replay_gives_the_cell_its_warnings_and_its_error(run, out):
    def noisy(samples, seed, alpha):
        warnings.warn(f"alpha is {alpha}", stacklevel=1)
        return np.random.default_rng(seed).normal(float(samples["X"].mean()), 1 / alpha) * (1 - np.eye(4))

    own = functions() | {"estimators": {"noisy": noisy}}
    keys = KEYS | {"estimators": [{"name": "noisy", "alpha": [0, 2]}], "graph": "my_graphs", "repetitions": 2}
    with pytest.warns(UserWarning, match="2 cells failed"):
        results = run(own=own, **keys).sel(estimator="noisy(alpha=2)", rep=1)
    before = {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    with pytest.warns(UserWarning, match="alpha is 2"):
        cell = cd.replay(out, estimator="noisy(alpha=2)", rep=1, **own)
    xr.testing.assert_equal(cell[["truth", "B"]], cd.matrices(out, estimator="noisy(alpha=2)", rep=1))
    assert (cell.error, cell.my_metrics) == (results.error.item(), results.my_metrics.item())
    assert cell.X.shape == (400, 4) and cell.warnings == [results.warnings.item()]
    with pytest.warns(UserWarning, match="alpha is 0"), pytest.raises(ZeroDivisionError):
        cd.replay(out, estimator="noisy(alpha=0)", rep=1, **own)
    with pytest.raises(cd.InputError, match="uses your scenario 'my_scenarios'"):
        cd.replay(out, estimator="noisy(alpha=2)", rep=1, **own | {"scenarios": {}})
    assert before == {path: path.stat().st_mtime_ns for path in out.rglob("*")}


def test_new_packs_count_even_if_the_drivers_listing_lags(run, out, monkeypatch):
    """As it may on NFS, for files that a worker on another host has made."""
    run(p=4)
    seen, names = set(Folder(out).names("cells")), Folder.names
    monkeypatch.setattr(Folder, "names", lambda *at: [n for n in names(*at) if "pack-" not in n or n in seen])
    assert run(own={"metrics": {"size": size(1)}}, p=4)["size"].notnull().all()


def test_a_reader_finds_the_cells_of_a_pack_that_is_replaced_under_it(run, out, monkeypatch):
    monkeypatch.setattr(packing, "PACK_FILES", 1)
    run(p=4)
    catalogue = Catalogue(Folder(out))
    run(own={"metrics": {"size": size(1)}}, p=4)
    assert {rep for _, table in catalogue.tables() for rep in table.rep} == {0, 1}
