import os
import pty
import re
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

from cyclicdist.study.folder.results import open_results

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"
ACTIVATED = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def write_cluster_file(folder, walltime, extra="", max_jobs=1):
    keys = f'kind = "slurm"\nmax_jobs = {max_jobs}\ncores = 2\nmemory = "4GB"\nwalltime = "{walltime}"\n'
    (folder / "cluster.toml").write_text(f'{keys}host = "127.0.0.1"\nlog_directory = "logs"\n{extra}')
    return folder / "cluster.toml"


def test_an_interrupted_run_leaves_no_job_or_key_and_sbatch_finishes_it(slurm, study, tmp_path, until):
    cluster = write_cluster_file(tmp_path, "00:10:00")
    run = study.start("--cluster", cluster, prefix=slurm.prefix)
    study.advance(run)
    [keys] = tmp_path.glob(".cyclicdist-keys-*")
    assert {stat.S_IMODE(path.stat().st_mode) for path in (keys, *keys.iterdir())} == {0o700, 0o600}
    assert "tls://127.0.0.1" in slurm("scontrol", "write", "batch_script", slurm.jobs()[0], "-")
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 130
    assert "again to resume" in run.output()
    until(lambda: not slurm.jobs(), patience=60)
    assert not keys.exists()
    assert "Traceback" not in run.output()

    command = ("sbatch", "--wait", DEPLOY / "study.sbatch", study.spec, study.out, cluster)
    slurm(*command, cwd=tmp_path, env=ACTIVATED, check=True, timeout=400)
    study.assert_complete()


def test_a_job_array_with_one_job_killed_and_submitted_again(slurm, study, tmp_path, until):
    def submit(*options, **variables):
        command = ("sbatch", "--cpus-per-task=2", *options, DEPLOY / "array.sbatch", study.spec, study.out)
        slurm(*command, cwd=tmp_path, env=ACTIVATED | variables, check=True, timeout=400)

    submit("--array=1-3")  # two at a time, on a node of four cores
    until(lambda: study.out.exists() and study.saved())
    slurm("scancel", "--full", "--signal=KILL", "1_1", check=True)
    until(lambda: not slurm.jobs(), patience=400)
    assert 3 * (67 + 66) <= study.saved() < 600  # the other two shares are whole
    submit("--array=1", "--wait", SHARDS="3")
    study.assert_complete()
    assert not list(study.out.glob("lock-*"))


def test_a_dropped_connection_leaves_no_job_key_or_lock(slurm, study, tmp_path, until):
    cluster, (ours, theirs) = write_cluster_file(tmp_path, "00:10:00"), pty.openpty()
    session = ["env", "--default-signal=HUP", "TERM=xterm", "setsid", "--ctty", sys.executable]
    command = ["-m", "cyclicdist", "run", study.spec, "--out", study.out, "--cluster", cluster]
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen([*slurm.prefix, *session, *command], cwd=tmp_path, **terminal) as run:
        try:
            os.close(theirs)
            until(lambda: os.read(ours, 65536) and study.saved())
            assert slurm.jobs()
            os.close(ours)  # as sshd does
            assert run.wait(60) == 129
        finally:
            run.kill()
    until(lambda: not slurm.jobs(), patience=60)
    assert not [*tmp_path.glob(".cyclicdist-keys-*"), *study.out.glob("lock-*")]


HELD_FITS = """
import os, pathlib, time, uuid
import cyclicdist as cd
from cyclicdist.cluster import scaling
from cyclicdist.cluster.connect import connect

scaling.IDLE_SECONDS = 1

def held(stats):
    started = pathlib.Path(f"fit-{os.environ['SLURM_JOB_ID']}-{uuid.uuid4().hex}")
    started.touch()
    while not started.read_text():
        time.sleep(0.1)
    return 0 * stats["cov"].values[0]

with connect(cluster_file="cluster.toml") as client:
    spec = {"n": 100, "p": 4, "d": 1, "repetitions": 5, "estimators": ["held"]}
    results = cd.run(spec, "run", client, estimators={"held": held})
    pausing = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
assert (results.status == "done").all()
assert set(pausing.values()) == {False}
"""


