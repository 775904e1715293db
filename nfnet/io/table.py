"""The layout of a table: its title, header, row labels and data."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nfnet.io.cells import Column, Row, convert, is_number, is_value
from nfnet.io.source import Source, quote

CELL_BYTES = 64  # About what Python takes to hold one cell as text.
_SAMPLE = 100
_LABEL_NAMES = ("rownames", "row.names", "unnamed: 0", "name")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s.,]+)")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_COUNTER_NAMES = ("id", "index", "row", "obs", "no", "no.", "#")
_UNIT = re.compile(r"[(\[].*[)\]]")


class Table:
    """Rows of cells, sorted into names, labels and data. Columns keep their positions in the file."""

    def __init__(self, source: Source, rows: list[Row]) -> None:
        self.source = source
        for row in rows:
            while not row.cells[-1]:
                row.cells.pop()
        header, body, width = _layout(source, rows)
        source.require(8 * width * len(body), "a table of this many cells")
        self.lines = [row.line for row in body]
        self._cells = _columns(source, body, width, header)
        names = header.cells if header else [""] * width
        # A leading apostrophe is how spreadsheets mark text.
        self.names = [" ".join(name.removeprefix("'").split()) for name in names]
        self.data_columns = [j for j in range(width) if names[j] or any(self._cells[j])]
        self.label_column: int | None = None
        j = next((j for j in self.data_columns if names[j].lower() in _LABEL_NAMES[:3]), self.data_columns[0])
        if self.data_columns[1:] and _are_labels(self._cells[j], names[j] if header else None):
            self.label_column = j
            self.data_columns.remove(j)
            if _SUMMARY.fullmatch(last := self._cells[j][-1]):
                raise source.error(
                    f"{quote(last)} sums up other rows; delete or rename it", self.lines[-1], j + 1
                )
        self._note_gaps(header)

    @property
    def labels(self) -> list[str] | None:
        return None if self.label_column is None else list(self._cells[self.label_column])

    def title(self, j: int) -> str:
        return f"{j + 1} ({quote(self.names[j])})" if self.names[j] else str(j + 1)

    def take(self, columns: Sequence[int]) -> np.ndarray:
        return convert(self.source, [Column(self.title(j), self._cells[j]) for j in columns], self.lines)

    def is_text(self, j: int) -> bool:
        return any(self._cells[j]) and not any(map(is_value, self._cells[j]))

    def note_labels(self) -> None:
        if self.label_column is not None:
            self.source.note(
                f"took column {self.title(self.label_column)} as row labels; "
                f"to choose the columns yourself, {self.source.remedy('columns')}"
            )

    def _note_gaps(self, header: Row | None) -> None:
        """Blank columns, and blank lines in a single column, may be values that went missing."""
        used = self.data_columns
        if blank := sorted(set(range(used[0], used[-1])) - set(used)):
            self.source.note(
                f"skipped the blank column {blank[0] + 1}" + (" and others" if blank[1:] else "")
            )
        lines = [header.line, *self.lines] if header else self.lines
        if len(self._cells) == 1 and (gaps := np.flatnonzero(np.diff(lines) > 1)).size:
            self.source.note("skipped a line with no value", lines[gaps[0]] + 1)


def _layout(source: Source, rows: list[Row]) -> tuple[Row | None, list[Row], int]:
    """The header, the data rows and their width. What stands above them is skipped with a note."""
    sample = rows[:_SAMPLE]
    patterns = [tuple(map(is_number, row.cells)) for row in sample]
    # Counted from below, so that a tie goes to the data and not to a title.
    counts = Counter(pattern for pattern in reversed(patterns) if any(pattern))
    if not counts:
        raise _no_numbers(source, rows)
    usual = counts.most_common(1)[0][0]
    width = len(usual)
    solid = next(i for i, pattern in enumerate(patterns) if pattern == usual or all(pattern))

    at = _header_position(source, sample, solid, width)
    header = None if at is None else rows[at]
    if source.skip_rows is not None or source.header:
        start = 0 if at is None else at + 1
    else:
        below = range(0 if at is None else at + 1, len(sample))
        start = next((i for i in below if i >= solid or _is_data(sample[i], width, header)), len(sample))
    body = rows[start:]
    if not body:
        raise source.error("has a header but no rows of numbers; check the export")
    above = [row for i, row in enumerate(rows[:start]) if i != at]
    if header is None and source.header is None:
        header = _short_header(source, above, body, width)
        _note_numbered_columns(source, sample)
    if above:
        lines = ", ".join(str(row.line) for row in above[:5]) + (", ..." if above[5:] else "")
        text = quote(" ".join(filter(None, above[0].cells)))
        source.note(f"skipped line{'s' if above[1:] else ''} {lines} above the data ({text})")
    if header and source.header:
        header.cells[:0] = [""] * (
            len(header.cells) == width - 1 and _are_labels([r.cells[0] for r in body], None)
        )
    return header, body, len(header.cells) if header else width


def _no_numbers(source: Source, rows: list[Row]) -> Exception:
    if not rows:
        return source.error("holds no data; check the export")
    return source.error(
        f"found no numbers, only text like {quote(rows[min(len(rows), _SAMPLE) - 1].cells[-1])}; "
        f"check the export, or {source.remedy('delimiter')}",
        rows[min(len(rows), _SAMPLE) - 1].line,
    )


def _header_position(source: Source, rows: list[Row], solid: int, width: int) -> int | None:
    """Which row names the columns, given the first row that is surely data."""
    if source.header is False:
        return None
    if source.header and source.skip_rows is not None:
        return 0
    top = rows[: solid + 1 if source.skip_rows is None else 1]
    # Spaces split a title into any number of cells; other delimiters make a longer header a fault to report.
    fitting = [
        i
        for i, row in enumerate(top)
        if (len(row.cells) == width or (len(row.cells) > width and source.delimiter != " "))
    ]
    named = [i for i in fitting if not any(map(is_value, rows[i].cells)) or _is_pandas_header(rows[i])]
    if not named:
        return (fitting or [0])[0] if source.header else None
    last = rows[named[-1]].cells
    if named[1:] and (_are_units(last) or (width == 1 and _holds_number(last[0]))):
        return named[-2]
    return named[-1]


def _are_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) or len(set(cells)) < len(cells)


def _holds_number(cell: str) -> bool:
    return any(map(is_number, cell.split()))


def _is_pandas_header(row: Row) -> bool:
    """``,0,1,2``: unnamed columns beside an index."""
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _is_data(row: Row, width: int, header: Row | None) -> bool:
    """Whether an odd row is damaged data, to be reported, rather than a title."""
    if header and width == 1 and _holds_number(row.cells[0]):
        return True
    # A dash in a row of units marks a column that has none.
    values = sum(is_value(cell) and (cell != "-" or width == 1) for cell in row.cells)
    return values > 0 and (header is not None or len(row.cells) == width or 2 * values > len(row.cells))


def _short_header(source: Source, above: list[Row], body: list[Row], width: int) -> Row | None:
    """R leaves the row labels unnamed, so its header is one cell short. Takes it out of `above`."""
    if not above or any(map(is_value, above[-1].cells)):
        return None
    last, first_cells = above[-1], [row.cells[0] for row in body]
    if len(last.cells) == width - 1 > 1 and (_is_counter(first_cells) or _are_labels(first_cells, None)):
        above.pop()
        return Row(last.line, ["", *last.cells])
    if sum(map(bool, last.cells)) > 1 and source.delimiter != " " and last.line + 1 == body[0].line:
        raise source.error(
            f"has {len(last.cells)} names for {width} columns; complete them or, "
            f"if it is a title, {source.remedy('skip_rows', last.line)}",
            last.line,
        )
    return None


def _note_numbered_columns(source: Source, rows: list[Row]) -> None:
    first = rows[0].cells
    counting = len(first) > 1 and first == list(map(str, range(len(first))))
    if counting and rows[1:] and all("." in cell for cell in rows[1].cells):
        remedy = source.remedy("header", True)
        source.note(f"read 0, 1, ... as data; if they number the columns, {remedy}", rows[0].line)


def _columns(source: Source, body: list[Row], width: int, header: Row | None) -> list[tuple[str, ...]]:
    for line, cells in body:
        # Between spaces there is no telling which cell is missing.
        if len(cells) > width or (len(cells) < width and source.delimiter == " "):
            model = f"the header has {width}" if header else f"other rows have {width}"
            remedy = (
                f" or, if it is a title, {source.remedy('skip_rows', line)}" if line == body[0].line else ""
            )
            message = f"has {len(cells)} cell{'s' if cells[1:] else ''} where {model}; correct it{remedy}"
            raise source.error(message, line, min(len(cells), width) + 1)
        if len(cells) < width:
            cells.extend([""] * (width - len(cells)))
    return list(zip(*(row.cells for row in body), strict=True))


def _is_counter(cells: Sequence[str]) -> bool:
    return cells[0] in ("0", "1") and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))


def _are_labels(cells: Sequence[str], name: str | None) -> bool:
    """Text that repeats is a category, which a fit cannot just leave out, so labels must differ."""
    if name is not None and name.lower() in _LABEL_NAMES:
        return True
    if name is not None and name.lower() in ("", *_COUNTER_NAMES) and _is_counter(cells):
        return True
    if name == "" and all(map(str.isdecimal, cells)):  # The index of a filtered data frame.
        return len(set(cells)) == len(cells)
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, cells)}
    if len(units) == 1 and None not in units:  # measurements, such as 1 kg and 2 kg
        return False
    return all(cells) and not any(map(is_value, cells)) and len(set(cells)) == len(cells)
