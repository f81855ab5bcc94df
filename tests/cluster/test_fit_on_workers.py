"""`cyclicdist fit` with each way to get workers, on a file too large to travel in a graph."""

import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd

pytestmark = pytest.mark.slow

LOOPBACK = ("--host=127.0.0.1", "--dashboard-address=127.0.0.1:0")
# The driver may look at the file's labels, but only a worker may read its values.
COMMAND = """
from cyclicdist.cli.main import main
from cyclicdist.readers.formats import frames

frames.arrow_numbers = None
main()
"""


@pytest.fixture
def fit(spawn, tmp_path):
    """Runs the command, and compares its edges with those of the same table in memory."""
    B, names = np.array([[0, 0, 0], [0.8, 0, -0.4], [0, 0.6, 0]]), ["Raf", "Mek", "Erk"]
    samples = cd.simulate(B, cd.make_design([[], [0], [1], [2]], 3), 400_000, seed=0, scenario="knockouts")
    table = pd.DataFrame(samples["X"].values, columns=names)
    table["target"] = np.array(["control", *names])[samples["sample_experiment"]]
    table["plate"] = np.resize(list("xyz"), len(table))
    table.to_parquet(tmp_path / "cells.parquet", row_group_size=50_000)
    expected = cd.edges(cd.fit(cd.read(table, "target", covariates="plate")), fdr=0.001)
    assert set(zip(expected["cause"], expected["effect"], strict=True)) == {
        (names[j], names[i]) for i, j in np.argwhere(B)
    }

    def run(*flags, **options):
        reading = "cells.parquet", "--targets=target", "--covariates=plate"
        process = spawn("-c", COMMAND, "fit", *reading, "--fdr=0.001", "--out=out", *flags, **options)
        assert process.wait(400) == 0 and "Traceback" not in process.output(), process.output()
        columns = ["cause", "effect", "weight"]
        found = pd.read_csv(tmp_path / "out/edges.csv")[columns]
        pd.testing.assert_frame_equal(found, expected[columns].reset_index(drop=True))

    return run


def test_local_workers(fit):
    fit("--workers=2")


def test_a_scheduler_that_was_joined_is_left_running(fit, spawn, free_port):
    address = f"tcp://127.0.0.1:{free_port}"
    scheduler = spawn("-m", "dask", "scheduler", f"--port={free_port}", *LOOPBACK)
    spawn("-m", "dask", "worker", address, "--nthreads=1", *LOOPBACK)
    fit("--scheduler", address)
    assert scheduler.poll() is None


def test_slurm_is_left_with_no_job_or_key(fit, slurm, tmp_path, until):
    keys = 'kind = "slurm"\nmax_jobs = 1\ncores = 2\nmemory = "4GB"\nwalltime = "00:10:00"\n'
    (tmp_path / "cluster.toml").write_text(f'{keys}host = "127.0.0.1"\nlog_directory = "logs"\n')
    fit("--cluster=cluster.toml", prefix=slurm.prefix)
    until(lambda: not slurm.jobs(), patience=60)
    assert not list(tmp_path.glob(".cyclicdist-keys-*"))
