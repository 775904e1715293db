"""Finding the character that separates the cells of a text file."""

import csv
import re
from typing import NamedTuple

from nfnet.io.cells.kinds import is_number
from nfnet.io.source import Source, option, quote

# The delimiter is guessed from this many characters of a line, so that a very wide table takes no longer.
_SAMPLE_CHARACTERS = 2000
# The guess looks at this many lines from each end of the file, since the first may all be a preamble.
_SAMPLE_LINES = 30
# This many last lines show whether a file without any other delimiter has several columns.
_LAST_LINES = 3
_ONE_OR_TWO_NUMBERS = re.compile(r"\s*[-+\u2212]?\d+(?:,(?P<after_comma>\d+(?:[eE][-+]?\d+)?))?\s*")


class _Score(NamedTuple):
    """How well a delimiter splits the lines that hold numbers. Scores compare field by field."""

    numbers: int
    minus_texts: int


def with_plain_spaces(line: str, delimiter: str) -> str:
    """Prepare a line for the csv module. The delimiter " " stands for any run of spaces and tabs."""
    return line.replace("\t", " ").strip() if delimiter == " " else line


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into stripped cells."""
    reader = csv.reader([with_plain_spaces(line, delimiter)], delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:  # A cell is too long for the csv module, so this is not the delimiter.
        return []
    return [cell.strip() for cell in cells]


def find_delimiter(source: Source, lines: list[str]) -> str:
    """Return the delimiter that leaves the most numbers, and then the least other text."""
    filled = [line for line in lines if line.strip()]
    ends = filled[:_SAMPLE_LINES] + filled[_SAMPLE_LINES:][-_SAMPLE_LINES:]
    sample = [line[:_SAMPLE_CHARACTERS] for line in ends]
    scores = {}
    for delimiter in "\t;,|":
        if not _splits_numbers(sample, delimiter):
            continue
        # The decimal mark can be the delimiter too only if numbers stand in quotes.
        if delimiter != source.decimal or '"' in sample[-1]:
            scores[delimiter] = _score(_number_patterns(sample, delimiter))
    # Labels and names hold spaces too, so spaces beat a real delimiter only between bare numbers.
    patterns = _number_patterns(sample, " ")
    only_numbers = [pattern for pattern in patterns if all(pattern)]
    if not scores or len(only_numbers) > len(patterns) / 2:
        scores[" "] = _score(patterns)

    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == "," and source.decimal is None:
        _refuse_lone_decimal_commas(source, lines)
    if best == " " and not _splits_numbers(sample[-_LAST_LINES:], " "):
        return "\t"  # A single column is not split at all, so that its name and its title stay whole.
    return best


def _splits_numbers(lines: list[str], delimiter: str) -> bool:
    """Tell whether the delimiter splits some line into several cells, of which one is a number."""
    rows = (split_line(line, delimiter) for line in lines)
    return any(len(cells) > 1 and any(map(is_number, cells)) for cells in rows)


def _number_patterns(lines: list[str], delimiter: str) -> list[list[bool]]:
    """For each line that holds a number, say which of its filled cells are numbers."""
    patterns = [[is_number(cell) for cell in split_line(line, delimiter) if cell] for line in lines]
    return [pattern for pattern in patterns if any(pattern)]


def _score(patterns: list[list[bool]]) -> _Score:
    numbers = sum(pattern.count(True) for pattern in patterns)
    texts = sum(pattern.count(False) for pattern in patterns)
    return _Score(numbers=numbers, minus_texts=-texts)


def _refuse_lone_decimal_commas(source: Source, lines: list[str]) -> None:
    """Refuse a file of lines like ``1,5`` if something suggests that it is one column with decimal commas.

    The signs are a line with no comma, a line like ``1,05``, a single name above the numbers, or that the
    file is a right-hand side. Without any of them, such lines are two columns.
    """
    may_be_one_column = source.is_rhs
    first_with_comma = None
    for i, line in enumerate(lines):
        match = _ONE_OR_TWO_NUMBERS.fullmatch(line)
        if match:
            after_comma = match["after_comma"]
            if after_comma is None or re.match(r"0\d", after_comma):
                may_be_one_column = True
            if after_comma is not None and first_with_comma is None:
                first_with_comma = i
        elif line.strip():
            if first_with_comma is not None or "," in line:
                return
            # Text is a name if a line follows at once, and a title if a blank one does.
            if i + 1 < len(lines) and lines[i + 1].strip():
                may_be_one_column = True
    if may_be_one_column and first_with_comma is not None:
        raise source.error(
            f"{quote(lines[first_with_comma])} may be one number or two; "
            f"set {option('decimal', ',')} or {option('delimiter', ',')}",
            line=first_with_comma + 1,
            column=1,
        )
