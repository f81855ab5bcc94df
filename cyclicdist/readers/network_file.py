"""Reading a network: a matrix with B[i, j] the effect of j on i, or a list of cause, effect and weight."""

import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from cyclicdist.core.arrays import Floats, as_effects
from cyclicdist.core.model.network import Network
from cyclicdist.errors import InputError
from cyclicdist.readers.files import format_of, open_cells
from cyclicdist.readers.formats.arrays import load_array
from cyclicdist.readers.names import tidy
from cyclicdist.readers.numbers import NumberReader, looks_numeric

Row = tuple[str, list[str]]  # where it is, and its cells
Edge = tuple[str, str, str, str]  # where it is, and its cause, effect and weight as written

_HEADINGS = (
    re.compile(r"(cause|source|src|regulator|tf|from|parent)(\b|_)|(gene|node).?1$", re.IGNORECASE),
    re.compile(r"(effect|target|dst|regulated|to|child)(\b|_)|(gene|node).?2$", re.IGNORECASE),
    re.compile(r"(weight|sign|value|effect|strength|coefficient|mode|type|interaction)(\b|_)", re.IGNORECASE),
)
_THIRD = re.compile(r"(gene|node).?3$", re.IGNORECASE)  # beside it, gene1 and gene2 are variables
_SIGNS = dict.fromkeys(("+", "activation", "activates", "positive"), np.inf)
_SIGNS |= dict.fromkeys((*"-−–", "repression", "represses", "inhibition", "inhibits", "negative"), -np.inf)


def read_network(path: Path) -> Network:
    """A zero is no edge. If every other entry is 1 the network is bare, and if 1 or −1 it is signed."""
    if not path.is_file():
        raise InputError(f"The network file {path} does not exist. Give it relative to the spec's folder.")
    if format_of(path).name == "npy":
        return _network(path, None, as_effects(load_array(path), str(path)))
    rows = table_rows(path)
    return _network(path, *(as_matrix(path, rows) or _as_edges(edge_list(rows))))


def table_rows(path: Path) -> list[Row]:
    """Without comments, a title, or columns that are empty throughout."""
    source = open_cells(path)
    for note in source.notes:
        warnings.warn(note, stacklevel=1)
    numbered = list(source.rows())
    if source.delimiter == "," and all(re.search("[;\t]", cells[0]) for _, cells in numbered[1:] or numbered):
        numbered = [(k, re.split("[;\t]", ",".join(cells))) for k, cells in numbered]  # decimal commas
    rows = [(f"{path}, {source.unit} {number}", list(map(tidy, cells))) for number, cells in numbered]
    rows = [(where, cells) for where, cells in rows if not cells[0].startswith("#")]
    if sum(len(cells) == 1 for _, cells in rows) > len(rows) / 2:
        rows = [(where, " ".join(cells).split()) for where, cells in rows]
    while rows and sum(map(bool, rows[0][1])) < 2:
        del rows[0]
    if not rows:
        raise InputError(f"{path} holds neither a matrix nor lines of cause, effect and perhaps a weight.")
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if cell})
    return [(where, cells[used[0] : used[-1] + 1]) for where, cells in rows]


def read_weights(cells: list[str], places: list[str]) -> Floats:
    """NaN where a cell is empty, and ±∞ where it gives only a sign."""
    texts = ["" if cell.casefold() in _SIGNS else cell for cell in cells]
    values, faults = NumberReader().parse(texts, places.__getitem__)
    for i in faults:
        raise InputError(f"{places[i]}: {cells[i]!r} is not clearly a weight. Write -0.25, say, or + and -.")
    if np.isinf(values).any():
        raise InputError(f"{places[np.isinf(values).argmax()]}: a weight is infinite.")
    return np.array([_SIGNS.get(cell.casefold(), value) for cell, value in zip(cells, values, strict=True)])


def as_matrix(path: Path, rows: list[Row]) -> tuple[list[str] | None, Floats] | None:
    """The names and weights of a square table, or None if the rows are a list of edges."""
    if edge_columns(rows[0][1]):
        return None
    widths = Counter(len(cells) for _, cells in rows[1:] or rows)
    width, first = widths.most_common(1)[0][0], rows[0][1]
    has_header = len(rows) + (len(first) < width or not looks_numeric(first[0])) > width
    body = rows[1:] if has_header else rows
    p, labelled = len(body), width == len(body) + 1
    square = width == p or (labelled and has_header)
    # A short list of edges can be square too, but would hardly have numbers only and a zero diagonal.
    as_rows = (_is_matrix_row(cells[labelled:], i) for i, (_, cells) in enumerate(body))
    if width <= 3 and not (square and all(as_rows)):
        return None
    if not square:
        raise InputError(
            f"{path} has {len(rows)} rows of {width} cells. A matrix must be square, and a list of edges "
            "with more than three columns needs a header that names cause, effect and weight."
        )
    for where, cells in body:
        if len(cells) != width:
            raise InputError(f"{where} has {len(cells)} cells, where the matrix's other rows have {width}.")
    names = first[-p:] if has_header else None
    if names:
        columns = [_fold(name) for name in names]
        labels = [_fold(cells[0]) for _, cells in body] if labelled else columns
        for name in (*labels, *columns):
            if (labels.count(name), columns.count(name)) != (1, 1):
                raise InputError(f"{path}: {name!r} must name exactly one row and one column of the matrix.")
        body = [body[labels.index(name)] for name in columns]
    places = [where for where, _ in body for _ in range(p)]
    weights = read_weights([cell or "0" for _, cells in body for cell in cells[labelled:]], places)
    for i in np.flatnonzero(~np.isfinite(weights)):
        raise InputError(f"{places[i]}: an entry is missing. Write 0 for no edge.")
    rows_are_causes = labelled and len(first) == width and _HEADINGS[0].match(first[0])
    return names, weights.reshape(p, p).T if rows_are_causes else weights.reshape(p, p)


