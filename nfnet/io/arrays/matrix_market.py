"""Matrix Market files, however they spell their numbers. `fast_market` reads the long, clean ones."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.source import Source, quote
from nfnet.io.tensors import Array
from nfnet.io.text import parse_number, respell

BANNER = re.compile(r"\s*%%?MatrixMarket\b(.*)", re.IGNORECASE)
# This matches a line that is neither blank nor a comment, up to any comment at its end.
_CONTENT = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)
_VALUES_PER_ENTRY = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
# These give the entry (j, i) from the entry (i, j).
_MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
# A size with this many digits is damage. The bound keeps int() from refusing it with an error of its own.
_TOO_MANY_DIGITS = 40


class Header(NamedTuple):
    """What the banner and the line of sizes declare."""

    #: This is True if entries are listed with their indices, and False if all are listed column by column.
    is_coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    numbers_per_entry: int
    #: The sizes end at this offset in the text, and on this line.
    end: int
    line: int


class _Banner(NamedTuple):
    layout: str
    field: str
    symmetry: str


class _Sizes(NamedTuple):
    numbers: list[int]
    end: int
    line: int


def read_header(source: Source, text: str) -> Header:
    """Parse the start of a file, and refuse a matrix beyond the size limit."""
    layout, field, symmetry = _read_banner(source, text)
    is_coordinate = layout == "coordinate"
    sizes = _read_sizes(source, text, 3 if is_coordinate else 2)
    m, n = sizes.numbers[:2]
    if symmetry != "general" and m != n:
        raise source.error(f"a {symmetry} matrix must be square, not {m} x {n}; correct the header")
    if is_coordinate:
        entries = sizes.numbers[2]
        source.require_sparse(m, n, entries)
    else:
        entries = _dense_entries(m, n, symmetry)
        source.require_dense((m, n), 16 if field == "complex" else 8)
    indices_per_entry = 2 if is_coordinate else 0
    return Header(
        is_coordinate=is_coordinate,
        field=field,
        symmetry=symmetry,
        shape=(m, n),
        entries=entries,
        numbers_per_entry=indices_per_entry + _VALUES_PER_ENTRY[field],
        end=sizes.end,
        line=sizes.line,
    )


def read_matrix_market(source: Source, text: str) -> Array:
    """Return a NumPy array for the array layout, and a SciPy sparse array for the coordinate layout."""
    header = read_header(source, text)
    body = _Body(source, text[header.end :], header.line)
    entries = body.numbers(header.entries, header.numbers_per_entry)
    values = _values(entries, header.field)
    if header.is_coordinate:
        return _sparse(body, entries[:, :2], values, header)
    return _dense(values, header)


def _dense_entries(m: int, n: int, symmetry: str) -> int:
    """Count the entries of the array layout, which lists only the lower triangle if there is a symmetry."""
    if symmetry == "general":
        return m * n
    if symmetry == "skew-symmetric":
        return n * (n - 1) // 2
    return n * (n + 1) // 2


def _read_banner(source: Source, text: str) -> _Banner:
    match = BANNER.match(text)
    words = match[1].lower().split() if match else []
    if len(words) == 4 and words[0] == "matrix":
        banner = _Banner(layout=words[1], field=words[2], symmetry=words[3])
        has_layout = banner.layout == "coordinate" or (banner.layout == "array" and banner.field != "pattern")
        if has_layout and banner.field in _VALUES_PER_ENTRY and banner.symmetry in ("general", *_MIRRORS):
            return banner
    raise source.error("expected a header like '%%MatrixMarket matrix coordinate real general'", 1)


def _read_sizes(source: Source, text: str, count: int) -> _Sizes:
    match = _CONTENT.search(text)
    if not match:
        raise source.error("ends before the line of sizes; copy the file again")
    line = text.count("\n", 0, match.start()) + 1
    words = match[1].split()
    if len(words) != count or not all(word.isdecimal() and len(word) < _TOO_MANY_DIGITS for word in words):
        wanted = "rows, columns and entries" if count == 3 else "rows and columns"
        raise source.error(f"expected the numbers of {wanted}, not {quote(match[1])}", line)
    return _Sizes(numbers=[int(word) for word in words], end=match.end(), line=line)


class _Body:
    """The text after the sizes, which can say on what line each entry stands."""

    def __init__(self, source: Source, text: str, first_line: int) -> None:
        self.source = source
        self.text = text
        self.first_line = first_line

    def numbers(self, count: int, width: int) -> np.ndarray:
        """Return the `count` entries as rows of `width` finite numbers, or raise at the first fault."""
        entries = self._all_at_once()
        if entries is None or entries.shape[1] != width or not np.isfinite(entries).all():
            entries = np.fromiter(self._one_by_one(width), np.float64).reshape(-1, width)
        if len(entries) != count:
            raise self.source.error(
                f"declares {count} entries but holds {len(entries)}; copy it again or correct this line",
                self.first_line,
            )
        return entries

    def _all_at_once(self) -> np.ndarray | None:
        """Try NumPy's parser, which is quick but cannot name the line of a fault."""
        if not _CONTENT.search(self.text):  # NumPy would warn that there are no data.
            return None
        plain = respell(self.text).encode("ascii", "replace")
        try:
            return np.loadtxt(io.BytesIO(plain), comments="%", ndmin=2)
        except ValueError:
            return None

    def error(self, message: str, entry: int, column: int | None = None) -> InputError:
        line, _ = next(islice(self._lines(), entry, None))
        return self.source.error(message, line, column)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        for line, content in enumerate(io.StringIO(self.text), self.first_line):
            words = content.partition("%")[0].split()
            if words:
                yield line, words

    def _one_by_one(self, width: int) -> Iterator[float]:
        for line, words in self._lines():
            if len(words) != width:
                raise self.source.error(f"has {len(words)} numbers where the header calls for {width}", line)
            for column, word in enumerate(words, 1):
                try:
                    number = parse_number(word)
                except InputError as error:
                    raise self.source.error(str(error), line, column) from None
                if not np.isfinite(number):
                    raise self.source.error(f"{quote(word)} is not finite; replace it", line, column)
                yield number


