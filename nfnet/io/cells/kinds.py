"""What the text in a cell is: a number, a missing value, or neither."""

import re

from nfnet.io.cells.decorated import without_mark
from nfnet.io.text import respell

#: A cell this long is no number. The largest float written in full is shorter, and the limit bounds the
#: backtracking of the patterns.
TOO_LONG_FOR_A_NUMBER = 400

# A real number may have either decimal mark, and may group its thousands by a mark, an apostrophe or a space.
_REAL = r"(?:\d+(?:[.,'\u2019 \xa0\u202f]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = rf"\(?[-+]?{_REAL}(?: ?[-+] ?{_REAL})?[ij]\)?"
_NUMBER = re.compile(rf"[-+]?(?:{_REAL}|(?i:nan|inf|infinity))|{_COMPLEX}")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DIGITS_AMONG_SYMBOLS = re.compile(r"(?!#)[^\w]*\d[\d.,' ]*[^\w]*")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d|\d{4}\.\d\d\.\d\d")
#: Stata and SAS write a point for a missing value, and may add a letter that tells why it is missing.
LETTERED_MISSING = re.compile(r"\.[A-Za-z]")
MISSING = re.compile(
    rf"NA|[Nn]/[Aa]|NULL|null|None|\?|-|#N/A|#[A-Z/0]+[!?]|\.|{LETTERED_MISSING.pattern}|(?i:nan)"
)


def is_plain(cell: str) -> bool:
    """Tell whether every parser takes the cell for the same real number."""
    return len(cell) < TOO_LONG_FOR_A_NUMBER and bool(_PLAIN.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark, perhaps with a mark such as % or $."""
    if len(cell) >= TOO_LONG_FOR_A_NUMBER:
        return False
    if _PLAIN.fullmatch(cell):  # This common case is much quicker to recognize.
        return True
    return bool(_NUMBER.fullmatch(respell(without_mark(cell))))


def is_missing(cell: str) -> bool:
    """Tell whether the cell is empty or holds a mark for a missing value, such as NA."""
    return not cell or bool(MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Tell whether the cell is meant as a number, even if it is marked missing or reads ``1.2.3``."""
    if len(cell) >= TOO_LONG_FOR_A_NUMBER or _DOTTED_DATE.fullmatch(cell):
        return False
    return is_number(cell) or bool(MISSING.fullmatch(cell) or _DIGITS_AMONG_SYMBOLS.fullmatch(cell))
