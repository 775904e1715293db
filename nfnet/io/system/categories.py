"""The values of a column of categories."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal

from nfnet.errors import InputError
from nfnet.io.cells.kinds import LETTERED_MISSING, is_missing, is_plain
from nfnet.io.cells.names import normalized
from nfnet.io.cells.quoting import Quoted
from nfnet.io.source import Source, listing, quote
from nfnet.io.tables.table import Table

_FILE_SUFFIX = re.compile(r"\.[A-Za-z]\w*")


def read_categories(table: Table, columns: list[int]) -> dict[int, list[str | None]]:
    """Return each row's category in each of these columns, or None where it is missing."""
    has_quotes = any(isinstance(cell, Quoted) for j in columns for cell in table.texts(j))
    quotes_mark_text = has_quotes and table.quotes_mark_text(columns)
    return {j: _read_column(table, j, quotes_mark_text) for j in columns}


def _read_column(table: Table, j: int, quotes_mark_text: bool) -> list[str | None]:
    cells = table.texts(j)
    names = {cell: normalized(cell) for cell in set(cells)}
    missing_marks = _missing_marks(set(names.values()))
    categories: list[str | None] = []
    for cell in cells:
        name = names[cell]
        is_quoted_text = quotes_mark_text and isinstance(cell, Quoted) and name != ""
        categories.append(name if is_quoted_text or name not in missing_marks else None)
    kept = sorted(missing_marks.intersection(categories))
    if kept:
        table.source.note(
            f"read {listing(kept)} in quotes as a category, not as missing", column=table.title(j)
        )
    missing_rows = [i for i, category in enumerate(categories) if category is None]
    if missing_rows and not table.source.drop_missing:
        raise _missing_category(table, j, missing_rows[0])
    _note_missing_marks(table, j, missing_rows)
    return categories


def _missing_category(table: Table, j: int, row: int) -> InputError:
    source = table.source
    cell = table.texts(j)[row]
    remedy = f"fill it in, or {source.remedy('drop_missing', True)}"
    if normalized(cell):
        message = f"{quote(cell)} marks a missing category; {remedy}; {_how_to_keep(source, cell)}"
    else:
        message = f"the category is missing; {remedy}"
    return source.error(message, table.lines[row], table.title(j))


def _note_missing_marks(table: Table, j: int, rows: list[int]) -> None:
    """Note once for each mark, such as NA, that it was read as missing, in case it is a category."""
    cells = table.texts(j)
    first_rows: dict[str, int] = {}
    for i in rows:
        first_rows.setdefault(cells[i], i)
    for cell, i in first_rows.items():
        if normalized(cell):
            message = f"read {quote(cell)} as missing; {_how_to_keep(table.source, cell)}"
            table.source.note(message, table.lines[i], table.title(j))


def _how_to_keep(source: Source, cell: str) -> str:
    if isinstance(cell, Quoted):
        return "this file quotes its numbers or its gaps too, so rename it if it is a category"
    is_workbook = source.delimiter is None
    if is_workbook:
        return "if it is a category, rename it"
    return "if it is a category, put it in double quotes"


def _missing_marks(names: set[str]) -> set[str]:
    """Return those of a column's names that stand for a missing value. "None" is a common category."""
    marks = {name for name in names if is_missing(name) and name != "None"}
    # Beside .py, or alone, .c and .h are the suffixes of files and not Stata's missing values.
    if all(map(_FILE_SUFFIX.fullmatch, names - marks)):
        return {name for name in marks if not LETTERED_MISSING.fullmatch(name)}
    return marks


def sorted_values(categories: Iterable[str]) -> list[str]:
    """Return the distinct categories, in the order of their numbers if all are numbers."""
    values = sorted(set(categories))
    return sorted(values, key=float) if all(map(is_plain, values)) else values


def note_similar_values(table: Table, j: int, values: list[str]) -> None:
    """Point out values that may be one category. They stay apart, since mW is not MW, nor 1.1 always 1.10."""
    for key, likeness in (
        (str.casefold, "differ only in case"),
        (_without_variant_forms, "differ only in the form of their characters"),
        (_as_number, "are the same number"),
    ):
        groups = _groups(values, key)
        if not groups:
            continue
        alike = [quote(value) for value in groups[0]]
        more = f", as with {len(groups) - 1:,} more of its values" if len(groups) > 1 else ""
        message = (
            f"{', '.join(alike[:-1])} and {alike[-1]} {likeness}{more}; they count as separate categories, "
            "so spell them alike if they are one"
        )
        table.source.note(message, column=table.title(j))


def _groups(values: list[str], key: Callable[[str], object]) -> list[list[str]]:
    """Return the groups of two or more values that have the same key."""
    by_key = defaultdict(list)
    for value in values:
        by_key[key(value)].append(value)
    return [group for group in by_key.values() if len(group) > 1]


def _without_variant_forms(value: str) -> str:
    """Replace full-width letters, ligatures and typographic apostrophes by the plain ones."""
    return unicodedata.normalize("NFKC", value).replace("\u2019", "'")


def _as_number(value: str) -> Decimal | str:
    """Return the exact number, since long codes can round to one float. A code like 1E5 stays text."""
    return Decimal(value) if is_plain(value) and "e" not in value.lower() else value
