"""Flow and mass cytometry: an FCS file, which holds the cells of one experiment."""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.formats.arrays import array_blocks
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import Options, listing, option
from cyclicdist.readers.table import Block, Table

# The clock, and the shape of a mass cytometer's pulse.
_INSTRUMENT = re.compile(
    r"time|(event|cell)[_ ]?(length|#|number)|center|offset|width|residual", re.IGNORECASE
)
_SCATTER = re.compile(r"[FS]SC\b", re.IGNORECASE)


def fcs_table(path: Path, options: Options) -> Table:
    """Channels go by their markers ($PnS), or else by their detectors ($PnN)."""
    description = _load(path, only_text=True)
    for name in (options.target_column, *options.annotations):
        if name is not None:
            raise InputError(
                f"{path} has only channels, and no column {name!r}. Give {option('targets')} a table with "
                "the columns 'file' and 'targets'."
            )
    detectors = [tidy(name) for name in description.pnn_labels]
    markers = [tidy(name) for name in description.pns_labels]
    shared = Counter(markers)
    namings = {
        "marker": [
            own if own and shared[own] == 1 else other for own, other in zip(markers, detectors, strict=True)
        ],
        "detector": detectors,
    }
    names = list(namings.values())[
        Finder(namings).require(options.var_names or "marker", str(path), "naming")
    ]
    header = [
        None if _INSTRUMENT.fullmatch(own) else name for own, name in zip(detectors, names, strict=True)
    ]
    if unused := [name for name, kept in zip(detectors, header, strict=True) if kept is None]:
        options.note(f"These channels describe the instrument, and are not variables: {listing(unused)}.")
    spillover = _spillover(path, description.text, detectors)

    def blocks(positions: list[int]) -> Iterator[Block]:
        events = _load(path, only_text=False).as_array()
        if scatter := [names[j] for j in positions if _SCATTER.match(detectors[j])]:
            options.note(
                f"{listing(scatter)} measure the size and texture of a cell, and were read as variables. "
                f"Leave them out with {option('drop')}, unless you mean that."
            )
        if spillover is not None:
            channels = spillover.columns.to_numpy()
            events[:, channels] = np.linalg.solve(spillover.to_numpy().T, events[:, channels].T).T
            options.note("Each FCS file's own spillover matrix was used to compensate it.")
        yield from array_blocks(events, str(path), positions)

    return Table(str(path), header, blocks, length=description.event_count, other_names=lambda: namings)


def _load(path: Path, only_text: bool) -> Any:
    flowio = import_extra("flowio", "fcs", "Reading FCS")
    try:
        with path.open("rb") as file:
            return flowio.FlowData(file, only_text=only_text)
    except (flowio.exceptions.FlowIOException, ValueError, KeyError, EOFError, struct.error) as error:
        raise InputError(f"{path} is not an FCS file that can be read ({error}). Export it again.") from None


def _spillover(path: Path, keywords: dict[str, str], detectors: list[str]) -> pd.DataFrame | None:
    """What each dye (row) adds to each detector (column, by position). Left in, it would pass for edges."""
    text = next((keywords[key] for key in ("spillover", "spill") if keywords.get(key, "").strip()), "0")
    count, *cells = (tidy(cell) for cell in text.split(","))
    try:
        k = int(count)
        matrix = np.array(cells[k:], float).reshape(k, k)
    except ValueError:
        raise InputError(f"{path} has a damaged spillover matrix. Export it again, compensated.") from None
    # An export of compensated values renames its channels, and so has none of these.
    exported = any(name.casefold().startswith(("comp-", "fjcomp-")) for name in detectors)
    numbered = [
        detectors[int(cell) - 1] if cell.isdecimal() and int(cell) <= len(detectors) else cell
        for cell in cells[:k]
    ]
    if exported or not set(numbered) <= set(detectors) or np.array_equal(matrix, np.eye(k)):
        return None
    if np.linalg.matrix_rank(matrix) < k:
        raise InputError(f"{path} has a spillover matrix with no inverse. Export it again, compensated.")
    return pd.DataFrame(matrix, columns=[detectors.index(name) for name in numbered])
