"""The conversion of columns of cells to numbers, and the message for a cell that is none."""

import cmath
from collections.abc import Sequence

import numpy as np

from nfnet.io.cells.decorated import common_mark, split_mark, without_mark
from nfnet.io.cells.kinds import TOO_LONG_FOR_A_NUMBER, is_missing, is_number, is_value
from nfnet.io.cells.notation import Column, Notation, find_notation
from nfnet.io.source import Source, option, quote
from nfnet.io.text import respell

_MEANINGS = {"%": "percentages as hundredths", "TRUE": "TRUE as 1 and FALSE as 0"}


def convert(source: Source, columns: list[Column], lines: Sequence[int]) -> list[np.ndarray]:
    """Convert each column to float64 or complex128. `lines` says on which line each row stands."""
    marks = [_mark_of(source, column) for column in columns]
    unmarked = [
        column if mark is None else Column(column.title, list(map(without_mark, column.cells)))
        for column, mark in zip(columns, marks, strict=True)
    ]
    notation = find_notation(source, unmarked, lines)
    converted = []
    for column, mark in zip(unmarked, marks, strict=True):
        numbers = _all_at_once(column, notation.decimal)
        if numbers is None:
            numbers = _one_by_one(source, column, lines, notation)
        converted.append(numbers / 100 if mark == "%" else numbers)
    return converted


def _mark_of(source: Source, column: Column) -> str | None:
    """Return the mark, such as $ or %, that every value in the column has, and note how it is read."""
    first = next((cell for cell in column.cells if not is_missing(cell)), "")
    if len(first) >= TOO_LONG_FOR_A_NUMBER:
        return None
    mark = common_mark(cell[:TOO_LONG_FOR_A_NUMBER] for cell in column.cells if not is_missing(cell))
    if mark is not None:
        meaning = _MEANINGS.get(mark, f"amounts without their {mark}")
        source.note(f"read {meaning}", column=column.title)
    return mark


def _all_at_once(column: Column, decimal: str) -> np.ndarray | None:
    """Convert a column of finite real numbers without groups quickly, and return None for any other."""
    text = respell("\0".join(column.cells))
    # float() would accept both 2024_01 and, under a decimal comma, 1.250.
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        numbers = np.fromiter(map(float, text.replace(decimal, ".").split("\0")), np.float64)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _one_by_one(source: Source, column: Column, lines: Sequence[int], notation: Notation) -> np.ndarray:
    values = []
    for line, cell in zip(lines, column.cells, strict=True):
        value = notation.parse(cell)
        if source.drop_missing and is_missing(cell) and any(map(is_number, column.cells)):
            value = cmath.nan
        elif value is None or not cmath.isfinite(value):
            fault = _fault_of_column(source, column) or _fault_of_cell(source, column, cell, line == lines[0])
            raise source.error(fault, line, column.title)
        values.append(value)
    return np.array(values)


def _fault_of_column(source: Source, column: Column) -> str | None:
    """Say what is wrong with a column that is empty or holds text. Return None for a column of numbers."""
    if all(map(is_missing, column.cells)):
        return f"the column is empty; {_how_to_leave_out(source)}"
    filled = [cell for cell in column.cells if cell]
    if any(map(is_number, filled)) or all(map(is_value, filled)):
        return None
    fault = f"the column holds text ({quote(filled[0])}); {_how_to_leave_out(source)}"
    if not _is_table_of_a_fit(source):
        return fault
    if "categorical" in source.given:
        return f"{fault}, or add it to your categories"
    return f"{fault}, or fit it with {option('categorical')}"


def _is_table_of_a_fit(source: Source) -> bool:
    """Tell whether the options `exclude` and `categorical` apply, as they do to the matrix of a system."""
    return source.drop_missing is not None and not source.is_rhs


def _how_to_leave_out(source: Source) -> str:
    if "exclude" in source.given:
        return "leave it out as well"
    if "columns" in source.given:
        return "leave it out of those that you chose"
    if _is_table_of_a_fit(source):
        return f"leave it out with {option('exclude')} or {option('columns')}"
    return f"to read only the others, {source.remedy('columns')}"


def _fault_of_cell(source: Source, column: Column, cell: str, in_first_row: bool) -> str:
    """Say why a cell in a column of numbers could not be converted, and what to do about it."""
    or_drop = " or delete the row"
    if source.drop_missing is False and is_missing(cell):
        or_drop = f", or {source.remedy('drop_missing', True)}"
    if not cell:
        return f"the cell is empty; fill it in{or_drop}"
    value = Notation(decimal=".", allows_groups=False).parse(cell)
    if value is not None and not cmath.isfinite(value):
        return f"{quote(cell)} is not finite; replace it{or_drop}"
    if is_missing(cell):
        return f"{quote(cell)} marks a missing value; fill it in{or_drop}"
    if len(cell) < TOO_LONG_FOR_A_NUMBER and split_mark(cell):
        return f"{quote(cell)} has a mark that other cells of its column lack; write them all alike"
    if is_number(cell) and source.decimal:
        return f"{quote(cell)} is not a number with the decimal mark {source.decimal!r}; correct one of them"
    if is_number(cell):
        return f"{quote(cell)} seems to group thousands; name the decimal mark with {option('decimal')}"
    if is_value(cell):
        return f"{quote(cell)} is not a number; write it like -1.5{or_drop}"
    if not in_first_row or source.header:
        return f"{quote(cell)} is not a number; correct it or delete the row"
    has_name = column.title.endswith(")")  # `Table.title` puts the name in brackets.
    if has_name:
        return f"{quote(cell)} is not a number; correct it or, if this line holds units, delete it"
    remedy = source.remedy("header", True)
    return f"{quote(cell)} is not a number; correct it or, if this line is the header, {remedy}"
