"""A matrix of effects as a picture."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cyclicdist.analysis.figures import new_figure
from cyclicdist.analysis.labels import plain
from cyclicdist.core.arrays import as_effects

MOST_NAMED = 60


def heatmap(B: ArrayLike | xr.Dataset, *, title: str = "", figure: Any = None) -> Figure:
    """Draw a matrix of effects, with a row for each effect and a column for each cause.

    Parameters
    ----------
    B : (p, p) array_like or xarray.Dataset
        The matrix, or a fit, of which only the edges (`support`) are drawn. Labels name the axes.
    title : str, optional
        Shown above it.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw. For a window, pass ``matplotlib.pyplot.figure(layout="constrained")``.

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes a file.

    Examples
    --------
    >>> heatmap([[0, 0.5], [-0.3, 0]]).axes[0].get_xlabel()
    'cause'
    """
    given = B["B"].where(B.get("support", True), 0) if isinstance(B, xr.Dataset) else B
    names = None
    if isinstance(given, xr.DataArray) and set(given.dims) == {"effect", "cause"}:
        given = given.transpose("effect", "cause")
        names = [plain(name, 24) for name in given["cause"].values]
    matrix = as_effects(given)
    p = len(matrix)
    side = float(np.clip(2.5 + 0.13 * p, 4, 8) + 0.06 * max(map(len, names))) if names else 4.5
    figure = figure or new_figure(side + 1, side)
    ax = figure.subplots()
    reach = float(np.abs(matrix).max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if p <= 200:
        drawn = ax.imshow(matrix, interpolation="nearest", **colours)
    else:  # a cell would be smaller than a pixel, so each edge is a dot, the strongest on top
        effects, causes = np.nonzero(matrix)
        order = np.argsort(np.abs(matrix[effects, causes]))
        effects, causes = effects[order], causes[order]
        drawn = ax.scatter(
            causes, effects, 6, matrix[effects, causes], linewidths=0, rasterized=True, **colours
        )
        ax.set(xlim=(-0.5, p - 0.5), ylim=(p - 0.5, -0.5), aspect="equal")
    for axis, rotation in ((ax.xaxis, 90), (ax.yaxis, 0)):
        if names and p <= MOST_NAMED:
            axis.set_ticks(range(p), names, rotation=rotation, fontsize=9 if p <= 25 else 7)
        else:
            axis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.set(xlabel="cause", ylabel="effect", title=plain(title, 80))
    figure.colorbar(drawn, ax=ax, shrink=0.7, pad=0.03, label="direct effect")
    return figure
