"""run.json: what a folder's records mean, and which cells the latest spec asks for."""

import json
import platform
import zlib
from dataclasses import asdict, dataclass, field
from importlib import import_module
from typing import Any

from pydantic import TypeAdapter

from cyclicdist.errors import InputError
from cyclicdist.storage.folder import PARTIAL, Folder
from cyclicdist.storage.formats import check_format, format_mark
from cyclicdist.study.folder.lock import LEASE
from cyclicdist.study.own.fingerprint import Fingerprint
from cyclicdist.study.spec.extensions import NETWORK
from cyclicdist.study.spec.keys import FIXED_KEYS, load_spec
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.spec.variants import Variant
from cyclicdist.version import __version__

MANIFEST = "run.json"
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")
_NOBODYS = (".DS_Store", "lost+found")  # found in folders that their owners think are empty


@dataclass(frozen=True)
class Manifest:
    spec: dict[str, Any]
    meaning: dict[str, Any]  # what no later spec may change
    estimators: list[str]  # the labels
    settings: list[Setting]
    earlier: list[Setting]  # those that only earlier specs asked for, and that have records
    variables: dict[str, list[str] | None]  # the names in each network
    versions: dict[str, str]
    # These two include what only earlier specs used.
    variants: dict[str, Variant] = field(default_factory=dict)  # by label
    fingerprints: dict[str, dict[str, Fingerprint]] = field(default_factory=dict)  # by kind and name
    redone: str = ""  # the job array whose --redo has been carried out

    def variant(self, label: str) -> Variant:
        return self.variants.get(label) or Variant(label, {})

    def write(self, folder: Folder) -> None:
        content = format_mark("run") | asdict(self)
        text = json.dumps(content | {"checksum": _checksum(content)}, indent=1).encode()
        if folder.read(MANIFEST) != text:  # other shards may be reading it
            folder.write(MANIFEST, text, durable=True)


def read_manifest(folder: Folder) -> Manifest:
    if MANIFEST not in folder.names():
        raise InputError(f"{folder} is not a run's folder: it has no {MANIFEST}. Give the --out of a run.")
    damaged = InputError(
        f"{folder.locate(MANIFEST)} is damaged or is not cyclicdist's. Restore it, or use another folder."
    )
    try:
        stored = dict(json.loads(folder.read(MANIFEST) or b""))
    except (ValueError, TypeError):
        raise damaged from None
    check_format(stored | {"cyclicdist": str(stored.get("cyclicdist"))}, "run", folder)
    try:
        return _manifest(stored)
    except (ValueError, KeyError, TypeError):
        raise damaged from None


def _manifest(stored: dict[str, Any]) -> Manifest:
    """The first format has no checksum, so all that is used later is checked here."""
    if stored["format_version"] == 1 and "checksum" not in stored:
        stored["variables"] = {NETWORK: stored["variables"]} if stored["meaning"]["network"] else {}
    elif stored.pop("checksum") != _checksum(stored):
        raise ValueError
    manifest = _ADAPTER.validate_python(stored)
    agrees = manifest.estimators == list(load_spec(manifest.spec).variants) and "repetitions" in manifest.spec
    has_keys = manifest.meaning.keys() >= set(FIXED_KEYS) and "cyclicdist" in manifest.versions
    if not (agrees and has_keys and manifest.settings):
        raise ValueError
    return manifest


def _checksum(content: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(content).encode()):08x}"


_ADAPTER = TypeAdapter(Manifest)


def previous_manifest(context: Context) -> Manifest:
    """An empty one for a new folder. Refuses one that is not ours, or whose cells mean something else."""
    folder = context.folder
    if MANIFEST not in (names := folder.names()):
        # A run that was killed as it began leaves at most its lease, and a half-written manifest.
        stems = {name: PARTIAL.sub("", name) for name in names if name not in _NOBODYS}
        if foreign := [
            name for name, stem in stems.items() if stem != MANIFEST and not LEASE.fullmatch(stem)
        ]:
            raise InputError(
                f"{folder} is not a cyclicdist run, and is not empty (it holds {foreign[0]}). "
                "Choose a new or empty folder."
            )
        return Manifest({}, {}, [], [], [], {}, {})
    previous = read_manifest(folder)
    changes = [
        f"{key} was {previous.meaning.get(key)!r} and is now {value!r}"
        for key, value in context.meaning().items()
        if previous.meaning.get(key) != value
    ]
    if changes:
        raise InputError(
            f"The cells in {folder} come from another spec: {'; '.join(changes)}. "
            "Change it back, or choose another folder."
        )
    return previous


def versions_since(previous: Manifest) -> dict[str, str]:
    """For each package, every version that has run in the folder, the oldest first."""
    now = {"cyclicdist": __version__, "python": platform.python_version()}
    now |= {name: import_module(name).__version__ for name in _LIBRARIES}
    before = previous.versions
    return {
        name: ", ".join(dict.fromkeys([*before.get(name, new).split(", "), new])) for name, new in now.items()
    }
