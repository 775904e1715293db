"""The values of a column of categories."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal

from nfnet.io.cells.kinds import LETTERED_GAP, is_missing, is_plain
from nfnet.io.cells.names import normalized
from nfnet.io.cells.quoting import Quoted
from nfnet.io.source import Source, listing, quote
from nfnet.io.tables.table import Table

_SUFFIX = re.compile(r"\.[A-Za-z]\w*")


def read_categories(table: Table, columns: list[int]) -> dict[int, list[str | None]]:
    """Each row's category in each of these columns, or None where it is missing and the row is to go."""
    has_quotes = any(isinstance(cell, Quoted) for j in columns for cell in table.texts(j))
    quotes_mark_text = has_quotes and table.quotes_mark_text(columns)
    return {j: _read_column(table, j, quotes_mark_text) for j in columns}


def _read_column(table: Table, j: int, quotes_mark_text: bool) -> list[str | None]:
    cells = table.texts(j)
    names = {cell: normalized(cell) for cell in set(cells)}
    gaps = _gaps_among(set(names.values()))
    categories: list[str | None] = []
    for cell in cells:
        is_text = quotes_mark_text and isinstance(cell, Quoted) and names[cell] != ""
        categories.append(names[cell] if is_text or names[cell] not in gaps else None)
    if kept := sorted(gaps.intersection(categories)):
        table.source.note(
            f"read {listing(kept)} in quotes as a category, not as missing", None, table.title(j)
        )
    _report_gaps(table, j, [i for i, category in enumerate(categories) if category is None])
    return categories


def _report_gaps(table: Table, j: int, rows: list[int]) -> None:
    """Refuse these rows unless they are to be dropped, and say how to keep a category like NA."""
    source = table.source
    cells = table.texts(j)
    if rows and not source.drop_missing:
        cell = cells[rows[0]]
        remedy = f"fill it in, or {source.remedy('drop_missing', True)}"
        message = f"the category is missing; {remedy}"
        if normalized(cell):
            message = f"{quote(cell)} marks a missing category; {remedy}; {_how_to_keep(source, cell)}"
        raise source.error(message, table.lines[rows[0]], table.title(j))
    first_rows: dict[str, int] = {}
    for i in rows:
        first_rows.setdefault(cells[i], i)
    for cell, i in first_rows.items():
        if normalized(cell):
            message = f"read {quote(cell)} as missing; {_how_to_keep(source, cell)}"
            source.note(message, table.lines[i], table.title(j))


def _how_to_keep(source: Source, cell: str) -> str:
    if isinstance(cell, Quoted):
        return "this file quotes its numbers or its gaps too, so rename it if it is a category"
    is_workbook = source.delimiter is None
    return f"if it is a category, {'rename it' if is_workbook else 'put it in double quotes'}"


def _gaps_among(names: set[str]) -> set[str]:
    """The names that stand for a missing value. Beside .py or alone, .c and .h are the suffixes of files."""
    gaps = {name for name in names if is_missing(name) and name != "None"}
    if all(map(_SUFFIX.fullmatch, names - gaps)):
        return {name for name in gaps if not LETTERED_GAP.fullmatch(name)}
    return gaps


def sorted_values(categories: Iterable[str]) -> list[str]:
    """The distinct categories, in the order of their numbers if all are numbers."""
    values = sorted(set(categories))
    return sorted(values, key=float) if all(map(is_plain, values)) else values


def note_similar_values(table: Table, j: int, values: list[str]) -> None:
    """Point out values that may be one category. They stay apart, since mW is not MW, nor 1.1 always 1.10."""
    for key, likeness in (
        (str.casefold, "differ only in case"),
        (_without_variant_forms, "differ only in the form of their characters"),
        (_as_number, "are the same number"),
    ):
        if groups := _groups(values, key):
            *others, last = map(quote, groups[0])
            more = f", as with {len(groups) - 1:,} more of its values" if groups[1:] else ""
            message = (
                f"{', '.join(others)} and {last} {likeness}{more}; they count as separate categories, "
                "so spell them alike if they are one"
            )
            table.source.note(message, None, table.title(j))


def _groups(values: list[str], key: Callable[[str], object]) -> list[list[str]]:
    """The groups of two or more values that have the same key."""
    by_key = defaultdict(list)
    for value in values:
        by_key[key(value)].append(value)
    return [group for group in by_key.values() if len(group) > 1]


def _without_variant_forms(value: str) -> str:
    """Full-width letters, ligatures and typographic apostrophes become the plain ones."""
    return unicodedata.normalize("NFKC", value).replace("\u2019", "'")


def _as_number(value: str) -> Decimal | str:
    """Long codes can round to one float, so the number is exact. A code like 1E5 stays text."""
    return Decimal(value) if is_plain(value) and "e" not in value.lower() else value