def _is_matrix_row(cells: list[str], i: int) -> bool:
    return i < len(cells) and all(map(looks_numeric, cells)) and not cells[i].strip("-0.,e+")


def edge_columns(header: list[str]) -> list[int] | None:
    """The positions of cause, effect and weight, if `header` is one."""
    if any(map(_THIRD.match, header)):
        return None
    found: list[int] = []
    for heading in _HEADINGS:
        matches = [i for i, cell in enumerate(header) if i not in found and heading.match(cell)]
        # Beside a target, "effect" is the weight.
        found += sorted(matches, key=lambda i: header[i].casefold() == "effect")[:1]
        if not matches and len(found) < 2:
            return None
    others = [i for i, cell in enumerate(header) if cell and i not in found]
    return found + others if len(found) == 2 and len(others) == 1 and others[0] > max(found) else found


def edge_list(rows: list[Row]) -> list[Edge]:
    """The rows below any header."""
    columns, edges = edge_columns(rows[0][1]), []
    width, headed = len(rows[0][1]) if columns else 3, columns or _HEADINGS[2].match("".join(rows[0][1][2:3]))
    for where, cells in rows[bool(headed) :]:
        cause, effect, weight = [*((cells + [""] * width)[i] for i in columns or range(3)), ""][:3]
        if not cause or not effect or any(cells[width:]):
            raise InputError(f"{where}: expected a cause, an effect and perhaps a weight, but found {cells}.")
        edges.append((where, cause, effect, weight))
    (where, header), names = rows[0], {name for edge in edges for name in edge[1:3]}
    if columns and not any(map(_HEADINGS[2].match, header)):
        for name in (header[i] for i in columns[:2] if header[i] in names and header[i][-1].isdecimal()):
            raise InputError(
                f"{where}: {name!r} may be a heading or a name. Head the columns cause and effect."
            )
    return edges


def _as_edges(edges: list[Edge]) -> tuple[list[str], Floats]:
    """The names, and a matrix of the weights as `read_weights` gives them."""
    values = read_weights([edge[3] for edge in edges], [edge[0] for edge in edges])
    spellings: dict[str, str] = {}
    for where, name in ((edge[0], name) for edge in edges for name in edge[1:3]):
        # A slip in a name would silently add a variable.
        if (other := spellings.setdefault(_fold(name), name)) != name:
            raise InputError(f"{where}: is {name!r} the same as {other!r}? Spell them alike, or apart.")
        if re.fullmatch(r"-?\d*[.,]\d+", name):
            raise InputError(f"{where}: {name} stands where a name should. Give cause, effect and weight.")
    index = {name: i for i, name in enumerate(sorted(spellings.values(), key=_natural))}
    weights, seen = np.zeros((len(index), len(index))), dict[tuple[str, str], str]()
    for (where, cause, effect, _), value in zip(edges, values, strict=True):
        weights[index[effect], index[cause]] = value
        if seen.setdefault((cause, effect), str(value)) != str(value):
            raise InputError(f"{where}: {cause} → {effect} is given twice, with different weights. Keep one.")
    return list(index), weights


def _natural(name: str) -> tuple[list[object], str]:
    """G2 comes before G10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.casefold())], name


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _network(path: Path, names: list[str] | None, weights: Floats) -> Network:
    if len(loops := np.flatnonzero(weights.diagonal())):
        name = names[loops[0]] if names else f"variable {loops[0]}"
        raise InputError(f"{path}: {name} is its own cause, which the model excludes. Remove that edge.")
    effects, causes = np.nonzero(weights)
    if not len(effects):
        raise InputError(f"{path} has no edges.")
    values = weights[effects, causes]
    p, drawn = len(weights), ~np.isfinite(values)
    drawn |= (drawn | (np.abs(values) == 1)).all()
    # Weights that are all 1 say only that there is an edge.
    signed = drawn & ~np.isnan(values) & (np.isinf(values) | (values < 0)).any()
    weights, signs = np.where(drawn, np.nan, values), np.where(signed, np.sign(values), 0)
    return Network(p, names, effects, causes, weights, signs)
