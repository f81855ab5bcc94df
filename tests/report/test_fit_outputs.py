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
from cyclicdist.fitting.verdict import verdict
from cyclicdist.report.answers import Answers
from cyclicdist.report.fit import write_fit_outputs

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
    assert graph.is_directed() and list(graph) == list("abc")
    assert nx.get_edge_attributes(graph, "in_loop") == {("a", "b"): False, ("b", "c"): True, ("c", "b"): True}
    page = Page(tmp_path / "new")
    drawn = page.data["network"]["links"]
    assert set(zip(drawn["cause"], drawn["effect"], strict=True)) == {(0, 1), (1, 2), (2, 1)}
    assert "Feedback loops join b, c." in page.texts


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", r"$\oops$ 遺伝子", '@a,"b"']
    write_fit_outputs(fitted(names), tmp_path)
    page = Page(tmp_path)
    assert page.tags.count("script") == 2 and page.data["network"]["names"] == names
    responses = pd.read_csv(tmp_path / "responses.csv")
    assert set(responses["target"]) == set(responses["variable"]) == {"'=1+1", *names[1:3], "'" + names[3]}
    rows = list(csv.DictReader((tmp_path / "edges.csv").read_text("utf-8-sig").splitlines()))
    assert {row["cause"] for row in rows} == {"'=1+1", *names[1:3]}
    assert min(float(row["weight"]) for row in rows) < 0
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == names[:3]


def test_graphml_survives_control_characters(tmp_path):
    write_fit_outputs(fitted(["a\x01", "a\x02", "c", "d"]), tmp_path, 0.01)
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == [r"a\x01", r"a\x02", "c"]


def test_the_graph_has_groups_and_unmeasured_targets_and_its_file_no_isolated_node(cascade, tmp_path):
    write_fit_outputs(cascade, tmp_path, 0.1)
    graph, saved = cd.to_networkx(cascade, 0.1), nx.read_graphml(tmp_path / "graph.graphml")
    expected = {("R1|R2", "TF"), *(("TF" if j < 12 else "R1|R2", f"g{j}") for j in range(24))}
    assert expected <= set(graph.edges) == set(saved.edges)
    assert set(graph) - set(saved) == set(nx.isolates(graph)) != set()
    kinds = nx.get_node_attributes(saved, "kind")
    assert [kinds[name] for name in ("R1|R2", "TF", "g0")] == ["group", "unmeasured target", "readout"]
    assert saved["R1|R2"]["TF"]["kind"] == "acts through" and saved["R1|R2"]["g20"]["sign"] == -1


def test_a_groups_link_gives_way_only_to_an_edge_of_each_member(screen):
    link = {"cause": "Erk|Raf", "effect": "Mek", "kind": "acts through", "sign": 0, "q_value": 0.0}
    grouped = screen.drop_dims("pathway").assign({f"pathway_{k}": ("pathway", [x]) for k, x in link.items()})
    assert set(cd.to_networkx(grouped, 0.1).pred["Mek"]) == {"Erk", "Raf"}
    grouped["support"] = grouped["support"] & (grouped["cause"] != "Raf")
    assert set(cd.to_networkx(grouped, 0.1).pred["Mek"]) == {"Erk", "Erk|Raf"}


def test_one_point_of_a_path_is_a_graph():
    samples = cd.simulate(TRUTH, cd.make_design("single", 4), 8000, seed=0)
    point = cd.fit_path(samples, "llc", [0.05]).isel(lam=0)
    weights = nx.get_edge_attributes(cd.to_networkx(point), "weight")
    assert weights == {(j, i): point["B"].values[i, j] for i, j in np.argwhere(point["support"].values)} != {}
    assert cd.analysis.plot_network(point, None).axes[0].get_xlabel() == f"{len(weights)} edges"


def test_the_terminal_fits_a_screen_and_leads_with_the_widest_cause(cascade, capsys):
    print_fit_summary(cascade.assign_attrs(warnings=[f"Doubt {k}." for k in range(7)]), "out", 0.1)
    lines = capsys.readouterr().out.splitlines()
    first = next(k for k, line in enumerate(lines) if line.startswith("What is the network?")) + 2
    assert "what a target normally does" in lines[first - 1]
    assert lines[first].startswith("  R1|R2 acts through TF; raises g19, g18, g17 and 5 more; lowers g2")
    assert [line for line in lines if line.startswith("Note")] == [f"Note: Doubt {k}." for k in range(3)]
    assert len(lines) <= 30 and "4 more notes" in lines[-2]


def test_the_guides_of_unmeasured_targets_are_checked(cascade, tmp_path):
    cd.save(cascade, tmp_path)
    answer = Answers(cd.load(tmp_path), None).interventions()
    assert answer.headline == "3 of 4 targets had a clear effect."
    assert answer.sentences[0] == "No clear effect: Idle."
    assert " of 12 guides agree" in answer.sentences[1] and "Outliers: TF-2" in answer.sentences[1]


