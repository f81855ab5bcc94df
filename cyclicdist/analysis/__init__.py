"""Summaries and plots of a results dataset, or of any selection from one."""

from cyclicdist.analysis.matrix_plot import heatmap
from cyclicdist.analysis.plots import plot
from cyclicdist.analysis.power import samples_needed
from cyclicdist.analysis.summaries import compare, mean, slope

__all__ = ["compare", "heatmap", "mean", "plot", "samples_needed", "slope"]
