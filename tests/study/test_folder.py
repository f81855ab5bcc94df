"""Damage to a run's folder, and folders that are not ours."""

import errno
import io
import json
import os
import pickle
import shutil
import threading
import tracemalloc
from collections import defaultdict
from itertools import count
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from hypothesis import given
from hypothesis import strategies as st

import cyclicdist as cd
from cyclicdist.cluster.checks import Requirements, check_worker
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.manifest import read_manifest
from cyclicdist.study.folder.results import Results, open_results
from cyclicdist.study.scheduling import packing
from cyclicdist.study.scheduling.plan import Plan, make_request
from cyclicdist.study.spec.extensions import Extensions
from cyclicdist.study.spec.keys import load_spec

DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-20]),
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_record_is_made_again(run, out, computed, damage):
    before = run()
    DAMAGE[damage](min((out / "cells").iterdir()))
    assert int((open_results(out).status == "pending").sum()) == 1
    xr.testing.assert_equal(run().error, before.error)
    assert len(computed) == 5


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["X/c.0.0", "zarr.json"])
def test_damaged_samples_are_made_again_with_no_cell_computed_twice(run, out, computed, damage, file):
    run(samples="zarr", p=4)
    before = contents(out / "samples")
    DAMAGE[damage](min((out / "samples").iterdir()) / file)
    run(samples="zarr", p=4)
    assert contents(out / "samples") == before
    assert len(computed) == 2


def test_a_chunk_that_is_partly_zeroed_is_not_believed(run, out, tmp_path):
    run(samples="zarr", p=4, repetitions=1)
    [chunk] = out.glob("samples/*/X/c.*")
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:800] + bytes(4000) + whole[4800:])
    keys = {"p": 4, "repetitions": 1, "estimators": ["llc", "unconstr"]}
    xr.testing.assert_equal(run(samples="zarr", **keys).error, run(tmp_path / "streamed", **keys).error)
    assert chunk.read_bytes() == whole


def test_samples_and_results_may_be_deleted(run, out, computed):
    before = run(samples="zarr", p=4)
    shutil.rmtree(out / "samples")
    shutil.rmtree(out / "results.zarr")
    run(samples="zarr", p=4)
    xr.testing.assert_identical(xr.open_zarr(out / "results.zarr").load(), before)
    assert not (out / "samples").exists()


def write_records(folder, number):
    """A file for each."""
    saved = [
        records.Record(records.Cell("s", rep, "e"), "done", 1.0, {"error": rep / 7}) for rep in range(number)
    ]
    for record in saved:
        folder.write(
            f"cells/{record.cell.rep}.rec",
            records.join([records.encode(record, {"truth": np.eye(3), "B": np.eye(3)})]),
        )
    return {record.cell.rep: record.values["error"] for record in saved}


def pack(folder):
    packing.pack(folder, Catalogue(folder).loose)


def errors(folder):
    tables = Catalogue(folder).tables()
    return {
        rep: error for _, table in tables for rep, error in zip(table.rep, table.column("error"), strict=True)
    }


@given(position=st.integers(0, 10_000), flip=st.integers(1, 255), part=st.sampled_from(["cells", "index"]))
def test_a_changed_byte_in_a_pack_or_its_index_is_never_believed(tmp_path_factory, position, flip, part):
    path = tmp_path_factory.mktemp("pack")
    folder = Folder(path)
    saved = write_records(folder, 6)
    pack(folder)
    [file] = (path / part).iterdir()
    content = bytearray(file.read_bytes())
    content[position % len(content)] ^= flip
    file.write_bytes(content)
    assert len(errors(folder)) in ((4, 5) if part == "cells" else (6,))
    assert errors(folder).items() <= saved.items()
    assert [Catalogue(folder, mend=True).damaged for _ in range(2)] == [part == "cells", 0]


def test_a_pack_is_parsed_once(tmp_path, monkeypatch):
    folder = Folder(tmp_path)
    saved = write_records(folder, 6)
    pack(folder)
    shutil.rmtree(tmp_path / "index")  # as in a folder from the first releases
    Catalogue(folder, mend=True)
    monkeypatch.delattr(records, "parse")
    assert errors(folder) == saved


def test_a_file_that_a_worker_cannot_see_yet_outlives_the_packing(tmp_path, monkeypatch):
    folder, read = Folder(tmp_path), Folder.read
    saved = write_records(folder, 3)
    catalogue = Catalogue(folder, mend=True)
    with monkeypatch.context() as lagging:
        lagging.setattr(Folder, "read", lambda at, name: None if name.endswith("/1.rec") else read(at, name))
        packing.pack(folder, catalogue.loose)
    assert errors(folder) == saved


