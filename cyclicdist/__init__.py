"""Causal graphs with feedback loops from interventional data.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from cyclicdist.version import __version__ as __version__

# Each name loads on first use, so that `cyclicdist --help` does not wait for Dask and Numba.
_HOMES = {
    "InputError": "errors",
    "Design": "core.model.designs",
    "make_design": "core.model.designs",
    "random_graph": "core.model.graphs",
    "simulate": "samples.simulate",
    "summarize": "samples.summarize",
    "from_covariances": "samples.statistics",
    "precisions": "samples.implied",
    "covariances": "samples.implied",
    "likelihood_terms": "samples.implied",
    "read": "readers.read",
    "fit": "fitting.fit",
    "fit_path": "fitting.fit",
    "edges": "fitting.graph",
    "loops": "fitting.graph",
    "to_networkx": "fitting.graph",
    "total_effects": "fitting.predict",
    "predict": "fitting.predict",
    "log_likelihood": "fitting.predict",
    "save": "fitting.storage",
    "load": "fitting.storage",
    "run": "study.run",
    "matrices": "study.matrices",
}
_NAMESPACES = ("analysis", "theory")

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> _Any:
    if name in _NAMESPACES:
        return _import_module(f"cyclicdist.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"cyclicdist.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'cyclicdist' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
