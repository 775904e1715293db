"""Long, clean Matrix Market files at SciPy's speed.

`mmread` stops at the first character that it does not know, and ignores the rest of the line: it takes
``1.0D+03`` and ``1,5`` for 1. So every line is checked first, by its shape without the digits.
"""

import re
from typing import Any

import numpy as np
import scipy.io

from nfnet.errors import InputError
from nfnet.io.matrix_market import declared
from nfnet.io.source import CHUNK, Source

_VALUE = rb"[-+]?\.?(?:[eE][-+]?)?"
_SHAPES = {
    "pattern": rb"[ \t]*",
    "integer": rb"[ \t]*-?",
    "real": rb"[ \t]*" + _VALUE,
    "complex": rb"(?:  )?" + _VALUE + rb" +" + _VALUE,
}
_FIRST_BYTES = 2**16


def quick_market(source: Source) -> Any:
    """None leaves the file to our own parser."""
    with source.opened() as file:
        head = file.read(_FIRST_BYTES)
        try:
            header = declared(source, head.decode("latin-1"))
        except InputError:
            return None
        file.seek(header.end)
        if (
            header.field not in _SHAPES
            or _count_words(file, _SHAPES[header.field]) != header.count * header.width
        ):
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


def _count_words(file: Any, shape: bytes) -> int | None:
    """None unless every line has the shape, and ends."""
    words, shapes = 0, set()
    while chunk := file.read(CHUNK // 4) + file.readline(_FIRST_BYTES):
        if not chunk.endswith(b"\n"):
            return None
        shapes.update(chunk.translate(None, b"0123456789").split(b"\n"))
        codes = np.frombuffer(b"\n" + chunk, np.uint8)
        blank, letter, sign = codes <= ord(" "), codes > ord("9"), (codes == ord("-")) | (codes == ord("+"))
        misplaced = (sign[1:] > (blank | letter)[:-1]) | ((sign | letter)[:-1] & blank[1:])
        if misplaced.any() or len(shapes) > 1000:
            return None
        words += int(np.count_nonzero(blank[:-1] > blank[1:]))
    return words if all(re.fullmatch(rb"(?:" + shape + rb")?\r?", each) for each in shapes) else None
