"""What a run has to do: the spec's cells, less those that the folder already holds."""

import math
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cyclicdist.core.model.departures import USUAL_DEPTH, is_screen, parse_departures
from cyclicdist.core.model.designs import Design
from cyclicdist.core.resources import format_bytes, require_memory
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import CHUNK_BYTES
from cyclicdist.samples.draw import stored_bytes
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.ledger import CellState, Ledger
from cyclicdist.study.folder.manifest import Manifest, previous_manifest, versions_since
from cyclicdist.study.folder.records import PACK
from cyclicdist.study.folder.redo import plan_redo
from cyclicdist.study.folder.results import NAMES_TAKEN
from cyclicdist.study.own.fingerprint import Fingerprint
from cyclicdist.study.scheduling.backlog import Backlog, Share, make_share
from cyclicdist.study.spec.extensions import NETWORK, Extensions
from cyclicdist.study.spec.keys import Spec
from cyclicdist.study.spec.networks import read_networks
from cyclicdist.study.spec.settings import Context, Setting, expand, place
from cyclicdist.study.spec.stopping import FIRST_STAGE
from cyclicdist.study.worker.batch import Series
from cyclicdist.study.worker.drawing import SAMPLES, parse_sample_store
from cyclicdist.study.worker.scoring import origin, unscored
from cyclicdist.wording import counted

_DENSE = ("init", "robust", "auto")  # estimators whose B has few zeros
_STORE_FILES, _CHUNK_FILES = 9, 2  # a sample store's own, and each of its chunks'
_LEAST_RECORD_BYTES = 500
_OTHER_FILES = 50  # the results, and some files of records


class Space(NamedTuple):
    bytes: int = 0
    files: int = 0


class Request(NamedTuple):
    context: Context
    designs: dict[Setting, Design]
    share: Share
    redo: list[str]


def make_request(
    spec: Spec,
    out: Location,
    extensions: Extensions,
    shard: tuple[int, int] | None = None,
    redo: Collection[str] = (),
    memory: float = math.inf,
) -> Request:
    """Refuse an impossible spec or an unfit folder, by arithmetic alone. `memory` is a worker's at most."""
    share, context = make_share(shard), Context(Folder(out), spec, read_networks(spec), extensions)
    designs = expand(context, memory)
    for name in extensions.metrics:  # it will name a variable, and a report's files
        if name in NAMES_TAKEN or not re.fullmatch(r"(?!__)\w[\w @.+-]*", name):
            raise InputError(f"A metric needs a plain name that is new to the results, unlike {name!r}.")
    previous, cells = previous_manifest(context), len(designs) * len(spec.variants)
    surely = spec.repetitions if spec.relative_standard_error is None else FIRST_STAGE
    size = cells * (surely - previous.spec.get("repetitions", 0)) * _LEAST_RECORD_BYTES
    _require_disk(context.folder, size, f"The records of {surely:,} repetitions", "ask for fewer")
    require_memory(10 * cells * spec.repetitions, f"Keeping track of {cells * spec.repetitions:,} cells")
    return Request(context, designs, share, list(redo))


