"""What a table's cell holds, and the conversion of columns of cells to numbers."""

import cmath
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nfnet.io.cells.decorated import bare, common_mark
from nfnet.io.source import Source, option, quote
from nfnet.io.text import parse_number, respell

_REAL = r"(?:\d+(?:[.,'\u2019 \xa0\u202f]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = rf"\(?[-+]?{_REAL}(?: ?[-+] ?{_REAL})?[ij]\)?"
_NUMBER = re.compile(rf"[-+]?(?:{_REAL}|(?i:nan|inf|infinity))|{_COMPLEX}")
# Stata and SAS write a point for a missing value, and may add a letter that tells why it is missing.
LETTERED_GAP = re.compile(r"\.[A-Za-z]")
_MISSING = re.compile(rf"NA|[Nn]/[Aa]|NULL|null|None|\?|-|#N/A|#[A-Z/0]+[!?]|\.|{LETTERED_GAP.pattern}")
GAP = re.compile(rf"{_MISSING.pattern}|(?i:nan)")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DECORATED = re.compile(r"(?!#)[^\w]*\d[\d.,' ]*[^\w]*")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d|\d{4}\.\d\d\.\d\d")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"([-+]?[1-9]\d{0,2}(?:[,'\u2019 \xa0\u202f]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"([-+]?[1-9]\d{0,2}(?:[.'\u2019 \xa0\u202f]\d{3})+)(,\d*)?"),
}
_LONGEST_NUMBER = 400  # The largest float in full; it also bounds the patterns' backtracking.


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    title: str
    cells: Sequence[str]


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, perhaps with a mark such as % or $."""
    if len(cell) >= _LONGEST_NUMBER:
        return False
    return bool(_PLAIN.fullmatch(cell) or _NUMBER.fullmatch(respell((bare(cell) or [cell])[0])))


def is_plain(cell: str) -> bool:
    """Whether every parser takes it for the same real number."""
    return len(cell) < _LONGEST_NUMBER and bool(_PLAIN.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return not cell or bool(GAP.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is meant as a number, even if it is missing or spelled like ``$5`` or ``1.2.3``."""
    if len(cell) >= _LONGEST_NUMBER or _DOTTED_DATE.fullmatch(cell):
        return False
    return is_number(cell) or bool(_MISSING.fullmatch(cell) or _DECORATED.fullmatch(cell))


def convert(source: Source, columns: list[Column], lines: Sequence[int]) -> list[np.ndarray]:
    """Each column in float64 or complex128."""
    marks, columns = [_mark_of(source, column) for column in columns], list(columns)
    for j, (title, cells) in enumerate(columns):
        if marks[j]:
            columns[j] = Column(title, [(bare(cell) or [cell])[0] for cell in cells])
    grouped = source.decimal or _mark_beside_groups(source, columns, lines)
    decimal = grouped or _decimal_mark(source, columns, lines)
    found = (_convert_column(source, column, lines, decimal, bool(grouped)) for column in columns)
    return [numbers / 100 if mark == "%" else numbers for numbers, mark in zip(found, marks, strict=True)]


def _mark_of(source: Source, column: Column) -> str | None:
    first = next((cell for cell in column.cells if not is_missing(cell)), "")
    if len(first) >= _LONGEST_NUMBER or bare(first) is None:
        return None
    if mark := common_mark([cell[:_LONGEST_NUMBER] for cell in column.cells if not is_missing(cell)]):
        meaning = {"%": "percentages as hundredths", "TRUE": "TRUE as 1 and FALSE as 0"}
        source.note(f"read {meaning.get(mark, f'amounts without their {mark}')}", None, column.title)
    return mark


def _mark_beside_groups(source: Source, columns: list[Column], lines: Sequence[int]) -> str | None:
    """The decimal mark, if a number such as 2,500.50 shows both it and the one that groups thousands."""
    for cell, _, _ in _marked(columns, lines, ","):
        for decimal in ".," if "." in cell else "":
            if _GROUPED[decimal].fullmatch(respell(cell)):
                source.note(
                    f"read {decimal!r} as the decimal mark, with thousands grouped as in {quote(cell)}"
                )
                return decimal
    return None


def _marked(columns: list[Column], lines: Sequence[int], mark: str) -> Iterator[tuple[str, int, str]]:
    """Each number that holds the mark, with its line and column."""
    for title, cells in columns:
        if mark in "".join(cells):
            for line, cell in zip(lines, cells, strict=True):
                if mark in cell and is_number(cell):
                    yield cell, line, title


def _may_be_thousands(columns: list[Column], lines: Sequence[int], mark: str) -> bool:
    return all(_THOUSANDS.fullmatch(respell(cell)) for cell, _, _ in _marked(columns, lines, mark))


