import csv
import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd
from cyclicdist.cli.fit_summary import print_fit_summary
from cyclicdist.core.model.moments import covariance
from cyclicdist.report.answers import Answers
from cyclicdist.report.fit import write_fit_outputs
from cyclicdist.report.graphml import graphml_bytes

pytestmark = pytest.mark.filterwarnings("error")

# 0 → 1 → 2 → 1, and 3 stands alone.
TRUTH = np.array([[0, 0, 0, 0], [0.5, 0, -0.3, 0], [0, 0.4, 0, 0], [0, 0, 0, 0]])


def fitted(names, B=TRUTH, missing=0, **options):
    design = cd.make_design("single", len(B), missing=missing)
    cov = [covariance(B, targets) for targets in design.intervened]
    return cd.fit(cd.from_covariances(cov, design, 5000, names=names), **options)


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed((folder / "report.html").read_text("utf-8"))
        self.data = json.loads(next(text for text in self.texts if text.startswith('{"')))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_every_output_runs_from_cause_to_effect(tmp_path):
    write_fit_outputs(fitted(list("abcd")), tmp_path / "new", fdr=0.01)
    table, graph = pd.read_csv(tmp_path / "new/edges.csv"), nx.read_graphml(tmp_path / "new/graph.graphml")
    expected = {("a", "b"): 0.5, ("b", "c"): 0.4, ("c", "b"): -0.3}
    assert table.set_index(["cause", "effect"])["weight"].to_dict() == pytest.approx(expected, abs=0.02)
    assert nx.get_edge_attributes(graph, "weight") == pytest.approx(expected, abs=0.02)
    assert graph.is_directed() and list(graph) == list("abcd")
    assert nx.get_edge_attributes(graph, "in_loop") == {("a", "b"): False, ("b", "c"): True, ("c", "b"): True}
    page = Page(tmp_path / "new")
    drawn = page.data["network"]["edges"]
    assert set(zip(drawn["cause"], drawn["effect"], strict=True)) == {(0, 1), (1, 2), (2, 1)}
    assert "Feedback loops join 2 variables, in 1 group. The system is stable." in page.texts


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", r"$\oops$ 遺伝子", '@a,"b"']
    write_fit_outputs(fitted(names), tmp_path)
    page = Page(tmp_path)
    assert page.tags.count("script") == 2 and page.data["names"] == names
    responses = pd.read_csv(tmp_path / "responses.csv")
    assert set(responses["target"]) == set(responses["variable"]) == {"'=1+1", *names[1:3], "'" + names[3]}
    rows = list(csv.DictReader((tmp_path / "edges.csv").read_text("utf-8-sig").splitlines()))
    assert {row["cause"] for row in rows} == {"'=1+1", *names[1:3]}
    assert min(float(row["weight"]) for row in rows) < 0
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == names


def test_graphml_survives_control_characters():
    nothing = pd.DataFrame(columns=["cause", "effect"])
    assert list(nx.parse_graphml(graphml_bytes(dict.fromkeys(["a\x01", "a\x02"], "readout"), nothing))) == [
        r"a\x01",
        r"a\x02",
    ]


def test_an_empty_graph_with_gaps_and_no_names(tmp_path):
    fit = fitted(None, 0 * TRUTH, missing=1, estimator="unconstr", lam=1.0)
    write_fit_outputs(fit, tmp_path)
    page = Page(tmp_path)
    assert fit.attrs["warnings"] and set(fit.attrs["warnings"]) <= set(page.texts)
    assert {"0 edges at a false discovery rate of 0.1.", "0, 1, 2"} <= set(page.texts)
    assert pd.read_csv(tmp_path / "edges.csv").empty


def test_the_page_and_the_terminal_ask_the_same_questions_in_order(screen, tmp_path, capsys):
    write_fit_outputs(screen, tmp_path)
    print_fit_summary(screen, "out", None)
    questions = [
        "Can I believe this?",
        "Did the interventions work?",
        "What did they do?",
        "What is the network?",
    ]
    printed, page = capsys.readouterr().out, Page(tmp_path)
    assert [line for line in printed.splitlines() if line.endswith("?")] == questions
    assert [text for text in page.texts if text.endswith("?")] == 2 * questions
    for text in (" ".join(printed.split()), " ".join(page.texts)):
        assert all(sentence in text for sentence in [screen.attrs["reason"], *screen.attrs["checks_failed"]])
        assert "responses.csv" in text