def test_a_wide_fit_keeps_the_responses_and_links_of_the_variables_outside_its_matrix(cascade, tmp_path):
    kept = ["g0", "g1"]
    wide = cascade.drop_dims("variable2").sel(effect=kept, cause=kept).assign_attrs(network_size=2)
    for fit, folder in ((wide, tmp_path / "wide"), (cascade, tmp_path / "whole")):
        write_fit_outputs(fit, folder, 0.01)
    for name in ("responses.csv", "pathways.csv", "graph.graphml"):
        assert (tmp_path / "wide" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert len(Page(tmp_path / "wide").data["responses"]["variables"]) == 40


def test_an_empty_graph_with_gaps_and_no_names(tmp_path):
    fit = fitted(None, 0 * TRUTH, missing=1, estimator="unconstr", lam=1.0)
    write_fit_outputs(fit, tmp_path)
    page = Page(tmp_path)
    assert fit.attrs["warnings"] and set(fit.attrs["warnings"]) <= set(page.texts)
    assert {"0 links at a false discovery rate of 0.1.", "0, 1, 2"} <= set(page.texts)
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
    assert [line.partition("?")[0] + "?" for line in printed.splitlines() if "?" in line] == questions
    assert [text for text in page.texts if text.endswith("?")] == 2 * questions
    for text in (" ".join(printed.split()), " ".join(page.texts)):
        assert all(check.finding in text for check in verdict(screen).checks) and "responses.csv" in text
    assert screen.attrs["reason"] in page.texts


def test_failed_guides_and_a_stray_control_are_named(screen):
    answer = Answers(screen, None).interventions()
    assert answer.headline == "3 of 4 targets had a clear effect."
    assert answer.sentences[0].startswith("No clear effect: Myc.")
    assert answer.sentences[1] == "12 of 12 guides agree with others for the same target."
    assert "Outliers: control-5" in answer.sentences[2]
    dud = screen.assign(own_shift=screen["own_shift"].where(screen["guide"] != "Mek-1", 0))
    assert Answers(dud, None).interventions().sentences[1].endswith("or unclear: Mek-1.")


def test_a_variable_targeted_beside_an_unmeasured_one_was_not_targeted_alone(tmp_path):
    design = cd.make_design([[], [], [0, 3], [0, 3], [1], [3], [3]], 4)
    samples = cd.simulate(TRUTH, design, 7000, seed=0, scenario="screen+soft").drop_sel(variable=3)
    fit = cd.fit(samples, "llc", lam=0.01)
    write_fit_outputs(fit, tmp_path)
    page = Page(tmp_path)
    guides, evidence = page.data["guides"], page.data["network"]["evidence"]
    assert set(guides["guides"]["target"]) == {"", "1", "3", "0+3"}
    own = dict(zip(guides["targets"]["target"], guides["targets"]["shift"], strict=True))
    assert own["1"] < 0 and own["0+3"] is None and own["3"] is None
    assert {evidence["targets"][row] for row in evidence["rows"]} == {"1"}


def test_the_verdict_follows_the_fit(screen):
    refused = screen.assign(support=screen["support"] & False, q_value=screen["q_value"] * np.nan)
    refused = refused.isel(pathway=[])
    assert Answers(refused, None).belief().headline == "These data cannot give a network."
    failing = screen.assign(check_error=1.2, check_error_of_mean=0.9).assign_attrs(halves="guides")
    assert Answers(failing, None).belief().tone == "stop"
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
    assert Answers(cd.load(tmp_path), None).interventions().headline == "3 of 4 targets had a clear effect."


def test_the_file_of_responses_is_the_table(screen, tmp_path, monkeypatch):
    for rows in (16, 5):
        monkeypatch.setattr("cyclicdist.report.response_file.MOST_RESPONSES", rows)
        write_fit_outputs(screen, tmp_path)
        written, expected = pd.read_csv(tmp_path / "responses.csv"), cd.responses(screen).head(rows)
        pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-3)


def test_a_page_is_bounded_and_says_what_it_leaves_out(made_up, tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.report.page_data.MOST_LINKS", 7)
    monkeypatch.setattr("cyclicdist.report.page_data.MOST_MAPPED", 5)
    write_fit_outputs(made_up(12), tmp_path)
    page = Page(tmp_path)
    assert "This page holds only the 7 most certain links." in page.texts
    assert "The map holds the 5 interventions and 5 variables with the most response." in page.texts
    assert page.data["network"]["totals"][-1] == len(pd.read_csv(tmp_path / "edges.csv")) == 24


@pytest.mark.slow
def test_writing_a_fit_does_not_wait_for_matplotlib():
    code = (
        "import sys, cyclicdist.report.fit, cyclicdist.cli.fit_summary; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
