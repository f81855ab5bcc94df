"""Damage to a run's folder, and folders that are not ours."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cyclicdist as cd
from cyclicdist.storage.folder import Folder
from cyclicdist.study import records
from cyclicdist.study.results import latest_records, open_results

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


def test_samples_and_results_may_be_deleted(run, out, computed):
    before = run(samples="zarr", p=4)
    shutil.rmtree(out / "samples")
    shutil.rmtree(out / "results.zarr")
    run(samples="zarr", p=4)
    xr.testing.assert_identical(xr.open_zarr(out / "results.zarr").load(), before)
    assert not (out / "samples").exists()


@given(position=st.integers(0, 10_000), flip=st.integers(1, 255))
def test_a_changed_byte_in_a_pack_is_never_believed(tmp_path_factory, position, flip):
    path = tmp_path_factory.mktemp("pack")
    folder = Folder(path)
    saved = [records.Record(records.Cell("s", rep, "e"), "done", 1.0, {"error": rep / 7}) for rep in range(6)]
    for record in saved:
        records.save(folder, record, np.eye(3), np.eye(3))
    records.pack(folder, records.loose_files(folder))
    [pack] = (path / "cells").iterdir()
    content = bytearray(pack.read_bytes())
    content[position % len(content)] ^= flip
    pack.write_bytes(content)
    kept = list(latest_records(folder).values())
    assert len(kept) in (4, 5)
    assert all(record in saved for record in kept)
    assert (records.mend(folder), records.mend(folder)) == (1, 0)


def test_a_reader_finds_records_that_are_packed_under_it(tmp_path):
    folder = Folder(tmp_path)
    for rep in range(3):
        records.save(folder, records.Record(records.Cell("s", rep, "e"), "done", 1.0))
    reading = records.lines(folder)
    first = next(reading)
    records.pack(folder, records.loose_files(folder))
    assert {records.parse(line).cell.rep for line in [first, *reading]} == {0, 1, 2}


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


def test_a_newer_format_is_refused(run, out):
    run(p=4)
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(manifest | {"format_version": 2}))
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
        files, sizes = folder.files("samples/a.zarr"), folder.sizes("samples")
    assert files == {"X/c.0.0": 5, "zarr.json": 2}
    assert sizes == {"a.zarr": 7}
