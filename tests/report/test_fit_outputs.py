import base64
import csv
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyclicdist as cd
from cyclicdist.core.model.moments import covariance
from cyclicdist.report.fit import write_fit_outputs
from cyclicdist.report.graphml import graphml_bytes
from cyclicdist.report.network import MOST_EDGES, MOST_NODES, draw_network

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
        self.tags, self.texts, self.images = set(), [], []
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            self.images.append(ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].partition(",")[2])))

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
    assert {text[:5] for text in page.texts if "→" in text} == {"a → b", "b → c", "c → b"}
    assert "2 variables: b, c" in page.texts and len(page.images) == 2


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", r"$\oops$ 遺伝子", '@a,"b"']
    write_fit_outputs(fitted(names), tmp_path)
    page = Page(tmp_path)
    assert "script" not in page.tags and set(names[:3]) <= set(page.texts)
    assert set(names) <= set(page.images[0].itertext())
    rows = list(csv.DictReader((tmp_path / "edges.csv").read_text("utf-8-sig").splitlines()))
    assert {row["cause"] for row in rows} == {"'=1+1", *names[1:3]}
    assert min(float(row["weight"]) for row in rows) < 0
    assert list(nx.read_graphml(tmp_path / "graph.graphml")) == names


def test_graphml_survives_control_characters():
    nothing = pd.DataFrame(columns=["cause", "effect"])
    assert list(nx.parse_graphml(graphml_bytes(["a\x01", "a\x02"], nothing))) == [r"a\x01", r"a\x02"]


def test_an_empty_graph_with_gaps_and_no_names(tmp_path):
    fit = fitted(None, 0 * TRUTH, missing=1, estimator="unconstr", lam=1.0)
    write_fit_outputs(fit, tmp_path)
    page = Page(tmp_path)
    assert fit.attrs["warnings"] and set(fit.attrs["warnings"]) <= set(page.texts)
    assert {"There are no edges to draw.", "λ was not tuned from the data.", "0, 1, 2"} <= set(page.texts)
    assert pd.read_csv(tmp_path / "edges.csv").empty


def edge_table(B):
    graph = nx.DiGraph(B.T)
    group = {node: min(members) for members in nx.strongly_connected_components(graph) for node in members}
    table = nx.to_pandas_edgelist(graph, "cause", "effect")
    return table.assign(in_loop=table["cause"].map(group) == table["effect"].map(group))


@settings(max_examples=8)
@given(st.sampled_from([3, 12, 40, 300]), st.sampled_from(["regular", "hubs", "cliques"]), st.integers(0, 99))
def test_a_drawing_is_legible_and_its_arrows_point_at_effects(p, kind, seed):
    drawing = draw_network(edge_table(cd.random_graph(kind, p, 2, seed=seed)))
    assert len(drawing.boxes) <= MOST_NODES and 0 < len(drawing.arrows) <= MOST_EDGES
    centres, halves = (np.array([box[key] for box in drawing.boxes]) for key in ("centre", "half"))
    overlapping = (np.abs(centres[:, None] - centres) < halves[:, None] + halves).all(axis=2)
    assert overlapping.sum() == len(centres)
    drawn = nx.DiGraph((arrow["edge"].cause, arrow["edge"].effect) for arrow in drawing.arrows)
    for arrow in drawing.arrows:
        edge, points = arrow["edge"], np.array(re.findall(r"-?[\d.]+", arrow["path"]), float).reshape(3, 2)
        nearest = [
            drawing.boxes[(np.abs(end - centres) - halves).max(axis=1).argmin()] for end in points[::2]
        ]
        assert [box["name"] for box in nearest] == [edge.cause, edge.effect]
        assert nx.has_path(drawn, edge.effect, edge.cause) == edge.in_loop
