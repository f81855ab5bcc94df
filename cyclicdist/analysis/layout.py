"""The drawing of a network, for the page and for Matplotlib: what fits, and where boxes and arrows go."""

from collections import Counter
from collections.abc import Iterator, Sequence
from textwrap import TextWrapper
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import networkx as nx
import numpy as np
import pandas as pd

from cyclicdist.analysis.labels import shorten
from cyclicdist.core.arrays import Floats
from cyclicdist.core.network.links import ACTS_THROUGH
from cyclicdist.fitting.network import members

MOST_BOXES, MOST_ARROWS = 40, 80
VERBS = {1: "raises", -1: "lowers", 0: "changes"}
DIRECT_MARK = "*"
_MOST_NAMES = 20  # in a network whose readouts get boxes of their own
_MOST_READOUTS, _MOST_MEMBERS = 10, 12  # named in a box, of each sign
# Lengths are in pixels, for 12-pixel text.
LINE_HEIGHT, PADDING = 16, 5
_PAGE_WIDTH, _GAP = 1000, np.array([26, 44])
_WRAPPER = TextWrapper(32, break_long_words=False, break_on_hyphens=False)


class Box(NamedTuple):
    name: str
    lines: list[tuple[str, str]]  # each one's text, and "name" or one of the VERBS
    centre: Floats
    half: Floats  # of its width and height
    in_loop: bool


class Arrow(NamedTuple):
    cause: str
    effect: str
    verb: str
    direct: bool
    points: Floats  # (3, 2): the start, control point and end of a quadratic curve, less its head


class Drawing(NamedTuple):
    corner: Floats
    size: Floats
    boxes: list[Box]
    arrows: list[Arrow]
    shown: int  # links that are drawn, or are counted in a box


def order_graph(links: pd.DataFrame, with_readouts: bool = False) -> nx.DiGraph:
    """The links that put the causes in order. To move a target's value does not, unless that is an edge."""
    graph, acting = nx.DiGraph(), set[str]().union(*map(members, links["cause"].unique()))
    orders = (links["kind"] == ACTS_THROUGH) | (links["direct"] & links["effect"].isin(links["cause"]))
    orders |= ~links["effect"].isin(acting) & with_readouts
    for link in links[orders & (links["cause"] != links["effect"])].itertuples():
        graph.add_edge(link.cause, link.effect, verb=VERBS[link.sign], direct=link.direct)
    return graph


def readout_phrases(links: Sequence[Any], most: int) -> Iterator[tuple[str, str]]:
    """For each sign among these rows: its verb, and a phrase such as "raises A, B* and 3 more"."""
    for sign, verb in VERBS.items():
        if rows := [link for link in links if link.sign == sign]:
            names = (shorten(link.effect, 20) + DIRECT_MARK * bool(link.direct) for link in rows[:most])
            yield verb, f"{verb} {', '.join(names)}" + f" and {len(rows) - most:,} more" * (len(rows) > most)


def draw_network(links: pd.DataFrame) -> Drawing:
    """A box for each cause, with its readouts inside, and arrows that run down the page except in loops."""
    whole = order_graph(links, len({*links["cause"], *links["effect"]}) <= _MOST_NAMES)
    looped = {name for group in nx.strongly_connected_components(whole) if len(group) > 1 for name in group}
    graph = _legible(whole, Counter(links["cause"]))
    shown = list(links[links["cause"].isin(list(graph))].itertuples())
    lines = {n: _lines(n, [r for r in shown if r.cause == n and r.effect not in graph[n]]) for n in graph}
    sizes = {
        name: np.array([max(_text_width(text) for text, _ in own) + 8, LINE_HEIGHT * len(own)]) + 2 * PADDING
        for name, own in lines.items()
    }
    corners = _corners(graph, sizes)
    boxes = {n: Box(n, lines[n], corners[n] + sizes[n] / 2, sizes[n] / 2, n in looped) for n in graph}
    arrows = [
        Arrow(cause, effect, **marks, points=_curve(boxes, cause, effect, graph.has_edge(effect, cause)))
        for cause, effect, marks in graph.edges(data=True)
    ]
    extremes = [box.centre + side * box.half for box in boxes.values() for side in (-1, 1)]
    extremes += [np.array([0.25, 0.5, 0.25]) @ arrow.points for arrow in arrows]
    return Drawing(np.min(extremes, 0) - 10, np.ptp(extremes, 0) + 20, [*boxes.values()], arrows, len(shown))


