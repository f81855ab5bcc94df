"""The mark that every store carries: what it is, its format version, and its metadata's checksum."""

import json
from collections.abc import Mapping
from typing import Any

import google_crc32c

from cyclicdist.errors import InputError
from cyclicdist.storage.folder import ROOT, Folder
from cyclicdist.version import __version__

FORMAT_VERSIONS = {"samples": 4, "fit": 2, "run": 2, "results": 1}


def format_mark(kind: str) -> dict[str, Any]:
    """The attributes that mark a store as ours."""
    return {"cyclicdist": kind, "format_version": FORMAT_VERSIONS[kind], "cyclicdist_version": __version__}


def check_format(attributes: Mapping[str, Any], kind: str, location: object) -> None:
    """Refuse a store that is not ours, is of another kind, or comes from a newer release."""
    found, version = attributes.get("cyclicdist"), attributes.get("format_version")
    if found != kind or not isinstance(version, int):
        holds = f": it holds {found}" if found in FORMAT_VERSIONS and found != kind else ""
        raise InputError(f"{location} is not a cyclicdist {kind} store{holds}. It was left as it is.")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{location} has format version {version}, newer than the {FORMAT_VERSIONS[kind]} that "
            f"cyclicdist {__version__} reads. Upgrade cyclicdist to open it."
        )


def read_root(folder: Folder, kind: str) -> dict[str, Any]:
    """The metadata of a Zarr store of that `kind`, in a format that this release reads."""
    try:
        root = json.loads(folder.read(ROOT) or "{}")
        attributes = dict(root["attributes"])
    except (KeyError, TypeError, ValueError):
        root, attributes = {}, {}
    check_format(attributes, kind, folder)
    return root


def sealed_root(attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """A Zarr root's metadata, with its checksum where other readers ignore it and other writers drop it.

    It is consolidated, or a plain `open_zarr` would warn. That cannot go stale, since no store is edited.
    """
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    consolidated["crc32c"] = _checksum(attributes, arrays)
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group | {"consolidated_metadata": consolidated}).encode()


def seal_is_broken(root: Mapping[str, Any]) -> bool:
    """Earlier releases, and copies by other programs, have no seal to break."""
    consolidated = root.get("consolidated_metadata") or {}
    seal = consolidated.get("crc32c")
    return seal is not None and seal != _checksum(root["attributes"], consolidated.get("metadata"))


def _checksum(attributes: Any, arrays: Any) -> int:
    return int(google_crc32c.value(json.dumps([attributes, arrays]).encode()))
