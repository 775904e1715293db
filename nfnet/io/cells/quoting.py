"""Quotes that tell text from a missing value, as R writes "NA" for Namibia and NA for a gap."""

import re
from collections.abc import Iterable

from nfnet.io.cells.kinds import GAP

_QUOTED_GAP = re.compile(rf'"[^\S\t]*(?:{GAP.pattern})[^\S\t]*"')
_QUOTES = re.compile('"+')
# Text that holds this character is refused as binary, so no cell has it by itself.
_TAG = "\0"


class Quoted(str):
    """A cell that stood in quotes. Cells are so marked only in a file that `quotes_a_gap`."""

    __slots__ = ()


def quotes_a_gap(lines: Iterable[str]) -> bool:
    """Whether something that is spelled like a missing value, such as NA, may stand in quotes."""
    return any(map(_QUOTED_GAP.search, lines))


def with_tags(line: str) -> str:
    """The line with a tag after its quotes. The csv module drops the quotes, but it keeps the tag."""
    return _QUOTES.sub(lambda quotes: quotes[0] + _TAG, line)


def without_tags(cell: str) -> str:
    """A stripped cell from a line `with_tags`, which is `Quoted` if it had any."""
    return Quoted(cell.replace(_TAG, "").strip()) if _TAG in cell else cell.strip()
