"""The manual's examples run, its links lead somewhere, and its shipped specs are valid."""

import os
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from cyclicdist.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cyclicdist.study.run.default_client", lambda: client)
    for text, name in re.findall(r"^```toml\n(# (\w+\.toml)\n.*?)^```", page.read_text("utf-8"), re.M | re.S):
        Path(name).write_text(text, "utf-8")  # a file that the page tells its reader to save
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert "cd" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = Path(os.path.normpath(page.parent / target)) if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("experiments/*.toml")))
def test_shipped_experiments_are_valid_by_name(name, tmp_path):
    result = CliRunner().invoke(main, ["run", name, "--out", str(tmp_path / "run"), "--dry-run"])
    assert result.exit_code == 0 and "to compute" in result.output
