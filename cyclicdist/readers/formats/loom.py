"""Loom: a dense HDF5 matrix of genes by cells, with attributes of its rows and columns."""

from functools import partial
from pathlib import Path

import pandas as pd

from cyclicdist.readers.formats.file import open_group
from cyclicdist.readers.formats.stored import stored_blocks, stored_column
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.table import DataTable

_GENES = ("Gene", "var_names", "gene_name", "gene_names", "Accession")
_CELLS = ("CellID", "obs_names", "cell_id", "cell_names", "Cell", "barcode")


def loom_table(path: Path, origin: str, options: FileOptions) -> DataTable:
    def read(key: str) -> pd.Series:
        with open_group(path) as root:
            return stored_column(root[key])

    with open_group(path) as root:
        (p, n), layers, key = root["matrix"].shape, list(root.get("layers", ())), "matrix"
        var, obs = (
            {name: partial(read, array.name) for name, array in root[group].items() if array.ndim == 1}
            for group in ("row_attrs", "col_attrs")
        )
    if options.layer is not None:
        key = f"layers/{Finder(layers).require(options.layer, origin, 'layer')}"
    genes, cells = Finder(var).first(_GENES), Finder(obs).first(_CELLS)
    header = [tidy(name) for name in (var[genes]() if genes else range(p))]
    blocks = partial(stored_blocks, path, key, (n, p), turned=True)
    return DataTable(origin, header, blocks, n, obs, var, cells, numbered=not genes, of_genes=True, path=path)
