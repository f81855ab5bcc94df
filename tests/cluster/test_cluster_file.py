import re
from pathlib import Path

import pytest

import cyclicdist as cd
from cyclicdist.cluster.cluster_file import job_script, read_cluster_file

SHIPPED = (Path(__file__).parents[2] / "deploy" / "cluster.toml").read_text()


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def script(old, new):
        Path("cluster.toml").write_text(SHIPPED.replace(old, new, 1))
        return job_script(read_cluster_file("cluster.toml"))

    return script


@pytest.mark.parametrize(
    ("kind", "directive"),
    [
        ("slurm", "#SBATCH -t 01:00:00"),
        ("pbs", "walltime=01:00:00"),
        ("sge", "h_rt=01:00:00"),
        ("lsf", "-W 01:00\n"),
    ],
)
def test_one_file_serves_every_scheduler(script, kind, directive, tmp_path):
    text = script('"slurm"', f'"{kind}"\naccount = "lab"')
    assert directive in text
    assert re.search('-[AP] "?lab', text)
    assert "--nthreads 1 " in text
    assert "--nworkers 8 " in text
    assert "--tls-key" in text
    lifetime, stagger = map(int, re.findall(r"--lifetime\S* (\d+)s", text))
    assert 0 < stagger < lifetime + stagger < 3600
    assert [path.name for path in tmp_path.iterdir()] == ["cluster.toml"]


def test_tls_is_left_out_only_on_request(script):
    assert "tls" not in script("max_jobs", "tls = false\nmax_jobs")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_jobs", "maxjobs", "Did you mean 'max_jobs'"),
        ('"slurm"', '"condor"', "kind should be 'slurm'"),
        ('"01:00:00"', '"1:00"', "walltime must look like"),
        ('"16GB"', '"16"', "memory must look like"),
    ],
)
def test_mistakes_are_named(script, old, new, message):
    with pytest.raises(cd.InputError, match=message):
        script(old, new)
