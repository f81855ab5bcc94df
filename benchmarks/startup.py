"""The command's first run after installing, which compiles the kernels, and a later one."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import cyclicdist as cd
from benchmarks.common import Row

FIT = ["fit", "six.csv", "--targets", "target"]


def measure(quick: bool) -> Iterator[Row]:
    yield "`cyclicdist fit` on six variables: first, later", _first_and_later(FIT), ""
    if not quick:
        yield "the quickstart: first, later", _first_and_later(["run", "quickstart"]), "2× at most"


def _first_and_later(words: list[str]) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder, package = Path(name), Path(cd.__file__).parent
        # As pip leaves it: with bytecode, and no compiled kernels.
        shutil.copytree(package, folder / "cyclicdist", ignore=shutil.ignore_patterns("__pycache__"))
        if not (package / "experiments").is_dir():
            shutil.copytree(package.parent / "experiments", folder / "experiments")
        compileall.compile_dir(folder, quiet=1)
        _six_variables().to_csv(folder / "six.csv", index=False)
        (first, first_cpu), *later = (_run([*words, "--out", f"out{k}"], folder) for k in range(3))
    wall, cpu = min(later)
    return f"{first:.1f} s, {wall:.1f} s: {first / wall:.1f}× (processor time {first_cpu:.1f} s, {cpu:.1f} s)"


def _run(words: list[str], folder: Path) -> tuple[float, float]:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels"), "PYTHONPATH": str(folder)}
    started, used = time.perf_counter(), sum(os.times()[2:4])
    command = [sys.executable, "-m", "cyclicdist", *words]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started, sum(os.times()[2:4]) - used


def _six_variables() -> pd.DataFrame:
    names, design = list("ABCDEF"), cd.make_design([[], *([j] for j in range(6))], 6)
    samples = cd.simulate(cd.random_graph("regular", 6, 2, seed=0), design, 2100, seed=0, scenario="shifts")
    targets = [["control", *names][e] for e in samples["sample_experiment"].values]
    return pd.DataFrame(samples["X"].values, columns=names).assign(target=targets)
