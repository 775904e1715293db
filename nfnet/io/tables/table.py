"""A table's names, labels and data."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from nfnet.io.cells.conversion import convert
from nfnet.io.cells.kinds import is_missing, is_number, is_value
from nfnet.io.cells.names import normalized
from nfnet.io.cells.notation import Column
from nfnet.io.cells.quoting import Quoted
from nfnet.io.source import Source, quote
from nfnet.io.tables.labels import EXPORTED_LABEL_NAMES, are_labels
from nfnet.io.tables.layout import Row, columns_of, find_layout

#: A column is cells of text, or an array if NumPy has parsed it already. If NumPy has parsed all columns,
#: they are the rows of one array.
Columns: TypeAlias = Sequence[Sequence[str] | np.ndarray] | np.ndarray

#: Python takes about this many bytes to hold one cell as text, which counts against the size limit.
CELL_BYTES = 64
_TOTAL = re.compile(r"(grand |sub ?)?totals?:?", re.IGNORECASE)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(sum|mean|average):?", re.IGNORECASE)


class Table:
    """Rows of cells, sorted into names, labels and data. Columns keep their positions in the file."""

    def __init__(self, source: Source, header: Row | None, lines: Sequence[int], columns: Columns) -> None:
        self.source = source
        self.lines = lines
        self.names = names_of(header, len(columns))
        self._columns = columns
        self._unparsed = {j: cells for j, cells in enumerate(columns) if not isinstance(cells, np.ndarray)}
        self.data_columns = [j for j in range(len(columns)) if not self._is_blank(j, header)]
        self.label_column = self._find_label_column(header)
        if self.label_column is not None:
            self.data_columns.remove(self.label_column)
        self._refuse_totals()
        self._note_blank_columns()
        self._note_blank_lines(header)

    @property
    def labels(self) -> list[str] | None:
        """The label of each row, if the table has a column of them."""
        return None if self.label_column is None else self.texts(self.label_column)

    def texts(self, j: int) -> list[str]:
        """Return the cells of a column of labels or categories as they are spelled."""
        return list(self._unparsed[j])

    def title(self, j: int) -> str:
        """Name a column for a message, as in ``2 ('load')``."""
        return f"{j + 1} ({quote(self.names[j])})" if self.names[j] else str(j + 1)

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        """Return these columns as a matrix, or raise at the first cell that is no number."""
        if isinstance(self._columns, np.ndarray):
            matrix = self._columns.T
            is_whole = list(positions) == list(range(matrix.shape[1]))
            return matrix if is_whole else matrix.take(positions, axis=1)
        unparsed = {j: Column(self.title(j), self._unparsed[j]) for j in positions if j in self._unparsed}
        arrays = convert(self.source, list(unparsed.values()), self.lines)
        converted = dict(zip(unparsed, arrays, strict=True))
        return np.column_stack([converted.get(j, self._columns[j]) for j in positions])

    def is_text(self, j: int) -> bool:
        """Tell whether a column holds some text and nothing that is meant as a number."""
        cells = self._unparsed.get(j, ())
        return any(cells) and not any(map(is_value, cells))

    def quotes_mark_text(self, categories: Sequence[int]) -> bool:
        """Tell whether the table's quotes tell text from missing values, so that "NA" in them is a category.

        They do not if every cell has them, nor if a missing value has them in a column of numbers.
        """
        for j, cells in self._unparsed.items():
            quotes_missing = any(isinstance(cell, Quoted) and cell and is_missing(cell) for cell in cells)
            has_bare_number = any(not isinstance(cell, Quoted) and is_number(cell) for cell in cells)
            if j not in categories and quotes_missing and has_bare_number:
                return False
        filled = (cell for cells in self._unparsed.values() for cell in cells if cell)
        return not all(isinstance(cell, Quoted) for cell in filled)

    def note_labels(self) -> None:
        """Tell the user which column, if any, is left out of the data because it holds labels."""
        if self.label_column is not None:
            self.source.note(
                f"took column {self.title(self.label_column)} as row labels; "
                f"to choose the columns yourself, {self.source.remedy('columns')}"
            )

    def _is_blank(self, j: int, header: Row | None) -> bool:
        has_name = header is not None and header.cells[j] != ""
        return not has_name and j in self._unparsed and not any(self._unparsed[j])

    def _find_label_column(self, header: Row | None) -> int | None:
        """Look for labels in the column that R or pandas has named for them, or else in the first."""
        if len(self.data_columns) < 2:
            return None
        j = self.data_columns[0]
        name = None
        if header is not None:
            exported = [k for k in self.data_columns if header.cells[k].lower() in EXPORTED_LABEL_NAMES]
            if exported:
                j = exported[0]
            name = header.cells[j]
        return j if j in self._unparsed and are_labels(self._unparsed[j], name) else None

    def _last_row_of_numbers(self) -> int:
        """Return the position of the last row above any footer of text."""
        last = len(self.lines) - 1
        if len(self._unparsed) < len(self._columns):  # A parsed column has a number in every row.
            return last
        while last > 0 and not any(is_number(cells[last]) for cells in self._unparsed.values()):
            last -= 1
        return last

    def _refuse_totals(self) -> None:
        """Refuse a last row that sums up the others, and note a row of totals anywhere else."""
        last = self._last_row_of_numbers()
        for j, cells in self._unparsed.items():
            names_rows = j in (0, self.label_column)
            if not names_rows and not self.is_text(j):
                continue
            totals = [i for i, cell in enumerate(cells) if cell[:1].isalpha() and _TOTAL.fullmatch(cell)]
            ends_in_summary = _SUMMARY.fullmatch(cells[last]) and cells.count(cells[last]) == 1
            # In another column of text, a word such as "average" may well be a category.
            if ends_in_summary and (names_rows or totals):
                message = f"{quote(cells[last])} sums up other rows; delete or rename it"
                raise self.source.error(message, self.lines[last], j + 1)
            if totals:
                label = quote(cells[totals[0]])
                message = f"read {label} as a row like any other; delete it if it sums up others"
                self.source.note(message, self.lines[totals[0]])

    def _note_blank_columns(self) -> None:
        """Note blank columns between others, which may be values that went missing."""
        used = self.data_columns
        blank = sorted(set(range(used[0], used[-1])) - set(used))
        if blank:
            others = " and others" if len(blank) > 1 else ""
            self.source.note(f"skipped the blank column {blank[0] + 1}{others}")

    def _note_blank_lines(self, header: Row | None) -> None:
        """Note a blank line in a table of one column, where it may be a value that went missing."""
        if len(self._columns) > 1 or not self._unparsed:
            return
        lines = [header.line, *self.lines] if header else self.lines
        before_blank = np.flatnonzero(np.diff(lines) > 1)
        if before_blank.size:
            self.source.note("skipped a line with no value", lines[before_blank[0]] + 1)


def names_of(header: Row | None, width: int) -> list[str]:
    """Return the columns' names, without the leading apostrophe by which spreadsheets mark text."""
    if header is None:
        return [""] * width
    return [normalized(name.removeprefix("'")) for name in header.cells]


def table_of(source: Source, rows: list[Row]) -> Table:
    """Make a table from the rows of a text file or of a workbook's sheet."""
    layout = find_layout(source, rows)
    source.require(8 * layout.width * len(layout.body), "a table of this many cells")
    return Table(source, layout.header, layout.lines, columns_of(source, layout))
