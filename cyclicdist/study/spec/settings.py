"""From a spec and what it names to its settings. A setting, a repetition and an estimator make a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from cyclicdist.core.estimation.options import Options, check_options
from cyclicdist.core.model.designs import DESIGNS, Design, make_design, spread_evenly
from cyclicdist.core.model.graphs import GRAPHS, check_graph
from cyclicdist.core.model.network import Network
from cyclicdist.core.model.sampling import check_sampling, check_scenario
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.core.resources import format_bytes
from cyclicdist.errors import InputError, check_choice
from cyclicdist.storage.folder import Folder
from cyclicdist.study.own.fingerprint import Fingerprint, digest, fingerprint
from cyclicdist.study.spec.extensions import NETWORK, Extensions
from cyclicdist.study.spec.keys import FIXED_KEYS, Spec
from cyclicdist.study.spec.variants import OUR_PARAMETERS, Variant

PILOT = "pilot"  # the design of the fit that gives the network
OPTIONAL_DIMENSIONS = ("graph", "design", "eta", "scenario")
COORDINATES = (*OPTIONAL_DIMENSIONS, "n", "p", "d", "E")


@dataclass(frozen=True)
class Context:
    """It is pickled once, and travels with every task."""

    folder: Folder
    spec: Spec
    networks: dict[str, Network]  # by the graph's name
    extensions: Extensions

    @property
    def isolates(self) -> bool:
        """Whether the caller's functions run in processes of their own, where a timeout can stop them."""
        return self.spec.timeout is not None and bool(self.extensions.bound)

    def storing_nothing(self) -> "Context":
        """For drawing a finished repetition again."""
        if self.spec.samples != "zarr":
            return self
        return replace(self, spec=self.spec.model_copy(update={"samples": "stream"}))

    def meaning(self) -> dict[str, Any]:
        """All that a cell's numbers depend on, apart from its coordinates and the caller's functions."""
        spec, network = self.spec, self.networks.get(NETWORK)
        return {key: getattr(spec, key) for key in FIXED_KEYS} | {
            "samples": "wishart" if spec.samples == "wishart" else "zarr or stream",
            # Folds only divide the same samples, whereas Wishart statistics are drawn fold by fold.
            "folds": spec.folds_drawn if spec.tuning == "cv" or spec.samples == "wishart" else None,
            "network": network and digest(network.content),
        }

    def fingerprints(self) -> dict[str, dict[str, Fingerprint]]:
        """By kind and name, of what the cells depend on besides the spec. Ours count only by being ours."""
        spec, variants = self.spec, self.spec.variants.values()
        used = {
            "estimators": [variant.name for variant in variants],
            "graphs": spec.graph or (),
            "designs": spec.design,
            "scenarios": spec.scenario,
            "metrics": self.extensions.metrics,
        }
        found = {
            kind: {name: fingerprint(getattr(self.extensions, kind).get(name)) for name in names}
            for kind, names in used.items()
        }
        found["graphs"] |= {name: fingerprint(network.content) for name, network in self.networks.items()}
        found["estimators"] |= {
            v.label: {"folds": fingerprint(spec.folds)[""]} for v in variants if spec.cross_validates(v)
        }
        return found


@dataclass(frozen=True)
class Setting:
    """One point of the sweep."""

    graph: str
    design: str
    eta: float
    scenario: str
    n: int
    p: int
    d: int
    E: int
    targets: str  # a digest of the design, which tells apart two with the same name and E
    k: int | None
    missing: int

    @property
    def coordinates(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in COORDINATES)

    @cached_property
    def key(self) -> str:
        """A name that is safe in any file system, and the same in every sweep."""
        identity = digest(repr((self.coordinates, self.targets)).encode())
        return f"n{self.n}-p{self.p}-d{self.d}-E{self.E}-{identity}"

    def __str__(self) -> str:
        return ", ".join(f"{name} = {getattr(self, name)}" for name in COORDINATES)


def expand(context: Context, memory: float = float("inf")) -> dict[Setting, Design]:
    """Every setting of the spec with its design, or an error that names the first impossible one.

    `memory` is the most bytes that a worker could have.
    """
    spec = context.spec
    _check_names(spec, context.extensions)
    found: dict[tuple[Any, ...], Setting] = {}
    designs = {}
    for p, graphs, network in _graphs(context):
        for name, k, missing, design in _designs(context, p, network, memory):
            targets = targets_digest(design)
            for (graph, d), eta, scenario, n in product(graphs, spec.eta, spec.scenario, spec.n):
                spread_evenly(n, design.E)
                if n < (spec.folds_drawn or 0) * design.E:
                    raise InputError(
                        f"n = {n} is too small for {spec.folds} folds of {design.E} experiments."
                    )
                setting = Setting(graph, name, eta, scenario, n, p, d, design.E, targets, k, missing)
                designs[place(setting, found)] = design
    return designs


def targets_digest(design: Design) -> str:
    return digest(np.packbits(design.intervened).tobytes())