def _legible(whole: nx.DiGraph, reach: Counter[str]) -> nx.DiGraph:
    """The causes with the widest `reach`, each with what it acts through, for as long as there is room."""
    names = [cause for cause, _ in reach.most_common()]
    whole.add_nodes_from(names)
    if len(whole) > MOST_BOXES:  # a few causes go first, or one hub's effects would fill the page
        names = names[: MOST_BOXES // 2] + [end for name in names for end in (name, *whole[name])]
    kept = dict.fromkeys(list(dict.fromkeys([*names, *whole]))[:MOST_BOXES])
    graph = nx.DiGraph()
    graph.add_nodes_from(kept)
    graph.add_edges_from([edge for edge in whole.edges(kept, data=True) if edge[1] in kept][:MOST_ARROWS])
    graph.remove_nodes_from([name for name in nx.isolates(graph) if not reach[name]])
    return graph


def _lines(name: str, readouts: Sequence[Any]) -> list[tuple[str, str]]:
    group = [shorten(member, 24) for member in name.split("|")]
    if len(group) > _MOST_MEMBERS:
        group[_MOST_MEMBERS:] = [f"{len(group) - _MOST_MEMBERS:,} more"]
    phrases = [("name", " | ".join(group)), *readout_phrases(readouts, _MOST_READOUTS)]
    return [(line, style) for style, text in phrases for line in _WRAPPER.wrap(text) or [""]]


def _corners(graph: nx.DiGraph, sizes: dict[str, Floats]) -> dict[str, Floats]:
    """Each connected part is a stack of generations, and the parts are set like words in a paragraph."""
    parts, place = [], {name: k for k, name in enumerate(graph)}
    generations = list(nx.topological_generations(_without_feedback(graph)))
    for part in nx.weakly_connected_components(graph):
        corners, top = dict[str, Floats](), 0.0
        for generation in filter(None, (sorted(part & set(g), key=place.__getitem__) for g in generations)):
            middles = {name: corner[0] + sizes[name][0] / 2 for name, corner in corners.items()}
            above = {name: [middles[c] for c in graph.pred[name] if c in middles] for name in generation}
            generation.sort(key=lambda name: sum(above[name]) / max(len(above[name]), 1))
            found = _flowed([sizes[name] for name in generation], centred=True) + np.array([0, top])
            corners |= dict(zip(generation, found, strict=True))
            top = max(corners[name][1] + sizes[name][1] for name in generation) + _GAP[1]
        low = np.min(list(corners.values()), axis=0)
        parts.append({name: corner - low for name, corner in corners.items()})
    extents = [np.max([corner + sizes[name] for name, corner in part.items()], axis=0) for part in parts]
    offsets = _flowed(extents, centred=False)
    return {name: corner + offsets[k] for k, part in enumerate(parts) for name, corner in part.items()}


def _without_feedback(graph: nx.DiGraph) -> nx.DiGraph:
    """Within a loop, only the arrows that lead away from where it is entered."""
    forward = graph.copy()
    for group in nx.strongly_connected_components(graph):
        inside = [name for name in graph if name in group]
        entry = max(inside, key=lambda name: len(graph.pred[name].keys() - group))
        depth = nx.shortest_path_length(loop := graph.subgraph(group), entry)
        forward.remove_edges_from([(cause, end) for cause, end in loop.edges if depth[cause] >= depth[end]])
    return forward


def _flowed(sizes: Sequence[Floats], centred: bool) -> Floats:
    """The corners of rectangles that are set in rows across the page."""
    spans, corners, rows = np.array(sizes) + _GAP, np.zeros((len(sizes), 2)), np.zeros(len(sizes), int)
    left = top = row = 0
    for k, (width, _) in enumerate(spans):
        if left and left + width > _PAGE_WIDTH:
            left, top, row = 0, (corners + spans)[:k, 1].max(), row + 1
        corners[k], rows[k] = (left, top), row
        left += width
    corners[:, 0] -= centred * np.bincount(rows, spans[:, 0])[rows] / 2
    return corners


def _curve(placed: dict[str, Box], start: str, end: str, has_opposite: bool) -> Floats:
    """An arc that crosses no other box if it can. Opposite arrows bend to opposite sides."""
    boxes, cause, effect = placed.values(), placed[start], placed[end]
    (x, y), t = effect.centre - cause.centre, np.linspace(0, 1, 40)[:, None]
    centres, halves = np.array([(box.centre, box.half) for box in boxes]).swapaxes(0, 1)
    others = [box is not cause and box is not effect for box in boxes]

    def border(box: Box, towards: Floats, gap: float) -> Floats:
        outward = towards - box.centre
        return box.centre + outward / np.max(np.abs(outward) / box.half) + gap * outward / np.hypot(*outward)

    def arc(bend: float) -> Floats:
        middle = (border(cause, effect.centre, 0) + border(effect, cause.centre, 0)) / 2
        control = middle + bend * np.array([y, -x])
        return np.array([border(cause, control, 0), control, border(effect, control, 9)])  # the head's room

    def crossed(points: Floats) -> int:
        along = np.hstack([(1 - t) ** 2, 2 * t * (1 - t), t**2]) @ points
        return int((np.abs(along[:, None] - centres) < halves + 6).all(axis=2)[:, others].sum())

    bends = (0.2, 0.35, 0.5) if has_opposite else (0, 0.15, -0.15, 0.3, -0.3, 0.5, -0.5)
    return min(map(arc, bends), key=crossed)


def _text_width(text: str) -> float:
    wide = (12 if east_asian_width(c) in "WF" or c in "MWmw" else 4.5 if c in " ,|.Iil" else 0 for c in text)
    return sum(width or (8.8 if c.isupper() else 7.6) for width, c in zip(wide, text, strict=True))