class Plan:
    """As if the results that the request's `redo` names were gone. Making one writes nothing."""

    def __init__(self, request: Request, catalogue: Catalogue) -> None:
        context, self.designs, self.share, redo = request
        self.context, self.spec, self.catalogue = context, context.spec, catalogue
        previous, fingerprints = previous_manifest(context), context.fingerprints()
        self.redo = plan_redo(previous, catalogue, fingerprints, redo)
        self.manifest = self._manifest(previous, fingerprints)

        stores = _sample_stores(context.folder) if self.spec.samples == "zarr" else {}
        ledger = Ledger(self.manifest, catalogue, ["sample_bytes"] if stores else [])
        ledger.states[np.array([setting.key in self.redo.settings for setting in ledger.settings])] = 0
        ledger.states[:, np.array([label in self.redo.estimators for label in ledger.estimators])] = 0
        self.backlog = Backlog(self.spec, ledger, self.share)
        self.samples = _plan_samples(self.backlog, stores) if self.spec.samples == "zarr" else Space()
        remedy = 'samples = "stream" for the same numbers'
        _require_disk(context.folder, self.samples.bytes, "The samples", remedy)
        self.unscored = self.files_to_score()

    def files_to_score(self) -> list[str]:
        """This share's. A loose file in which a metric failed may be another shard's, and still growing."""
        files = {
            file
            for file, label, name in unscored(self.catalogue, self.designs, self.context.extensions.metrics)
            if self.share.is_whole or file.startswith(PACK) or name not in label.metrics
        }
        number, of = self.share
        return sorted(file for file in files if zlib.crc32(origin(file).encode()) % of == number - 1)

    def describe(self) -> str:
        backlog, target = self.backlog, self.spec.relative_standard_error
        done = sum(int((backlog.own_states(n) == CellState.DONE).sum()) for n in range(len(self.designs)))
        repetitions = f"{FIRST_STAGE} to " * (target is not None) + str(self.spec.repetitions)
        shape = f"settings × estimators × repetitions = {len(self.designs)} × {len(self.manifest.estimators)}"
        cells = counted(done + backlog.to_compute, "cell") + " so far" * (target is not None)
        within = "" if self.share.is_whole else f"shard {self.share} of "
        retried = f", of which {backlog.retried:,} failed before" if backlog.retried else ""
        mended = sum(not series.estimators for series in backlog.waiting())
        networks = {f" {name}" * (name != NETWORK): one for name, one in self.context.networks.items()}
        damaged = self.catalogue.damaged
        lines = [
            damaged and f"Damaged record files: {damaged}. The cells that they lost count as missing.",
            *(f"Network{name}: {network}." for name, network in networks.items()),
            *self._assumptions(),
            *(f"Dropping the results of the {kind[:-1]} {name}." for kind, name in sorted(self.redo.sources)),
            f"{cells} ({within}{shape} × {repetitions}): "
            f"{done:,} done, {backlog.to_compute:,} to compute{retried}.",
            target and f"A setting is repeated until its relative standard errors are at most {target:g}.",
            backlog.to_compute and f"Disk needed{' for these' * (target is not None)}: {self._disk()}.",
            self.unscored and f"Metrics to add to finished cells, in {counted(len(self.unscored), 'file')}.",
            mended and f"Damaged sample stores to make again: {mended:,}.",
        ]
        return "\n".join(str(line) for line in lines if line)

    def _disk(self) -> str:
        size = self.samples.bytes + sum(_record_bytes(self.spec, series) for series in self.backlog.waiting())
        text = f"about {format_bytes(size)} in {self.samples.files + _OTHER_FILES:,} files"
        samples = f', of which {format_bytes(self.samples.bytes)} is samples (samples = "stream" stores none)'
        return text + (samples if self.samples.bytes else "")

    def _assumptions(self) -> Iterator[str]:
        pilots = [network.pilot for network in self.context.networks.values() if network.pilot]
        screens = [parse_departures(name) for name in self.spec.scenario if is_screen(name)]
        for pilot in pilots:
            for warning in pilot.warnings:
                yield f"The study takes the fit as true, though the fit says: {warning}"
            if any(screen.depth is None for screen in screens):
                if (depths := pilot.noise.depths) is None:
                    yield f"The fit has no own_shift, so guides get a depth of {USUAL_DEPTH:g} SD."
                else:
                    yield f"Guides have the pilot's depths, with a median of {np.median(depths):.2g} SD."
        if self.spec.noise == "unit" and (pilots or screens):
            yield 'These data lack the unit noise that the estimators will assume. Consider noise = "free".'

    def _manifest(self, previous: Manifest, fingerprints: dict[str, dict[str, Fingerprint]]) -> Manifest:
        """It keeps what the previous one says of the records that stay."""
        spec, going, settings = self.spec, self.redo, list(self.designs)
        found = {setting.coordinates: setting for setting in settings}
        staying, known = self.catalogue.settings - going.settings, [*previous.settings, *previous.earlier]
        earlier = [one for one in known if one.key in staying and place(one, found) is one]
        names = previous.variables | {name: network.names for name, network in self.context.networks.items()}
        labels = sorted(self.catalogue.estimators - going.estimators)
        variants = {label: previous.variant(label) for label in labels} | spec.variants
        for kind, before in previous.fingerprints.items():
            kept = {name: old for name, old in before.items() if (kind, name) not in going.sources}
            fingerprints[kind] = kept | fingerprints[kind]
        latest = spec.as_given(), self.context.meaning(), list(spec.variants), settings
        history = versions_since(previous), variants, fingerprints, previous.redone
        return Manifest(*latest, earlier, names, *history)


def _require_disk(folder: Folder, size: int, what: str, remedy: str) -> None:
    if size > (free := folder.free_bytes()):
        raise InputError(
            f"{what} need over {format_bytes(size)} of disk, and {folder} has {format_bytes(free)} free. "
            f"Use another folder, or {remedy}."
        )


def _sample_stores(folder: Folder) -> dict[tuple[str, int], Space]:
    """What each store takes now, by its setting's key and its repetition."""
    sizes, counts = Counter[str](), Counter[str]()
    for name, size in folder.files(SAMPLES).items():
        store = name.partition("/")[0]
        sizes[store] += size
        counts[store] += 1
    return {of: Space(sizes[store], counts[store]) for store in sizes if (of := parse_sample_store(store))}


def _plan_samples(backlog: Backlog, stores: dict[tuple[str, int], Space]) -> Space:
    """The space that the samples still need. Damaged stores of finished repetitions join the backlog.

    A store that was removed whole is left so: that is how one gets the disk back.
    """
    ledger, present = backlog.ledger, np.zeros(2)
    for (key, rep), space in stores.items():
        number = ledger.setting_numbers.get(key, len(ledger.settings))
        if number >= len(backlog.shares) or rep not in backlog.shares[number]:
            continue
        setting, states = ledger.settings[number], ledger.states[number, :, rep]
        if not (states == CellState.QUEUED).any():
            sizes = ledger.values["sample_bytes"][number, states == CellState.DONE, rep]
            if space.bytes in sizes or np.isnan(sizes).all():
                continue
            backlog.put(Series(setting, range(rep, rep + 1), ()))
        present += np.minimum(space, _store_space(setting))
    whole = sum(len(series.reps) * _store_space(series.setting) for series in backlog.waiting())
    return Space(*map(int, whole - present))


def _store_space(s: Setting) -> np.ndarray:
    """Its bytes and its files."""
    chunks = math.ceil(8 * s.n * s.p / CHUNK_BYTES)
    return np.array([stored_bytes(s.n, s.p, s.E), _STORE_FILES + _CHUNK_FILES * chunks], float)


def _record_bytes(spec: Spec, series: Series) -> int:
    """About 11 bytes for each stored weight."""
    p, edges = series.setting.p, series.setting.p * series.setting.d
    weights = (
        edges + (p**2 if spec.variants[label].name in _DENSE else min(p**2, 5 * edges))
        for label in series.estimators
    )
    return len(series.reps) * sum(900 + 11 * count for count in weights)
