"""The truths that a spec takes from files: lists of edges, matrices, and the saved fits of pilots."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.network import Network, Pilot
from cyclicdist.core.model.scenarios import OwnNoise
from cyclicdist.errors import InputError
from cyclicdist.fitting.graph import edges
from cyclicdist.fitting.storage import load, save
from cyclicdist.fitting.variables import aligned
from cyclicdist.readers.network_file import read_network
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.study.spec.extensions import NETWORK
from cyclicdist.study.spec.keys import Spec

# A fit's other weights are mostly noise. As true edges they would be too weak for any screen to find.
LISTING_RATE = 0.1


def network_paths(spec: Spec) -> dict[str, Path]:
    """By the graph's name, which for each of a list is its file's, without the suffix."""
    paths = [spec.locate(path) for path in dict.fromkeys(spec.network or ())]
    if not isinstance(spec.as_given().get("network"), list):
        return dict(zip([NETWORK], paths, strict=False))
    if len({path.stem.casefold() for path in paths}) < len(paths):
        raise InputError("Each network is known by its file's name without the suffix, so these must differ.")
    return {path.stem: path for path in paths}


def read_networks(spec: Spec) -> dict[str, Network]:
    paths = network_paths(spec)
    return {name: read_pilot(path) if path.is_dir() else read_network(path) for name, path in paths.items()}


def keep_copies(spec: Spec, folder: Folder) -> None:
    for name, path in network_paths(spec).items():
        if path.is_dir():
            save(load(path), folder.locate(f"{_copy_of(name)}.zarr"))
        else:
            folder.write(_copy_of(name) + path.suffix, path.read_bytes())


def read_copy(folder: Folder, name: str) -> Network:
    """The network of that name, from the run's folder."""
    within, _, stem = _copy_of(name).rpartition("/")
    for file in (file for file in folder.names(within) if Path(file).stem == stem):
        if file.endswith(".zarr"):
            return read_pilot(folder.locate(_copy_of(name) + ".zarr"))
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, file)
            copy.write_bytes(folder.read(_copy_of(name) + copy.suffix) or b"")
            return read_network(copy)
    raise InputError(f"{folder} has lost its copy of the network. Running the study again restores it.")


def _copy_of(name: str) -> str:
    return name if name == NETWORK else f"networks/{name}"


def read_pilot(path: Location) -> Network:
    """The edges that the fit lists, with its weights, its noise, and its experiments' targets and depths."""
    fit = aligned(load(path), "intercept")
    names, listed = pd.Index(fit["effect"].values), edges(fit, LISTING_RATE)
    if listed.empty:
        raise InputError(
            f"The fit at {path} lists no edge at a false discovery rate of {LISTING_RATE}, so there is "
            "nothing for a study to find. Give the network as a list of edges, or simulate a graph."
        )
    identity, B = np.eye(len(names)), np.zeros((len(names), len(names)))
    B[names.get_indexer(listed["effect"]), names.get_indexer(listed["cause"])] = listed["weight"]
    if (radius := np.abs(np.linalg.eigvals(B)).max()) >= 1:
        raise InputError(
            f"The edges that the fit at {path} lists form an unstable system (spectral radius {radius:.2f}), "
            "which would never settle, so no samples can be drawn from it. Give them as a list of edges, "
            "whose weights a study scales down."
        )
    intercept, variance = fit["intercept"].values, fit["noise_variance"].values
    if (unknown := ~(np.isfinite(intercept + variance) & (variance > 0))).any():
        raise InputError(
            f"The fit at {path} does not know the noise of {names[unknown][0]!r}. Fit again without that "
            "variable, or give the network as a list of edges."
        )
    # The intercepts take over from the edges that are left out, so that each variable keeps its level.
    levels = np.linalg.lstsq(identity - fit["B"].values, intercept, rcond=0)[0]
    noise = OwnNoise((identity - B) @ levels, np.sqrt(variance), _depths(fit))
    targets = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in fit["intervened"].values)
    pilot = Pilot(noise, [row for row in targets if row], list(fit.attrs.get("warnings", ())))
    effects, causes = np.nonzero(B)
    weights = B[effects, causes]
    return Network(len(names), names.tolist(), effects, causes, weights, np.zeros(len(weights)), pilot)


def _depths(fit: xr.Dataset) -> Floats | None:
    """(p,): how far a target's own guides lowered it on average. Other variables get the targets' median."""
    if "own_shift" not in fit:
        return None
    shifts = fit["own_shift"].values
    measured = fit["intervened"].values & np.isfinite(shifts)[:, None]
    if not measured.any():
        return None
    guides = measured.sum(axis=0)
    depths = -np.nan_to_num(shifts) @ measured / np.maximum(guides, 1)
    return np.where(guides > 0, depths, np.median(depths[guides > 0]))
