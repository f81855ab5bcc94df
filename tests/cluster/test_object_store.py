"""Folders on S3, against moto's server on loopback."""

import asyncio
import json
import os

import fsspec
import pytest
import xarray as xr

import cyclicdist as cd
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import lock, records
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.scheduling import packing

SPEC = {"n": 400, "p": [4, 6], "d": 2, "repetitions": 2, "estimators": ["llc"]}


@pytest.fixture(scope="module")
def s3():
    """The file system, with an empty "bucket". Processes started meanwhile reach the same server."""
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "EC2_METADATA_DISABLED": "true"}
        settings |= {"CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("FSSPEC_S3_ENDPOINT_URL", endpoint)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        filesystem = fsspec.filesystem("s3")
        filesystem.mkdir("bucket")
        yield filesystem
        server.stop()


@pytest.fixture
def intercept(s3, monkeypatch):
    """Puts `before(method)`, a coroutine, ahead of every request."""

    def intercept(before):
        send = type(s3)._call_s3

        async def intercepted(self, method, *arguments, **keywords):
            await before(method)
            return await send(self, method, *arguments, **keywords)

        monkeypatch.setattr(type(s3), "_call_s3", intercepted)

    return intercept


def test_a_mistyped_bucket_is_named_and_not_created(s3, client):
    with pytest.raises(cd.InputError, match="no bucket 'bukcet'"):
        cd.run(SPEC, "s3://bukcet/run", client, progress=False)
    assert s3.ls("", refresh=True) == ["bucket"]


def test_a_write_does_not_bring_back_a_deleted_bucket(s3):
    s3.mkdir("brief")
    folder = Folder("s3://brief/run")
    s3.rmdir("brief")
    with pytest.raises(OSError, match="bucket does not exist"):
        folder.write("cells/a", b"a")
    assert s3.ls("", refresh=True) == ["bucket"]


@pytest.mark.parametrize("root", ["s3://bucket", "memory://patterns"])
@pytest.mark.parametrize("name", ["run[1]", "run*", "run2"])
def test_a_name_is_never_a_pattern(s3, root, name):
    ours, neighbour = Folder(f"{root}/{name}"), Folder(f"{root}/run1")
    for folder in (ours, neighbour):
        for file in ("a.rec", "b.rec", "store.zarr/X/c.0"):
            folder.write(file, b"x")
    ours.remove(["a.rec", "store.zarr", "absent.rec", "absent.zarr"])
    assert ours.files() == {"b.rec": 1}
    assert len(neighbour.files()) == 3


@pytest.mark.slow
def test_packing_reads_many_records_at_once_and_deletes_them_in_one_request(intercept, saved_records):
    folder, requests, waiting = Folder("s3://bucket/packing"), [], []
    saved = [records.Record(records.Cell("s", rep, "e"), "done", 1.0, {}) for rep in range(20)]
    for record in saved:
        folder.write(f"cells/{record.cell.rep}.rec", records.join([records.encode(record)]))
    catalogue = Catalogue(folder)

    async def count(method):
        waiting.append(method)
        requests.append((method, len(waiting)))
        await asyncio.sleep(0.2)
        waiting.pop()

    intercept(count)
    packing.pack(folder, catalogue.loose)
    assert [method for method, _ in requests] == 20 * ["get_object"] + 2 * ["put_object"] + ["delete_objects"]
    assert max(at_once for _, at_once in requests) >= 8
    assert not Catalogue(folder).loose
    assert sorted(saved_records(folder.url), key=lambda record: record.cell) == saved


def test_the_lock_is_renewed_after_a_lost_connection(intercept, monkeypatch, until):
    from botocore.exceptions import EndpointConnectionError

    folder, outages = Folder("s3://bucket/outage"), []

    async def drop(method):
        if method == "put_object" and outages:
            raise EndpointConnectionError(endpoint_url=outages.pop())

    intercept(drop)
    outages.append("the store")
    with pytest.raises(OSError, match="Could not connect"):
        folder.write("a", b"")
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.02)
    with lock.locked(folder) as lease:
        outages.append("the store")
        until(lambda: not outages, patience=20)
        before = folder.read(lease.name)
        until(lambda: folder.read(lease.name) != before, patience=20)
        lease.confirm()


@pytest.mark.slow
def test_a_lost_connection_costs_no_stored_samples_and_fails_no_cell(s3, client, monkeypatch, saved_records):
    spec, url = SPEC | {"p": 4, "repetitions": 1}, "s3://bucket/blip"
    cd.run(spec, url, client, progress=False)
    stored, names = Folder(url).files("samples"), Folder.names

    def lost(folder, subfolder=""):
        if "/samples/" in folder.url:
            raise ConnectionError("no answer")
        return names(folder, subfolder)

    with monkeypatch.context() as outage:
        outage.setattr(Folder, "names", lost)
        with pytest.raises(OSError, match="no answer"):
            cd.run(spec | {"estimators": ["llc", "unconstr"]}, url, client, progress=False)
    assert Folder(url).files("samples") == stored
    assert [record.status for record in saved_records(url)] == ["done"]


@pytest.mark.slow
def test_a_run_on_s3(s3, spawn, tmp_path, client):
    (tmp_path / "spec.toml").write_text("".join(f"{k} = {json.dumps(value)}\n" for k, value in SPEC.items()))
    command = ("-m", "cyclicdist", "run", "spec.toml", "--out=s3://bucket/study[1]", "--workers=1")
    for expected in ("0 done, 4 to compute", "3 done, 1 to compute"):
        run = spawn(*command)
        assert run.wait(200) == 0, run.output()
        assert expected in run.output()
        assert "Warning" not in run.output()
        s3.invalidate_cache()
        s3.pipe_file(s3.ls("bucket/study[1]/cells")[0], b"cut short")
    local = cd.run(SPEC, tmp_path / "local", client, progress=False)
    xr.testing.assert_equal(xr.open_zarr("s3://bucket/study[1]/results.zarr").error.load(), local.error)
    assert s3.ls("bucket/study[1]/overview.png")
    assert not [name for name in s3.ls("bucket/study[1]") if "lock-" in name]
