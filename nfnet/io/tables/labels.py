"""Recognizing a column that labels the rows of a table, and so is no part of its data."""

import re
from collections.abc import Sequence

from nfnet.io.cells.kinds import LETTERED_MISSING, is_missing, is_value
from nfnet.io.cells.quoting import Quoted

#: R and pandas give these names to row labels, which may then stand in any column.
EXPORTED_LABEL_NAMES = ("rownames", "row.names", "unnamed: 0")
_LABEL_NAMES = (*EXPORTED_LABEL_NAMES, "name")
# A first column with one of these names holds labels if it counts the rows.
_COUNTER_NAMES = ("", "id", "index", "row", "obs", "no", "no.", "#")
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*(?P<unit>[^\d\s.,]+)")


def is_counter(cells: Sequence[str]) -> bool:
    """Tell whether the cells count up from 0 or from 1."""
    if cells[0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def may_name_labels(name: str, position: int) -> bool:
    """Tell whether a column with this name in the header may hold labels although it holds numbers."""
    return name.lower() in _LABEL_NAMES or (position == 0 and name.lower() in _COUNTER_NAMES)


def are_labels(cells: Sequence[str], name: str | None) -> bool:
    """Tell whether a column holds row labels. Its `name` is None if the table has no header."""
    if name is not None:
        if name.lower() in _LABEL_NAMES:
            return True
        if name.lower() in _COUNTER_NAMES and is_counter(cells):
            return True
        if name == "" and all(map(str.isdecimal, cells)):  # This is the index of a filtered data frame.
            return _are_distinct(cells)
    if not all(cells) or _are_measurements(cells):
        return False
    if any(is_value(cell) and not _only_looks_missing(cell) for cell in cells):
        return False
    # Text that repeats is a category, which a fit cannot just leave out.
    return _are_distinct(cells)


def _are_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells)


def _are_measurements(cells: Sequence[str]) -> bool:
    """Tell whether all cells are numbers with the same unit, such as 1 kg and 2 kg."""
    units = set()
    for cell in cells:
        match = _NUMBER_WITH_UNIT.fullmatch(cell)
        if match is None:
            return False
        units.add(match["unit"])
    return len(units) == 1


def _only_looks_missing(label: str) -> bool:
    """Among distinct labels, "NA" in quotes is a name, and so is a file's suffix such as .c."""
    return bool(LETTERED_MISSING.fullmatch(label)) or (isinstance(label, Quoted) and is_missing(label))
