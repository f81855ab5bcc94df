"""The package as it is installed: its surface, its start-up, and its kernels' cache."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import cyclicdist as cd

PUBLIC = {
    cd: """Design InputError analysis covariances edges fit fit_path from_covariances likelihood_terms load
        from_responses pathways replay compare suggest
        log_likelihood loops make_design matrices precisions predict random_graph read responses run save
        simulate summarize theory to_networkx total_effects""",
    cd.analysis: "compare heatmap mean plot plot_network plot_responses samples_needed slope",
    cd.theory: """constraint_count jacobian_rank known_support_bound llc_constants llc_rate lower_rate
        two_step_rate""",
}
FIT = """
import cyclicdist as cd, numpy as np
from cyclicdist.core.solvers.pair_step import violation
zeros = np.zeros((2, 2))
print(violation(zeros, zeros + 1, zeros), sum(violation.stats.cache_hits.values()))
"""


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout


@pytest.mark.parametrize("namespace", PUBLIC)
def test_the_public_names_are_these_and_are_documented(namespace):
    assert sorted(namespace.__all__) == sorted(PUBLIC[namespace].split())
    for name in namespace.__all__:
        assert inspect.getdoc(getattr(namespace, name))


def test_no_two_classes_share_a_name():
    source = "\n".join(path.read_text("utf-8") for path in Path(cd.__file__).parent.rglob("*.py"))
    names = Counter(re.findall(r"^ *class (\w+)[(:]", source, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_help_imports_no_heavy_library():
    code = """
import sys
from cyclicdist.cli.main import main
for words in ([], *([command] for command in main.commands)):
    main([*words, "--help"], standalone_mode=False)
print({"dask", "numba", "numpy", "xarray"} & set(sys.modules))
"""
    assert python(code).splitlines()[-1] == "set()"


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    (tmp_path / "cells.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(ImportError, match=r"pip install python.calamine"):
        cd.read(tmp_path / "cells.xlsx", "target")


@pytest.mark.slow
def test_kernels_compile_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert [python(FIT, env=environment).split() for _ in range(2)] == [["1.0", "0"], ["1.0", "1"]]


def test_kernels_work_where_nothing_is_writable(tmp_path):
    # Permissions do not stop root, but a file where each cache folder would go stops anyone.
    shutil.copytree(
        Path(cd.__file__).parent, tmp_path / "cyclicdist", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in tmp_path.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    assert python(FIT, cwd=tmp_path, env=os.environ | blocked).split() == ["1.0", "0"]
    assert not list(tmp_path.rglob("*.nbc"))
