"""What counts as a change to a caller's function."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cyclicdist.study.own import fingerprint as module
from cyclicdist.study.own.fingerprint import changed_part, fingerprint

PLUGIN = '''
import functools
import numba
import numpy as np
from sklearn.linear_model import Lasso
import beside

ALPHA, WEIGHTS, MODEL, CACHE, LOG = 0.1, np.arange(3.0), Lasso(max_iter=50), {}, []

@numba.njit
def kernel(x):
    return x * 3

@functools.cache
def helper(x, power=2):
    CACHE[x] = x
    LOG.append(x)
    return [helper(x - 1) for _ in range(x) if x in {"a", "b", 5}] or kernel(x) ** power + ALPHA

class Model:
    rate = 7
    def __init__(self, depth):
        self.depth = depth
    @property
    def twice(self):
        return self.depth + self.depth

def unused():
    return 11

def make(scale):
    def mine(stats, model=Model(4), shift=0):
        """Its docstring."""
        if stats:
            return helper(1) * scale - WEIGHTS + beside.far(f"{shift:>{scale}}")
        return MODEL, model.twice, None
    return mine

mine = functools.partial(make(13), shift=17)
'''
BESIDE = "def far(x):\n    return 19\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        assert old in PLUGIN + BESIDE
        (tmp_path / "plugin.py").write_text(PLUGIN.replace(old, new))
        (tmp_path / "beside.py").write_text(BESIDE.replace(old, new))
        names = runpy.run_path(str(tmp_path / "plugin.py"))
        del sys.modules["beside"]
        return names

    return load


def on_another_python(parts):
    return {
        part: {kind.replace("3.", "2."): digest for kind, digest in of.items()} for part, of in parts.items()
    }


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("- WEIGHTS", "+ WEIGHTS"),
        ("twice, None", "twice, []"),
        ("** power", "* power"),
        ("power=2", "power=21"),
        ("x * 3", "x * 31"),
        ("0.1,", "0.11,"),
        ("arange(3.0)", "ones(3)"),
        ("max_iter=50", "max_iter=500"),
        ("rate = 7", "rate = 71"),
        ("depth + self", "depth - self"),
        ("Model(4)", "Model(41)"),
        ("make(13)", "make(131)"),
        ("shift=17", "shift=171"),
        ("return 19", "return 191"),
    ],
)
def test_an_edit_to_anything_that_it_uses_is_a_change(load, old, new):
    before, now = fingerprint(load()["mine"]), fingerprint(load(old, new)["mine"])
    assert changed_part(before, now) is not None
    assert changed_part(on_another_python(before), now) is not None


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("        if stats:", "        # a comment\n\n        if stats:  # and another"),
        ("import beside", "import beside\n\n\n"),
        ('        """Its docstring."""\n', ""),
        ("return MODEL, model.twice, None", "return (\n MODEL,\n model.twice,\n None,\n)"),
        ("def helper(x, power=2)", "def helper(x: int, power: int = 2) -> float"),
        ("return 11", "return 12"),
        ("{}, []", "{1: 1}, [1]"),
    ],
)
def test_comments_layout_other_functions_and_caches_are_no_change(load, old, new):
    before, now = fingerprint(load()["mine"]), fingerprint(load(old, new)["mine"])
    assert changed_part(before, now) is changed_part(on_another_python(before), now) is None


def test_the_code_that_runs_counts_and_not_a_file_that_was_edited_since(load):
    stale = load()["mine"]
    edited = load("- WEIGHTS", "+  WEIGHTS")["mine"]
    assert changed_part(fingerprint(stale), fingerprint(edited)) is not None


@pytest.mark.parametrize("call", ["SOLVER.update(x)", "package.inner.far(x)"])
def test_a_method_that_sounds_like_a_dicts_and_a_module_of_a_package_are_followed(load, tmp_path, call):
    def made(number):
        (tmp_path / "package").mkdir(exist_ok=True)
        (tmp_path / "package/__init__.py").touch()
        (tmp_path / "package/inner.py").write_text(f"import package\ndef far(x): return {number}")
        solver = f"class Solver:\n def update(self, x): return {number}\nSOLVER = Solver()"
        names = load("import beside", f"import beside, package.inner\n{solver}\ndef other(x): return {call}")
        del sys.modules["package"], sys.modules["package.inner"]
        return fingerprint(names["other"])

    assert changed_part(made(1), made(1)) is None
    assert changed_part(made(1), made(22)) is not None


def test_functions_with_no_source_are_told_apart():
    one, same, other = (fingerprint(eval(f"lambda x: x {sign} 1")) for sign in "++-")
    assert (changed_part(one, same), changed_part(one, other)) == (None, "")


@pytest.mark.slow
def test_other_pythons_give_the_same_syntax():
    """They need not have our dependencies, so the few functions are sent to them as text."""
    import inspect

    code = "\n".join(
        [f"import ast, json\nAny, _UNSAID = object, {module._UNSAID}"]
        + [inspect.getsource(function) for function in (module._tree, module._is_docstring)]
        + [f"print(json.dumps(repr(_tree(ast.parse({PLUGIN!r})))))"]
    )
    found = [shutil.which(f"python3.{minor}") for minor in range(11, 16)]
    found += map(str, Path.home().glob(".pyenv/versions/3.1[1-9]*/bin/python"))
    runs = [subprocess.run([python, "-c", code], capture_output=True) for python in filter(None, found)]
    trees = [json.loads(run.stdout) for run in runs if run.returncode == 0]
    if len(trees) < 2:
        pytest.skip("needs a second Python")
    assert len(set(trees)) == 1
