from . import analysis as analysis
from . import theory as theory
from .core.model.designs import Design as Design
from .core.model.designs import make_design as make_design
from .core.model.graphs import random_graph as random_graph
from .errors import InputError as InputError
from .fitting.fit import fit as fit
from .fitting.fit import fit_path as fit_path
from .fitting.graph import edges as edges
from .fitting.graph import loops as loops
from .fitting.graph import to_networkx as to_networkx
from .fitting.predict import log_likelihood as log_likelihood
from .fitting.predict import predict as predict
from .fitting.predict import total_effects as total_effects
from .fitting.responses import responses as responses
from .fitting.storage import load as load
from .fitting.storage import save as save
from .readers.read import read as read
from .samples.implied import covariances as covariances
from .samples.implied import likelihood_terms as likelihood_terms
from .samples.implied import precisions as precisions
from .samples.simulate import simulate as simulate
from .samples.statistics import from_covariances as from_covariances
from .samples.summarize import summarize as summarize
from .study.matrices import matrices as matrices
from .study.run import run as run

__version__: str
