"""MATLAB's level 5 files, which `save -v6` and `save -v7` write, and the older level 4.

SciPy's level 5 reader unpacks and allocates whatever a file declares, and a damaged file can crash it. This
one reads only numeric arrays, sparse matrices and the fields of a struct, such as SuiteSparse's `Problem`.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.io
from scipy import sparse

from nfnet.io.source import CHUNK, Source
from nfnet.io.tensors import Array

# The layout and all the codes below are those of MathWorks' document "MAT-File Format".
_HEADER_BYTES = 128
_TAG_BYTES = 8
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_HDF5_VERSION = 0x200
# An element of one of these types holds numbers of the NumPy dtype beside it.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
# NumPy allows this many dimensions. One more is enough to fail on, however many a damaged file lists.
_MOST_DIMENSIONS = 64


class _Type(IntEnum):
    """The types of element that hold other elements."""

    MATRIX = 14
    COMPRESSED = 15


class _Class(IntEnum):
    """The classes of array. All those from SPARSE to UINT64 are numeric."""

    STRUCT = 2
    SPARSE = 5
    SINGLE = 7
    UINT64 = 15


class _Element(NamedTuple):
    """The unit of which a file is made: a tag with a type and a size, and then that many bytes."""

    type: int
    data: memoryview


class _ArrayFlags(NamedTuple):
    """What the first element of an array says of it."""

    array_class: int
    is_complex: bool
    is_logical: bool


def read_matlab(source: Source, data: bytes) -> dict[str, Array]:
    """Read the numeric variables of a file by name. A struct's fields are named like ``Problem.A``."""
    with source.parsing("MATLAB"):
        if 0 in data[:4]:  # Level 4 starts with a small integer, level 5 with text.
            variables = scipy.io.loadmat(io.BytesIO(data))
            return {name: array for name, array in variables.items() if array.dtype.kind in "iufc"}
        # The header ends with two bytes for the version and two for the byte order.
        order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
        if order is None:
            raise ValueError("no MAT header")
        (version,) = struct.unpack_from(order + "H", data, _HEADER_BYTES - 4)
        if version == _HDF5_VERSION:
            raise source.error("is a version 7.3 (HDF5) MAT file; save it again with save(..., '-v7')")
        return dict(_Reader(source, order).variables(memoryview(data)[_HEADER_BYTES:]))


class _Reader:
    """A reader of the elements of one level 5 file, which counts the bytes that it has unpacked."""

    def __init__(self, source: Source, order: str) -> None:
        self.source = source
        self.order = order
        self.unpacked_bytes = 0

    def variables(self, data: memoryview) -> Iterator[tuple[str, Array]]:
        for element in self._elements(data):
            if element.type == _Type.COMPRESSED:
                element = next(self._elements(self._unpack(element.data)))
            if element.type != _Type.MATRIX:
                raise ValueError("expected a variable")
            yield from self._arrays(element.data, field_name=None)

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        start = 0
        while start < len(data):
            code, size = struct.unpack_from(self.order + "II", data, start)
            tag_end = start + _TAG_BYTES
            # A small element keeps its size beside its type, and its data in the second half of its tag.
            small_size, element_type = divmod(code, 2**16)
            if small_size:
                yield _Element(type=element_type, data=data[start + 4 : tag_end][:small_size])
                start = tag_end
                continue
            if tag_end + size > len(data):
                raise ValueError("cut short")
            yield _Element(type=element_type, data=data[tag_end : tag_end + size])
            padding = 0 if element_type == _Type.COMPRESSED else -size % 8
            start = tag_end + size + padding

    def _unpack(self, data: memoryview) -> memoryview:
        """Unpack no more than the element's own tag declares, and that only within the limit."""
        tag = zlib.decompressobj().decompress(data[:CHUNK], _TAG_BYTES)
        _, size = struct.unpack(self.order + "II", tag)
        self.unpacked_bytes += size
        self.source.require(self.unpacked_bytes, "the unpacked file")
        stream = zlib.decompressobj()
        content = stream.decompress(data, _TAG_BYTES + size + 8)  # The last 8 bytes allow for padding.
        if not stream.eof:  # The checksum comes last.
            raise ValueError("a variable's size is not as declared")
        return memoryview(content)

    def _numbers(self, element: _Element) -> np.ndarray:
        return np.frombuffer(element.data, self.order + _DTYPES[element.type])

    def _flags(self, element: _Element) -> _ArrayFlags:
        bits = int(self._numbers(element)[0])
        return _ArrayFlags(
            array_class=bits & 0xFF, is_complex=bool(bits & 0x800), is_logical=bool(bits & 0x200)
        )

    def _values(self, parts: Iterator[_Element], flags: _ArrayFlags) -> np.ndarray:
        """Read an array's values. MATLAB stores whole ones in the narrowest type, whatever their class."""
        is_single = flags.array_class == _Class.SINGLE
        real = self._numbers(next(parts))
        if not flags.is_complex:
            return real.astype(np.float32) if is_single else real
        self.source.require_dense(real.shape, 16)
        values = real.astype(np.complex64 if is_single else np.complex128)
        values.imag = self._numbers(next(parts))
        return values

    def _arrays(self, data: memoryview, field_name: str | None) -> Iterator[tuple[str, Array]]:
        """Yield the numeric arrays in a variable or a field: itself, the fields of a struct, or none."""
        if not data:
            return
        parts = self._elements(data)
        flags = self._flags(next(parts))
        is_numeric = _Class.SPARSE <= flags.array_class <= _Class.UINT64
        if not is_numeric and flags.array_class != _Class.STRUCT:
            return
        shape = self._numbers(next(parts))[: _MOST_DIMENSIONS + 1].tolist()
        own_name = bytes(next(parts).data).decode("latin-1")
        name = field_name or own_name
        if min(shape) < 0:
            raise ValueError("negative size")
        if flags.array_class == _Class.STRUCT:
            if field_name is None and shape == [1, 1]:
                yield from self._fields(parts, name)
        elif flags.array_class == _Class.SPARSE:
            yield name, self._sparse(parts, flags, shape)
        elif name:  # The unnamed variable is MATLAB's own workspace for objects.
            self.source.require_dense(shape, 8)
            yield name, self._values(parts, flags).reshape(shape, order="F")

    def _fields(self, parts: Iterator[_Element], struct_name: str) -> Iterator[tuple[str, Array]]:
        name_length = int(self._numbers(next(parts))[0])
        padded_names = bytes(next(parts).data)
        for start in range(0, len(padded_names), name_length):
            padded = padded_names[start : start + name_length]
            name = padded.partition(b"\0")[0].decode("latin-1")
            yield from self._arrays(next(parts).data, field_name=f"{struct_name}.{name}")

    def _sparse(self, parts: Iterator[_Element], flags: _ArrayFlags, shape: list[int]) -> sparse.csc_array:
        m, n = shape
        rows = self._numbers(next(parts))
        pointers = self._numbers(next(parts))
        self.source.require_sparse(m, n, len(rows))
        rows = rows[: pointers[-1]]  # A file may hold room for more entries than the matrix has.
        values = np.ones(len(rows)) if flags.is_logical else self._values(parts, flags)[: len(rows)]
        values = values.astype(values.dtype.newbyteorder("="))
        return sparse.csc_array((values, rows, pointers), shape=(m, n))
