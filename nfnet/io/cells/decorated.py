"""Numbers as spreadsheets show them: amounts of money, percentages, and TRUE or FALSE."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_DIGITS = r"[\d.,][\d.,'\u2019 \xa0\u202f]*(?:[eE][-+]?\d+)?"
_MONEY = "[$€£¥₹]"
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212]?)(?:(?P<before>{_MONEY})\s*(?P<inner>[-+\u2212]?))?"
    rf"(?P<digits>{_DIGITS})(?P<after>{_MONEY}|%)?(?(open)\))"
)
_TRUTHS = {"true": "1", "false": "0"}


class Bare(NamedTuple):
    #: The cell without its mark.
    text: str
    #: A currency's sign, "%" or "TRUE".
    mark: str


def bare(cell: str) -> Bare | None:
    """None if the cell has no such mark. An accountant's brackets make it negative."""
    if cell.lower() in _TRUTHS:
        return Bare(_TRUTHS[cell.lower()], "TRUE")
    match = _DECORATED.fullmatch(cell)
    if match is None or bool(match["before"]) == bool(match["after"]):
        return None
    sign = "-" * bool(match["open"]) + match["sign"] + (match["inner"] or "")
    return Bare(sign + match["digits"].strip(), match["before"] or match["after"])


def common_mark(cells: Sequence[str]) -> str | None:
    """The mark that all of these have."""
    marks = {found and found.mark for found in map(bare, cells)} if cells and bare(cells[0]) else ()
    return next(iter(marks)) if len(marks) == 1 else None
