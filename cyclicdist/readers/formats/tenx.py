"""The count matrices of 10x Genomics: a folder with matrix.mtx, barcodes and features, or one HDF5 file."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.formats.annotated import open_group
from cyclicdist.readers.formats.market import MarketFile
from cyclicdist.readers.formats.matrices import csr_runs, run_blocks
from cyclicdist.readers.formats.single_cell import cells_table, in_memory
from cyclicdist.readers.formats.text import TextFile
from cyclicdist.readers.names import given_names, tidy
from cyclicdist.readers.options import Options, counted, listing
from cyclicdist.readers.table import Block, Table

_FEATURE_COLUMNS = ("gene_ids", "gene_name", "feature_types")
_EXPRESSION = "Gene Expression"


def matrix_in(folder: Path) -> Path | None:
    """The one Matrix Market file in `folder`, or in the place where Cell Ranger puts it."""
    for inner in (folder, folder / "filtered_feature_bc_matrix") if folder.is_dir() else ():
        if len(found := list(inner.glob("[!.]*.mtx*"))) == 1:
            return found[0]
    return None


def is_tenx_hdf5(path: Path) -> bool:
    with open_group(path) as root:
        return "matrix/barcodes" in root and "matrix/features" in root


def tenx_table(path: Path, options: Options) -> Table:
    """Variables are named by their symbols. Other features than genes, such as guides, are left out."""
    path = matrix_in(path) or path
    is_hdf5 = path.suffix.lower() in (".h5", ".hdf5")
    origin, var, cells, n, read = (_from_hdf5 if is_hdf5 else _from_market)(path, options)
    kinds = var.get("feature_types", pd.Series(_EXPRESSION, var.index))
    if (other := kinds != _EXPRESSION).any() and not other.all():
        options.note(
            f"Left out {counted(int(other.sum()), 'feature')} of other kinds: "
            f"{listing(list(kinds[other].unique()))}."
        )
        var = var[~other]
    stored = var.index.tolist()

    def blocks(positions: list[int]) -> Iterator[Block]:
        return read([stored[j] for j in positions])

    names = var["gene_name"].tolist() if "gene_name" in var else [str(j) for j in stored]
    table = cells_table(origin, {}, names, in_memory(var), blocks, n, options)
    return replace(table, cell_names=cells, numbered="gene_name" not in var)


Parts = tuple[str, pd.DataFrame, Callable[[], list[str]] | None, int, Callable[[list[int]], Iterator[Block]]]


def _from_hdf5(path: Path, options: Options) -> Parts:
    with open_group(path) as root:
        features, (width, n) = root["matrix/features"], root["matrix/shape"][:].tolist()
        columns = zip(_FEATURE_COLUMNS, ("id", "name", "feature_type"), strict=True)
        var = pd.DataFrame({name: [tidy(cell) for cell in features[key][:]] for name, key in columns})

    def cells() -> list[str]:
        with open_group(path) as root:
            return [tidy(cell) for cell in root["matrix/barcodes"][:]]

    def read(positions: list[int]) -> Iterator[Block]:
        with open_group(path) as root:
            yield from run_blocks(csr_runs(root["matrix"], positions, (n, width)), str(path))

    return str(path), var, cells, n, read


def _from_market(path: Path, options: Options) -> Parts:
    matrix, features, barcodes = MarketFile(path), _beside(path, "features|genes"), _beside(path, "barcodes")
    rows = [] if features is None else _rows(features)
    cells = None if barcodes is None else [row[0] for row in _rows(barcodes)]
    # 10x writes genes in rows. Whatever gives the number of cells or of genes can show otherwise.
    lengths = [len(cells)] if cells else options.listed_rows
    widths = [len(rows)] if rows else [len(options.names), len(options.names) - 1] if options.names else []
    fits = [
        (genes_in_rows, p, n)
        for genes_in_rows, (p, n) in ((True, matrix.shape), (False, matrix.shape[::-1]))
        if (not lengths or n in lengths) and (not widths or p in widths)
    ]
    if not fits:
        found = [
            f"{counted(sizes[0], noun)}"
            for sizes, noun in ((list(lengths), "cell"), (widths, "gene"))
            if sizes
        ]
        raise InputError(
            f"{path} has {matrix.shape[0]:,} rows, which 10x uses for genes, and {matrix.shape[1]:,} "
            f"columns. That does not fit the {' and '.join(found)} listed with it."
        )
    genes_in_rows, p, n = fits[0]
    origin = f"{path} (with genes in {'rows' if genes_in_rows else 'columns'})"
    var = pd.DataFrame(rows, range(p)).iloc[:, :3]
    var.columns = pd.Index(["gene_name"] if var.shape[1] == 1 else _FEATURE_COLUMNS[: var.shape[1]])
    if options.names is not None and not rows:
        var["gene_name"] = given_names(origin, p, options.names)

    def read(positions: list[int]) -> Iterator[Block]:
        return run_blocks(matrix.runs(genes_in_rows, positions), origin)

    return origin, var, None if cells is None else lambda: cells, n, read


def _beside(matrix: Path, words: str) -> Path | None:
    """A file such as barcodes.tsv.gz, with the prefix that the matrix has, as in GEO's archives."""
    prefix = re.escape(re.sub(r"(matrix)?\.mtx.*", "", matrix.name).rstrip("_.-"))
    pattern = re.compile(rf"({prefix})?[_.-]?({words})\.(tsv|txt|csv)(\.\w+)?")
    found = [path for path in matrix.parent.iterdir() if pattern.fullmatch(path.name)]
    return max(sorted(found), key=lambda path: path.name.startswith(matrix.name[:4]), default=None)


def _rows(path: Path) -> list[list[str]]:
    file = TextFile(path, Options())
    file.delimiter = "," if ".csv" in path.suffixes else "\t"
    return [[tidy(cell) for cell in cells] for _, cells in file.rows()]
