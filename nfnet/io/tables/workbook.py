"""Excel workbooks."""

import io
from contextlib import closing
from typing import Any

from nfnet.io.cells.kinds import Row, is_number
from nfnet.io.cells.names import normalized
from nfnet.io.source import Source, listing, quote
from nfnet.io.tables.table import CELL_BYTES, Table, table_of

_LAST_ROW = 2**20


def read_workbook(source: Source, data: bytes) -> Table:
    source.delimiter = None
    with source.parsing("xlsx"), closing(_open(data, results=False)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name, values = _choose(source, sheets)
        if any(_is_formula(value) for row in values.values() for value in row):
            with closing(_open(data, results=True)) as computed:
                _fill_in_results(source, values, _values(source, computed[name]))
    rows = [Row(line, [_text(source, value) for value in row]) for line, row in values.items()]
    return table_of(source, [row for row in rows if any(row.cells)])


def _open(data: bytes, results: bool) -> Any:
    import openpyxl  # Slow to import, and only workbooks need it.

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _choose(source: Source, sheets: dict[str, Any]) -> tuple[str, dict[int, list[Any]]]:
    wanted = "b" if source.is_rhs and "b" in sheets else source.sheet
    if wanted is not None:
        if wanted not in sheets:
            wanted = next((name for name in sheets if normalized(name) == normalized(str(wanted))), wanted)
        if wanted not in sheets:
            message = (
                f"has no sheet {quote(wanted)}; {source.remedy('sheet')} to one of {listing(list(sheets))}"
            )
            raise source.error(message)
        return wanted, _values(source, sheets[wanted])
    names, chosen = [], None
    for name, sheet in sheets.items():
        values = _values(source, sheet)
        if len(sheets) == 1 or any(is_number(str(value)) for row in values.values() for value in row):
            names.append(name)
            chosen = chosen or (name, values)
    if chosen is None:
        raise source.error("has no sheet with numbers; check the export")
    if names[1:]:
        raise source.error(f"has numbers on the sheets {listing(names)}; {source.remedy('sheet')}")
    if len(sheets) > 1:
        source.note(f"read the sheet {quote(chosen[0])}, the only one with numbers")
    return chosen


def _values(source: Source, sheet: Any) -> dict[int, list[Any]]:
    sheet.reset_dimensions()  # Some programs declare a range that leaves cells out.
    rows, cells = {}, 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise ValueError("a row lies past the end of a sheet")
        cells += len(row)
        source.require(CELL_BYTES * cells, "a sheet of this many cells", partial=True)
        if row and line > (source.skip_rows or 0):
            rows[line] = list(row)
    return rows


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _fill_in_results(source: Source, values: dict[int, list[Any]], results: dict[int, list[Any]]) -> None:
    for line, row in values.items():
        for j, value in enumerate(row):
            if _is_formula(value):
                row[j] = results[line][j]
                # A formula that gives "" has no stored result either, and stands for a blank cell.
                if row[j] is None and '""' not in str(value):
                    message = (
                        "the formula has no stored result; open the workbook in a spreadsheet and save it"
                    )
                    raise source.error(message, line, j + 1)


def _text(source: Source, value: Any) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", source.decimal or ".")
    return "" if value is None else str(value).strip()