def test_a_reader_finds_records_that_are_packed_under_it(tmp_path):
    folder = Folder(tmp_path)
    write_records(folder, 3)
    reading = records.lines(folder)
    first = next(reading)
    pack(folder)
    assert {records.parse(line).cell.rep for line in [first, *reading]} == {0, 1, 2}


def test_a_finished_record_beats_a_failed_one_and_then_the_later_wins(run, out, saved_records):
    run(p=4, repetitions=1)
    [first] = saved_records(out)
    others = [
        first._replace(saved=first.saved + 2, values={"error": 2.0}),
        first._replace(saved=first.saved + 1, values={"error": 1.0}),
        first._replace(saved=first.saved + 3, status="failed", reason="no file"),
    ]
    for name, record in zip("azy", others, strict=True):
        Folder(out).write(f"cells/{name}.rec", records.join([records.encode(record)]))
    cell = open_results(out)
    assert (cell.error.item(), cell.status.item(), cell.reason.item()) == (2, "done", "")


def test_a_reason_that_is_not_unicode_does_not_keep_the_results_from_being_written(run, out):
    def lost(stats):
        raise ValueError("no file \udcff")

    with pytest.warns(UserWarning, match="1 cell failed"):
        run(own={"estimators": {"lost": lost}}, estimators=["lost"], p=4, repetitions=1)
    assert "no file \\udcff" in xr.open_zarr(out / "results.zarr").reason.values.item()


def test_such_a_reason_from_an_earlier_release_is_read_as_unicode():
    line = records.encode(records.Record(records.Cell("s", 0, "e"), "failed", 1.0, {}, "no file ?"))
    assert records.parse(line.replace(b"?", rb"\udcff")).reason == "no file \\udcff"


def test_the_disk_needed_counts_what_partly_written_stores_lack(run, out, spec):
    def needed():
        request = make_request(load_spec(spec | keys), out, Extensions())
        return Plan(request, Catalogue(request.context.folder)).samples

    def on_disk():
        return np.array([sum(map(len, (found := contents(out / "samples")).values())), len(found)])

    keys = {"samples": "zarr", "p": 4, "n": 40_000}
    at_first = needed()
    run(**keys)
    whole = on_disk()
    assert at_first == pytest.approx(whole, rel=0.01)
    assert needed() == (0, 0)
    shutil.rmtree(out / "cells")
    next(out.glob("samples/*/X/c.*")).unlink()
    assert needed() == pytest.approx(whole - on_disk(), rel=0.01)


@pytest.mark.parametrize(
    "name", ["thesis.tex", "run.json", "cells/a.rec", "results.zarr/zarr.json", "a.partial"]
)
def test_a_folder_that_is_not_ours_is_left_alone(run, out, name):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("{}")
    with pytest.raises(cd.InputError, match="not a cyclicdist run"):
        run()
    assert contents(out) == {out / name: b"{}"}


def test_a_file_is_not_a_folder(run, out):
    out.write_text("notes")
    with pytest.raises(cd.InputError, match="is a file"):
        run()


