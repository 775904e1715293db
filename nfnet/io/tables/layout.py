"""Where a table has its title, its header and its data."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from nfnet.errors import InputError
from nfnet.io.cells.kinds import LETTERED_MISSING, is_number, is_value
from nfnet.io.source import Source, quote
from nfnet.io.tables.labels import are_labels, is_counter

#: The layout is found from this many rows, so that the search takes no longer in a long table.
SAMPLE_ROWS = 100
# A note lists the numbers of at most this many skipped lines.
_MOST_LISTED_LINES = 5
# A first row of whole numbers in this range is suspected to be a header of years.
_YEARS = range(1800, 2201)
_UNIT_SYMBOL = (
    r"(?:[GMkhcmµμun]?(?:[smgNJWVAKTFHLlΩ]|Pa|Hz|Wh|eV|mol|rad|bar|[Oo]hm)|°[CF]?|deg ?[CF]?"
    r"|[%$€£hC1-]|min|sec|hr|d|days?|years?|dB|rpm|ppm|psi|ft|in|lbs?|mph|USD|EUR|GBP|px)"
    r"(?:\^?-?\d|[²³])?"
)
# A unit is anything in brackets, or a product or quotient of up to three symbols.
_UNIT = re.compile(rf"[(\[].*[)\]]|{_UNIT_SYMBOL}(?:[/*·. ]?{_UNIT_SYMBOL}){{0,2}}")


class Row(NamedTuple):
    """The cells of a row that is not blank, with the line of the file on which it starts."""

    line: int
    cells: list[str]


class Layout(NamedTuple):
    """The rows of a table, sorted into its header and its data."""

    header: Row | None
    body: list[Row]
    width: int

    @property
    def lines(self) -> list[int]:
        """The line of the file on which each row of data stands."""
        return [row.line for row in self.body]


class _UsualRow(NamedTuple):
    """What the commonest pattern of numbers and text among the rows says of the data."""

    width: int
    #: This is the position of the first row that is surely data: it has that pattern, or only numbers.
    first: int


def find_layout(source: Source, rows: list[Row]) -> Layout:
    """Find the header and the data. Any other rows above the data are skipped with a note."""
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    sample = rows[:SAMPLE_ROWS]
    usual = _usual_row(source, sample)
    header_position = _header_position(source, sample, usual)
    header = None if header_position is None else rows[header_position]
    start = _data_position(source, sample, usual, header_position)
    body = rows[start:]
    if not body:
        raise source.error("has a header but no rows of numbers; check the export")

    skipped = [row for row in rows[:start] if row is not header]
    if header is None and source.header is None:
        if skipped and _is_short_header(source, skipped[-1], body, usual.width):
            names = skipped.pop()
            header = Row(names.line, ["", *names.cells])
        _note_header_of_numbers(source, sample)
    if skipped:
        _note_skipped(source, skipped)
    if header is None:
        return Layout(header=None, body=body, width=usual.width)
    if source.header and len(header.cells) == usual.width - 1 and _begin_with_labels(body):
        header = Row(header.line, ["", *header.cells])
    elif skipped and any(map(is_number, header.cells)):
        # A skipped row may have been the true header, and then this one is data.
        source.note(f"read {quote(', '.join(header.cells))} as the header", header.line)
    return Layout(header=header, body=body, width=len(header.cells))


def _begin_with_labels(rows: list[Row]) -> bool:
    first_cells = [row.cells[0] for row in rows]
    return is_counter(first_cells) or are_labels(first_cells, name=None)


def _usual_row(source: Source, sample: list[Row]) -> _UsualRow:
    patterns = [tuple(map(is_number, row.cells)) for row in sample]
    # The patterns are counted from below, so that a tie goes to the data and not to a title.
    counts = Counter(pattern for pattern in reversed(patterns) if any(pattern))
    if not counts:
        raise _no_numbers(source, sample)
    usual, _ = counts.most_common(1)[0]
    first = next(i for i, pattern in enumerate(patterns) if pattern == usual or all(pattern))
    return _UsualRow(width=len(usual), first=first)


def _no_numbers(source: Source, sample: list[Row]) -> InputError:
    if not sample:
        return source.error("holds no data; check the export")
    last = sample[-1]
    return source.error(
        f"found no numbers, only text like {quote(last.cells[-1])}; "
        f"check the export, or {source.remedy('delimiter')}",
        last.line,
    )


def _header_position(source: Source, rows: list[Row], usual: _UsualRow) -> int | None:
    """Return the position of the row that names the columns, if there is one."""
    if source.header is False:
        return None
    if source.header and source.skip_rows is not None:
        return 0
    top = rows[: usual.first + 1] if source.skip_rows is None else rows[:1]
    fitting = [i for i, row in enumerate(top) if _is_wide_as_a_header(source, row, usual.width)]
    named = [i for i in fitting if _is_only_text(rows[i]) or _is_pandas_header(rows[i])]
    if len(named) > 1:
        # The last row of text is the header, unless it holds units or is a damaged value of a single column.
        last = rows[named[-1]]
        is_damaged_value = usual.width == 1 and _holds_number(last.cells[0])
        if _is_row_of_units(last) or is_damaged_value:
            return named[-2]
    if named:
        return named[-1]
    if fitting and _has_dotted_names(rows[fitting[0]]):
        return fitting[0]
    if not source.header:
        return None
    return _promised_header_position(rows, fitting[0], usual.width) if fitting else 0


def _promised_header_position(rows: list[Row], first_wide: int, width: int) -> int:
    """Find the header that the user has promised, where no row of text is as wide as the data.

    It is either R's short header, or the first wide row, which then names some columns by numbers.
    """
    if first_wide == 0:
        return 0
    body = rows[first_wide:]
    if _names_all_but_labels(rows[first_wide - 1], body, width) and not _only_first_has_years(body):
        return first_wide - 1
    return first_wide


def _only_first_has_years(rows: list[Row]) -> bool:
    """Tell whether the first row, and no other, holds nothing but years after its label."""
    has_years = [all(cell.isdecimal() and int(cell) in _YEARS for cell in row.cells[1:]) for row in rows]
    return has_years[0] and not any(has_years[1:])


def _data_position(source: Source, rows: list[Row], usual: _UsualRow, header_position: int | None) -> int:
    """Return the position of the first row of data."""
    has_header = header_position is not None
    start = 0 if header_position is None else header_position + 1
    if source.skip_rows is not None or source.header:
        # The user has said where the table starts, so nothing but a row of units is skipped.
        if has_header and start < len(rows) and _is_only_text(rows[start]) and _is_row_of_units(rows[start]):
            return start + 1
        return start
    while start < usual.first and not _is_damaged_data(rows[start], usual.width, has_header):
        start += 1
    return start


def _is_wide_as_a_header(source: Source, row: Row, width: int) -> bool:
    # Spaces split a title into any number of cells. Otherwise, a wider header is a fault to report.
    if source.delimiter == " ":
        return len(row.cells) == width
    return len(row.cells) >= width


def _is_only_text(row: Row) -> bool:
    return not any(map(is_value, row.cells))


def _is_pandas_header(row: Row) -> bool:
    """Recognize ``,0,1,2``, which pandas writes for unnamed columns beside an index."""
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _has_dotted_names(row: Row) -> bool:
    """Recognize names like ``.x`` and ``.y``, which further down would be missing values."""
    if len(row.cells) < 2 or _has_repeats(row):
        return False
    return all(LETTERED_MISSING.fullmatch(cell) or not is_value(cell) for cell in row.cells)


def _has_repeats(row: Row) -> bool:
    return len(set(row.cells)) < len(row.cells)


def _is_row_of_units(row: Row) -> bool:
    """Tell whether most cells of a row of text are known units, or some repeat, as names would not."""
    units = [cell for cell in row.cells if _UNIT.fullmatch(cell)]
    return len(units) > len(row.cells) / 2 or _has_repeats(row)


def _holds_number(cell: str) -> bool:
    return any(map(is_number, cell.split()))


def _is_damaged_data(row: Row, width: int, has_header: bool) -> bool:
    """Tell whether an unusual row near the top is data with a fault to report, rather than a title."""
    if has_header and width == 1 and _holds_number(row.cells[0]):
        return True
    values = [cell for cell in row.cells if is_value(cell)]
    if width > 1:  # A dash in a row of units marks a column that has none.
        values = [cell for cell in values if cell != "-"]
    if not values:
        return False
    return has_header or len(row.cells) == width or len(values) > len(row.cells) / 2


def _names_all_but_labels(row: Row, body: list[Row], width: int) -> bool:
    """Recognize the header that R writes. A single name cannot be told from a title."""
    return width > 2 and len(row.cells) == width - 1 and _is_only_text(row) and _begin_with_labels(body)


def _is_short_header(source: Source, row: Row, body: list[Row], width: int) -> bool:
    """Tell whether the row above the data is R's header. Any other row of too few names there is refused."""
    if not _is_only_text(row):
        return False
    if _names_all_but_labels(row, body, width):
        return True
    names = [cell for cell in row.cells if cell]
    if len(names) > 1 and source.delimiter != " " and row.line + 1 == body[0].line:
        raise source.error(
            f"has {len(row.cells)} names for {width} columns; complete them or, "
            f"if it is a title, {source.remedy('skip_rows', row.line)}",
            row.line,
        )
    return False