def _values(entries: np.ndarray, field: str) -> np.ndarray:
    if field == "pattern":
        return np.ones(len(entries))
    if field == "complex":
        return np.ascontiguousarray(entries[:, -2:]).view(np.complex128)[:, 0]
    return entries[:, -1]


def _dense(values: np.ndarray, header: Header) -> np.ndarray:
    m, n = header.shape
    if header.symmetry == "general":
        return values.reshape(n, m).T
    # The lower triangle by columns is the transpose of the upper triangle by rows.
    columns, rows = np.triu_indices(n, k=1 if header.symmetry == "skew-symmetric" else 0)
    matrix = np.zeros((n, n), values.dtype)
    matrix[columns, rows] = _MIRRORS[header.symmetry](values)
    matrix[rows, columns] = values
    return matrix


def _sparse(body: _Body, indices: np.ndarray, values: np.ndarray, header: Header) -> sparse.coo_array:
    invalid = (indices < 1) | (indices > header.shape) | (indices != np.floor(indices))
    if invalid.any():
        entry, axis = np.argwhere(invalid)[0].tolist()
        message = f"index {indices[entry, axis]:.15g} must be a whole number from 1 to {header.shape[axis]}"
        raise body.error(message, entry, axis + 1)
    rows, columns = indices.T.astype(np.int64) - 1
    if header.symmetry == "general":
        return sparse.coo_array((values, (rows, columns)), shape=header.shape)
    _refuse_both_triangles(body, rows, columns, header.symmetry)
    off_diagonal = rows != columns
    all_rows = np.concatenate([rows, columns[off_diagonal]])
    all_columns = np.concatenate([columns, rows[off_diagonal]])
    all_values = np.concatenate([values, _MIRRORS[header.symmetry](values[off_diagonal])])
    return sparse.coo_array((all_values, (all_rows, all_columns)), shape=header.shape)


def _refuse_both_triangles(body: _Body, rows: np.ndarray, columns: np.ndarray, symmetry: str) -> None:
    """Refuse an entry that is listed together with its mirror image, since it would be counted twice."""
    upper = rows < columns
    lower = rows > columns
    if not (upper.any() and lower.any()):
        return
    # An entry and its mirror image get the same key. A complex key cannot overflow, as n i + j could.
    keys = np.maximum(rows, columns) + 1j * np.minimum(rows, columns)
    twice = upper & np.isin(keys, keys[lower])
    if twice.any():
        message = f"a {symmetry} file lists this entry in both triangles; drop one or declare it general"
        raise body.error(message, int(twice.argmax()))
