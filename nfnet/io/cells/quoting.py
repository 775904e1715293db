"""Quotes that tell text from a missing value, as R writes "NA" for Namibia and NA for a missing one."""

import re
from collections.abc import Iterable

from nfnet.io.cells.kinds import MISSING

_QUOTED_MISSING = re.compile(rf'"[^\S\t]*(?:{MISSING.pattern})[^\S\t]*"')
_QUOTES = re.compile('"+')
# Text that holds this character is refused as binary, so no cell has it by itself.
_TAG = "\0"


class Quoted(str):
    """A cell that stood in quotes. Cells are so marked only in a file that `quotes_missing_value`."""

    __slots__ = ()


def quotes_missing_value(lines: Iterable[str]) -> bool:
    """Tell whether something that is spelled like a missing value, such as NA, may stand in quotes."""
    return any(map(_QUOTED_MISSING.search, lines))


def with_tags(line: str) -> str:
    """Put a tag after the line's quotes. The csv module drops the quotes, but it keeps the tag."""
    return _QUOTES.sub(lambda quotes: quotes[0] + _TAG, line)


def without_tags(cell: str) -> str:
    """Strip a cell from a line `with_tags`, and make it `Quoted` if it had a tag."""
    if _TAG in cell:
        return Quoted(cell.replace(_TAG, "").strip())
    return cell.strip()
