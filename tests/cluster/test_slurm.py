import os
import stat
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"


def write_cluster_file(folder, walltime, extra=""):
    keys = f'kind = "slurm"\nmax_jobs = 1\ncores = 2\nmemory = "4GB"\nwalltime = "{walltime}"\n'
    (folder / "cluster.toml").write_text(f'{keys}host = "127.0.0.1"\nlog_directory = "logs"\n{extra}')
    return folder / "cluster.toml"


def test_an_interrupted_run_leaves_no_job_or_key_and_sbatch_finishes_it(slurm, study, tmp_path, until):
    cluster = write_cluster_file(tmp_path, "00:10:00")
    run = study.start("--cluster", cluster, prefix=slurm.prefix)
    study.advance(run)
    [keys] = tmp_path.glob(".cyclicdist-keys-*")
    assert {stat.S_IMODE(path.stat().st_mode) for path in (keys, *keys.iterdir())} == {0o700, 0o600}
    assert "tls://127.0.0.1" in slurm("scontrol", "write", "batch_script", slurm.jobs()[0], "-")
    run.terminate()
    assert run.wait(60) == 143
    until(lambda: not slurm.jobs(), patience=60)
    assert not keys.exists()
    assert "Traceback" not in run.output()

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ("sbatch", "--wait", DEPLOY / "study.sbatch", study.spec, study.out, cluster)
    slurm(*command, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True, timeout=400)
    study.assert_complete()


def test_workers_that_expire_are_replaced(slurm, spawn, tmp_path):
    # The cells take longer in all than one job's workers live.
    (tmp_path / "script.py").write_text("""
import time
import cyclicdist as cd
from cyclicdist.cluster.connect import connect

def slow(stats):
    time.sleep(1)
    return 0 * stats["cov"].values[0]

with connect(cluster_file="cluster.toml") as client:
    spec = {"n": 100, "p": 4, "d": 1, "repetitions": 36, "estimators": ["slow"]}
    results = cd.run(spec, "run", client, estimators={"slow": slow})
assert (results.status == "done").all()
""")
    write_cluster_file(tmp_path, "00:00:22")
    script = spawn("script.py", prefix=slurm.prefix)
    assert script.wait(400) == 0, script.output()
    logs = [log.read_text() for log in (tmp_path / "logs").glob("*.err")]
    assert any("worker-lifetime-reached" in log for log in logs)
    assert sum("Registered to" in log for log in logs) >= 2


def test_a_refused_job_is_reported(slurm, study, tmp_path):
    cluster = write_cluster_file(tmp_path, "00:10:00", 'queue = "nowhere"')
    run = study.start("--cluster", cluster, prefix=slurm.prefix)
    assert run.wait(120) == 1
    assert "invalid partition" in run.output().lower()
    assert "Traceback" not in run.output()
