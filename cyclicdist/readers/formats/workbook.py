"""A spreadsheet's rows of cells. The library gives an error such as #N/A as an empty cell."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.formats.text import Cells, Row
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.numbers import looks_numeric
from cyclicdist.readers.options import Options, option


def sheet_cells(path: Path, options: Options) -> Cells:
    """The rows of the chosen sheet, or of the first visible one that holds a table of numbers."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")

    @cache
    def chosen() -> Any:
        try:
            with path.open("rb") as file:
                book = calamine.CalamineWorkbook.from_filelike(file)
            if options.sheet is not None:
                finder = Finder(map(tidy, book.sheet_names))
                return book.get_sheet_by_index(finder.require(options.sheet, str(path), "sheet"))
            filled = [sheet for sheet in map(book.get_sheet_by_name, book.sheet_names) if sheet.height]
        except calamine.CalamineError as error:
            raise InputError(f"{path} is not a workbook that can be read ({error}). Save it again.") from None
        visible = {
            sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible
        }
        filled.sort(key=lambda sheet: (not _holds_numbers(sheet), sheet.name not in visible))
        if len(filled) > 1:
            hidden = "" if filled[0].name in visible else ", which is hidden,"
            options.note(
                f"{path.name} has {len(filled)} sheets, and only {filled[0].name!r}{hidden} was read. "
                f"Choose another with {option('sheet')}."
            )
        return filled[0] if filled else None

    def rows() -> Iterator[Row]:
        sheet = chosen()
        for number, cells in enumerate(() if sheet is None else sheet.to_python(skip_empty_area=False), 1):
            if any(map(tidy, cells)):
                yield number, cells

    return Cells(str(path), "row", rows)


def _holds_numbers(sheet: Any) -> bool:
    return any(sum(map(looks_numeric, cells)) > 1 for cells in sheet.to_python(nrows=50))
