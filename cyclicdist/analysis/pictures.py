"""Pictures of a fit: its network, and what its interventions did."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from cyclicdist.analysis.figures import new_figure
from cyclicdist.analysis.labels import plain
from cyclicdist.analysis.layout import Drawing, draw_network
from cyclicdist.analysis.matrix_plot import MOST_NAMED
from cyclicdist.analysis.response_map import response_map
from cyclicdist.errors import InputError, nearest
from cyclicdist.fitting.graph import check_rate, edges
from cyclicdist.fitting.responses import RESPONSE_FDR
from cyclicdist.fitting.variables import aligned

RAISES, LOWERS, LOOP = "#b2182b", "#2166ac", "#ffe9b8"
_PIXELS_PER_INCH = 96


def plot_network(
    fit: xr.Dataset, fdr: float | None = 0.1, *, around: Any = None, figure: Any = None
) -> Figure:
    """Draw the network, with an arrow from each cause to its effect.

    A solid red arrow raises its effect, and a dashed blue one lowers it. Yellow variables lie on a feedback
    loop. Past 50 variables or 100 edges, only the most certain edges are drawn, and the caption says so.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`.
    fdr : float or None
        The false discovery rate at which edges are drawn. None draws every edge of the fit.
    around : str or int, optional
        A variable. Only its causes and its effects are drawn.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it, and its `savefig` writes a file.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> samples = cd.simulate([[0, 0.5], [-0.6, 0]], cd.make_design("single", p=2), n=2000, seed=0)
    >>> cd.analysis.plot_network(cd.fit(samples, "llc")).axes[0].get_xlabel()
    '2 edges at a false discovery rate of 0.1'
    """
    table = edges(fit, fdr)
    if around is not None:
        if around not in (names := fit["effect"].values.tolist()):
            raise InputError(
                f"{around!r} is not a variable of this fit.{nearest(around, list(map(str, names)))}"
            )
        table = table[(table["cause"] == around) | (table["effect"] == around)]
    drawing = draw_network(table) if len(table) else None
    width, height = drawing.size / _PIXELS_PER_INCH if drawing else (4, 0.5)
    figure = figure or new_figure(max(width, 4) + 0.2, height + 0.4)
    ax = figure.subplots()
    caption = f"{len(table):,} edge{'s' * (len(table) != 1)}"
    if drawing and len(drawing.arrows) < len(table):
        caption = f"{len(drawing.arrows)} of the {caption}"
    caption += f" at a false discovery rate of {fdr:g}" if fdr else ""
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(caption, color="#555", fontsize=9)
    if drawing:
        _draw(ax, drawing)
    return figure


def _draw(ax: Axes, drawing: Drawing) -> None:
    (left, top), (right, bottom) = drawing.corner, drawing.corner + drawing.size
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    # The names shrink with their boxes, if the figure is smaller than the drawing.
    inches = np.array(ax.figure.bbox.size) / ax.figure.dpi - (0.2, 0.4)
    scale = float(np.clip((inches * _PIXELS_PER_INCH / drawing.size).min(), 0.1, 1.5))
    for arrow in drawing.arrows:
        start, control, end = arrow.points
        tip = end + 8 * (end - control) / np.linalg.norm(end - control)
        colour, dashes = (RAISES, "solid") if arrow.weight > 0 else (LOWERS, "dashed")
        curve = Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        ax.add_patch(FancyArrowPatch(path=curve, arrowstyle="-", color=colour, ls=dashes, lw=1.2 * scale))
        across = (tip - end)[::-1] * (0.5, -0.5)
        ax.fill(*np.transpose([tip, end + across, end - across]), color=colour, linewidth=0)
    for box in drawing.boxes:
        fill = LOOP if box.in_loop else "#f4f5f7"
        (x, y), (dx, dy) = box.centre, box.half - 5
        ax.add_patch(
            FancyBboxPatch((x - dx, y - dy), 2 * dx, 2 * dy, "round,pad=5", fc=fill, ec="#777", lw=0.7)
        )
        ax.text(x, y, plain(box.label), ha="center", va="center_baseline", fontsize=8.5 * scale)


def plot_responses(fit: xr.Dataset, fdr: float = RESPONSE_FDR, *, figure: Any = None) -> Figure:
    """Draw what each intervention did to each variable, as a clustered heatmap.

    Shifts are in standard deviations of the variable. A dot marks those that are clear at the rate `fdr`, and
    a ring an intervention's own target. Past 60 interventions or variables, those with the most response
    are drawn.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`.
    fdr : float
        The false discovery rate at which a shift counts as clear.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it, and its `savefig` writes a file.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> design = cd.make_design("single", p=2, guides=3, controls=6)
    >>> screen = cd.simulate([[0, 0], [0.8, 0]], design, n=3000, seed=0, scenario="screen")
    >>> cd.analysis.plot_responses(cd.fit(screen, "llc")).axes[0].get_ylabel()
    'intervention'
    """
    fit = aligned(fit)
    check_rate(fdr)
    if not fit.sizes.get("intervention"):
        raise InputError("This fit holds no responses. They come with a fit to data that has interventions.")
    found = response_map(fit, MOST_NAMED, fdr)
    rows, columns = found.shifts.shape
    figure = figure or new_figure(max(0.16 * columns, 2.5) + 2.2, max(0.16 * rows, 2.5) + 1.2)
    ax, reach = figure.subplots(), found.reach
    drawn = ax.imshow(found.shifts, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.scatter(*np.nonzero((found.clear & ~found.own).T), 7, "k", edgecolors="w", linewidths=0.4)
    ax.scatter(*np.nonzero(found.own.T), 20, "w", edgecolors="k", linewidths=0.7)
    for axis, names, dim in (
        (ax.xaxis, found.variables, "variable"),
        (ax.yaxis, found.targets, "intervention"),
    ):
        labels, total = [plain(name, 20) for name in names], fit.sizes[dim]
        axis.set_ticks(range(len(names)), labels, rotation=90 * (dim == "variable"), fontsize=8)
        axis.set_label_text(dim if len(names) == total else f"{dim} ({len(names)} of {total:,})")
    figure.colorbar(drawn, ax=ax, shrink=0.7, pad=0.02, extend="both", label="shift, in standard deviations")
    return figure