def test_only_whole_idle_jobs_are_released(slurm, spawn, tmp_path, until):
    """Five fits want three jobs of two cores, and the node has room for two. A fit lasts until let go."""

    def held(job="*"):
        return [fit for fit in tmp_path.glob(f"fit-{job}-*") if not fit.read_text()]

    def jobs(state):
        return sorted(slurm("squeue", "--noheader", "--format=%i", f"--states={state}").split())

    (tmp_path / "script.py").write_text(HELD_FITS)
    write_cluster_file(tmp_path, "00:10:00", max_jobs=3)
    script = spawn("script.py", prefix=slurm.prefix)
    until(lambda: len(held()) == 4, patience=90)
    assert (jobs("RUNNING"), jobs("PENDING")) == (["1", "2"], ["3"])

    held("1")[0].write_text("go")
    until(lambda: len(held()) == 4, patience=60)  # the fifth has taken its place
    for job in ("1", "2"):
        held(job)[0].write_text("go")
    time.sleep(4)  # one job could hold the two fits that are left, but each has one
    assert (jobs("RUNNING"), jobs("PENDING")) == (["1", "2"], ["3"])

    held("1")[0].write_text("go")
    until(lambda: "1" not in slurm.jobs(), patience=60)
    assert "2" in jobs("RUNNING")
    held("2")[0].write_text("go")
    assert script.wait(120) == 0, script.output()
    assert len(list(tmp_path.glob("fit-*"))) == 5  # none began twice
    assert jobs("all") == ["1", "2", "3"]


def test_workers_that_expire_are_replaced(slurm, spawn, tmp_path):
    # On two workers the cells take 24 s, which is longer than a job may last.
    (tmp_path / "script.py").write_text("""
import time
import cyclicdist as cd

def slow(stats):
    time.sleep(1)
    return 0 * stats["cov"].values[0]

spec = {"n": 100, "p": 4, "d": 1, "repetitions": 48, "estimators": ["slow"]}
results = cd.run(spec, "run", estimators={"slow": slow}, cluster="cluster.toml")
assert (results.status == "done").all()
""")
    write_cluster_file(tmp_path, "00:00:22")
    script = spawn("script.py", prefix=slurm.prefix)
    assert script.wait(400) == 0, script.output()
    logs = [log.read_text() for log in (tmp_path / "logs").glob("*.err")]
    assert any("worker-lifetime-reached" in log for log in logs)
    assert sum("Registered to" in log for log in logs) >= 2


def test_a_fit_that_outlasts_every_worker_fails_with_the_reason(slurm, spawn, tmp_path):
    # A lone repetition is a graph, so its data are lost with each job, and are drawn again.
    (tmp_path / "script.py").write_text("""
import time
import cyclicdist as cd
from cyclicdist.cluster import scaling
from cyclicdist.cluster.connect import connect

scaling.GONE_SECONDS = 1
own = {"quick": lambda stats: 0 * stats["cov"].values[0], "endless": lambda stats: time.sleep(3600)}
with connect(cluster_file="cluster.toml") as client:
    cd.run({"n": 100, "p": 4, "d": 1, "estimators": list(own)}, "run", client, estimators=own)
""")
    write_cluster_file(tmp_path, "00:00:25")
    script = spawn("script.py", prefix=slurm.prefix)
    assert script.wait(400) == 0, script.output()
    results = open_results(tmp_path / "run").squeeze()
    assert results.status.values.tolist() == ["done", "failed"]
    assert "Raise the cluster file's walltime" in results.reason.sel(estimator="endless").item()


def test_jobs_that_cannot_start_a_worker_stop_the_run(slurm, spawn, tmp_path):
    (tmp_path / "script.py").write_text("""
from cyclicdist.cli.main import main
from cyclicdist.cluster import scaling

scaling.QUEUE_SECONDS = 1
main(["run", "quickstart", "--out=run", "--cluster=cluster.toml"])
""")
    write_cluster_file(tmp_path, "00:10:00", 'python = "/no/such/python"')
    script = spawn("script.py", prefix=slurm.prefix)
    assert script.wait(120) == 1
    assert "jobs in a row ended before any worker joined" in script.output()
    assert re.search(r"logs/cyclicdist-worker-\d+.err ends:\s+.*/no/such/python", script.output())


def test_a_refused_job_is_reported(slurm, study, tmp_path):
    cluster = write_cluster_file(tmp_path, "00:10:00", 'queue = "nowhere"')
    run = study.start("--cluster", cluster, prefix=slurm.prefix)
    assert run.wait(120) == 1
    assert "invalid partition" in run.output().lower()
    assert "Traceback" not in run.output()


