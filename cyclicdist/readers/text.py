"""Delimited text, perhaps compressed, as numbered rows of cells. The encoding and delimiter are detected."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import charset_normalizer

from cyclicdist.errors import InputError
from cyclicdist.readers.numbers import looks_numeric
from cyclicdist.readers.options import Options, option

Row = tuple[int, list[Any]]
"""A row's number, as an editor or spreadsheet shows it, and its cells."""

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;,| "
_PIECE = 1 << 18


class TextFile:
    """Can be read any number of times, and never holds more than a few lines."""

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self._options = path, options
        self._encoding = self._detect_encoding()
        with self._text() as file:
            lines = [line for line, _ in zip(filter(str.strip, file), range(3), strict=False)]
            lines += file.readlines(_PIECE // 8)
        if "\0" in "".join(lines):
            raise InputError(
                f"{path} is not a kind of file that can be read. Save it as CSV, Parquet or Excel."
            )
        self.delimiter = max(_DELIMITERS, key=lambda delimiter: _plausibility(lines, delimiter))

    def rows(self) -> Iterator[Row]:
        """Every row but the empty ones."""
        with self._text() as file:
            reader, line = _reader(file, self.delimiter), 1
            try:
                for cells in reader:
                    if reader.line_num > line + 100:
                        raise csv.Error("a quoted cell does not end")
                    if any(cell.strip(" \t\xa0\x1a\ufeff") for cell in cells):
                        yield line, cells
                    line = reader.line_num + 1
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, line {line}: {error}. Look for a stray quotation mark."
                ) from None

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            start = file.read(8)
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), open)
        try:
            with opener(self.path, "rb") as file:
                yield file
        except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{self.path} is damaged or cut short ({error}). Copy it again.") from None

    @contextmanager
    def _text(self) -> Iterator[io.TextIOWrapper]:
        try:
            with self._bytes() as file:
                yield io.TextIOWrapper(file, self._encoding, newline="")
        except UnicodeError:
            raise InputError(
                f"{self.path} is not {self._encoding} text. Give its encoding with {option('encoding')}."
            ) from None

    def _detect_encoding(self) -> str:
        with self._bytes() as file:
            piece = file.read(_PIECE)
            if marked := next((name for mark, name in _MARKS.items() if piece.startswith(mark)), None):
                return marked
            if self._options.encoding:
                return self._options.encoding
            if piece.count(0) > len(piece) / 4:
                return "utf-16-le" if piece[1::2].count(0) > piece[::2].count(0) else "utf-16-be"
            decoder = codecs.getincrementaldecoder("utf-8")()
            with suppress(UnicodeDecodeError):
                while piece:
                    decoder.decode(piece)
                    piece = file.read(_PIECE)
                return "utf-8"
        guess = _legacy_encoding(piece)
        self._options.note(
            f"{self.path.name} is not UTF-8, and was read as {guess}. "
            f"If names look wrong, set {option('encoding')}."
        )
        return guess


def _legacy_encoding(piece: bytes) -> str:
    """Western European, unless whole words are outside ASCII. A table has too little text to tell more."""
    words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", piece[: _PIECE // 8]))
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", words):
        best = charset_normalizer.from_bytes(words).best()
        return best.encoding if best else "latin-1"
    return "cp1252"


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _plausibility(lines: list[str], delimiter: str) -> float:
    """The right delimiter gives rows of one width, and cells that are numbers."""
    try:
        rows = [row for row in _reader(lines, delimiter) if row]
    except csv.Error:
        return -1
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0.01 * (delimiter == ",")
    cells = [cell for row in rows[-20:] if len(row) > 1 for cell in row[:50] if cell.strip()]
    numeric = sum(map(looks_numeric, cells)) / max(len(cells), 1)
    # Names may hold spaces, so a space is the delimiter only of something that is plainly a table.
    return max(widths.values()) / len(rows) + numeric - (delimiter == " ") * 0.99
