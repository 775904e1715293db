"""Excel workbooks."""

import io
from contextlib import closing
from typing import TYPE_CHECKING, NamedTuple

from nfnet.io.cells.kinds import is_number
from nfnet.io.cells.names import normalized
from nfnet.io.source import Source, listing, quote
from nfnet.io.tables.layout import Row
from nfnet.io.tables.table import CELL_BYTES, Table, table_of

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# Excel's sheets end at this row. openpyxl would yield every blank row up to a damaged number beyond it.
_LAST_ROW = 2**20


class _Sheet(NamedTuple):
    name: str
    #: This holds the values of each row under the row's number.
    rows: dict[int, list[object]]

    def has_numbers(self) -> bool:
        return any(is_number(str(value)) for row in self.rows.values() for value in row)

    def has_formulas(self) -> bool:
        return any(_is_formula(value) for row in self.rows.values() for value in row)


def read_workbook(source: Source, data: bytes) -> Table:
    """Read one sheet as a table. A formula gives its stored result, and is never evaluated."""
    source.delimiter = None
    with source.parsing("xlsx"), closing(_open(data, results=False)) as book:
        sheet = _choose_sheet(source, book)
        if sheet.has_formulas():
            with closing(_open(data, results=True)) as results:
                _fill_in_results(source, sheet, _read_sheet(source, results[sheet.name]))
    rows = [Row(line, [_as_text(source, value) for value in row]) for line, row in sheet.rows.items()]
    return table_of(source, [row for row in rows if any(row.cells)])


def _open(data: bytes, results: bool) -> "Workbook":
    """Open a workbook, whose cells with formulas then hold either the formulas or their `results`."""
    import openpyxl  # This is slow to import, and only workbooks need it.

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _choose_sheet(source: Source, book: "Workbook") -> _Sheet:
    """Read the sheet that was asked for (b, in a second file), or else the only one with numbers."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    wanted = "b" if source.is_rhs and "b" in sheets else source.sheet
    if wanted is not None:
        return _read_sheet(source, sheets[_find_name(source, wanted, list(sheets))])
    chosen = None
    with_numbers = []
    for worksheet in sheets.values():
        sheet = _read_sheet(source, worksheet)
        if len(sheets) == 1:
            return sheet
        if sheet.has_numbers():
            with_numbers.append(sheet.name)
            chosen = sheet
    if chosen is None:
        raise source.error("has no sheet with numbers; check the export")
    if len(with_numbers) > 1:
        raise source.error(f"has numbers on the sheets {listing(with_numbers)}; {source.remedy('sheet')}")
    source.note(f"read the sheet {quote(chosen.name)}, the only one with numbers")
    return chosen


def _find_name(source: Source, wanted: str, names: list[str]) -> str:
    if wanted in names:
        return wanted
    for name in names:
        if normalized(name) == normalized(str(wanted)):
            return name
    raise source.error(f"has no sheet {quote(wanted)}; {source.remedy('sheet')} to one of {listing(names)}")


def _read_sheet(source: Source, worksheet: "Worksheet") -> _Sheet:
    worksheet.reset_dimensions()  # Some programs declare a range that leaves cells out.
    rows = {}
    cells = 0
    for line, row in enumerate(worksheet.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise ValueError("a row lies past the end of a sheet")
        cells += len(row)
        source.require(CELL_BYTES * cells, "a sheet of this many cells", at_least=True)
        if row and line > (source.skip_rows or 0):
            rows[line] = list(row)
    return _Sheet(name=worksheet.title, rows=rows)


def _is_formula(value: object) -> bool:
    if isinstance(value, str):
        return value.startswith("=")
    return hasattr(value, "ref")  # openpyxl gives the formula of a whole range as an object.


def _fill_in_results(source: Source, sheet: _Sheet, results: _Sheet) -> None:
    for line, row in sheet.rows.items():
        for j, value in enumerate(row):
            if not _is_formula(value):
                continue
            row[j] = results.rows[line][j]
            # A formula that gives "" has no stored result either, and stands for a blank cell.
            if row[j] is None and '""' not in str(value):
                message = "the formula has no stored result; open the workbook in a spreadsheet and save it"
                raise source.error(message, line, j + 1)


def _as_text(source: Source, value: object) -> str:
    """Spell a value as a cell of CSV, so that both kinds of table are read by the same rules."""
    if isinstance(value, float):
        return repr(value).replace(".", source.decimal or ".")
    return "" if value is None else str(value).strip()