def test_ctrl_c_while_a_store_is_being_replaced_leaves_the_old_one(tmp_path, monkeypatch):
    def interrupted(source, target):
        monkeypatch.undo()
        os.rename(source, target)
        raise KeyboardInterrupt

    folder = Folder(tmp_path)
    folder.write("fit.zarr/old", b"1")
    monkeypatch.setattr(os, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        folder.replace("fit.zarr", iter([("new", b"22")]))
    assert folder.files() == {"fit.zarr/old": 1}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_reported_with_the_path(tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.storage.disk._created", lambda _: io.FileIO("/dev/full", "w"))
    with pytest.raises(OSError, match=r"No space.*edges\.csv'$"):
        Folder(tmp_path).write("edges.csv", b"1")
    with pytest.raises(OSError, match=r"No space.*fit\.zarr'$"):
        Folder(tmp_path).replace("fit.zarr", iter([("zarr.json", b"1")]))


def test_a_newer_format_is_refused(run, out):
    run(p=4)
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(manifest | {"format_version": 3}))
    for attempt in (run, lambda: open_results(out)):
        with pytest.raises(cd.InputError, match="Upgrade"):
            attempt()


def test_samples_that_cannot_fit_are_refused(run, out):
    with pytest.raises(cd.InputError, match='samples = "stream"'):
        run(samples="zarr", n=10**15)
    assert not contents(out)


def test_listings_have_forward_slashes_where_paths_have_backslashes(tmp_path, monkeypatch):
    """With backslashes, no stored chunk would be found, and every resume would draw them all again."""

    class Entry:
        def __init__(self, entry):
            self.path = "\\".join(entry.path.rsplit("/", 1))
            self.name, self.is_dir, self.stat = entry.name, entry.is_dir, entry.stat

    class Listing(list):
        def __enter__(self):
            return self

        def __exit__(self, *_): ...

        def __next__(self):
            return self.pop() if self else next(iter(()))

    folder, scandir, stat = Folder(tmp_path), os.scandir, os.stat
    folder.write("samples/a.zarr/X/c.0.0", b"12345")
    folder.write("samples/a.zarr/zarr.json", b"{}")
    with monkeypatch.context() as windows:
        windows.setattr(os, "scandir", lambda path: Listing(map(Entry, scandir(path.replace("\\", "/")))))
        windows.setattr(os, "stat", lambda path: stat(path.replace("\\", "/")))
        windows.setattr(os.path, "join", lambda *parts: "\\".join(parts))
        files = folder.files("samples")
    assert files == {"a.zarr/X/c.0.0": 5, "a.zarr/zarr.json": 2}


def test_shards_read_again_a_file_that_another_host_has_just_replaced(run, monkeypatch):
    """As NFS does, each is stale at the first attempt."""

    def stale_once(look):
        def stale(*arguments):
            if next(attempts[threading.get_ident()]) % 2 == 0:
                raise OSError(errno.ESTALE, "Stale file handle")
            return look(*arguments)

        return stale

    attempts = defaultdict(count)
    on_nfs = type("OnNFS", (LocalFileSystem,), {"cat_file": stale_once(LocalFileSystem.cat_file)})
    monkeypatch.setattr("cyclicdist.storage.folder.LocalFileSystem", on_nfs)
    run(shard=(1, 2), samples="zarr")
    assert int((run(shard=(2, 2), samples="zarr").status == "done").sum()) == 4


def test_a_shard_leaves_alone_the_manifest_that_others_read(run, out):
    run(shard=(1, 2))
    before = (out / "run.json").stat()
    run(shard=(2, 2))
    assert (out / "run.json").stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize("version", ["v1", "v4"])
def test_a_damaged_manifest_is_named(tmp_path, version):
    """The first format has no checksum, so there a change that leaves a valid manifest cannot be seen."""
    out = shutil.copytree(Path(__file__).parents[1] / "stores" / version / "run", tmp_path / "run")
    whole, before = (out / "run.json").read_bytes(), read_manifest(Folder(out))
    for position in range(0, len(whole), 3 if version == "v1" else 11):
        (out / "run.json").write_bytes(
            whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        )
        try:
            manifest = read_manifest(Folder(out))
        except cd.InputError as error:
            assert str(out) in str(error)
        else:
            assert version == "v1" or manifest == before
            if position % 5 == 0:
                assert "status" in Results(manifest, Catalogue(Folder(out))).whole


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"repetitions": 10**9, "n": [*range(400, 500)]}, "1,000,000,000 repetitions need over"),
        ({"p": 100_000}, "p = 100,000 needs at least"),
        ({"p": 100_000, "design": "single"}, "p = 100,000 needs at least"),
    ],
)
def test_what_is_far_too_large_is_refused_by_arithmetic(run, out, keys, message):
    tracemalloc.start()
    try:
        with pytest.raises(cd.InputError, match=message):
            run(**keys)
        assert tracemalloc.get_traced_memory()[1] < 1e8 and not out.exists()
    finally:
        tracemalloc.stop()


def test_a_study_on_this_machine_may_have_only_its_jobs_memory(spec, out, monkeypatch):
    monkeypatch.setattr("cyclicdist.cluster.connect.MEMORY_LIMIT", 10**6)
    with pytest.raises(cd.InputError, match=r"a worker can have 1\.0 MB"):
        cd.run(spec | {"p": 100}, out, progress=False)


def test_a_flipped_bit_in_the_results_is_not_believed(run, out):
    run()
    [chunk] = out.glob("results.zarr/error/c.*")
    whole = chunk.read_bytes()
    for position in range(0, len(whole), 7):
        chunk.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        with pytest.raises(ValueError, match="checksum"):
            zarr.open_array(chunk.parent)[...]


def test_a_worker_is_fit_although_the_lease_was_replaced_as_it_looked(tmp_path, monkeypatch):
    answers = Mock(side_effect=[OSError(errno.ESTALE, "Stale file handle"), b"{}"])
    monkeypatch.setattr(LocalFileSystem, "cat_file", answers)
    assert check_worker(Requirements(str(tmp_path / "lease"), pickle.dumps("payload"))) == "payload"
