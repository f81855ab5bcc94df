"""A fast way through lines that hold no surprise. Whatever it declines is read cell by cell, and alike."""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pandas as pd

from cyclicdist.readers.formats.frames import arrow_numbers


def parse_regular(
    lines: list[str],
    delimiter: str,
    mark: str,
    width: int,
    numbers: Sequence[int],
    texts: Sequence[int],
    empty: Sequence[int],
) -> tuple[np.ndarray, dict[int, pd.Series]] | None:
    """The columns `numbers` as an array, and `texts` one by one, if each line has `width` cells."""
    if delimiter in (" ", mark) or find_spec("pyarrow") is None:
        return None
    import pyarrow as arrow
    from pyarrow import csv

    text = "".join(lines)
    if '"' in text and ' "' in text:  # Arrow takes a quotation mark after a space for part of the cell
        return None
    types = {str(i): arrow.float64() for i in numbers} | {str(i): arrow.string() for i in (*texts, *empty)}
    content = text.encode()
    try:
        table = csv.read_csv(
            arrow.py_buffer(content),
            csv.ReadOptions(
                column_names=list(map(str, range(width))), use_threads=False, block_size=len(content) + 1
            ),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=["", "NA"], decimal_point=mark
            ),
        )
    except arrow.ArrowException:
        return None
    if len(table) != len(lines) or any(table[str(i)].unique().to_pylist() != [""] for i in empty):
        return None
    values = arrow_numbers(table.select(list(map(str, numbers))))
    if np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any():  # an empty row, or a comment
        return None
    return values, {i: table[str(i)].to_pandas() for i in texts}
