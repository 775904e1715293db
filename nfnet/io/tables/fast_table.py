"""Long, clean tables at NumPy's speed. Our own parser finds the layout in the first lines.

Whatever NumPy rejects, or might read otherwise, is left to our parser as a whole.
"""

import copy
import io
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from nfnet.errors import InputError
from nfnet.io.cells.kinds import Column, Row, convert, is_missing, is_number, is_plain
from nfnet.io.cells.quoting import quotes_a_gap
from nfnet.io.source import CHUNK, Source
from nfnet.io.tables.columns import find_columns
from nfnet.io.tables.delimited import delimited_rows
from nfnet.io.tables.layout import columns_of, find_layout, may_name_labels
from nfnet.io.tables.table import CELL_BYTES, Table, names_of
from nfnet.io.text import decode

_FIRST_LINES, _MOST_FIRST_BYTES = 110, 2**23


def quick_table(source: Source) -> Table | None:
    with source.opened() as file:
        head = b"".join(
            islice(iter(lambda: file.readline(_MOST_FIRST_BYTES // _FIRST_LINES), b""), _FIRST_LINES)
        )
        if head.count(b"\n") < _FIRST_LINES or b"\0" in head or head.count(b"\r") != head.count(b"\r\n"):
            return None
        trial = copy.copy(source)
        trial.notes = []
        try:
            header, body, width = find_layout(trial, delimited_rows(trial, decode(trial, head)))
            sample, lines = columns_of(trial, body, width, header), [row.line for row in body]
            numeric = _numeric(trial, header, sample)
            if not numeric or len(body) < _FIRST_LINES // 2:
                return None
            if not _shows_its_point(trial, [Column("", sample[j]) for j in numeric], lines):
                return None
        except InputError:
            return None
        file.seek(0)
        count = _count_lines(file) - (lines[0] - 1)
        size = count * (8 * len(numeric) + CELL_BYTES * (width - len(numeric)))
        source.require(size, "a table of this many cells")
        file.seek(0)
        columns = _body(trial, file, lines[0] - 1, numeric, width)
    if columns is None or len(columns[0]) != count:  # blank lines would upset the lines' numbers
        return None
    if _lost_quotes(source, header, columns, numeric):
        return None
    source.delimiter = trial.delimiter
    source.notes += trial.notes
    return Table(source, header, range(lines[0], lines[0] + count), columns)


def _numeric(source: Source, header: Row | None, sample: Sequence[Sequence[str]]) -> list[int]:
    """The columns that NumPy may parse. Labels and categories keep their spelling."""
    kept = _categorical(source, header, len(sample))
    plain = (j for j, cells in enumerate(sample) if all(map(is_plain, cells)))
    return [j for j in plain if j not in kept and not may_name_labels(header, j)]


def _categorical(source: Source, header: Row | None, width: int) -> list[int]:
    keys = source.given.get("categorical")
    names = [name or f"x{j + 1}" for j, name in enumerate(names_of(header, width))]
    return [] if keys is None else find_columns(source, keys, names, width)


def _lost_quotes(
    source: Source, header: Row | None, columns: Sequence[Sequence[str]], numeric: list[int]
) -> bool:
    """Whether NumPy may have dropped the quotes that make "NA" a category or a row's label."""
    texts = {0, *_categorical(source, header, len(columns))}.difference(numeric)
    if not any(cell and is_missing(cell) for j in texts for cell in set(columns[j])):
        return False
    with source.opened() as file, io.TextIOWrapper(file, source.encoding or "utf-8-sig") as lines:
        return quotes_a_gap(lines)


def _shows_its_point(source: Source, columns: list[Column], lines: list[int]) -> bool:
    """Whether the first lines settle that a point marks decimals. Raises if they are ambiguous."""
    if source.decimal is not None:
        return source.decimal == "."
    convert(source, columns, lines)
    doubtful = source.delimiter == ";" or (source.delimiter == "," and len(columns) == 2)
    return not doubtful or any("." in cell for column in columns for cell in column.cells)


def _count_lines(file: Any) -> int:
    """Up to the last that is not blank."""
    count = blank = 0
    while chunk := file.read(CHUNK):
        ends = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        filled = len(chunk.rstrip())
        count, blank = count + ends, chunk.count(b"\n", filled) + (0 if filled else blank)
    return count - blank + 1


def _body(source: Source, file: Any, skipped: int, numeric: list[int], width: int) -> Any:
    """The columns: arrays of numbers, and lists of text. None if NumPy cannot be relied on."""
    mixed = len(numeric) < width
    dtype: Any = [(str(j), float if j in numeric else object) for j in range(width)] if mixed else float
    delimiter = None if source.delimiter == " " else source.delimiter
    try:
        with io.TextIOWrapper(file, source.encoding or "utf-8-sig") as text:
            cells = np.loadtxt(
                text, dtype, None, delimiter, skiprows=skipped, ndmin=1 if mixed else 2, quotechar='"'
            )
    except ValueError:
        return None
    if not mixed:
        return cells.T if cells.shape[1] == width and np.isfinite([cells.min(), cells.max()]).all() else None
    columns = [
        cells[str(j)] if j in numeric else [cell.strip() for cell in cells[str(j)]] for j in range(width)
    ]
    # A number among the text may change how all the others are read, by its decimal mark.
    marks = {","} if source.delimiter != ";" else {",", "."}
    odd = (
        cell[0] in '"#%' or "\0" in cell or (not marks.isdisjoint(cell) and is_number(cell))
        for j in range(width)
        if j not in numeric
        for cell in filter(None, columns[j])
    )
    return None if any(odd) or not all(np.isfinite(columns[j]).all() for j in numeric) else columns
