"""A repetition gives the same numbers as a graph and as one task, and what is recorded of each estimate."""

import time
from collections import Counter

import numba
import numpy as np
import pytest
import xarray as xr
from distributed import get_worker
from numba.core.compiler_lock import global_compiler_lock
from sklearn.metrics import average_precision_score

import cyclicdist as cd
from cyclicdist.core.estimators.init import Init
from cyclicdist.core.estimators.loc import Loc
from cyclicdist.core.model.sampling import Sampler
from cyclicdist.samples import dataset, implied
from cyclicdist.study.scheduling import schedule
from cyclicdist.study.scheduling.backlog import guessed_seconds
from cyclicdist.study.scheduling.plan import make_request
from cyclicdist.study.spec.extensions import Extensions
from cyclicdist.study.spec.keys import load_spec
from cyclicdist.study.worker import graph
from cyclicdist.study.worker.batch import Series
from cyclicdist.study.worker.measures import measure
from cyclicdist.study.worker.repetition import Repetition
from cyclicdist.study.worker.stopwatch import Stopwatch

ONE = {"p": 6, "n": 4001, "repetitions": 1, "estimators": ["llc", "init", "loc"]}


@pytest.fixture
def small_chunks(monkeypatch):
    """20 chunks of samples, which go in pieces of up to five, and two blocks of experiments."""
    monkeypatch.setattr(dataset, "CHUNK_BYTES", 10_000)
    monkeypatch.setattr(implied, "CHUNK_BYTES", 8 * 36 * 4)
    monkeypatch.setattr(graph, "LEAST_PIECES", 2)
    monkeypatch.setattr(graph, "PIECES_PER_THREAD", 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"samples": "zarr"},
        {
            "tuning": "cv",
            "folds": 2,
            "noise": "free",
            "estimators": ["loc", "llc"],
            "scenario": "screen+escape",
        },
        {"samples": "wishart", "estimators": ["llc", "unconstr"]},
    ],
    ids=["zarr", "cv", "wishart"],
)
def test_both_forms_give_the_same_bits(run, tmp_path, small_chunks, monkeypatch, keys):
    split = run(**ONE | keys)
    monkeypatch.setattr(schedule, "is_fused", lambda *_: True)
    fused = run(tmp_path / "fused", **ONE | keys)
    assert (split.status == "done").all()
    xr.testing.assert_equal(split.drop_vars("seconds"), fused.drop_vars("seconds"))


def test_a_lone_repetition_is_spread_out_and_agrees_with_summarize(run, out, small_chunks, monkeypatch):
    own = {"estimators": {"spy": lambda stats: stats["cov"].values[2] * (1 - np.eye(6))}}
    ran, check = {}, graph.check_worker

    def noting_check(requirements):
        ran[get_worker().get_current_task()] = get_worker().address
        # These chunks are so small that one worker could otherwise finish them before the other takes any.
        deadline = time.monotonic() + 20
        while str(get_worker().get_current_task()).startswith("chunks") and time.monotonic() < deadline:
            if len(set(ran.values())) == 2:
                break
            time.sleep(0.01)
        return check(requirements)

    monkeypatch.setattr(graph, "check_worker", noting_check)
    run(own=own, **ONE | {"samples": "zarr", "estimators": ["spy", "init", "llc", "loc"]})
    names = Counter(key.partition("-")[0] for key in ran)
    assert (names["chunks"], names["fit_only"], names["errors"]) == (3, 3, 6)
    assert len(set(ran.values())) == 2
    [store] = (out / "samples").iterdir()
    seen = cd.matrices(out, estimator="spy").B
    np.testing.assert_array_equal(seen, own["estimators"]["spy"](cd.summarize(store)))


@pytest.mark.parametrize(
    ("keys", "threads", "repetitions", "fused"),
    [
        ({"n": 10**6}, 2, 20, True),
        ({"n": 10**6}, 2, 1, False),
        ({"n": 10**8}, 2, 20, False),
        ({"n": 10**8, "samples": "wishart"}, 2, 20, True),
        ({"n": 1000}, 2, 1, False),
        ({"n": 1000}, 1000, 500, True),
        ({"n": 1000, "estimators": ["init", "loc"]}, 2, 1, True),
    ],
)
def test_a_repetition_is_fused_if_small_and_one_of_many_or_if_it_has_no_parts(
    keys, threads, repetitions, fused
):
    spec = load_spec({"p": 32, "d": 2} | keys)
    [setting] = make_request(spec, "unused", Extensions()).designs
    series, seconds = (
        Series(setting, range(1), spec.estimators),
        guessed_seconds(spec, [setting], spec.estimators),
    )
    assert graph.is_fused(spec, series, seconds.sum(), threads, repetitions) == fused


