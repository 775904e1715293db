"""Where a table has its title, its header, its data and its row labels."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from nfnet.io.cells.kinds import LETTERED_GAP, Row, is_missing, is_number, is_value
from nfnet.io.cells.quoting import Quoted
from nfnet.io.source import Source, quote

_SAMPLE = 100
LABEL_NAMES = ("rownames", "row.names", "unnamed: 0", "name")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s.,]+)")
_COUNTER_NAMES = ("id", "index", "row", "obs", "no", "no.", "#")
_SYMBOL = (
    r"(?:[GMkhcmµμun]?(?:[smgNJWVAKTFHLlΩ]|Pa|Hz|Wh|eV|mol|rad|bar|[Oo]hm)|°[CF]?|deg ?[CF]?"
    r"|[%$€£hC1-]|min|sec|hr|d|days?|years?|dB|rpm|ppm|psi|ft|in|lbs?|mph|USD|EUR|GBP|px)"
    r"(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_SYMBOL}(?:[/*·. ]?{_SYMBOL}){{0,2}}")


def find_layout(source: Source, rows: list[Row]) -> tuple[Row | None, list[Row], int]:
    """The header, the data rows and their width. What stands above them is skipped with a note."""
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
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
        below_header = sample[start].cells if header and start < len(sample) else []
        start += bool(below_header) and not any(map(is_value, below_header)) and _are_units(below_header)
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
            len(header.cells) == width - 1 and are_labels([r.cells[0] for r in body], None)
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
    named = named or [i for i in fitting[:1] if _are_dotted_names(rows[i].cells)]
    if not named:
        return (fitting or [0])[0] if source.header else None
    last = rows[named[-1]].cells
    if named[1:] and (_are_units(last) or (width == 1 and _holds_number(last[0]))):
        return named[-2]
    return named[-1]


def _are_dotted_names(cells: list[str]) -> bool:
    """Whether the cells are names like ``.x`` and ``.y``, which further down would be missing values."""
    distinct = len(set(cells)) == len(cells) > 1
    return distinct and all(LETTERED_GAP.fullmatch(cell) or not is_value(cell) for cell in cells)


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
    if len(last.cells) == width - 1 > 1 and (_is_counter(first_cells) or are_labels(first_cells, None)):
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
    """A header of numbers cannot be told from data, but it can be suspected."""
    if len(rows) < 2:
        return
    first, second = ([cell for cell in row.cells if is_number(cell)] for row in rows[:2])
    remedy = source.remedy("header", True)
    if (
        len(first) > 1
        and rows[0].cells == list(map(str, range(len(first))))
        and all("." in cell for cell in second)
    ):
        source.note(f"read 0, 1, ... as data; if they number the columns, {remedy}", rows[0].line)
    elif _look_like_names(first, len(first) < len(rows[0].cells)) and not _look_like_names(second, True):
        found = f"found no header, and read {quote(', '.join(rows[0].cells))} as data"
        source.note(f"{found}; if it names the columns, {remedy}", rows[0].line)


def _look_like_names(numbers: list[str], beside_text: bool) -> bool:
    """Years, or whole numbers that rise evenly."""
    if not (numbers and all(map(str.isdecimal, numbers))):
        return False
    values = list(map(int, numbers))
    steps = {later - earlier for earlier, later in pairwise(values)}
    years = all(1800 <= value <= 2200 for value in values) and (beside_text or len(values) > 1)
    return min(steps, default=1) > 0 and (
        years or (len(steps) == 1 and len(values) >= (2 if beside_text else 4))
    )


def columns_of(source: Source, body: list[Row], width: int, header: Row | None) -> list[tuple[str, ...]]:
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


def may_name_labels(header: Row | None, j: int) -> bool:
    """Whether this column may hold labels although it holds numbers."""
    name = None if header is None else header.cells[j].lower()
    return name in LABEL_NAMES or (j == 0 and name in ("", *_COUNTER_NAMES))


def _only_looks_missing(label: str) -> bool:
    """Among distinct labels, a mark in quotes is a name, and so is a file's suffix such as .c."""
    return bool(LETTERED_GAP.fullmatch(label)) or (isinstance(label, Quoted) and is_missing(label))


def are_labels(cells: Sequence[str], name: str | None) -> bool:
    """Text that repeats is a category, which a fit cannot just leave out, so labels must differ."""
    if name is not None and name.lower() in LABEL_NAMES:
        return True
    if name is not None and name.lower() in ("", *_COUNTER_NAMES) and _is_counter(cells):
        return True
    if name == "" and all(map(str.isdecimal, cells)):  # The index of a filtered data frame.
        return len(set(cells)) == len(cells)
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, cells)}
    if len(units) == 1 and None not in units:  # measurements, such as 1 kg and 2 kg
        return False
    unclear = (cell for cell in cells if not _only_looks_missing(cell))
    return all(cells) and not any(map(is_value, unclear)) and len(set(cells)) == len(cells)
