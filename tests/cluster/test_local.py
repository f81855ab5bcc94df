import os

import pytest

from cyclicdist.cluster.connect import connect


@pytest.mark.slow
def test_local_workers_start_with_one_thread_for_every_blas_and_do_not_pause(monkeypatch):
    names = [f"{library}_THREADS" for library in ("OMP_NUM", "MKL_NUM", "OPENBLAS_NUM", "VECLIB_MAXIMUM")]
    for name in names:
        monkeypatch.delenv(name, raising=False)

    def settings(dask_worker):
        import psutil

        at_start = psutil.Process().environ()
        return [at_start.get(name) for name in names], dask_worker.memory_manager.memory_pause_fraction

    with connect(workers=1) as client:
        assert list(client.run(settings).values()) == [(["1"] * 4, False)]
    assert not set(names) & set(os.environ)
