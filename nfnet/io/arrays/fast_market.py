"""Long, clean Matrix Market files at SciPy's speed.

`mmread` stops at the first character that it does not know, and ignores the rest of the line: it takes
``1.0D+03`` and ``1,5`` for 1. So the words are counted first, and the order of the marks in each is checked.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.io
from scipy import sparse

from nfnet.errors import InputError
from nfnet.io.arrays.matrix_market import Header, read_header
from nfnet.io.source import CHUNK, Source, Stream
from nfnet.io.tensors import Array, stored_values

# Every character but a digit or a sign is a mark. The marks are numbered in the order that they have in a
# line such as "1 2 3.5e7\n", and all that have no place there are _OTHER.
_BLANK, _POINT, _EXPONENT, _LINE_END, _OTHER = range(5)
_MARKS = np.full(256, _OTHER, np.uint8)
_MARKS[list(b" \t")] = _BLANK
_MARKS[list(b".")] = _POINT
_MARKS[list(b"eE")] = _EXPONENT
_MARKS[list(b"\r\n")] = _LINE_END
_SCIPY_FIELDS = ("pattern", "integer", "real", "complex")
# A file whose header, or one of whose lines, is longer than this many bytes is left to the general parser.
_LONGEST_HEADER = 2**16
# This many threads check the text, which NumPy does without holding the interpreter's lock.
_THREADS = 2


def read_market_fast(source: Source) -> Array | None:
    """Read a file with SciPy, or return None if SciPy might read it otherwise than `read_matrix_market`."""
    with source.opened() as file:
        try:
            header = read_header(source, file.read(_LONGEST_HEADER).decode("latin-1"))
        except InputError:
            return None
        is_dense_triangle = not header.is_coordinate and header.symmetry != "general"
        # In a dense triangle, SciPy takes whatever is missing for 0.
        if is_dense_triangle or header.field not in _SCIPY_FIELDS:
            return None
        file.seek(header.end)
        if _count_words(file, header) != header.entries * header.numbers_per_entry:
            return None
        file.seek(0)
        # SciPy is quicker with a path than with a stream, but it unpacks a path according to its suffix.
        use_path = not source.gzipped and source.path.suffix not in (".gz", ".bz2")
        try:
            matrix = scipy.io.mmread(source.path if use_path else file, spmatrix=False)
        except (ValueError, OverflowError, RuntimeError):
            return None
    if header.is_coordinate:
        listed = matrix.nnz
        matrix = _floating_csr(matrix)
        # If entries were added up, one may have been listed together with its mirror image.
        if header.symmetry != "general" and matrix.nnz < listed:
            return None
    return matrix if np.isfinite(stored_values(matrix)).all() else None


def _floating_csr(matrix: sparse.coo_array) -> sparse.csr_array:
    dtype = np.result_type(matrix.dtype, float)
    return matrix.astype(dtype, copy=False).tocsr()


def _count_words(file: Stream, header: Header) -> int | None:
    """Count the words in the rest of the file, or return None if any is not a plain number."""
    lock = threading.Lock()

    def next_lines() -> bytes:
        with lock:
            return file.read(CHUNK // _THREADS) + file.readline(_LONGEST_HEADER)

    def count_share() -> int | None:
        total = 0
        while lines := next_lines():
            words = _count_plain_numbers(b"\n" + lines, header)
            if words is None:
                return None
            total += words
        return total

    with ThreadPoolExecutor(_THREADS) as pool:
        shares = [pool.submit(count_share) for _ in range(_THREADS)]
    counts = [share.result() for share in shares]
    return None if None in counts else sum(filter(None, counts))


def _count_plain_numbers(lines: bytes, header: Header) -> int | None:
    """Count the words in whole lines that follow a line end, or return None if any is not a plain number."""
    if not lines.endswith(b"\n"):
        return None
    codes = np.frombuffer(lines, np.uint8)
    is_space = codes <= ord(" ")
    is_letter = codes > ord("9")
    is_sign = (codes == ord("-")) | (codes == ord("+"))
    is_mark = _and_not(codes < ord("0"), is_sign) | is_letter
    if not _marks_are_in_order(_MARKS.take(codes.compress(is_mark)), header):
        return None
    # A sign must start a word or an exponent, and neither a sign nor a letter may end a word.
    misplaced = _and_not(is_sign[1:], (is_space | is_letter)[:-1])
    misplaced |= (is_sign | is_letter)[:-1] & is_space[1:]
    if header.field == "complex":
        # The indices of a complex entry are told from its real part by counting blanks, so none may repeat.
        misplaced |= is_space[:-1] & is_space[1:] & (codes[1:] != ord("\n"))
    if misplaced.any():
        return None
    starts_word = _and_not(is_space[:-1], is_space[1:])
    return int(np.count_nonzero(starts_word))


def _marks_are_in_order(marks: np.ndarray, header: Header) -> bool:
    """Tell whether only values have a point or an exponent, at most one of each and in that order."""
    if marks.max() == _OTHER:
        return False
    in_number = (marks == _POINT) | (marks == _EXPONENT)
    if header.field in ("integer", "pattern"):
        return not in_number.any()
    out_of_order = in_number[:-1] & (marks[1:] <= marks[:-1])
    if header.field == "complex":  # A blank and the imaginary part follow the real part.
        out_of_order &= marks[1:] != _BLANK
    if out_of_order.any():
        return False
    if not header.is_coordinate:
        return True
    # The first two marks of a line are the blanks after its indices.
    is_line_end = marks == _LINE_END
    in_row_index = is_line_end[:-1] & in_number[1:]
    in_column_index = is_line_end[:-2] & in_number[2:]
    return not (in_row_index.any() or in_column_index.any())


def _and_not(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return ``first & ~second`` for bool arrays, in one pass over them instead of two."""
    return first > second
