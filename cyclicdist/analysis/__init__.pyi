from .matrix_plot import heatmap as heatmap
from .pictures import plot_network as plot_network
from .pictures import plot_responses as plot_responses
from .plots import plot as plot
from .power import samples_needed as samples_needed
from .summaries import compare as compare
from .summaries import mean as mean
from .summaries import slope as slope
