import csv
import io

import pytest
from click.testing import CliRunner

import cyclicdist as cd
from cyclicdist.cli.main import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def design(*arguments):
    return CliRunner().invoke(main, ["design", *map(str, arguments)], catch_exceptions=False)


def experiments(result):
    assert result.exit_code == 0, result.output
    return [row["targets"].split("+") for row in csv.DictReader(io.StringIO(result.stdout))]


@pytest.mark.parametrize(("limit", "E"), [([], 6), (["-k", 4], 10), (["-k", 1], 20)])
def test_a_plan_separates_within_k(limit, E):
    targets = [[int(name[1:]) - 1 for name in row] for row in experiments(design("-p", 20, *limit))]
    assert len(targets) == E and cd.make_design(targets, 20).separates
    assert not limit or max(map(len, targets)) <= limit[1]


@pytest.mark.parametrize("names", ["Raf,Mek,Erk,PKA,PKC", "=1+1,-b,CD4+,Na+/K+,p44/42,TNF-α,a b,NA"])
def test_a_written_plan_reads_back_as_complete(names, tmp_path):
    assert design("--names", names, "--out", "plan.csv").exit_code == 0
    cells = [row[1] for row in csv.reader((tmp_path / "plan.csv").read_text("utf-8-sig").splitlines())]
    assert not any(cell[0] in "=+-@" for cell in cells)
    checked = design("--check", "plan.csv", "--names", names)
    assert experiments(checked) == [] and "identify every effect" in checked.stderr


def test_names_come_from_a_file_with_a_heading(tmp_path):
    (tmp_path / "genes.txt").write_text("Gene\r\nRaf\r\n\r\n Mek \r\nErk\r\n", encoding="utf-16")
    assert experiments(design("--names", "genes.txt", "-k", 1)) == [["Raf"], ["Mek"], ["Erk"]]


@pytest.mark.parametrize(
    "content",
    [
        b"experiment,targets\n1,a+b\n2,c\n3,control\n",
        b"experiment,targets\n1,a,b\n2,C\n3,\n",
        b"targets\na;b\nc\nnone\n",
        "Pilot;\r\n\r\nRun;Targets \r\n1;a, b\r\n2; c\r\n3;\r\n".encode("utf-16"),
    ],
)
def test_check_names_the_gaps_and_fills_them(content, tmp_path):
    (tmp_path / "done.csv").write_bytes(content)
    result = design("--check", "done.csv", "--names", "a,b,c,d", "-k", 2)
    assert "5 of 12" in result.stderr and "a -> b\n  b -> a\n  d -> a, b, c\n" in result.stderr
    more = [["abcd".index(name) for name in row] for row in experiments(result)]
    assert len(more) == 2 and max(map(len, more)) <= 2 and cd.make_design([[0, 1], [2], *more], 4).separates


@pytest.mark.parametrize(
    ("rows", "flags", "expected"),
    [("a+b\nb+c", [], [["a"], ["c"]]), ("X1\nX2", ["-p", 3], [["X3"]]), ("0\n1", ["-p", 3], [["2"]])],
)
def test_check_without_names(rows, flags, expected, tmp_path):
    (tmp_path / "done.csv").write_text(f"targets\n{rows}\n")
    assert sorted(experiments(design("--check", "done.csv", "-k", 1, *flags))) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--names or -p"),
        (["-p", 1], "from 2 to"),
        (["-p", 10**9], "from 2 to"),
        (["-p", 5, "-k", 0], "k must be"),
        (["--names", "a,b,a"], "duplicates: 'a'"),
        (["--names", "missing.txt"], "no file"),
        (
            ["--check", "done.csv", "--names", "Raf,Mek"],
            "line 3: the target 'Mekk' is not a variable. Did you",
        ),
        (["--check", "done.csv", "-p", 5], "--names"),
        (["--check", "done.csv", "--targets", "drug"], "no column called 'drug'"),
        (["--check", "done.csv", "--out", "./done.csv"], "overwrite"),
    ],
)
def test_bad_input_is_named(arguments, message, tmp_path):
    (tmp_path / "done.csv").write_text("targets\nRaf\nRaf+Mekk\n")
    result = design(*arguments)
    assert result.exit_code != 0 and message in result.stderr


def test_a_table_of_samples_with_its_own_control_label(tmp_path):
    (tmp_path / "cells.csv").write_text("a,b,c,guide\n" + "1,2,3,NT\n1,2,3,a\n1,2,3,b\n" * 3)
    check = ["--check", "cells.csv", "--targets", "guide", "--control", "nt"]
    assert experiments(design(*check, "--names", "a,b,c")) == [["c"]]
    assert "'a', 'b'" in design(*check).stderr and "3 distinct experiments" in design(*check).stderr
