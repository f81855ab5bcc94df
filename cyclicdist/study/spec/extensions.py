"""A caller's own estimators, graph families, designs, scenarios and metrics, and what they may return."""

import pickle
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Bools, Floats, as_effects
from cyclicdist.core.model.departures import is_screen
from cyclicdist.core.model.designs import DESIGNS, Design, make_design
from cyclicdist.core.model.graphs import GRAPHS
from cyclicdist.core.model.sampling import OwnScenario
from cyclicdist.core.model.scenarios import SCENARIOS
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError
from cyclicdist.study.own.diagnostics import dumps
from cyclicdist.study.own.function import OFFERED, OwnFunction
from cyclicdist.study.spec.variants import Variant

Functions = Mapping[str, Callable[..., Any]]

NETWORK = "network"  # the graph's name when the truth comes from one file
PAIR = ("effect", "cause")

_TAKEN = {
    "estimators": ESTIMATORS,
    "graphs": {*GRAPHS, NETWORK} - {"erdos_renyi", "acyclic"},  # which callers may have had before we did
    "designs": DESIGNS,
    "scenarios": SCENARIOS,
}


@dataclass(frozen=True)
class Extensions:
    """Functions by the names that a spec uses for them. Only names and fingerprints are ever stored."""

    estimators: Functions = field(default_factory=dict)
    graphs: Functions = field(default_factory=dict)
    designs: Functions = field(default_factory=dict)
    scenarios: Functions = field(default_factory=dict)
    metrics: Functions = field(default_factory=dict)
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    # By kind and label, all that have been asked for. Checking a spec asks for those that it uses.
    bound: dict[tuple[str, str], OwnFunction] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for kind in OFFERED:
            functions = getattr(self, kind)
            if not isinstance(functions, Mapping) or not all(
                isinstance(name, str) and callable(function) for name, function in functions.items()
            ):
                raise InputError(f"{kind} must map names to functions, such as {{'mine': my_function}}.")
            for name in functions:
                if name in _TAKEN.get(kind, ()) or (kind == "scenarios" and is_screen(name)):
                    raise InputError(f"{name!r} is one of cyclicdist's own {kind}. Choose another name.")

    def own(self, kind: str, name: str, variant: Variant | None = None) -> OwnFunction:
        label, parameters = (variant.label, variant.parameters) if variant else (name, {})
        if (kind, label) not in self.bound:
            self.bound[kind, label] = OwnFunction(
                kind, label, getattr(self, kind)[name], self.run, parameters
            )
        return self.bound[kind, label]

    def targets(self, name: str, p: int) -> list[list[int]]:
        """Those of each experiment of the design `name`."""
        made = self.designs[name](p)
        if isinstance(made, np.ndarray) and made.dtype == bool:
            made = Design(made)
        if isinstance(made, Design) and made.p != p:
            raise InputError(f"The design {name!r} has {made.p} variables where {p} were asked for.")
        return (made if isinstance(made, Design) else make_design(made, p)).targets

    def graph(self, name: str, p: int, d: int, eta: float, seed: int) -> Floats:
        own = self.own("graphs", name)
        return as_effects(own({"p": p, "d": d, "eta": eta, "seed": seed}.get), own.what, p)

    def scenario(self, name: str) -> OwnScenario | None:
        return _Scenario(self.own("scenarios", name)) if name in self.scenarios else None


@dataclass(frozen=True)
class _Scenario:
    own: OwnFunction

    def __call__(self, B: Floats, intervened: Bools, n: int, seed: int) -> Floats:
        X = np.asarray(
            self.own({"B": B.copy(), "intervened": intervened.copy(), "n": n, "seed": seed}.get), float
        )
        if X.shape != (n, len(B)):
            raise InputError(
                f"{self.own.what} must give rows of shape (n, p) = {(n, len(B))}, not {X.shape}."
            )
        if not np.isfinite(X).all():
            raise InputError(f"{self.own.what} gave missing or infinite values.")
        return X

    def __reduce__(self) -> tuple[Any, ...]:
        """It passes between the tasks of a graph, where Dask's pickling would lose its file's name."""
        return _unpickled_scenario, (dumps(self.own),)


def _unpickled_scenario(own: bytes) -> _Scenario:
    return _Scenario(pickle.loads(own))


def as_estimate(fit: Any, name: str, p: int) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The (p, p) arrays, with `B` first, and the numbers that the caller's estimator returned.

    Booleans, or integers that are all 0 or 1, are a graph, whose `B` is boolean.
    """
    by_pair, details = {}, {}
    if isinstance(fit, xr.Dataset):
        for key, values in fit.data_vars.items():
            # One from `cd.fit` has a dozen dense matrices, which would swell every record.
            is_kept = key in ("support", "inclusion") or (
                key not in ("truth", "B") and "estimator" not in fit.attrs
            )
            if values.dtype.kind in "biuf" and values.ndim == 0:
                details[str(key)] = float(values)
            elif values.dtype.kind in "biuf" and values.shape == (p, p) and is_kept:
                by_pair[str(key)] = _by_pair(values).copy()
        if "B" not in fit and "support" not in by_pair:
            raise InputError(f"The dataset from {name!r} needs B, or for a graph alone, support.")
        fit = fit["B"] if "B" in fit else by_pair["support"] != 0
    elif hasattr(fit, "is_directed") and fit.is_directed():  # NetworkX's, whose edges lead from the cause
        edges, fit = np.array(list(fit.edges()), int).reshape(-1, 2), np.zeros((p, p), bool)
        fit[edges[:, 1], edges[:, 0]] = True
    B = as_effects(fit, f"The estimate of {name!r}", p)
    is_graph = np.asarray(fit).dtype.kind in "biu" and ((B == 0) | (B == 1)).all()
    return {"B": B != 0 if is_graph else B} | by_pair, details


def as_number(value: Any) -> float:
    """From what the caller's metric returned."""
    if isinstance(value, (float, int, np.integer)) or (
        np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
    ):
        return float(value)
    raise InputError(f"A metric must return one number, not {str(value)[:60]!r}.")


def _by_pair(values: xr.DataArray) -> np.ndarray:
    """Laid out as `as_effects` lays out B."""
    if set(values.dims) != set(PAIR):
        return values.values
    return values.transpose(*PAIR).sel(cause=values["effect"].values).values
