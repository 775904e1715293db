"""MATLAB's level 5 files, which `save -v6` and `save -v7` write, and the older level 4.

SciPy's level 5 reader unpacks and allocates whatever a file declares, and a damaged file can crash it. This
one reads only numeric arrays, sparse matrices and the fields of a struct, such as SuiteSparse's `Problem`.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from nfnet.io.source import CHUNK, Source

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _SPARSE, _SINGLE, _LAST_NUMERIC = 2, 5, 7, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
Element = tuple[int, memoryview]


def read_matlab(source: Source, data: bytes) -> dict[str, Any]:
    with source.parsing("MATLAB"):
        if 0 in data[:4]:  # Level 4 starts with a small integer, level 5 with text.
            variables = scipy.io.loadmat(io.BytesIO(data)).items()
            return {name: array for name, array in variables if array.dtype.kind in "iufc"}
        order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
        if order is None:
            raise ValueError("no MAT header")
        if struct.unpack_from(order + "H", data, _HEADER - 4) == (0x200,):
            raise source.error("is a version 7.3 (HDF5) MAT file; save it again with save(..., '-v7')")
        return dict(_Reader(source, order).variables(memoryview(data)[_HEADER:]))


class _Reader:
    def __init__(self, source: Source, order: str) -> None:
        self.source, self.order = source, order
        self.unpacked = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(data):
            if kind == _COMPRESSED:
                kind, content = next(self._elements(self._unpack(content)))
            if kind != _MATRIX:
                raise ValueError("expected a variable")
            yield from self._matrix(content, None)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        start = 0
        while start < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, start)
            if kind >> 16:  # Up to four bytes share eight with their tag.
                yield kind & 0xFFFF, data[start + 4 : start + 8][: kind >> 16]
                start += 8
                continue
            if start + 8 + size > len(data):
                raise ValueError("cut short")
            yield kind, data[start + 8 : start + 8 + size]
            start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _unpack(self, data: memoryview) -> memoryview:
        """Unpack no more than the element's own tag declares, and that only within the limit."""
        _, size = struct.unpack(self.order + "II", zlib.decompressobj().decompress(data[:CHUNK], 8))
        self.unpacked += size
        self.source.require(self.unpacked, "the unpacked file")
        stream = zlib.decompressobj()
        content = stream.decompress(data, size + 16)
        if not stream.eof:  # The checksum comes last.
            raise ValueError("a variable's size is not as declared")
        return memoryview(content)

    def _numbers(self, element: Element) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _STORED_TYPES[element[0]])

    def _values(self, parts: Iterator[Element], flags: int) -> np.ndarray:
        """MATLAB stores whole numbers in the narrowest type that holds them, whatever their class."""
        single = flags & 0xFF == _SINGLE
        real = self._numbers(next(parts))
        if not flags & _COMPLEX:
            return real.astype(np.float32) if single else real
        self.source.require_dense(real.shape, 16)
        values = real.astype(np.complex64 if single else np.complex128)
        values.imag = self._numbers(next(parts))
        return values

    def _matrix(self, data: memoryview, field: str | None) -> Iterator[tuple[str, Any]]:
        parts = self._elements(data)
        flags = int(self._numbers(next(parts))[0]) if data else 0
        kind = flags & 0xFF
        if kind != _STRUCT and not _SPARSE <= kind <= _LAST_NUMERIC:
            return
        shape = self._numbers(next(parts))[:65].tolist()
        own_name = bytes(next(parts)[1]).decode("latin-1")
        name = field or own_name
        if min(shape) < 0:
            raise ValueError("negative size")
        if kind == _STRUCT:
            if field is None and shape == [1, 1]:
                yield from self._fields(parts, name)
        elif kind == _SPARSE:
            yield name, self._sparse(parts, flags, shape)
        elif name:  # The unnamed variable is MATLAB's own workspace for objects.
            self.source.require_dense(shape, 8)
            yield name, self._values(parts, flags).reshape(shape, order="F")

    def _fields(self, parts: Iterator[Element], name: str) -> Iterator[tuple[str, Any]]:
        length, names = int(self._numbers(next(parts))[0]), bytes(next(parts)[1])
        for start in range(0, len(names), length):
            field = names[start : start + length].partition(b"\0")[0].decode("latin-1")
            yield from self._matrix(next(parts)[1], f"{name}.{field}")

    def _sparse(self, parts: Iterator[Element], flags: int, shape: list[int]) -> sparse.csc_array:
        m, n = shape
        rows, pointers = self._numbers(next(parts)), self._numbers(next(parts))
        self.source.require_sparse(m, n, len(rows))
        rows = rows[: pointers[-1]]
        values = np.ones(len(rows)) if flags & _LOGICAL else self._values(parts, flags)[: len(rows)]
        return sparse.csc_array((values.astype(values.dtype.newbyteorder("=")), rows, pointers), shape=(m, n))
