"""The cache of compiled kernels, when it is damaged, full or shared."""

import errno
import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numba
import pytest
from numba.core import config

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
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("content", [b"", b"\0" * 99])
def test_a_damaged_cache_is_mended(fresh, tmp_path, content):
    fresh()(1)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(content)
    assert fresh()(3) == 6
    assert (again := fresh())(4) == 8 and loaded(again)


def test_a_change_to_a_neighbouring_file_makes_a_kernel_stale(fresh, tmp_path):
    fresh()(1)
    (tmp_path / "callees.py").write_text("STEP = 1")
    _digest.cache_clear()  # as in a new process
    assert (double := fresh())(1) == 2 and not loaded(double)


def test_so_does_a_change_to_a_kernel_that_it_calls_in_another_folder(fresh, tmp_path, monkeypatch):
    (tmp_path / "far").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "far")
    caller = SOURCE.format(factor="far(1)").replace("@kernel", "from callee import double as far\n@kernel")
    (tmp_path / "kernels.py").write_text(caller)
    for factor in (2, 20):
        (tmp_path / "far/callee.py").write_text(SOURCE.format(factor=factor))
        _digest.cache_clear()
        assert fresh()(3) == 3 * factor
        del sys.modules["callee"]


def test_a_full_quota_stops_nothing_and_leaves_no_stale_code(fresh, tmp_path, monkeypatch):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    fresh()(1)
    (tmp_path / "kernels.py").write_text(SOURCE.format(factor=20))
    _digest.cache_clear()
    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert [fresh()(3), fresh()(3)] == [60, 60]


def test_each_signature_has_its_own_code(fresh):
    assert [fresh()(x) for x in (1, 0.25)] == [2, 0.5]
    again = fresh()
    assert [again(x) for x in (0.75, 2)] == [1.5, 4] and not again.stats.cache_misses


def test_a_rename_in_numba_costs_only_the_cache(fresh, monkeypatch):
    numba.njit(lambda: 0)()  # so that Numba has imported all its own parts by their old names
    monkeypatch.delitem(sys.modules, "cyclicdist.core.jit_cache", raising=False)
    monkeypatch.setitem(sys.modules, "numba.core.caching", ModuleType("numba.core.caching"))
    assert fresh()(3) == 6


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