def test_failed_guides_and_a_stray_control_are_named(screen):
    answer = Answers(screen, None).interventions()
    assert answer.headline == "3 of 4 targets clearly shifted."
    assert answer.sentences[0].startswith("No clear shift: Myc.")
    assert answer.sentences[1] == "12 of 12 guides agree with others for the same target."
    assert "Out of line: control-5" in answer.sentences[2]
    dud = screen.assign(own_shift=screen["own_shift"].where(screen["guide"] != "Mek-1", 0))
    assert Answers(dud, None).interventions().sentences[1].endswith("on the whole: Mek-1.")


def test_a_variable_targeted_beside_an_unmeasured_one_was_not_targeted_alone(tmp_path):
    """The page's script stops at a target that has no guides."""
    design = cd.make_design([[], [], [0, 3], [0, 3], [1], [3], [3]], 4)
    samples = cd.simulate(TRUTH, design, 7000, seed=0, scenario="screen+soft").drop_sel(variable=3)
    fit = cd.fit(samples, "llc", lam=0.01)
    write_fit_outputs(fit, tmp_path)
    page = Page(tmp_path)
    guides, evidence = page.data["guides"], page.data["network"]["evidence"]
    assert set(guides["guides"]["target"]) == {"", "1"} and guides["targets"]["target"] == ["1"]
    assert {evidence["targets"][row] for row in evidence["rows"]} == {"1"}
    assert any(text.startswith("No two guides share a measured target") for text in page.texts)


def test_the_verdict_follows_the_fit(screen):
    refused = screen.assign(support=screen["support"] & False, q_value=screen["q_value"] * np.nan)
    refused = refused.isel(pathway=[])
    assert Answers(refused, None).belief().headline == "These data cannot give a network."
    assert Answers(screen.assign(converged=False), None).belief().tone == "stop"
    assert "not checked" in Answers(fitted(None, estimator="llc"), None).belief().headline


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_data_without_interventions_gets_a_page(tmp_path, capsys):
    fit = cd.fit(cd.simulate(TRUTH, cd.make_design([[]], 4), 2000, seed=0), "unconstr", noise="unit")
    write_fit_outputs(fit, tmp_path)
    print_fit_summary(fit, "out", None)
    for text in (capsys.readouterr().out, Page(tmp_path).texts):
        assert "The data has no interventions." in text


def test_a_fit_of_format_1_gets_a_page(tmp_path, capsys):
    fit = cd.load(Path(__file__).parents[1] / "stores/v1/fit.zarr")
    write_fit_outputs(fit, tmp_path)
    print_fit_summary(fit, "out", None)
    assert "holds no responses" in capsys.readouterr().out and Page(tmp_path).data["responses"] is None


def test_a_loaded_fit_gives_the_same_answer(screen, tmp_path):
    cd.save(screen, tmp_path)
    assert Answers(cd.load(tmp_path), None).interventions().headline == "3 of 4 targets clearly shifted."


def test_the_file_of_responses_is_the_table(screen, tmp_path, monkeypatch):
    for rows in (16, 5):
        monkeypatch.setattr("cyclicdist.report.response_file.MOST_RESPONSES", rows)
        write_fit_outputs(screen, tmp_path)
        written, expected = pd.read_csv(tmp_path / "responses.csv"), cd.responses(screen).head(rows)
        pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-3)


def test_a_page_is_bounded_and_says_what_it_leaves_out(made_up, tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.report.page_data.MOST_EDGES", 7)
    monkeypatch.setattr("cyclicdist.report.page_data.MOST_MAPPED", 5)
    write_fit_outputs(made_up(12), tmp_path)
    page = Page(tmp_path)
    assert "This page holds only the 7 most certain edges." in page.texts
    assert "The map holds the 5 interventions and 5 variables with the most response." in page.texts
    assert page.data["network"]["totals"][-1] == len(pd.read_csv(tmp_path / "edges.csv")) == 24


@pytest.mark.slow
def test_writing_a_fit_does_not_wait_for_matplotlib():
    code = (
        "import sys, cyclicdist.report.fit, cyclicdist.cli.fit_summary; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