def _note_skipped(source: Source, rows: list[Row]) -> None:
    noun = "line" if len(rows) == 1 else "lines"
    numbers = ", ".join(str(row.line) for row in rows[:_MOST_LISTED_LINES])
    if len(rows) > _MOST_LISTED_LINES:
        numbers += ", ..."
    text = " ".join(cell for cell in rows[0].cells if cell)
    source.note(f"skipped {noun} {numbers} above the data ({quote(text)})")


def _note_header_of_numbers(source: Source, rows: list[Row]) -> None:
    """Note a first row that may be a header of numbers. It cannot be told from data, and is read as such."""
    if len(rows) < 2:
        return
    top = rows[0]
    numbers = [cell for cell in top.cells if is_number(cell)]
    numbers_below = [cell for cell in rows[1].cells if is_number(cell)]
    remedy = source.remedy("header", True)
    counts_columns = len(numbers) > 1 and top.cells == [str(j) for j in range(len(numbers))]
    if counts_columns and all("." in cell for cell in numbers_below):
        source.note(f"read 0, 1, ... as data; if they number the columns, {remedy}", top.line)
        return
    beside_text = len(numbers) < len(top.cells)
    if _look_like_names(numbers, beside_text) and not _look_like_names(numbers_below, beside_text=True):
        found = f"found no header, and read {quote(', '.join(top.cells))} as data"
        source.note(f"{found}; if it names the columns, {remedy}", top.line)