def test_a_draw_that_stops_midway_fails_its_cells_and_keeps_its_chunks(run, out, small_chunks, monkeypatch):
    keys, drawn, draw = ONE | {"samples": "zarr", "estimators": ["llc", "init"]}, [], Sampler.draw
    monkeypatch.setattr(Sampler, "draw", lambda self, rows: 1 / 0 if rows.stop == 4001 else draw(self, rows))
    with pytest.warns(UserWarning, match="2 cells failed.*drawing the data: ZeroDivisionError"):
        run(**keys)
    time.sleep(0.3)  # for the pieces that were cancelled to stop
    kept = len(list(out.glob("samples/*/sample_experiment/c.*[0-9]")))
    monkeypatch.setattr(Sampler, "draw", lambda self, rows: drawn.append(rows) or draw(self, rows))
    assert (run(**keys).status == "done").all()
    assert len(drawn) == 20 - kept <= 17


def test_the_timeout_covers_the_whole_draw(run, small_chunks, monkeypatch):
    draw = Sampler.draw
    monkeypatch.setattr(Sampler, "draw", lambda self, rows: time.sleep(0.03) or draw(self, rows))
    with pytest.warns(UserWarning, match="drawing the data: timed out"):
        run(**ONE | {"estimators": ["llc"], "timeout": 0.5})


def test_errors_by_experiment_agree_with_the_lazy_terms_and_with_the_divergence(run, out):
    cell, found, design = run(p=6, repetitions=1).squeeze(), cd.matrices(out), cd.make_design("binary", 6)
    gaps = cd.precisions(found.B, design) - cd.precisions(found.truth, design)
    assert float(cell.theta_error) == pytest.approx(float((gaps**2).sum()) / design.E)
    # Twice the Kullback–Leibler divergence of two centred Gaussians.
    ratios = np.linalg.eigvals(
        cd.covariances(found.truth, design).values @ cd.precisions(found.B, design).values
    )
    assert float(cell.excess_likelihood) == pytest.approx((ratios - np.log(ratios) - 1).sum().real / design.E)
    assert cell.version == cd.__version__


def test_aupr_ranks_by_evidence_then_by_weight_and_takes_ties_together():
    truth = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    B = np.array([[0, -0.5, 0.9], [0, 0, 0], [0, 0, 0]])
    evidence = np.array([[1, 0.8, 0.8], [np.nan, 1, 0.9], [0, 0, 1]])
    cells = [{"truth": truth} | cell for cell in ({"B": B}, {"B": B, "inclusion": evidence}, {"B": 0 * B})]
    found = [values["aupr"] for values in measure(cells, None)]
    assert found == pytest.approx([(1 / 2 + 2 / 6) / 2, (1 + 2 / 3) / 2, 2 / 6])


@pytest.mark.parametrize("p", [3, 7, 14])
def test_cells_that_are_measured_together_get_the_bits_that_they_get_alone(p):
    rng, intervened = np.random.default_rng(p), cd.make_design("binary", p).intervened
    truths = [cd.random_graph("regular", p, 1, seed=seed) for seed in range(40)]
    cells = [{"truth": B, "B": (B + rng.normal(0, 0.2, B.shape)).round(1) * (1 - np.eye(p))} for B in truths]
    together, pairs = measure(cells, intervened), ~np.eye(p, dtype=bool)
    np.testing.assert_equal(together, [measure([cell], intervened)[0] for cell in cells])
    expected = [average_precision_score(cell["truth"][pairs] != 0, abs(cell["B"][pairs])) for cell in cells]
    assert [values["aupr"] for values in together] == pytest.approx(expected)


class Clock:
    """Stands in for `time` in the stopwatch, and moves only when it is told to."""

    now = 0.0

    def perf_counter(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("cyclicdist.study.worker.stopwatch.time", clock := Clock())
    return clock


@pytest.mark.parametrize("estimators", [["loc"], ["init", "loc"], ["loc", "init"]], ids="+".join)
def test_locs_seconds_include_its_first_step_once(run, clock, monkeypatch, estimators):
    def tick_on_tuning(method, seconds):
        choose = method.choose

        def ticking(self):
            clock.now += seconds
            return choose(self)

        monkeypatch.setattr(method, "choose", ticking)

    tick_on_tuning(Init, 10)
    tick_on_tuning(Loc, 1)
    seconds = run(p=4, repetitions=1, estimators=estimators).seconds
    assert (seconds.sel(estimator="loc").item(), clock.now) == (pytest.approx(11), 11)


def test_compiling_does_not_count_against_the_timeout(run, clock, monkeypatch):
    def compiling(self, estimator):
        with global_compiler_lock:
            clock.now += 100
        return fit(self, estimator)

    fit = Repetition.fit
    monkeypatch.setattr(Repetition, "fit", compiling)
    assert run(p=4, repetitions=1, timeout=10).status.item() == "done" and clock.now == 100


def test_seconds_leave_out_the_compiler(clock):
    def untyped(x):
        return x

    @numba.extending.overload(untyped)
    def while_compiling(x):
        clock.now += 100
        return lambda x: x

    watch = Stopwatch()
    clock.now += 2
    numba.njit(lambda x: untyped(x))(1)
    assert clock.now > 100 and watch.seconds == 2
