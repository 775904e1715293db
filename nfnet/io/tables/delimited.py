"""CSV, TSV and whitespace text, split into rows of cells."""

import csv
import re

from nfnet.io.cells.kinds import Row, is_number
from nfnet.io.cells.quoting import quotes_a_gap, with_tags, without_tags
from nfnet.io.source import Source, option, quote
from nfnet.io.tables.table import CELL_BYTES

_EXCEL_HINT = re.compile(r'"?sep=([^"])"?\s*')
# A comment or a Markdown fence. A spreadsheet's #N/A or #REF! is a cell.
_COMMENT = re.compile(r"\s*(?:%|```|#(?!N/A|[A-Z/0]+[!?]|###))|\s*#+\s*$|\s*#+ ")
_ONE_OR_TWO = re.compile(r"\s*[-+\u2212]?\d+(?:,(\d+(?:[eE][-+]?\d+)?))?\s*")
_NUMBERED = re.compile(r"\s*#(?:[\da-fA-F]{6}|\d+) *([,;\t| ])")
_SAMPLE = 30


def delimited_rows(source: Source, text: str) -> list[Row]:
    source.require(3 * CELL_BYTES * text.count("\n"), "a table of this many lines", partial=True)
    lines = text.split("\n")
    skipped = min(source.skip_rows or 0, len(lines))
    lines[:skipped] = [""] * skipped
    if hint := _EXCEL_HINT.fullmatch(lines[0]):
        source.delimiter, lines[0] = source.delimiter or hint[1], ""
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    for number in _numbered_rows(comments, lines):
        del comments[number]
    for number in comments:
        lines[number - 1] = ""
    delimiter = source.delimiter = source.delimiter or _delimiter(source, lines)
    separator, most = None if delimiter == " " else delimiter, source.max_bytes // CELL_BYTES
    cells = sum(len(line.split(separator, most)) for line in lines)
    source.require(CELL_BYTES * cells, "a table of this many cells")

    rows = _rows(source, lines, delimiter)
    if rows and source.header is not False and _is_header(comments.get(rows[0].line - 1), rows[0], delimiter):
        number = rows[0].line - 1
        rows.insert(0, Row(number, _split(comments.pop(number).strip().removeprefix("#"), delimiter)))
    if comments:
        number, line = next(iter(comments.items()))
        more = f" and {len(comments) - 1} more" if len(comments) > 1 else ""
        source.note(f"skipped the comment {quote(line)}{more}", number)
    return rows


def _numbered_rows(comments: dict[int, str], lines: list[str]) -> list[int]:
    """Lines like ``#1,2,4.1`` or ``#ff0000,2,4.1`` are data if the other rows start with a name too."""
    numbered = {number: match[1] for number, line in comments.items() if (match := _NUMBERED.match(line))}
    if not numbered:
        return []
    delimiter = next(iter(numbered.values()))
    others = [
        _split(line, delimiter) for number, line in enumerate(lines[:2000], 1) if number not in comments
    ]
    others = [cells for cells in others if any(cells)]
    if not others or any(is_number(cells[0]) for cells in others):
        return []
    return [number for number in numbered if len(_split(comments[number], delimiter)) == len(others[-1])]


def _is_header(comment: str | None, below: Row, delimiter: str) -> bool:
    """Whether a comment names the columns of the numbers below it, as from NumPy's `savetxt`."""
    if comment is None or "```" in comment or not any(map(is_number, below.cells)):
        return False
    names = _split(comment.strip().removeprefix("#"), delimiter)
    return len(names) == len(below.cells) and any(names) and not any(map(is_number, names))


def _tidy(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip() if delimiter == " " else line


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([_tidy(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A cell too long for the csv module: this is not the delimiter.
        return []
    return [cell.strip() for cell in cells]


def _rows(source: Source, lines: list[str], delimiter: str) -> list[Row]:
    lines = [_tidy(line, delimiter) + "\n" for line in lines]
    tagged = quotes_a_gap(lines)
    strip = without_tags if tagged else str.strip
    parsed_lines = map(with_tags, lines) if tagged else lines
    reader = csv.reader(parsed_lines, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:  # A stray quote would swallow the rows after it.
                spanned = lines[start : reader.line_num]
                next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            if any(cells := list(map(strip, cells))):
                rows.append(Row(start + 1, cells))
            start = reader.line_num
    except csv.Error as error:
        message = f"a cell never ends; close its quote or {source.remedy('delimiter')}"
        raise source.error(message, start + 1) from error
    return rows


def _delimiter(source: Source, lines: list[str]) -> str:
    """The delimiter that leaves the most numbers, and then the least other text."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[:_SAMPLE] + filled[_SAMPLE:][-_SAMPLE:]]
    scores: dict[str, tuple[int, int]] = {}
    for delimiter in "\t;,| ":
        rows = [[is_number(cell) for cell in _split(line, delimiter) if cell] for line in sample]
        rows = [row for row in rows if any(row)]
        if delimiter == " ":
            # Labels and names hold spaces too, so spaces beat a real delimiter only between bare numbers.
            plausible = not scores or 2 * sum(map(all, rows)) > len(rows)
        else:
            split = (_split(line, delimiter) for line in sample)
            plausible = any(len(cells) > 1 and any(map(is_number, cells)) for cells in split)
        if plausible and not (delimiter == source.decimal and '"' not in sample[-1]):
            scores[delimiter] = (sum(map(sum, rows)), -sum(row.count(False) for row in rows))
    best = max(scores, key=scores.__getitem__)
    if best == "," and source.decimal is None:
        _refuse_lone_decimal_commas(source, lines)
    # A single column is not split at all, so that its name and its title stay whole.
    last = [_split(line, " ") for line in sample[-3:]]
    if best == " " and not any(len(cells) > 1 and any(map(is_number, cells)) for cells in last):
        return "\t"
    return best


def _refuse_lone_decimal_commas(source: Source, lines: list[str]) -> None:
    """Lines like ``1,5`` are two columns, unless something suggests one column with decimal commas."""
    suspect, first = source.is_rhs, None
    for number, line in enumerate(lines, 1):
        if match := _ONE_OR_TWO.fullmatch(line):
            suspect |= not match[1] or bool(re.match(r"0\d", match[1]))
            first = first or (number if match[1] else None)
        elif line.strip():
            if first or "," in line:
                return
            suspect |= bool(lines[number : number + 1] and lines[number].strip())  # One name above them.
    if suspect and first:
        raise source.error(
            f"{quote(lines[first - 1])} may be one number or two; "
            f"set {option('decimal', ',')} or {option('delimiter', ',')}",
            first,
            1,
        )
