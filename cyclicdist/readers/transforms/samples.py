"""The last step: the selected rows as a lazy dataset of samples."""

import hashlib
import math
import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.seeds import derive_seed
from cyclicdist.readers.account import account
from cyclicdist.readers.rows import Rows
from cyclicdist.readers.selection import Selection, as_tasks
from cyclicdist.readers.table import block_rows, row_ranges
from cyclicdist.readers.transforms.adjustment import Adjustment
from cyclicdist.samples.dataset import samples_dataset
from cyclicdist.samples.statistics import EXPERIMENT_LABELS, design_labels
from cyclicdist.samples.summarize import remember_moments


def to_samples(selection: Selection, adjustment: Adjustment, of_replicates: dict[str, Floats]) -> xr.Dataset:
    assignment, options, X = selection.assignment, selection.options, _values(selection, adjustment)

    def by_row(cells: np.ndarray, dtype: type) -> da.Array:
        """Chunked like X. The cells travel in the graph, in their own smaller type."""
        return da.from_array(cells, (X.chunks[0], *cells.shape[1:]), name=False).astype(dtype)

    slots = _experiments_by_set(selection)[selection.labels.codes[selection.kept]]
    further = {"further_experiments": by_row(slots[:, 1:], np.int32)} if slots.shape[1] > 1 else {}
    if options.row_sizes:
        further["row_size"] = by_row(selection.facts["size"][selection.kept], np.float64)
    unwanted = {"guide": not selection.labels.named, "unmeasured": not options.keep_unknown}
    labels = {name: cells for name, cells in assignment.labels.items() if not unwanted.get(name)}
    labels |= of_replicates
    if selection.levels:
        labels["adjustment_variance"] = np.array([adjustment.variance.get(t, 0.0) for t in labels["target"]])
    names = [int(name) for name in selection.names] if selection.table.numbered else selection.names
    samples = samples_dataset(X, by_row(slots[:, 0], np.int64), assignment.intervened, names, labels, further)
    if adjustment.moments:
        remember_moments(samples, adjustment.moments)
    samples.attrs = {**selection.attributes, **({"keep_missing": True} if options.keep_missing else {})}
    notes, counts = account(selection)
    return samples.assign_attrs(notes=list(dict.fromkeys([*selection.notes, *notes])), row_counts=counts)


def fingerprint(selection: Selection, samples: xr.Dataset) -> str:
    """A hash of the values, labels and scale, by which a store is recognised as these samples. One pass."""
    labels = {
        key: cells.tolist() for key, cells in design_labels(samples).items() if key in EXPERIMENT_LABELS
    }
    digests = list(selection.map(partial(_digest, _experiments_by_set(selection)), "Hashing"))
    options = selection.options
    scale = options.scale, options.arcsinh, *[options.replicates] * bool(options.replicates)
    return f"{derive_seed((digests, labels, selection.names, scale)):x}"


def _experiments_by_set(selection: Selection) -> Ints:
    """(sets of guides, slots): each set's experiments, controls last, padded with −1."""
    members, is_control = selection.assignment.members, selection.assignment.labels["target_count"] == 0
    lengths = np.diff(members.indptr)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    table = np.full((len(lengths), lengths.max()), -1, np.min_scalar_type(-len(is_control)))
    order = np.lexsort((members.indices, is_control[members.indices], owners))
    table[owners, np.arange(members.nnz) - members.indptr[owners]] = members.indices[order]
    return table


def _values(selection: Selection, adjustment: Adjustment) -> da.Array:
    """A chunk for each piece of a block, since sparse rows may be more than should be made dense at once."""
    parts, p = selection.parts(), len(selection.names)
    shared = dask.delayed(adjustment.bare(), pure=False, traverse=False)
    blocks, name = as_tasks(lambda rows: rows, [[part] for part in parts]), f"values-{uuid.uuid4().hex}"
    layer, sizes = dict[Any, Any](), list[int]()
    for block, n in zip(blocks, (int(cut.kept.sum()) for _, cut in parts), strict=True):
        for piece in row_ranges(n, math.ceil(n / max(n // block_rows(p), 1))):
            layer[name, len(sizes), 0] = partial(_final, piece), shared.key, block.key
            sizes.append(len(piece))
    inputs: list[Any] = [shared, *blocks]
    graph = HighLevelGraph.from_collections(name, layer, inputs)
    return da.Array(graph, name, (tuple(sizes), (p,)), meta=np.empty((0, 0)))


def _final(piece: range, adjustment: Adjustment, rows: Rows) -> Floats:
    return adjustment(rows[piece.start : piece.stop])


def _digest(experiments: Ints, rows: Rows) -> str:
    values, digest = rows.values, hashlib.sha256()
    arrays = (values.data, values.indices, values.indptr) if sparse.issparse(values) else (values,)
    for array in (*arrays, experiments[rows.sets], *rows.facts.values()):
        digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
