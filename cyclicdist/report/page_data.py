"""What the scripts of a fit's page read. Its size is bounded, however large the fit."""

import base64
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cyclicdist.analysis.layout import draw_network
from cyclicdist.analysis.response_map import intervention_targets, response_map, wholly_measured
from cyclicdist.core.arrays import Ints
from cyclicdist.fitting.responses import RESPONSE_FDR
from cyclicdist.report.answers import Answers

MOST_EDGES = 20_000
MOST_MAPPED = 1000  # rows, and columns, of the heatmap
MOST_EVIDENCE = 10  # interventions for an edge
_RATES = (0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
_TUNED = {"score": ("lam_tried", "lam", "λ"), "radius_score": ("radius_tried", "radius", "radius")}


def page_data(answers: Answers) -> dict[str, Any]:
    fit, responds = answers.fit, answers.has_responses
    return {
        "names": [str(name) for name in fit["effect"].values],
        "guides": _guides(answers) if responds else None,
        "responses": _responses(fit) if responds else None,
        "network": _network(answers) if len(answers.edges) else None,
        "tuning": [_tuning(fit, name) for name in _TUNED if name in fit],
    }


def _guides(answers: Answers) -> dict[str, Any]:
    targets = answers.targets.rename_axis("target").reset_index()
    unit = "Guides" if "guide" in answers.fit.coords else "Experiments"
    return {"unit": unit, "guides": _columns(answers.guides), "targets": _columns(targets)}


def _responses(fit: xr.Dataset) -> dict[str, Any]:
    found = response_map(fit, MOST_MAPPED)
    return {
        "targets": found.targets,
        "variables": found.variables,
        "shifts": _packed(found.shifts),
        "marks": _base64(found.clear.astype(np.uint8) | found.own.astype(np.uint8) << 1),
        "reach": found.reach,
    }


def _network(answers: Answers) -> dict[str, Any]:
    """An edge is listed from its `step` along `rates`, and the step after the last rate lists them all."""
    fit, names = answers.fit, pd.Index(answers.fit["effect"].values)
    rates, table = sorted({*_RATES, answers.rate}), answers.edges
    cause, effect = names.get_indexer(table["cause"]), names.get_indexer(table["effect"])
    step, loop_step = np.searchsorted(rates, table["q_value"]), np.full(len(table), len(rates) + 1)
    for at in reversed(range(len(rates) + 1)):
        listed = step <= at
        ends = cause[listed].astype(np.int32), effect[listed].astype(np.int32)
        graph = coo_array((np.ones(listed.sum()), ends), shape=(len(names), len(names)))
        component = connected_components(graph, connection="strong")[1]
        loop_step[listed & (component[cause] == component[effect])] = at
    shown = table.assign(cause=cause, effect=effect, step=step, loop_step=loop_step).head(MOST_EDGES)
    drawing = draw_network(table.head(MOST_EDGES))
    return {
        "rates": rates,
        "step": rates.index(answers.rate),
        "totals": np.bincount(step, minlength=len(rates) + 1).cumsum().tolist(),
        "edges": _columns(shown.drop(columns=["in_loop", "standard_error"])),
        "unmoved": np.flatnonzero(~fit["moved"].values).tolist() if "moved" in fit else [],
        "view": _numbers([*drawing.corner, *drawing.size]),
        "boxes": [[names.get_loc(box.name), *_numbers([*box.centre, box.half[0]])] for box in drawing.boxes],
        "arrows": [[arrow.row, *_numbers(arrow.points.ravel())] for arrow in drawing.arrows],
        "evidence": _evidence(fit, cause[:MOST_EDGES], effect[:MOST_EDGES])
        if answers.has_responses
        else None,
    }


def _evidence(fit: xr.Dataset, cause: Ints, effect: Ints) -> dict[str, Any]:
    """For each edge, the interventions that leave its effect alone and most surely move its cause."""
    shifts, errors, own = fit["response"].values, fit["response_error"].values, intervention_targets(fit)
    causes, position = np.unique(cause, return_inverse=True)
    sureness = np.nan_to_num(np.abs(shifts[:, causes] / errors[:, causes])) + 1e9 * own[:, causes]
    known = wholly_measured(fit)  # a target that was not measured may act on the effect directly
    sureness[~known] = -1
    rows = np.argsort(-sureness.T, axis=1)[:, : 4 * MOST_EVIDENCE][position]
    cause, effect = cause[:, None], effect[:, None]
    moves = fit["response_q_value"].values[rows, cause] <= RESPONSE_FDR
    usable = moves & known[rows] & ~own[rows, effect]
    usable &= usable.cumsum(axis=1) <= MOST_EVIDENCE
    points = [values[rows, end][usable] for end in (cause, effect) for values in (shifts, errors)]
    return {
        "targets": [str(name) for name in fit["intervention"].values],
        "starts": [0, *usable.sum(axis=1).cumsum().tolist()],
        "rows": rows[usable].tolist(),
        "direct": _base64(own[rows, cause][usable].astype(np.uint8)),
        "points": _packed(np.column_stack(points)),
    }


def _tuning(fit: xr.Dataset, name: str) -> dict[str, Any]:
    dimension, chosen, symbol = _TUNED[name]
    tried, scores = fit[dimension].values, fit[name].values
    shown = np.isfinite(scores) & np.isfinite(tried) & (tried > 0)
    return {
        "symbol": symbol,
        "tried": _numbers(tried[shown]),
        "scores": _numbers(scores[shown] - scores[shown].min(initial=np.inf)),
        "chosen": _numbers([fit[chosen].item()])[0],
    }


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {
        str(name): _numbers(column) if column.dtype.kind == "f" else column.tolist()
        for name, column in table.items()
    }


def _numbers(values: ArrayLike) -> list[float | None]:
    """To four digits, with null where JSON has no number."""
    array = np.asarray(values, dtype=float)
    return [
        float(f"{x:.4g}") if ok else None for x, ok in zip(array.tolist(), np.isfinite(array), strict=True)
    ]


def _packed(values: ArrayLike) -> str:
    """The upper half of each float32, rounded, which keeps two digits at any scale."""
    bits = np.asarray(values, dtype=np.float32).view(np.uint32)
    return _base64(((bits + 0x8000) >> 16).astype("<u2"))


def _base64(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
