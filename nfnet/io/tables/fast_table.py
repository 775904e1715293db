"""Long, clean tables at NumPy's speed. The general parser finds the layout in the first lines.

Whatever NumPy rejects, or might read otherwise, is left to the general parser as a whole.
"""

import copy
import io
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from nfnet.errors import InputError
from nfnet.io.cells.conversion import convert
from nfnet.io.cells.kinds import is_missing, is_number, is_plain
from nfnet.io.cells.notation import Column
from nfnet.io.cells.quoting import quotes_missing_value
from nfnet.io.source import CHUNK, Source, Stream
from nfnet.io.tables.columns import find_columns, with_default_names
from nfnet.io.tables.delimited import delimited_rows
from nfnet.io.tables.labels import may_name_labels
from nfnet.io.tables.layout import SAMPLE_ROWS, Row, columns_of, find_layout
from nfnet.io.tables.table import CELL_BYTES, Columns, Table, names_of
from nfnet.io.text import decode

# This many first lines hold the rows from which the general parser finds the layout, and a few comments.
_HEAD_LINES = SAMPLE_ROWS + 10
# No more than this many bytes are read for those lines, since a file may have no line ends at all.
_HEAD_BYTES = 2**23


class _Plan(NamedTuple):
    """What the first lines say of the whole table."""

    header: Row | None
    #: The data start on this line, counted from 1.
    first_line: int
    width: int
    #: NumPy parses these columns as numbers, and keeps the others as text.
    numeric: list[int]


def read_table_fast(source: Source) -> Table | None:
    """Read a table with NumPy, or return None if NumPy might read it otherwise than the general parser."""
    # The delimiter and the notes reach the real source only if this attempt succeeds.
    trial = copy.copy(source)
    trial.notes = []
    with source.opened() as file:
        try:
            plan = _plan(trial, file)
        except InputError:
            return None
        if plan is None:
            return None
        file.seek(0)
        lines = range(plan.first_line, _last_filled_line(file) + 1)
        text_columns = plan.width - len(plan.numeric)
        row_bytes = 8 * len(plan.numeric) + CELL_BYTES * text_columns
        source.require(len(lines) * row_bytes, "a table of this many cells")
        file.seek(0)
        columns = _read_columns(trial, file, plan) if text_columns else _read_matrix(trial, file, plan)
    # NumPy skips blank lines, after which the rows' line numbers would be wrong.
    if columns is None or len(columns[0]) != len(lines) or _may_have_lost_quotes(source, plan, columns):
        return None
    source.delimiter = trial.delimiter
    source.notes += trial.notes
    return Table(source, plan.header, lines, columns)