def place(setting: Setting, found: dict[tuple[Any, ...], Setting]) -> Setting:
    """Enter `setting` at its coordinates, and return the one that holds them: itself or an equal one."""
    holder = found.setdefault(setting.coordinates, setting)
    if holder.targets != setting.targets:
        first, second = (
            f"k = {s.k}, missing = {s.missing}".removeprefix("k = None, ") for s in (holder, setting)
        )
        raise InputError(
            f"Two different {setting.design!r} designs, ({first}) and ({second}), both have E = {setting.E} "
            f"at p = {setting.p}, so their results would share one place. Run them in separate folders."
        )
    return holder


def _check_names(spec: Spec, extensions: Extensions) -> None:
    check_options("llc", Options(spec.noise, spec.solver, spec.tuning))  # even if none of ours is run
    for variant in spec.variants.values():
        check_choice("estimators", variant.name, (*ESTIMATORS, *extensions.estimators))
        if variant.name in ESTIMATORS:
            _check_ours(spec, variant)
        else:
            extensions.own("estimators", variant.name, variant)
    for design in spec.design:
        check_choice("design", design, (*DESIGNS, PILOT, *extensions.designs))
    for scenario in spec.scenario:
        check_scenario(scenario, extensions.scenarios)
        check_sampling(spec.samples, scenario, extensions.scenario(scenario) is not None)
    for name in extensions.metrics:
        extensions.own("metrics", name)
    for own in extensions.bound.values():
        if "samples" in own.asks and spec.samples == "wishart":
            raise InputError(
                f'{own.what} asks for samples, and samples = "wishart" draws none. Use "stream".'
            )
    if spec.k is not None and "bounded" not in spec.design:
        raise InputError('k applies only to design = "bounded".')


def _check_ours(spec: Spec, variant: Variant) -> None:
    for key in variant.parameters:
        check_choice(f"A parameter of {variant.name}", key, OUR_PARAMETERS)
    lam = variant.parameters.get("lam", 0)
    if isinstance(lam, bool) or not isinstance(lam, Real) or not 0 <= float(lam) <= 1e12:
        raise InputError(f"lam must be a number that is not negative, and at most 1e12, not {lam!r}.")
    check_options(variant.name, spec.options(variant))


def _graphs(context: Context) -> Iterator[tuple[int, list[tuple[str, int]], Network | None]]:
    """Each p, with its pairs (graph, d) and the network that has it, if one does."""
    spec = context.spec
    for name, network in context.networks.items():
        for key, value in {"graph": name, "p": network.p, "d": network.d}.items():
            if getattr(spec, key) not in (None, [value]):
                raise InputError(f"Leave out {key}: it follows from the network, where it is {value!r}.")
        if network.pilot and spec.eta != Spec.model_fields["eta"].default:
            raise InputError("Leave out eta: a fit's weights are used as they are.")
        if name in GRAPHS:
            raise InputError(f"{name!r} is the name of a graph family. Give that network's file another.")
        yield network.p, [(name, network.d)], network
    if context.networks:
        return
    if spec.p is None or spec.d is None:
        raise InputError(f"{'p' if spec.p is None else 'd'} is required, unless the spec gives a network.")
    graphs = spec.graph or ["regular"]
    for graph, p, d in product(graphs, spec.p, spec.d):
        check_choice("graph", graph, (*GRAPHS, *context.extensions.graphs))
        if graph in context.extensions.graphs:
            context.extensions.own("graphs", graph)
        else:
            check_graph(graph, p, d, spec.eta[0])
    yield from ((p, list(product(graphs, spec.d)), None) for p in spec.p)


def _designs(
    context: Context, p: int, network: Network | None, memory: float
) -> Iterator[tuple[str, int | None, int, Design]]:
    def require(E: int) -> None:
        if (size := 8 * (E + 4) * p**2) > memory:  # the covariances, and the drawing of the truth
            raise InputError(
                f"A repetition at p = {p:,} needs at least {format_bytes(size)} of memory, and a worker "
                f"can have {format_bytes(memory)}. Use fewer variables or experiments, or a larger machine."
            )

    spec = context.spec
    for name, missing in product(spec.design, spec.missing):
        for k in sorted(spec.k) if name == "bounded" and spec.k else [None]:
            require(p // (k or (1 if name == "single" else p)) - missing)  # before the design itself is made
            design = named_design(context, name, p, k, missing, network)
            require(design.E)
            yield name, k, missing, design


def named_design(
    context: Context, name: str, p: int, k: int | None, missing: int, network: Network | None
) -> Design:
    kind: str | Sequence[Sequence[int]] = name
    if name in context.extensions.designs:
        kind = context.extensions.targets(name, p)
    elif name == PILOT:
        if network is None or network.pilot is None:
            raise InputError(
                f'design = "{PILOT}" repeats the targets of a saved fit. Give that fit as network.'
            )
        kind = network.pilot.targets
    return make_design(
        kind, p, k=k, missing=missing, guides=context.spec.guides, controls=context.spec.controls
    )