def _decimal_mark(source: Source, columns: list[Column], lines: Sequence[int]) -> str:
    comma, point = (next(_marked(columns, lines, mark), None) for mark in ",.")
    choice = f"set {option('decimal', ',')} or {option('decimal', '.')}"
    if comma and point:
        other = "" if comma == point else f", and {quote(point[0])} on line {point[1]} has a point"
        raise source.error(f"{quote(comma[0])} leaves the decimal mark unclear{other}; {choice}", *comma[1:])
    if comma and _may_be_thousands(columns, lines, ","):
        raise source.error(
            f"the comma in {quote(comma[0])} may mark decimals or thousands; {choice}", *comma[1:]
        )
    if comma:
        source.note(f"read commas as decimal marks, as in {quote(comma[0])}")
        return ","
    # Semicolons come from the places where a point groups thousands.
    if point and source.delimiter == ";" and _may_be_thousands(columns, lines, "."):
        raise source.error(
            f"the point in {quote(point[0])} may mark decimals or thousands; {choice}", *point[1:]
        )
    return "."


def _convert_column(
    source: Source, column: Column, lines: Sequence[int], decimal: str, grouping: bool
) -> np.ndarray:
    text = respell("\0".join(column.cells))
    if "_" not in text and not (decimal == "," and "." in text):
        try:
            numbers = np.fromiter(map(float, text.replace(decimal, ".").split("\0")), np.float64)
            if np.isfinite(numbers).all():
                return numbers
        except ValueError:
            pass
    values = []
    for line, cell in zip(lines, column.cells, strict=True):
        value = _parse(cell, decimal, grouping)
        if source.drop_missing and is_missing(cell) and any(map(is_number, column.cells)):
            value = cmath.nan
        elif value is None or not cmath.isfinite(value):
            raise source.error(_fault(source, column, cell, first=line == lines[0]), line, column.title)
        values.append(value)
    return np.array(values)


def _parse(cell: str, decimal: str, grouping: bool) -> complex | None:
    cell = respell(cell)
    if grouping and (match := _GROUPED[decimal].fullmatch(cell)):
        cell = re.sub(r"[^-+\d]", "", match[1]) + (match[2] or "")
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    try:
        if cell.rstrip(")").endswith(("i", "j")) and is_number(cell):
            return complex(cell.replace("i", "j").replace(" ", ""))
        return parse_number(cell)
    except ValueError:
        return None


def _leave_out(source: Source) -> str:
    if "columns" in source.given or "exclude" in source.given:
        return "leave it out as well" if "exclude" in source.given else "leave it out of those that you chose"
    if source.drop_missing is None or source.is_rhs:
        return f"to read only the others, {source.remedy('columns')}"
    return f"leave it out with {option('exclude')} or {option('columns')}"


def _fault(source: Source, column: Column, cell: str, first: bool) -> str:
    drop = (
        f", or {source.remedy('drop_missing', True)}"
        if source.drop_missing is False and is_missing(cell)
        else " or delete the row"
    )
    if all(map(is_missing, column.cells)):
        return f"the column is empty; {_leave_out(source)}"
    if not any(map(is_number, column.cells)) and not all(map(is_value, filter(None, column.cells))):
        fitted = source.drop_missing is not None and not source.is_rhs
        category = (
            ""
            if not fitted
            else ", or add it to your categories"
            if "categorical" in source.given
            else f", or fit it with {option('categorical')}"
        )
        sample = quote(next(filter(None, column.cells)))
        return f"the column holds text ({sample}); {_leave_out(source)}{category}"
    if not cell:
        return f"the cell is empty; fill it in{drop}"
    if not cmath.isfinite(_parse(cell, ".", grouping=False) or 0):
        return f"{quote(cell)} is not finite; replace it{drop}"
    if is_missing(cell):
        return f"{quote(cell)} marks a missing value; fill it in{drop}"
    if len(cell) < _LONGEST_NUMBER and bare(cell):
        return f"{quote(cell)} has a mark that other cells of its column lack; write them all alike"
    if is_number(cell) and source.decimal:
        return f"{quote(cell)} is not a number with the decimal mark {source.decimal!r}; correct one of them"
    if is_number(cell):
        return f"{quote(cell)} seems to group thousands; name the decimal mark with {option('decimal')}"
    if is_value(cell):
        return f"{quote(cell)} is not a number; write it like -1.5{drop}"
    if first and not source.header:
        remedy = source.remedy("header", True)
        if column.title.endswith(")"):  # the table has a header already
            return f"{quote(cell)} is not a number; correct it or, if this line holds units, delete it"
        return f"{quote(cell)} is not a number; correct it or, if this line is the header, {remedy}"
    return f"{quote(cell)} is not a number; correct it or delete the row"
