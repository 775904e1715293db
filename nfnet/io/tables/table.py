"""A table's names, labels and data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfnet.io.cells.kinds import Column, Row, convert, is_missing, is_number, is_value
from nfnet.io.cells.names import normalized
from nfnet.io.cells.quoting import Quoted
from nfnet.io.source import Source, quote
from nfnet.io.tables.layout import LABEL_NAMES, are_labels, columns_of, find_layout

CELL_BYTES = 64  # About what Python takes to hold one cell as text.
_TOTAL = re.compile(r"(grand |sub ?)?totals?:?", re.IGNORECASE)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(sum|mean|average):?", re.IGNORECASE)


class Table:
    """Rows of cells, sorted into names, labels and data. Columns keep their positions in the file."""

    def __init__(self, source: Source, header: Row | None, lines: Sequence[int], columns: Any) -> None:
        """Each of the `columns` is cells of text, or an array that has been parsed already."""
        self.source, self.lines, self._cells = source, lines, columns
        names = header.cells if header else [""] * len(columns)
        self.names = names_of(header, len(columns))
        self.data_columns = [j for j, name in enumerate(names) if name or self._parsed(j) or any(columns[j])]
        self.label_column: int | None = None
        j = next((j for j in self.data_columns if names[j].lower() in LABEL_NAMES[:3]), self.data_columns[0])
        if (
            self.data_columns[1:]
            and not self._parsed(j)
            and are_labels(columns[j], names[j] if header else None)
        ):
            self.label_column = j
            self.data_columns.remove(j)
        self._refuse_totals()
        self._note_gaps(header)

    def _parsed(self, j: int) -> bool:
        return isinstance(self._cells[j], np.ndarray)

    def _refuse_totals(self) -> None:
        last = len(self.lines) - 1  # above any footer
        while last and not any(self._parsed(j) or is_number(c[last]) for j, c in enumerate(self._cells)):
            last -= 1
        for j, cells in enumerate(self._cells):
            if self._parsed(j) or not (j == self.label_column or self.is_text(j) or j == 0):
                continue
            totals = [i for i, cell in enumerate(cells) if cell[:1].isalpha() and _TOTAL.fullmatch(cell)]
            if (
                _SUMMARY.fullmatch(cells[last])
                and cells.count(cells[last]) == 1
                and (j in (0, self.label_column) or totals)
            ):
                message = f"{quote(cells[last])} sums up other rows; delete or rename it"
                raise self.source.error(message, self.lines[last], j + 1)
            if totals:
                message = (
                    f"read {quote(cells[totals[0]])} as a row like any other; delete it if it sums up others"
                )
                self.source.note(message, self.lines[totals[0]])

    @property
    def labels(self) -> list[str] | None:
        return None if self.label_column is None else self.texts(self.label_column)

    def texts(self, j: int) -> list[str]:
        return list(self._cells[j])

    def title(self, j: int) -> str:
        return f"{j + 1} ({quote(self.names[j])})" if self.names[j] else str(j + 1)

    def take(self, columns: Sequence[int]) -> np.ndarray:
        if isinstance(self._cells, np.ndarray):
            whole = list(columns) == list(range(len(self._cells)))
            return self._cells.T if whole else self._cells.T.take(columns, 1)
        texts = [j for j in columns if not self._parsed(j)]
        found = convert(self.source, [Column(self.title(j), self._cells[j]) for j in texts], self.lines)
        converted = dict(zip(texts, found, strict=True))
        return np.column_stack([converted.get(j, self._cells[j]) for j in columns])

    def is_text(self, j: int) -> bool:
        return not self._parsed(j) and any(self._cells[j]) and not any(map(is_value, self._cells[j]))

    def quotes_mark_text(self, categories: Sequence[int]) -> bool:
        """Whether the table's quotes tell text from gaps, so that "NA" in them is a category.

        They do not if every cell has them, nor if a gap has them in a column of numbers.
        """
        columns = {j: cells for j, cells in enumerate(self._cells) if not self._parsed(j)}
        for j, cells in columns.items():
            has_quoted_gap = any(isinstance(cell, Quoted) and cell and is_missing(cell) for cell in cells)
            has_bare_number = any(not isinstance(cell, Quoted) and is_number(cell) for cell in cells)
            if j not in categories and has_quoted_gap and has_bare_number:
                return False
        return any(cell and not isinstance(cell, Quoted) for cells in columns.values() for cell in cells)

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
        if len(self._cells) > 1 or self._parsed(0):
            return
        lines = [header.line, *self.lines] if header else self.lines
        if (gaps := np.flatnonzero(np.diff(lines) > 1)).size:
            self.source.note("skipped a line with no value", lines[gaps[0]] + 1)


def names_of(header: Row | None, width: int) -> list[str]:
    """A leading apostrophe is how spreadsheets mark text."""
    return [normalized(name.removeprefix("'")) for name in header.cells] if header else [""] * width


def table_of(source: Source, rows: list[Row]) -> Table:
    header, body, width = find_layout(source, rows)
    source.require(8 * width * len(body), "a table of this many cells")
    return Table(source, header, [row.line for row in body], columns_of(source, body, width, header))
