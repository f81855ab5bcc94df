"""The cache of compiled kernels, when it is damaged, full or shared."""

import errno
import importlib.util
import os
import subprocess
import sys
import threading
from types import ModuleType

import locket
import numba
import pytest
from numba.core import caching, config

from cyclicdist.core.jit_cache import _digest

SOURCE = """
from cyclicdist.core.jit import kernel

@kernel
def double(x):
    return {factor} * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernels.py").write_text(SOURCE.format(factor=2))

    def load():
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        return module.double

    return load


def loaded(kernel):
    return bool(kernel.dispatcher.stats.cache_hits)


@pytest.mark.parametrize(("files", "content"), [("*.nbi", b""), ("*.nbi", b"\0" * 99), ("*.nbc", b"")])
def test_a_damaged_cache_is_mended(fresh, tmp_path, files, content):
    fresh()(1)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(content)
    assert fresh()(3) == 6
    assert (again := fresh())(4) == 8 and loaded(again)


def test_a_change_to_a_neighbouring_file_makes_a_kernel_stale(fresh, tmp_path):
    fresh()(1)
    (tmp_path / "callees.py").write_text("STEP = 1")
    _digest.cache_clear()  # as in a new process
    assert (double := fresh())(1) == 2 and not loaded(double)


def test_a_full_quota_stops_nothing_and_leaves_no_stale_code(fresh, tmp_path, monkeypatch):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    fresh()(1)
    (tmp_path / "kernels.py").write_text(SOURCE.format(factor=20))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", over_quota)
    assert [fresh()(3), fresh()(3)] == [60, 60]


def test_a_process_waits_for_the_one_that_is_compiling_and_loads_its_code(fresh, tmp_path):
    fresh()(1)
    (index,), (lock,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.lock")
    waiting = fresh()
    thread = threading.Thread(target=waiting, args=(1,))
    with locket.lock_file(lock):
        hidden = index.rename(tmp_path / "not yet saved")
        thread.start()
        thread.join(0.3)
        assert thread.is_alive()
        hidden.rename(index)
    thread.join()
    assert loaded(waiting)


@pytest.mark.parametrize("name", ["numba.core.compiler_lock", "numba.core.caching"])
def test_a_rename_in_numba_leaves_kernels_with_its_plain_cache(fresh, tmp_path, monkeypatch, name):
    numba.njit(lambda: 0)()  # so that Numba has imported all its own parts by their old names
    monkeypatch.delitem(sys.modules, "cyclicdist.core.jit_cache", raising=False)
    monkeypatch.setitem(sys.modules, name, ModuleType(name))
    assert fresh()(3) == 6
    assert (again := fresh())(4) == 8 and loaded(again)
    assert not list(tmp_path.rglob("*.lock"))


def test_a_lock_that_is_never_released_only_delays(fresh, tmp_path, monkeypatch):
    fresh()(1)
    monkeypatch.setattr("cyclicdist.core.jit_cache._LONGEST_WAIT", 0.01)
    with locket.lock_file(*tmp_path.rglob("*.lock")):
        assert fresh()(0.5) == 1


FITS = """
import cyclicdist as cd

B, design = cd.random_graph("regular", 12, 2, seed=0), cd.make_design("single", 12, guides=3, controls=9)
samples = cd.simulate(B, design, 3000, seed=0, scenario="screen+hidden")
for estimator in ("robust", "adaptive", "llc"):
    print(cd.fit(samples, estimator)["B"].values.tolist())
"""


@pytest.mark.slow
def test_the_process_that_compiles_gets_the_same_fit_as_later_ones(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (subprocess.check_output([sys.executable, "-c", FITS], env=env) for _ in range(2))
    assert list(tmp_path.rglob("*.nbc")) and first == later
