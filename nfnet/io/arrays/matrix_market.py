"""Matrix Market files, however they spell their numbers. `quick_market` reads the long, clean ones."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.source import Source, quote
from nfnet.io.text import parse_number, respell

BANNER = re.compile(r"\s*%%?MatrixMarket\b(.*)", re.IGNORECASE)
_CONTENT = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)
_VALUES_PER_ENTRY = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}


class Header(NamedTuple):
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    #: The entries, and the numbers in each.
    count: int  # type: ignore[assignment]
    width: int
    #: Where the sizes end in the text, and on which line.
    end: int
    line: int


def declared(source: Source, text: str) -> Header:
    """Refuses a matrix beyond the size limit."""
    layout, field, symmetry = _banner(source, text)
    coordinate = layout == "coordinate"
    sizes, end, line = _sizes(source, text, 3 if coordinate else 2)
    m, n = sizes[:2]
    if symmetry != "general" and m != n:
        raise source.error(f"a {symmetry} matrix must be square, not {m} x {n}; correct the header")
    if coordinate:
        count = sizes[2]
        source.require_sparse(m, n, count)
    else:
        count = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
        source.require_dense((m, n), 16 if field == "complex" else 8)
    return Header(
        coordinate, field, symmetry, (m, n), count, _VALUES_PER_ENTRY[field] + 2 * coordinate, end, line
    )


def read_matrix_market(source: Source, text: str) -> Any:
    """A NumPy array for the array layout, a SciPy sparse array for the coordinate layout."""
    coordinate, field, symmetry, (m, n), count, width, end, line = declared(source, text)
    body = _Body(source, text[end:], line)
    entries = body.numbers(count, width)
    values: np.ndarray
    if field == "pattern":
        values = np.ones(count)
    elif field == "complex":
        values = np.ascontiguousarray(entries[:, -2:]).view(np.complex128)[:, 0]
    else:
        values = entries[:, -1]
    if coordinate:
        return _sparse(body, entries[:, :2], values, (m, n), symmetry)
    if symmetry == "general":
        return values.reshape(n, m).T
    columns, rows = np.triu_indices(n, k=int(symmetry == "skew-symmetric"))
    matrix = np.zeros((n, n), values.dtype)
    matrix[columns, rows] = _MIRRORS[symmetry](values)
    matrix[rows, columns] = values
    return matrix


def _banner(source: Source, text: str) -> tuple[str, str, str]:
    match = BANNER.match(text)
    words = match[1].lower().split() if match else []
    if (
        len(words) != 4
        or words[0] != "matrix"
        or words[1] not in ("coordinate", "array")
        or words[2] not in _VALUES_PER_ENTRY
        or words[3] not in ("general", *_MIRRORS)
        or words[1:3] == ["array", "pattern"]
    ):
        raise source.error("expected a header like '%%MatrixMarket matrix coordinate real general'", 1)
    return words[1], words[2], words[3]


def _sizes(source: Source, text: str, count: int) -> tuple[list[int], int, int]:
    match = _CONTENT.search(text)
    if not match:
        raise source.error("ends before the line of sizes; copy the file again")
    line, words = text.count("\n", 0, match.start()) + 1, match[1].split()
    if len(words) != count or not all(word.isdecimal() and len(word) < 40 for word in words):
        wanted = "rows, columns and entries" if count == 3 else "rows and columns"
        raise source.error(f"expected the numbers of {wanted}, not {quote(match[1])}", line)
    return [int(word) for word in words], match.end(), line


class _Body:
    """The text after the sizes, which can say on what line each entry stands."""

    def __init__(self, source: Source, text: str, first_line: int) -> None:
        self.source, self.text, self.first_line = source, text, first_line

    def numbers(self, count: int, width: int) -> np.ndarray:
        entries = None
        if _CONTENT.search(self.text):
            try:
                plain = respell(self.text).encode("ascii", "replace")
                entries = np.loadtxt(io.BytesIO(plain), comments="%", ndmin=2)
            except ValueError:
                entries = None
        if entries is None or entries.shape[1] != width or not np.isfinite(entries).all():
            entries = np.fromiter(self._one_by_one(width), np.float64).reshape(-1, width)
        if len(entries) != count:
            raise self.source.error(
                f"declares {count} entries but holds {len(entries)}; copy it again or correct this line",
                self.first_line,
            )
        return entries

    def error(self, message: str, entry: int, column: int | None = None) -> InputError:
        line, _ = next(islice(self._lines(), entry, None))
        return self.source.error(message, line, column)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        for line, content in enumerate(io.StringIO(self.text), self.first_line):
            if words := content.partition("%")[0].split():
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


def _sparse(
    body: _Body, indices: np.ndarray, values: np.ndarray, shape: tuple[int, int], symmetry: str
) -> sparse.coo_array:
    outside = (indices < 1) | (indices > shape) | (indices != np.floor(indices))
    if outside.any():
        entry, axis = map(int, np.argwhere(outside)[0])
        message = f"index {indices[entry, axis]:.15g} must be a whole number from 1 to {shape[axis]}"
        raise body.error(message, entry, axis + 1)
    rows, columns = indices.T.astype(np.int64) - 1
    if symmetry != "general":
        _refuse_both_triangles(body, rows, columns, symmetry)
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, _MIRRORS[symmetry](values[off])])
    return sparse.coo_array((values, (rows, columns)), shape=shape)


def _refuse_both_triangles(body: _Body, rows: np.ndarray, columns: np.ndarray, symmetry: str) -> None:
    """An entry listed with its mirror image would be counted twice."""
    upper, lower = rows < columns, rows > columns
    if upper.any() and lower.any():
        pair = np.maximum(rows, columns) + 1j * np.minimum(rows, columns)
        twice = upper & np.isin(pair, pair[lower])
        if twice.any():
            message = f"a {symmetry} file lists this entry in both triangles; drop one or declare it general"
            raise body.error(message, int(twice.argmax()))
