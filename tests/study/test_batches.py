"""How work is ordered and cut into batches, and what a batch saves."""

import threading
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from distributed import KilledWorker, Reschedule

from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.records import WORK, Record, tabulate
from cyclicdist.study.folder.results import open_results
from cyclicdist.study.scheduling import backlog, packing, schedule
from cyclicdist.study.scheduling.plan import Plan, make_request
from cyclicdist.study.spec.extensions import Extensions
from cyclicdist.study.spec.keys import load_spec
from cyclicdist.study.spec.settings import Context
from cyclicdist.study.worker import batch, task
from cyclicdist.study.worker.repetition import Repetition


def empty(stats):
    return 0 * stats["cov"].values[0]


MINE = {"estimators": {"mine": empty}}


@pytest.fixture
def backlog_of(out):
    def make(**keys):
        spec = load_spec({"n": 400, "d": 1, "samples": "stream", "estimators": ["mine"]} | keys)
        request = make_request(spec, out, Extensions({"mine": empty}))
        return Plan(request, Catalogue(request.context.folder)).backlog

    return make


def play(work, threads, seconds):
    """Pretend that a cell at p takes seconds[p]. Gives the time of each batch, and of the whole run."""
    running, now, lengths = [], 0, []
    while work or running:
        batches = work.batches(threads, lambda *_: False)
        while len(running) < threads and (taken := next(batches, None)):
            cells = [(cell, seconds[one.setting.p]) for one in taken[0].series for cell in one.cells()]
            lengths.append(sum(length for _, length in cells))
            running.append((now + lengths[-1], cells))
        running.sort(reverse=True)
        now, cells = running.pop()
        work.settle(tabulate(Record(cell, "done", now, {WORK: length}) for cell, length in cells))
    return np.array(lengths), now


def test_small_repetitions_go_in_batches_of_a_second_or_two_that_end_together(backlog_of):
    work = backlog_of(p=[4, 8], repetitions=10_000)
    lengths, end = play(work, 4, {4: 0.002, 8: 0.01})
    assert work.computed == 20_000 and lengths.sum() == pytest.approx(120)
    assert np.median(lengths) > 1 and lengths.max() < 2
    assert end < 1.02 * 120 / 4


def test_a_cell_that_proves_costly_does_not_start_late(backlog_of):
    """The smallest p would be guessed the cheapest."""
    _, end = play(backlog_of(p=[4, 8, 12], repetitions=9), 8, {4: 100, 8: 10, 12: 10})
    assert end <= 210  # two turns of the costly ones, and one of the others to find that out


def test_many_small_settings_share_batches(backlog_of):
    lengths, _ = play(backlog_of(p=4, n=list(range(400, 1400))), 2, {4: 0.002})
    assert len(lengths) < 20


def test_on_a_large_cluster_batches_are_longer_so_that_the_driver_keeps_up(backlog_of):
    work = backlog_of(p=4, repetitions=1_000_000)
    [trial] = next(work.batches(1000, lambda *_: False))[0].series
    work.settle(tabulate(Record(cell, "done", 0, {WORK: 0.5}) for cell in trial.cells()))
    [series] = next(work.batches(1000, lambda *_: False))[0].series
    assert 1000 / (0.5 * len(series.reps)) == pytest.approx(15, rel=0.01)  # batches a second


def test_a_large_cluster_starts_on_whole_batches_and_each_thread_needs_few(backlog_of):
    lengths, end = play(backlog_of(p=4, repetitions=60 * 256), 256, {4: 1})
    assert lengths[0] == 1 and lengths[1:256].min() > 10
    assert len(lengths) < 7 * 256 and end <= 63


def test_a_guess_never_gives_one_thread_what_others_could_do(backlog_of):
    """These would all fit in one batch, if the guess were right."""
    _, end = play(backlog_of(p=4, repetitions=64, estimators=["llc"]), 8, {4: 100})
    assert end == 800


def test_the_first_guess_knows_the_estimators(backlog_of, out):
    work = backlog_of(p=[16, 18], estimators=["llc", "init"], design=["single", "binary"])
    order = [one.setting for taken, _ in work.batches(2, lambda *_: False) for one in taken.series]
    assert [(setting.p, setting.design) for setting in order[:2]] == [(18, "single"), (16, "single")]
    alone = [
        backlog_of(p=64, estimators=[name]).seconds_left() for name in ("llc", "unconstr", "init", "loc")
    ]
    assert alone == sorted(alone)


def test_batches_change_no_number_and_the_window_and_the_files_stay_few(run, out, tmp_path, monkeypatch):
    sizes, collect = [], schedule.Window.collect
    monkeypatch.setattr(
        schedule.Window, "collect", lambda self: sizes.append(len(self.running)) or collect(self)
    )
    batched = run(repetitions=16)
    assert len(list((out / "cells").iterdir())) < 24
    monkeypatch.setattr(backlog, "BATCH_SECONDS", 0)
    monkeypatch.setattr(backlog, "BATCHES_A_SECOND", np.inf)
    monkeypatch.setattr(packing, "PACK_FILES", 8)
    singly = run(tmp_path / "singly", repetitions=16)
    assert max(sizes) == 8
    assert 2 < len(list((tmp_path / "singly/cells").iterdir())) < 16
    xr.testing.assert_equal(batched.drop_vars("seconds"), singly.drop_vars("seconds"))