def _look_like_names(numbers: list[str], beside_text: bool) -> bool:
    """Tell whether the numbers are rising years, or whole numbers that rise evenly.

    Text in the same row is itself a sign of a header, so fewer numbers then suffice.
    """
    if not numbers or not all(map(str.isdecimal, numbers)):
        return False
    values = [int(number) for number in numbers]
    steps = {later - earlier for earlier, later in pairwise(values)}
    if any(step <= 0 for step in steps):
        return False
    fewest_years = 1 if beside_text else 2
    if len(values) >= fewest_years and all(value in _YEARS for value in values):
        return True
    fewest_evenly_spaced = 2 if beside_text else 4
    return len(values) >= fewest_evenly_spaced and len(steps) == 1


def columns_of(source: Source, layout: Layout) -> list[tuple[str, ...]]:
    """Turn the rows of data into columns. A short row gets empty cells, and a long one is refused."""
    width = layout.width
    for row in layout.body:
        if len(row.cells) == width:
            continue
        # Between spaces there is no telling which cell is missing.
        if len(row.cells) > width or source.delimiter == " ":
            raise _wrong_width(source, layout, row)
        row.cells.extend([""] * (width - len(row.cells)))
    return list(zip(*(row.cells for row in layout.body), strict=True))


def _wrong_width(source: Source, layout: Layout, row: Row) -> InputError:
    count = len(row.cells)
    noun = "cell" if count == 1 else "cells"
    others = "the header has" if layout.header else "other rows have"
    message = f"has {count} {noun} where {others} {layout.width}; correct it"
    if row is layout.body[0]:
        message += f" or, if it is a title, {source.remedy('skip_rows', row.line)}"
    return source.error(message, row.line, min(count, layout.width) + 1)
