"""Numbers as spreadsheets show them: amounts of money, percentages, and TRUE or FALSE."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_DIGITS = r"[\d.,][\d.,'\u2019 \xa0\u202f]*(?:[eE][-+]?\d+)?"
_MONEY = "[$€£¥₹]"
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212]?)(?:(?P<before>{_MONEY})\s*(?P<inner>[-+\u2212]?))?"
    rf"(?P<digits>{_DIGITS})(?P<after>{_MONEY}|%)?(?(open)\))"
)
_TRUTHS = {"true": "1", "false": "0"}


class Decorated(NamedTuple):
    """A cell taken apart into its number and its mark."""

    number: str
    #: This is a currency's sign, "%" or "TRUE".
    mark: str


def split_mark(cell: str) -> Decorated | None:
    """Take a cell apart, or return None if it has no mark. An accountant's brackets make it negative."""
    if cell.lower() in _TRUTHS:
        return Decorated(number=_TRUTHS[cell.lower()], mark="TRUE")
    match = _DECORATED.fullmatch(cell)
    if match is None:
        return None
    has_one_mark = bool(match["before"]) != bool(match["after"])
    if not has_one_mark:
        return None
    bracket_sign = "-" if match["open"] else ""
    sign = bracket_sign + match["sign"] + (match["inner"] or "")
    return Decorated(number=sign + match["digits"].strip(), mark=match["before"] or match["after"])


def without_mark(cell: str) -> str:
    """Return the number in a decorated cell, and any other cell as it is."""
    decorated = split_mark(cell)
    return cell if decorated is None else decorated.number


def common_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that all the cells have, if there is one."""
    marks = set()
    for cell in cells:
        decorated = split_mark(cell)
        if decorated is None:
            return None
        marks.add(decorated.mark)
    return marks.pop() if len(marks) == 1 else None
