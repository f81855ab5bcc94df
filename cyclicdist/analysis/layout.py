"""The geometry of a network drawing: which edges fit on a page, and where the boxes and arrows go."""

from typing import Any, NamedTuple
from unicodedata import east_asian_width

import numpy as np
import pandas as pd
from scipy.sparse import csgraph, csr_array

from cyclicdist.analysis.labels import shorten
from cyclicdist.core.arrays import Floats

MOST_NODES = 50
MOST_EDGES = 100
# Lengths are in pixels, for 12-pixel text.
EDGE_LENGTH = 105
HALF_HEIGHT = 11
CLEARANCE = 30


class Box(NamedTuple):
    name: Any
    label: str
    centre: Floats
    half: Floats  # of its width and height
    in_loop: bool


class Arrow(NamedTuple):
    row: int  # of the table of edges
    weight: float
    points: Floats  # (3, 2): the start, control point and end of a quadratic curve, less its head


class Drawing(NamedTuple):
    corner: Floats
    size: Floats
    boxes: list[Box]
    arrows: list[Arrow]


def draw_network(edges: pd.DataFrame) -> Drawing:
    """Boxes and arrows for as many of `edges` as stay legible. The earlier rows have priority."""
    rows = _legible(edges)
    shown = edges.iloc[rows]
    names, causes, effects = _numbered(shown)
    labels = [shorten(name, 20) for name in names]
    halves = np.array([(_text_width(label) / 2 + 8, HALF_HEIGHT) for label in labels])
    centres = _spread(_layout(_adjacency(causes, effects, len(names))), halves)
    looped = set(shown.loc[shown["in_loop"], "cause"])
    boxes = [Box(*box, box[0] in looped) for box in zip(names, labels, centres, halves, strict=True)]
    arrows = [
        Arrow(row, weight, _curve(centres, halves, j, i))
        for row, weight, j, i in zip(rows, shown["weight"], causes, effects, strict=True)
    ]
    corner = (centres - halves).min(axis=0) - CLEARANCE
    return Drawing(corner, (centres + halves).max(axis=0) + CLEARANCE - corner, boxes, arrows)


def _numbered(edges: pd.DataFrame) -> tuple[list[Any], np.ndarray, np.ndarray]:
    codes, names = pd.factorize(pd.concat([edges["cause"], edges["effect"]]))
    return names.tolist(), codes[: len(edges)], codes[len(edges) :]


def _adjacency(causes: np.ndarray, effects: np.ndarray, size: int) -> csr_array:
    ends = causes.astype(np.int32), effects.astype(np.int32)
    return csr_array((np.ones(len(causes)), ends), shape=(size, size))


def _legible(edges: pd.DataFrame) -> list[int]:
    """The first rows that fit, each with a shortest loop through it, so that loops close in the drawing."""
    names, causes, effects = _numbered(edges)
    if len(names) <= MOST_NODES and len(edges) <= MOST_EDGES:
        return list(range(len(edges)))
    graph = _adjacency(causes, effects, len(names))
    row_of = {pair: row for row, pair in enumerate(zip(causes.tolist(), effects.tolist(), strict=True))}
    chosen: set[int] = set()
    for row in range(min(len(edges), 10 * MOST_EDGES)):
        previous = csgraph.breadth_first_order(graph, effects[row])[1]
        wanted, node = chosen | {row}, causes[row]
        while previous[node] >= 0 and len(wanted) <= MOST_EDGES:
            wanted.add(row_of[previous[node], node])
            node = previous[node]
        nodes = {*causes[list(wanted)], *effects[list(wanted)]}
        if len(nodes) <= MOST_NODES and len(wanted) <= MOST_EDGES:
            chosen = wanted
    return sorted(chosen) or list(range(MOST_NODES // 2))


def _layout(graph: csr_array) -> Floats:
    """Stress majorisation: distances on the page follow distances in the graph."""
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True)
    size, connected = len(hops), np.isfinite(hops)
    hops[~connected] = max(hops[connected].max() / 2, np.sqrt(size) / 2) + 1
    # A dense graph has no long paths, so its edges must be longer to leave the boxes room.
    distances = hops * EDGE_LENGTH * max(1, 0.6 * np.sqrt(size) / hops.mean())
    weights = (1 - np.eye(size)) / np.maximum(hops, 1) ** 2
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True, rtol=1e-10)

    def separation(points: Floats) -> Floats:
        return np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)

    def relax(points: Floats) -> Floats:
        for _ in range(150):
            pull = weights * distances / separation(points)
            np.fill_diagonal(pull, 0)
            points = solve @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
        return points

    starts = np.random.default_rng(0).standard_normal((6, size, 2))
    best = min(map(relax, starts), key=lambda points: np.sum(weights * (separation(points) - distances) ** 2))
    return best @ np.linalg.svd(best, full_matrices=False)[2].T  # the long axis lies across the page


def _spread(centres: Floats, halves: Floats) -> Floats:
    """Push apart the boxes that leave no room for an arrow between them."""
    for _ in range(200):
        offsets = centres[:, None] - centres
        overlap = (halves[:, None] + halves + CLEARANCE - np.abs(offsets)).min(axis=2).clip(min=0)
        np.fill_diagonal(overlap, 0)
        if overlap.max() < 1:
            break
        directions = offsets / np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 1e-9)
        centres = centres + 0.4 * (overlap[:, :, None] * directions).sum(axis=1)
    return centres


def _curve(centres: Floats, halves: Floats, cause: int, effect: int) -> Floats:
    """An arc that passes behind no other box if it can. Opposite edges bend to opposite sides."""
    (x, y), middle = centres[effect] - centres[cause], (centres[cause] + centres[effect]) / 2
    t = np.linspace(0, 1, 40)[:, None]

    def arc(bend: float) -> list[Floats]:
        control = middle + bend * np.array([y, -x])
        ends = []
        for node, gap in ((cause, 0), (effect, 9)):  # the gap holds the arrowhead
            outward = control - centres[node]
            border = centres[node] + outward / np.max(np.abs(outward) / halves[node])
            ends.append(border + gap * outward / np.linalg.norm(outward))
        return [ends[0], control, ends[1]]

    def hidden(points: list[Floats]) -> int:
        along = (1 - t) ** 2 * points[0] + 2 * t * (1 - t) * points[1] + t**2 * points[2]
        behind = (np.abs(along[:, None] - centres) < halves + 4).all(axis=2).any(axis=0)
        return int(np.delete(behind, [cause, effect]).sum())

    return np.array(min(map(arc, (0.12, 0.2, 0.06, 0.3, 0.42)), key=hidden))


def _text_width(text: str) -> float:
    return sum(12 if east_asian_width(c) in "WF" or c in "MWmw" else 7 if c.islower() else 8.5 for c in text)