def _plan(source: Source, file: Stream) -> _Plan | None:
    head = b"".join(file.readline(_HEAD_BYTES // _HEAD_LINES) for _ in range(_HEAD_LINES))
    has_lone_carriage_return = head.count(b"\r") != head.count(b"\r\n")
    if head.count(b"\n") < _HEAD_LINES or b"\0" in head or has_lone_carriage_return:
        return None
    layout = find_layout(source, delimited_rows(source, decode(source, head)))
    sample = columns_of(source, layout)
    numeric = _numeric_columns(source, layout.header, sample)
    if not numeric or len(layout.body) < _HEAD_LINES // 2:
        return None
    if not _surely_has_decimal_points(source, [Column("", sample[j]) for j in numeric], layout.lines):
        return None
    return _Plan(header=layout.header, first_line=layout.body[0].line, width=layout.width, numeric=numeric)


def _numeric_columns(source: Source, header: Row | None, sample: Sequence[Sequence[str]]) -> list[int]:
    """Return the columns that NumPy may parse. Labels and categories must keep their spelling."""
    spelled = _categorical_columns(source, header, len(sample))
    if header is not None:
        spelled += [j for j, name in enumerate(header.cells) if may_name_labels(name, j)]
    return [j for j, cells in enumerate(sample) if j not in spelled and all(map(is_plain, cells))]


def _categorical_columns(source: Source, header: Row | None, width: int) -> list[int]:
    keys = source.given.get("categorical")
    if keys is None:
        return []
    return find_columns(source, keys, with_default_names(names_of(header, width)), width)


def _surely_has_decimal_points(source: Source, columns: list[Column], lines: list[int]) -> bool:
    """Tell whether the first lines settle that a point marks decimals. Raise if they are ambiguous."""
    if source.decimal is not None:
        return source.decimal == "."
    convert(source, columns, lines)
    # After whole numbers, a later 1.234 may be thousands, or a later 3,05 may be one number.
    may_change = source.delimiter == ";" or (source.delimiter == "," and len(columns) == 2)
    return not may_change or any("." in cell for column in columns for cell in column.cells)


def _last_filled_line(file: Stream) -> int:
    """Return the number, from 1, of the last line that is not blank."""
    line_ends = 0
    trailing_line_ends = 0
    while chunk := file.read(CHUNK):
        line_ends += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        filled_bytes = len(chunk.rstrip())
        if filled_bytes:
            trailing_line_ends = 0
        trailing_line_ends += chunk.count(b"\n", filled_bytes)
    return line_ends - trailing_line_ends + 1


def _as_text(source: Source, file: Stream) -> io.TextIOWrapper:
    return io.TextIOWrapper(file, source.encoding or "utf-8-sig")


def _loadtxt(
    source: Source, file: Stream, plan: _Plan, dtype: np.dtype, ndmin: Literal[1, 2]
) -> np.ndarray | None:
    try:
        with _as_text(source, file) as text:
            return np.loadtxt(
                text,
                dtype=dtype,
                comments=None,
                delimiter=None if source.delimiter == " " else source.delimiter,
                skiprows=plan.first_line - 1,
                ndmin=ndmin,
                quotechar='"',
            )
    except ValueError:
        return None


def _read_matrix(source: Source, file: Stream, plan: _Plan) -> Columns | None:
    """Read a table that holds only numbers."""
    matrix = _loadtxt(source, file, plan, np.dtype(float), ndmin=2)
    if matrix is None or matrix.shape[1] != plan.width:
        return None
    # The extremes show any NaN or infinity, and need no second array of the table's size.
    return matrix.T if np.isfinite([matrix.min(), matrix.max()]).all() else None


def _read_columns(source: Source, file: Stream, plan: _Plan) -> Columns | None:
    """Read a table that has columns of text beside its numbers."""
    dtype = np.dtype([(str(j), float if j in plan.numeric else object) for j in range(plan.width)])
    records = _loadtxt(source, file, plan, dtype, ndmin=1)
    if records is None:
        return None
    columns: list[list[str] | np.ndarray] = []
    for j in range(plan.width):
        column = records[str(j)]
        if j in plan.numeric:
            if not np.isfinite(column).all():
                return None
            columns.append(column)
        else:
            cells = [cell.strip() for cell in column]
            if _needs_general_parser(cells, source.delimiter):
                return None
            columns.append(cells)
    return columns


def _needs_general_parser(cells: list[str], delimiter: str | None) -> bool:
    """Tell whether a column of text holds a comment, a leftover quote, binary data or a doubtful number."""
    # A number among the text may change how all the others are read, by its decimal mark.
    marks = {",", "."} if delimiter == ";" else {","}
    for cell in filter(None, cells):
        if cell[0] in '"#%' or "\0" in cell:
            return True
        if not marks.isdisjoint(cell) and is_number(cell):
            return True
    return False


def _may_have_lost_quotes(source: Source, plan: _Plan, columns: Columns) -> bool:
    """Tell whether NumPy may have dropped the quotes that make "NA" a category or a row's label."""
    positions = {0, *_categorical_columns(source, plan.header, plan.width)}.difference(plan.numeric)
    if not any(cell and is_missing(cell) for j in positions for cell in set(columns[j])):
        return False
    with source.opened() as file, _as_text(source, file) as lines:
        return quotes_missing_value(lines)
