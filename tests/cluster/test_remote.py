"""URLs, and schedulers that somebody else started."""

import importlib
import json
import shutil
import subprocess
from pathlib import Path

import pytest
import xarray as xr
import yaml

import cyclicdist as cd
from cyclicdist.cluster.checks import Requirements, check_workers

SPEC = {"n": 400, "p": [4, 6], "d": 2, "repetitions": 2, "estimators": ["llc"]}
LOOPBACK = ("--host=127.0.0.1", "--dashboard-address=127.0.0.1:0")


def write_spec(folder):
    (folder / "spec.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in SPEC.items())
    )
    return folder / "spec.toml"


def test_a_url_gives_what_a_folder_gives(client, tmp_path):
    url = f"memory://{tmp_path.name}/run"
    cd.run(SPEC | {"repetitions": 1}, url, client, progress=False)
    remote, local = (cd.run(SPEC, out, client, progress=False) for out in (url, tmp_path))
    xr.testing.assert_equal(remote.error, local.error)
    xr.testing.assert_equal(cd.matrices(url, p=4, rep=1), cd.matrices(tmp_path, p=4, rep=1))


@pytest.mark.parametrize(
    ("name", "version", "message"),
    [("there", "0.0.0", "the driver has 0.0.0"), ("not-there", cd.__version__, "cannot see")],
)
def test_unfit_workers_are_named(client, tmp_path, name, version, message):
    (tmp_path / "there").touch()
    with pytest.raises(cd.InputError, match=f"(?s)2 of 2 workers.*127.0.0.1.*{message}"):
        list(check_workers(client, Requirements(str(tmp_path / name), b"", version)))


def test_a_function_that_the_workers_cannot_import_is_reported(client, tmp_path):
    class Elsewhere:
        def __call__(self, stats): ...

        def __reduce__(self):
            return importlib.import_module, ("only_on_the_driver",)

    with pytest.raises(cd.InputError, match=r"cannot load your functions.*only_on_the_driver"):
        cd.run(SPEC | {"estimators": ["mine"]}, tmp_path, client, estimators={"mine": Elsewhere()})


@pytest.mark.slow
def test_a_worker_with_another_version_is_reported_at_the_start(spawn, tmp_path, free_port):
    other = tmp_path / "other" / "cyclicdist"
    other.mkdir(parents=True)
    (other / "__init__.py").touch()
    (other / "version.py").write_text('__version__ = "0.0.1"')
    address = f"tcp://127.0.0.1:{free_port}"
    spawn("-m", "dask", "scheduler", f"--port={free_port}", *LOOPBACK)
    spawn("-m", "dask", "worker", address, "--nthreads=1", *LOOPBACK, env={"PYTHONPATH": str(other.parent)})
    run = spawn("-m", "cyclicdist", "run", write_spec(tmp_path), "--out=run", "--scheduler", address)
    assert run.wait(120) == 1
    assert "it has cyclicdist 0.0.1" in run.output()
    assert not (tmp_path / "run" / "cells").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_kubernetes_jobs_commands_work_together_over_tls(spawn, tmp_path, free_port):
    job = yaml.safe_load((Path(__file__).parents[2] / "deploy" / "kubernetes.yaml").read_text())["spec"]
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=cyclicdist -keyout tls.key -out tls.crt"
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    here = {"$(DASK_SCHEDULER_ADDRESS)": f"tls://127.0.0.1:{free_port}", "127.0.0.1:8787": "127.0.0.1:0"}
    here |= {"vary_p": write_spec(tmp_path), "s3://my-bucket/vary_p": "run"}

    def start(pod, *extra):
        [container] = pod["spec"]["containers"]
        env = {item["name"]: item["value"].replace("/tls/", f"{tmp_path}/") for item in container["env"]}
        env["DASK_SCHEDULER_ADDRESS"] = here["$(DASK_SCHEDULER_ADDRESS)"]
        return spawn("-m", *(here.get(word, word) for word in container["args"]), *extra, env=env)

    start(job["cluster"]["spec"]["scheduler"], "--host=127.0.0.1", f"--port={free_port}")
    start(job["cluster"]["spec"]["worker"], "--host=127.0.0.1")
    run = start(job["job"])
    assert run.wait(200) == 0, run.output()
    assert int((xr.open_zarr(tmp_path / "run" / "results.zarr").status == "done").sum()) == 4
