"""The last release's examples run, and every release's stores open. These skip without the git history."""

import re
import shlex
import subprocess
from contextlib import suppress

import click
import pytest
import xarray as xr
from click.testing import CliRunner

import cyclicdist as cd
from benchmarks.common import ROOT, earlier_release, run_python
from cyclicdist.cli.main import main
from cyclicdist.report.fit import write_fit_outputs
from scripts.tutorial_figures import follow

pytestmark = pytest.mark.slow

LAST = "548b345"
RELEASES = ("47f11bc", "a720c90", LAST)
SPEC = {"n": 400, "p": 4, "d": 1, "estimators": ["llc"], "repetitions": 2}
WRITE_STORES = f"""
import sys
import cyclicdist as cd
import dask.config
from distributed import Client

B, design = cd.random_graph("regular", 4, 1, seed=0), cd.make_design([[], [0], [1], [2], [3]], 4)
samples = cd.simulate(B, design, 5000, seed=0, scenario="shifts", store=sys.argv[1] + "/samples.zarr")
cd.save(cd.fit(samples, "llc"), sys.argv[1] + "/fit.zarr")
dask.config.set(distributed__worker__profile__enabled=False)  # it can deadlock Python 3.11
with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
    cd.run({SPEC}, sys.argv[1] + "/run", client, progress=False)
"""


def pages_with_python(commit):
    with suppress(FileNotFoundError):  # there is no git
        command = ["git", "-C", ROOT, "grep", "-l", "^```python", commit, "--", "README.md", "docs"]
        return subprocess.run(command, capture_output=True, text=True).stdout.split()
    return []


PAGES = [found.partition(":")[2] for found in pages_with_python(LAST)]


@pytest.fixture
def commit():
    return LAST


@pytest.fixture
def release(commit):
    if not pages_with_python(commit):
        pytest.skip(f"the history lacks {commit}")
    with earlier_release(commit) as folder:
        yield folder


@pytest.mark.parametrize("page", PAGES)
def test_its_examples_run(release, page, client, tmp_path, monkeypatch):
    """Only the tutorial makes the files that its shell commands need."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cyclicdist.study.run.default_client", lambda: client)
    follow(release / page, shell=page == "docs/tutorial.md")


def test_the_flags_in_its_examples_exist(release):
    text = "\n".join(page.read_text("utf-8") for page in release.rglob("*.md"))
    shell = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S))
    calls = re.findall(r"\bcyclicdist ([a-z]+ [^#>&\n]*)", shell)
    assert len(calls) > 10
    for name, *words in (shlex.split(re.sub(r"[][]", "", call)) for call in calls):
        command = main.get_command(click.Context(main), name)
        assert command.make_parser(click.Context(command)).parse_args(words)[1] == []


def test_its_specs_are_valid(release, tmp_path):
    specs = list(release.glob("experiments/*.toml"))
    assert specs
    for spec in specs:
        result = CliRunner().invoke(main, ["run", str(spec), "--out", str(tmp_path / "run"), "--dry-run"])
        assert result.exit_code == 0, result.output


@pytest.mark.parametrize("commit", RELEASES)
def test_the_stores_that_it_writes_open(release, client, tmp_path):
    run_python(release, "-c", WRITE_STORES, tmp_path)
    old = cd.load(tmp_path / "fit.zarr")
    assert old.attrs["format_version"] == 1
    xr.testing.assert_allclose(cd.fit(tmp_path / "samples.zarr", "llc")["B"], old["B"], atol=1e-6)
    write_fit_outputs(old, tmp_path / "result", 0.1)
    assert len(cd.pathways(old)) == len(cd.edges(old, 0.1)) > 0

    before = xr.load_dataset(tmp_path / "run/results.zarr", engine="zarr")["error"]
    resumed = cd.run(SPEC | {"repetitions": 3}, tmp_path / "run", client, progress=False)["error"]
    assert resumed.notnull().all()
    assert resumed.sel(rep=[0, 1]).values.ravel().tolist() == before.values.ravel().tolist()
