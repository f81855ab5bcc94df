"""Words for figures and pages."""

import json
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import xarray as xr

LABELS = {
    "error": "squared Frobenius error",
    "aupr": "area under the precision–recall curve",
    "theta_error": "squared Frobenius error of Θ",
    "power": "share of the true edges listed",
    "false_discoveries": "false share of the listed edges",
    "lam": "chosen λ",
    "n": "samples, n",
    "p": "variables, p",
    "d": "sparsity, d",
    "E": "experiments, E",
    "k": "most targets in an experiment, k",
    "missing": "experiments missing",
    "eta": "stability margin, η",
}


def shorten(text: object, width: int) -> str:
    """`text` on one line of at most `width` characters. Similar names differ at an end, so both are kept."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    half = width // 2
    return line if len(line) <= width else f"{line[: half - 1]}…{line[-half:]}"


def plain(text: object, width: int = 40) -> str:
    """`text` as Matplotlib will show it literally, and not as mathematics."""
    return shorten(text, width).replace("$", r"\$")


def label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " "))


def value_label(name: str, value: object) -> str:
    return "hubs (a stand-in)" if (name, value) == ("graph", "hubs") else str(value)


def describe(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value_label(name, value)}" for name, value in settings.items())


def fixed_settings(cube: xr.Dataset, attributes: Mapping[str, Any]) -> dict[str, object]:
    """What all of `cube` has in common, with the graph and design, which only the spec may name."""
    spec = json.loads(attributes.get("spec", "{}"))
    named = {key: spec[key] for key in ("graph", "network", "design") if isinstance(spec.get(key), str)}
    if "network" in named:  # a whole path would crowd the title
        named["network"] = "/".join(PurePath(named["network"]).parts[-2:])
    return named | {str(name): value.item() for name, value in cube.coords.items() if value.ndim == 0}
