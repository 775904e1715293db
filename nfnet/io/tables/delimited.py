"""CSV, TSV and whitespace text, split into rows of cells."""

import csv
import re

from nfnet.io.cells.kinds import is_number
from nfnet.io.cells.quoting import quotes_missing_value, with_tags, without_tags
from nfnet.io.source import Source, quote
from nfnet.io.tables.delimiter import find_delimiter, split_line, with_plain_spaces
from nfnet.io.tables.layout import Row
from nfnet.io.tables.table import CELL_BYTES

_EXCEL_HINT = re.compile(r'"?sep=(?P<delimiter>[^"])"?\s*')
# This matches a comment or a Markdown fence, but not a spreadsheet's cell such as #N/A or #REF!.
_COMMENT = re.compile(r"\s*(?:%|```|#(?!N/A|[A-Z/0]+[!?]|###))|\s*#+\s*$|\s*#+ ")
_HASH_LABEL = re.compile(r"\s*#(?:[\da-fA-F]{6}|\d+) *(?P<delimiter>[,;\t| ])")
# This many lines are searched for evidence that a label such as #1 starts a row, and not a comment.
_LABEL_SAMPLE_LINES = 2000
# A row takes about this many bytes however few cells it has, which counts against the size limit.
_ROW_BYTES = 3 * CELL_BYTES


def delimited_rows(source: Source, text: str) -> list[Row]:
    """Split text into rows, without blank lines and comments. This sets `source.delimiter` if it is unset."""
    source.require(_ROW_BYTES * text.count("\n"), "a table of this many lines", at_least=True)
    # Lines that are no part of the table are made blank, so that the others keep their numbers.
    lines = text.split("\n")
    skipped = min(source.skip_rows or 0, len(lines))
    lines[:skipped] = [""] * skipped
    hint = _EXCEL_HINT.fullmatch(lines[0])
    if hint:
        source.delimiter = source.delimiter or hint["delimiter"]
        lines[0] = ""
    comments = _find_comments(lines)
    for number in comments:
        lines[number - 1] = ""
    if source.delimiter is None:
        source.delimiter = find_delimiter(source, lines)
    delimiter = source.delimiter
    _require_cells(source, lines, delimiter)

    rows = _split_rows(source, lines, delimiter)
    if rows and source.header is not False:
        header = _header_in_comment(comments, rows[0], delimiter)
        if header is not None:
            rows.insert(0, header)
            del comments[header.line]
    if comments:
        first = min(comments)
        more = f" and {len(comments) - 1} more" if len(comments) > 1 else ""
        source.note(f"skipped the comment {quote(comments[first])}{more}", first)
    return rows


def _find_comments(lines: list[str]) -> dict[int, str]:
    """Return the comments by the number of their line, counted from 1."""
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    for number in _rows_with_hash_labels(comments, lines):
        del comments[number]
    return comments


def _rows_with_hash_labels(comments: dict[int, str], lines: list[str]) -> list[int]:
    """Find lines like ``#1,2,4.1`` or ``#ff0000,2,4.1`` that are data, as other rows have labels too."""
    delimiters = {}
    for number, line in comments.items():
        match = _HASH_LABEL.match(line)
        if match:
            delimiters[number] = match["delimiter"]
    if not delimiters:
        return []
    delimiter = delimiters[min(delimiters)]
    sample = enumerate(lines[:_LABEL_SAMPLE_LINES], 1)
    others = [split_line(line, delimiter) for number, line in sample if number not in comments]
    others = [cells for cells in others if any(cells)]
    if not others or any(is_number(cells[0]) for cells in others):
        return []
    width = len(others[-1])
    return [number for number in delimiters if len(split_line(comments[number], delimiter)) == width]


def _require_cells(source: Source, lines: list[str], delimiter: str) -> None:
    """Refuse more cells than the size limit allows, without ever splitting a line into more."""
    separator = None if delimiter == " " else delimiter
    most_cells = source.max_bytes // CELL_BYTES
    cells = sum(len(line.split(separator, most_cells)) for line in lines)
    source.require(CELL_BYTES * cells, "a table of this many cells")


def _header_in_comment(comments: dict[int, str], first_row: Row, delimiter: str) -> Row | None:
    """Return the comment above the first row if it names that row's numbers, as from NumPy's `savetxt`."""
    line = first_row.line - 1
    comment = comments.get(line)
    if comment is None or "```" in comment or not any(map(is_number, first_row.cells)):
        return None
    names = split_line(comment.strip().removeprefix("#"), delimiter)
    if len(names) == len(first_row.cells) and any(names) and not any(map(is_number, names)):
        return Row(line, names)
    return None


def _split_rows(source: Source, lines: list[str], delimiter: str) -> list[Row]:
    lines = [with_plain_spaces(line, delimiter) + "\n" for line in lines]
    quotes_matter = quotes_missing_value(lines)
    strip = without_tags if quotes_matter else str.strip
    parsed_lines = map(with_tags, lines) if quotes_matter else lines
    reader = csv.reader(parsed_lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 0
    try:
        for raw_cells in reader:
            if reader.line_num > start + 1:
                # A cell in quotes may span lines, but a stray quote does too. Strict parsing raises on that.
                spanned = lines[start : reader.line_num]
                next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            cells = list(map(strip, raw_cells))
            if any(cells):
                rows.append(Row(start + 1, cells))
            start = reader.line_num
    except csv.Error as error:
        message = f"a cell never ends; close its quote or {source.remedy('delimiter')}"
        raise source.error(message, start + 1) from error
    return rows
