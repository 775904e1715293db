"""Which mark a table uses for decimals, and whether it groups thousands."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nfnet.io.cells.kinds import is_number
from nfnet.io.source import Source, option, quote
from nfnet.io.text import parse_number, respell

# A number such as 1,250 or 1.250 may be a little over one or over a thousand.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# For each decimal mark, this matches a number with grouped thousands.
_GROUPED = {
    ".": re.compile(r"(?P<whole>[-+]?[1-9]\d{0,2}(?:[,'\u2019 \xa0\u202f]\d{3})+)(?P<fraction>\.\d*)?"),
    ",": re.compile(r"(?P<whole>[-+]?[1-9]\d{0,2}(?:[.'\u2019 \xa0\u202f]\d{3})+)(?P<fraction>,\d*)?"),
}


class Column(NamedTuple):
    """A column's cells, with the title by which messages name it."""

    title: str
    cells: Sequence[str]


class Notation(NamedTuple):
    """How the numbers of a table are written."""

    decimal: str
    #: Thousands may be grouped only if the user has named the decimal mark, or one number shows both marks.
    allows_groups: bool

    def parse(self, cell: str) -> complex | None:
        """Return the real or complex number in the cell, or None if it holds none in this notation."""
        cell = respell(cell)
        grouped = _GROUPED[self.decimal].fullmatch(cell) if self.allows_groups else None
        if grouped:
            cell = re.sub(r"[^-+\d]", "", grouped["whole"]) + (grouped["fraction"] or "")
        if self.decimal == "," and "." in cell:
            return None
        cell = cell.replace(self.decimal, ".")
        try:
            if cell.rstrip(")").endswith(("i", "j")) and is_number(cell):
                return complex(cell.replace("i", "j").replace(" ", ""))
            return parse_number(cell)
        except ValueError:
            return None


class _Cell(NamedTuple):
    text: str
    line: int
    column: str


def find_notation(source: Source, columns: list[Column], lines: Sequence[int]) -> Notation:
    """Find the one notation of all the columns, or raise if their numbers can be read in two ways."""
    certain = source.decimal or _decimal_beside_groups(source, columns, lines)
    if certain:
        return Notation(decimal=certain, allows_groups=True)
    return Notation(decimal=_only_mark(source, columns, lines), allows_groups=False)


def _numbers_with(mark: str, columns: list[Column], lines: Sequence[int]) -> Iterator[_Cell]:
    for title, cells in columns:
        if mark not in "".join(cells):  # One search of the column is much quicker than one of each cell.
            continue
        for line, cell in zip(lines, cells, strict=True):
            if mark in cell and is_number(cell):
                yield _Cell(cell, line, title)


def _decimal_beside_groups(source: Source, columns: list[Column], lines: Sequence[int]) -> str | None:
    """Return the decimal mark, if a number such as 2,500.50 shows both it and the mark between thousands."""
    with_points = [column for column in columns if "." in "".join(column.cells)]
    for cell in _numbers_with(",", with_points, lines):
        if "." not in cell.text:
            continue
        for decimal, pattern in _GROUPED.items():
            if pattern.fullmatch(respell(cell.text)):
                example = quote(cell.text)
                source.note(f"read {decimal!r} as the decimal mark, with thousands grouped as in {example}")
                return decimal
    return None


def _only_mark(source: Source, columns: list[Column], lines: Sequence[int]) -> str:
    """Return the one mark that the numbers use, unless they use both or it may as well group thousands."""
    comma = next(_numbers_with(",", columns, lines), None)
    point = next(_numbers_with(".", columns, lines), None)
    remedy = f"set {option('decimal', ',')} or {option('decimal', '.')}"

    def refuse_if_ambiguous(mark: str, name: str, first: _Cell) -> None:
        if all(_AMBIGUOUS.fullmatch(respell(cell.text)) for cell in _numbers_with(mark, columns, lines)):
            message = f"the {name} in {quote(first.text)} may mark decimals or thousands; {remedy}"
            raise source.error(message, first.line, first.column)

    if comma and point:
        other = "" if comma == point else f", and {quote(point.text)} on line {point.line} has a point"
        message = f"{quote(comma.text)} leaves the decimal mark unclear{other}; {remedy}"
        raise source.error(message, comma.line, comma.column)
    if comma:
        refuse_if_ambiguous(",", "comma", comma)
        source.note(f"read commas as decimal marks, as in {quote(comma.text)}")
        return ","
    # Semicolons come from the countries where a point groups thousands.
    if point and source.delimiter == ";":
        refuse_if_ambiguous(".", "point", point)
    return "."