def test_a_job_that_no_node_can_hold_gives_the_queues_reason(slurm, spawn, tmp_path, until):
    file = write_cluster_file(tmp_path, "00:10:00")
    file.write_text(file.read_text().replace("cores = 2", "cores = 8"))
    run = spawn(
        "-m", "cyclicdist", "run", "quickstart", "--out=run", f"--cluster={file}", prefix=slurm.prefix
    )
    until(lambda: "PartitionConfig. It cannot start" in run.output(), patience=90)
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 130


def test_the_quickstart_runs_over_tls(slurm, spawn, tmp_path):
    """Under OpenSSL 3.5 or later, it often loses its scheduler unless `cluster.tls` is loaded."""
    flags = ["--out=run", f"--cluster={write_cluster_file(tmp_path, '00:10:00', max_jobs=2)}"]
    run = spawn("-m", "cyclicdist", "run", "quickstart", *flags, prefix=slurm.prefix)
    assert run.wait(400) == 0, run.output()


OVER_TLS = """
import os, pathlib, signal, ssl
import cyclicdist as cd
from cyclicdist.cluster.connect import connect

def fatal(stats):
    if not pathlib.Path("died").exists():
        pathlib.Path("died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return 0 * stats["cov"].values[0]

os.chdir("my study; 100%")
with connect(cluster_file="cluster.toml") as client:
    spec = {"n": 100, "p": 4, "d": 1, "repetitions": 12, "estimators": ["fatal"]}
    assert (cd.run(spec, "run", client, estimators={"fatal": fatal}).status == "done").all()
    assert client.scheduler.address.startswith("tls://")
    for nanny in (False, True):
        modules = client.run(lambda: ssl.SSLContext.sslsocket_class.__module__, nanny=nanny)
        assert set(modules.values()) == {"cyclicdist.cluster.tls"}
"""


def test_a_study_over_tls_outlives_a_worker_in_a_folder_with_an_awkward_name(slurm, spawn, tmp_path):
    (folder := tmp_path / "my study; 100%").mkdir()
    file = write_cluster_file(folder, "00:10:00", f'local_directory = "{folder}/scratch"')
    file.write_text(file.read_text().replace('"logs"', f'"{folder}/logs"'))
    script = spawn("-c", OVER_TLS, prefix=slurm.prefix)
    assert script.wait(400) == 0, script.output()
    assert (folder / "died").exists() and (folder / "scratch").is_dir()
    assert "Registered to" in (folder / "logs/cyclicdist-worker-1.err").read_text()


def test_the_shipped_plugin_as_a_job_array_gets_the_laptops_numbers(slurm, spawn, tmp_path):
    example = DEPLOY.with_name("experiments") / "ica"
    plugin = ("--plugin", example / "plugin.py")
    laptop = spawn("-m", "cyclicdist", "run", example / "spec.toml", "--out=laptop", "--workers=1", *plugin)
    assert laptop.wait(400) == 0, laptop.output()
    array = ("sbatch", "--wait", "--array=1-3", "--cpus-per-task=1", DEPLOY / "array.sbatch")
    slurm(
        *array, example / "spec.toml", "array", *plugin, cwd=tmp_path, env=ACTIVATED, check=True, timeout=400
    )
    expected, found = (xr.load_dataset(tmp_path / name / "results.zarr") for name in ("laptop", "array"))
    assert (found.status == "done").all() and (found.largest_error < 0.2).all()
    xr.testing.assert_equal(found.drop_vars("seconds"), expected.drop_vars("seconds"))


def test_a_cell_that_exhausts_its_jobs_memory_soon_fails_and_the_run_goes_on(slurm, spawn, tmp_path):
    (tmp_path / "script.py").write_text("""
import time
import numpy as np
import cyclicdist as cd

def hog(stats):
    print(file=open("starts", "a"), flush=True)
    ballast = [np.ones(10**8, "u1") for _ in range(20)]
    time.sleep(3600)

spec = {"n": 100, "p": 4, "d": 1, "estimators": ["hog", "llc"]}
cd.run(spec, "run", estimators={"hog": hog}, cluster="cluster.toml")
""")
    cluster = write_cluster_file(tmp_path, "00:10:00")
    cluster.write_text(cluster.read_text().replace("4GB", "1500MB"))
    script = spawn("script.py", prefix=slurm.prefix)
    assert script.wait(400) == 0, script.output()
    results = open_results(tmp_path / "run").squeeze()
    assert results.status.values.tolist() == ["failed", "done"] and "memory" in results.reason.values[0]
    assert len((tmp_path / "starts").read_text()) <= 4
