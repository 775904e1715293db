"""Long, clean Matrix Market files at SciPy's speed.

`mmread` stops at the first character that it does not know, and ignores the rest of the line: it takes
``1.0D+03`` and ``1,5`` for 1. So the words are counted first, and the order of the marks in each is checked.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.io

from nfnet.errors import InputError
from nfnet.io.arrays.matrix_market import Header, declared
from nfnet.io.source import CHUNK, Source

_BLANK, _POINT, _EXPONENT, _END, _OTHER = range(5)
_MARKS = np.full(256, _OTHER, np.uint8)
_MARKS[list(b" \t.eE\r\n")] = _BLANK, _BLANK, _POINT, _EXPONENT, _EXPONENT, _END, _END
_FIELDS = ("pattern", "integer", "real", "complex")
_FIRST_BYTES = 2**16


def quick_market(source: Source) -> Any:
    """None leaves the file to our own parser."""
    with source.opened() as file:
        head = file.read(_FIRST_BYTES)
        try:
            header = declared(source, head.decode("latin-1"))
        except InputError:
            return None
        if not header.coordinate and header.symmetry != "general":  # where SciPy takes what is missing for 0
            return None
        file.seek(header.end)
        if header.field not in _FIELDS or _count_words(file, header) != header.count * header.width:
            return None
        file.seek(0)
        plain = not hasattr(file, "fileobj") and source.path.suffix not in (".gz", ".bz2")
        try:
            matrix = scipy.io.mmread(source.path if plain else file, spmatrix=False)
        except (ValueError, OverflowError, RuntimeError):
            return None
    if header.coordinate:
        listed, matrix = matrix.nnz, matrix.astype(np.result_type(matrix.dtype, float), copy=False).tocsr()
        if header.symmetry != "general" and matrix.nnz < listed:  # perhaps an entry beside its mirror image
            return None
    return matrix if np.isfinite(matrix.data if header.coordinate else matrix).all() else None


def _count_words(file: Any, header: Header) -> float:
    """NaN unless every line ends, and has only plain numbers. Two threads take the chunks in turn."""
    turn = threading.Lock()

    def next_chunk() -> bytes:
        with turn:
            return bytes(file.read(CHUNK // 2) + file.readline(_FIRST_BYTES))

    def count(_: int) -> float:
        words = 0.0
        while not math.isnan(words) and (chunk := next_chunk()):
            words += _words(b"\n" + chunk, header)
        return words

    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(count, range(2)))


def _words(lines: bytes, header: Header) -> float:
    codes = np.frombuffer(lines, np.uint8)
    blank, letter, sign = codes <= ord(" "), codes > ord("9"), (codes == ord("-")) | (codes == ord("+"))
    marks = _MARKS.take(codes.compress(((codes < ord("0")) > sign) | letter))  # all but digits and signs
    inner, ends = (marks == _POINT) | (marks == _EXPONENT), marks == _END
    # In a number the marks rise. Only a complex entry has a number after one with a mark; an index has none.
    unordered = inner[:-1] & (marks[1:] <= marks[:-1]) & ((marks[1:] != _BLANK) | (header.field != "complex"))
    in_index = header.coordinate and ((ends[:-1] & inner[1:]).any() or (ends[:-2] & inner[2:]).any())
    in_integer = header.field in ("integer", "pattern") and inner.any()
    if marks.max() > _END or unordered.any() or in_index or in_integer or not lines.endswith(b"\n"):
        return math.nan
    misplaced = (sign[1:] > (blank | letter)[:-1]) | ((sign | letter)[:-1] & blank[1:])
    if header.field == "complex":  # whose indices are known by the blanks before them
        misplaced |= blank[:-1] & blank[1:] & (codes[1:] != ord("\n"))
    return math.nan if misplaced.any() else int(np.count_nonzero(blank[:-1] > blank[1:]))