@pytest.mark.parametrize("shard", [None, (1, 2)])
def test_the_driver_reads_none_of_the_records_that_its_run_saves(run, out, monkeypatch, shard):
    def noting(folder, name):
        if name.endswith(".rec"):
            readers.add(threading.current_thread())
        return read(folder, name)

    readers, read = set(), Folder.read
    monkeypatch.setattr(Folder, "read", noting)
    monkeypatch.setattr(packing, "PACK_FILES", 3)
    results = run(repetitions=8, shard=shard)
    assert readers and threading.current_thread() not in readers
    assert list(out.glob("cells/pack-*")) and not (shard and list(out.glob("cells/batch-*")))
    xr.testing.assert_identical(results, open_results(out))


def test_a_pack_whose_worker_dies_costs_no_cell(run, out, monkeypatch):
    def dying(folder, names):
        raise KilledWorker("pack", SimpleNamespace(address="somewhere"), 1)

    monkeypatch.setattr(packing, "PACK_FILES", 3)
    monkeypatch.setattr("cyclicdist.study.folder.catalogue._remove", dying)
    assert int((run(repetitions=8).status == "done").sum()) == 16
    assert list(out.glob("cells/pack-*")) and int((open_results(out).status == "done").sum()) == 16


@pytest.fixture
def one_batch(monkeypatch):
    """Puts all of a setting's repetitions in one batch, with so many seconds of patience."""

    def one_batch(patience=np.inf):
        def batches(self, threads, alone):
            while self:
                yield batch.make_batch([self._take(0, 100)], patience), False

        monkeypatch.setattr(backlog.Backlog, "batches", batches)

    return one_batch


def misbehave(monkeypatch, rep, act):
    """Have the estimator "mine" do `act` the first time that it meets that repetition."""
    acts, fit = {rep: act}, Repetition.fit

    def misbehaving(self, estimator):
        result = fit(self, estimator)
        if estimator == "mine":
            acts.pop(self.rep, lambda: None)()
        return result

    monkeypatch.setattr(Repetition, "fit", misbehaving)


@pytest.mark.parametrize("act", [lambda: 1 / 0, lambda: time.sleep(600)], ids=["raises", "hangs"])
def test_one_bad_cell_of_a_batch_fails_alone(run, out, one_batch, monkeypatch, act):
    one_batch()
    misbehave(monkeypatch, 2, act)
    monkeypatch.setattr(Context, "isolates", False)  # as for our own estimators
    with pytest.warns(UserWarning, match="^1 cell failed"):
        results = run(own=MINE, p=4, repetitions=5, estimators=["mine", "llc"], timeout=0.5).squeeze()
    assert results.status.values.tolist() == [["done", "done", "failed", "done", "done"], 5 * ["done"]]
    assert len(list((out / "cells").iterdir())) == 1


def test_a_batch_that_starts_again_keeps_what_it_had_saved(run, one_batch, computed, monkeypatch):
    def leave():
        raise Reschedule

    one_batch()
    monkeypatch.setattr(batch, "SAVE_SECONDS", 0)
    misbehave(monkeypatch, 2, leave)
    assert (run(own=MINE, p=4, repetitions=5, estimators=["llc", "mine"]).status == "done").all()
    assert [cell[1:] for cell, count in Counter(computed).items() if count > 1] == [(2, "mine")]


def test_a_batch_that_is_cancelled_saves_what_it_has_finished(
    run, out, one_batch, monkeypatch, saved_records
):
    def collect(self):
        assert reached.wait(60)
        raise KeyboardInterrupt

    def hang():
        reached.set()
        while True:
            time.sleep(0.01)

    one_batch()
    reached = threading.Event()
    monkeypatch.setattr(batch, "SAVE_SECONDS", np.inf)
    monkeypatch.setattr(schedule.Window, "collect", collect)
    misbehave(monkeypatch, 3, hang)
    with pytest.raises(KeyboardInterrupt):
        run(own=MINE, p=4, repetitions=5, estimators=["mine"])
    deadline = time.monotonic() + 60
    while not saved_records(out) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert [record.cell.rep for record in saved_records(out)] == [0, 1, 2]


@pytest.mark.parametrize(("seconds", "most"), [(1e6, 9), (0, task.LEAST_AHEAD)], ids=["quick", "slow"])
def test_only_quick_repetitions_are_drawn_far_ahead(run, one_batch, computed, monkeypatch, seconds, most):
    def counting(*arguments):
        leads.append(len(leads) + 1 - len(computed))
        return draw(*arguments)

    leads, draw = [], task.draw_data
    monkeypatch.setattr(task, "draw_data", counting)
    monkeypatch.setattr(task, "ROUND_SECONDS", seconds)
    monkeypatch.setattr(task, "DRAW_AHEAD_SECONDS", np.inf)
    one_batch()
    run(p=4, repetitions=12)
    assert max(leads) == most


def test_a_draw_that_hangs_in_the_callers_code_does_not_keep_other_threads_from_theirs(run):
    def looking(p, d, eta, seed):
        from cyclicdist.study.worker.drawing import _turn

        assert not _turn.locked()
        return np.zeros((p, p))

    assert (run(own={"graphs": {"mine": looking}}, graph="mine").status != "failed").all()


def test_a_batch_that_overruns_hands_back_the_rest_in_one_piece(run, out, one_batch, computed, monkeypatch):
    queued, put = [], backlog.Backlog.put
    monkeypatch.setattr(backlog.Backlog, "put", lambda self, one: queued.append(one.reps) or put(self, one))
    one_batch(patience=0)
    assert (run(p=4, repetitions=3).status == "done").all()
    assert len(computed) == len(list((out / "cells").iterdir())) == 3
    assert queued == [range(3), range(1, 3), range(2, 3)]
