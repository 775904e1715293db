"""The values of a column of categories."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal

from nfnet.io.cells import LETTERED_GAP, is_missing, is_plain
from nfnet.io.names import normalized
from nfnet.io.source import quote
from nfnet.io.table import Table

_SUFFIX = re.compile(r"\.[A-Za-z]\w*")


def categories_in(table: Table, j: int) -> list[str | None]:
    """The category of each row in column j, or None where it is missing and such rows are to be dropped."""
    source = table.source
    cells = table.texts(j)
    names = {cell: normalized(cell) for cell in set(cells)}
    gaps = _gaps_among(set(names.values()))
    categories = [None if names[cell] in gaps else names[cell] for cell in cells]
    if None in categories and not source.drop_missing:
        message = f"the category is missing; fill it in, or {source.remedy('drop_missing', True)}"
        raise source.error(message, table.lines[categories.index(None)], table.title(j))
    return categories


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
