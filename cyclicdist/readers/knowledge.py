"""Reading forbidden and required edges: pairs of names, a mask, or a file of either."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.files import format_of, is_path
from cyclicdist.readers.formats.arrays import load_array
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.network_file import Row, as_matrix, edge_columns, edge_list, read_weights, table_rows
from cyclicdist.readers.numbers import looks_numeric

_SPELLINGS = {"true": "1", "false": "0", "->": None, "-->": None, "→": None}
_IN_GROUP, _NAMED = 1, 2  # how a pair was given
_FORMS = "a list of (cause, effect) pairs, a mask of booleans with a row for each effect, or a file"


def read_knowledge(
    forbidden: Any, required: Any, names: Sequence[Any], p: int
) -> tuple[Knowledge | None, Knowledge | None]:
    """What is known of the edges among the first `p` of the `names`, and of the links among them all.

    The others are unmeasured targets. A group, such as "a|b", stands for each member. It can require a link,
    but no edge. The second is None unless a group or an unmeasured target is named.

    >>> read_knowledge([("a", "b")], None, ["a", "b"], 2)[0].forbidden.tolist()
    [[False, False], [True, False]]
    """
    if forbidden is None and required is None:
        return None, None
    banned = _Edges("forbidden", names, p).read(forbidden) > 0
    ranks = _Edges("required", names, p).read(required)
    needed = ranks > 0
    np.fill_diagonal(banned, False)  # true of every graph, so it says nothing
    for i in np.flatnonzero(needed.diagonal()).tolist():
        raise InputError(f"required makes {names[i]!r} its own cause, which the model excludes.")
    for i, j in np.argwhere(banned & needed):
        raise InputError(f"{names[j]!r} → {names[i]!r} is both forbidden and required. Remove it from one.")
    edges, of_links = Knowledge(banned[:p, :p].copy(), ranks[:p, :p] == _NAMED), needed
    of_links[:p, :p] &= ~edges.required
    links = Knowledge(banned, of_links) if of_links.any() or banned.sum() > edges.forbidden.sum() else None
    return edges if edges.forbidden.any() or edges.required.any() else None, links


class _Edges:
    """Turns each form into an (effect, cause) array of 0, _IN_GROUP and _NAMED."""

    def __init__(self, what: str, names: Sequence[Any], p: int) -> None:
        self._what, self._p, self._size, self._finder = what, p, len(names), Finder(map(tidy, names))

    def read(self, given: Any) -> np.ndarray:
        if is_path(given):
            return self._file(Path(given).expanduser())
        if isinstance(given, xr.DataArray):
            if set(given.dims) != {"effect", "cause"}:
                raise InputError(f"A labelled {self._what} must have the dimensions effect and cause.")
            given = given.transpose("effect", "cause")
            return self._mask(given.values, *(given[dim].values for dim in given.dims if given.indexes))
        if isinstance(given, pd.DataFrame):
            return self._frame(given)
        if isinstance(given, Mapping) or not (given is None or np.iterable(given)):
            raise InputError(f"{self._what} must be {_FORMS}.")
        rows = [] if given is None else list(given)
        if not all(np.iterable(row) and not isinstance(row, str | set | frozenset) for row in rows):
            raise InputError(f"{self._what} must be {_FORMS}. Write one edge as [('A', 'B')].")
        if len({len(row) for row in rows}) == 1 and (array := np.asarray(rows)).dtype.kind in "biuf":
            if array.dtype == bool or array.shape[1:] != (2,):
                return self._mask(array)
            if isinstance(given, np.ndarray) and array.shape == (self._p, self._p):
                raise InputError(f"{self._what} may be a mask or two pairs. Give booleans, or a list.")
        if odd := [row for row in rows if len(row) != 2]:
            raise InputError(f"{self._what} holds {odd[0]!r}, which is not a pair (cause, effect).")
        return self._pairs((self._what, cause, effect) for cause, effect in rows)

    def _frame(self, frame: pd.DataFrame) -> np.ndarray:
        if edge_columns([tidy(name) for name in frame.columns]):
            return self._listed([(self._what, [*map(tidy, row)]) for row in (frame, *frame.to_numpy(object))])
        frame = frame.T if frame.index.name == "cause" or frame.columns.name == "effect" else frame
        if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
            raise InputError(f"As a table of edges, {self._what} needs columns called cause and effect.")
        return self._mask(frame.to_numpy(dtype=float), frame.index, frame.columns)

    def _file(self, path: Path) -> np.ndarray:
        if format_of(path).name == "npy":
            return self._mask(load_array(path))
        rows = [
            (where, [own for cell in cells if (own := _SPELLINGS.get(cell.casefold(), cell)) is not None])
            for where, cells in table_rows(path)
        ]
        matrix = as_matrix(path, rows)
        return self._listed(rows) if matrix is None else self._mask(matrix[1] != 0, matrix[0], matrix[0])

    def _listed(self, rows: list[Row]) -> np.ndarray:
        """As in a network's file, a weight of zero is no edge. Under a header, any text may stand for one."""
        headed, edges = edge_columns(rows[0][1]), edge_list(rows)
        cells = [weight if looks_numeric(weight) or not headed else "" for *_, weight in edges]
        weights = read_weights(cells, [where for where, *_ in edges])
        return self._pairs(edge[:3] for edge, weight in zip(edges, weights, strict=True) if weight != 0)

    def _pairs(self, edges: Iterable[tuple[str, Any, Any]]) -> np.ndarray:
        mask = np.zeros((self._size, self._size), np.int8)
        for where, cause, effect in edges:
            at = np.ix_(self._members(effect, where), self._members(cause, where))
            mask[at] = np.maximum(mask[at], _NAMED if mask[at].size == 1 else _IN_GROUP)
        return mask

    def _mask(self, values: np.ndarray, effects: Any = None, causes: Any = None) -> np.ndarray:
        """A mask with labels may cover only some of the variables."""
        if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
            raise InputError(f"As a mask, {self._what} must hold only true and false, or 1 and 0.")
        if effects is None:
            if values.shape != (self._p, self._p):
                raise InputError(f"{self._what} has shape {values.shape}, but there are {self._p} variables.")
            return np.pad(np.array(_NAMED * values, np.int8, order="C"), (0, self._size - self._p))
        rows, columns = ([self._position(name, self._what) for name in axis] for axis in (effects, causes))
        np.maximum.at(mask := self._pairs([]), np.ix_(rows, columns), (_NAMED * values).astype(np.int8))
        return mask

    def _members(self, name: Any, where: str) -> list[int]:
        members = [name] if self._finder.get(tidy(name)) else tidy(name).split("|")
        return [self._position(member, where) for member in members]

    def _position(self, name: Any, where: str) -> int:
        if not (found := self._finder.get(tidy(name))):
            hint = nearest(tidy(name), self._finder.positions)
            raise InputError(f"{where}: {tidy(name)!r} is not a variable of the data, or a target.{hint}")
        return self._finder.positions[found]
