"""Telling a file's format from its contents, and choosing among its variables."""

import math
import os
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from torch import Tensor

from nfnet.io.archives import open_archive, packing_program
from nfnet.io.arrays.fast_market import read_market_fast
from nfnet.io.arrays.harwell_boeing import HARWELL_BOEING, refuse_harwell_boeing
from nfnet.io.arrays.matlab import read_matlab
from nfnet.io.arrays.matrix_market import BANNER, read_matrix_market
from nfnet.io.arrays.numpy_files import read_npy, read_npz
from nfnet.io.arrays.octave import OCTAVE, read_octave
from nfnet.io.arrays.torch_files import read_torch
from nfnet.io.packed import refuse_packed_harwell_boeing
from nfnet.io.source import Source, listing, option, quote
from nfnet.io.tables.delimited import delimited_rows
from nfnet.io.tables.fast_table import read_table_fast
from nfnet.io.tables.table import Table, table_of
from nfnet.io.tables.workbook import read_workbook
from nfnet.io.tensors import Array, checked
from nfnet.io.text import decode

Variables: TypeAlias = Mapping[str, Array | Tensor]

# A file of at least this many bytes is offered to NumPy's and SciPy's parsers. On a shorter one they save
# little, and it would be parsed twice if they declined.
_LONG_FILE = 2**16
_BARE_PICKLE = "is a bare pickle, which could run code; use torch.save or numpy.save"
# A file that starts with one of these signatures is refused with the message beside it.
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    b"\x89HDF": "is an HDF5 file; save it as NPY, or as a version 7 MAT file",
    b"\x80\x02": _BARE_PICKLE,
    b"\x80\x03": _BARE_PICKLE,
    b"\x80\x04": _BARE_PICKLE,
    b"\x80\x05": _BARE_PICKLE,
}


class Stored(NamedTuple):
    """The array that was chosen from a file, with what the file holds beside it."""

    #: This has passed `checked`.
    array: Array
    #: This is the variable b, if there is one. It has not been checked, since it may go unused.
    rhs: Array | Tensor | None = None
    #: These are the names of other variables with one value for each row, which may be meant as b.
    possible_rhs: tuple[str, ...] = ()


def load(source: Source) -> Table | Stored:
    """Read a file in any of the known formats."""
    content: Table | Array | Variables | None = _parse_fast(source)
    if content is None:
        content = _parse(source, source.read())
    if source.variable is not None and not isinstance(content, Mapping):
        raise source.error(f"has no named variables; leave out {option('variable')}")
    is_workbook = isinstance(content, Table) and source.delimiter is None
    if source.sheet is not None and not is_workbook:
        raise source.error(f"has no sheets; leave out {option('sheet')}")
    if isinstance(content, Table):
        return content
    if isinstance(content, Mapping):
        return _choose_variable(source, content)
    return Stored(array=checked(source, content))


def _parse_fast(source: Source) -> Table | Array | None:
    """Parse long, clean text with a library, without holding the file in memory. Return None for the rest."""
    if not os.path.isfile(source.path):  # A pipe can be read only once.
        return None
    with source.opened() as file:
        start = file.read(_LONG_FILE)
    if len(start) < _LONG_FILE or b"\0" in start:
        return None
    if start.startswith(b"%%MatrixMarket"):
        return read_market_fast(source)
    text = start.decode("utf-8-sig", "replace").replace("\r", "")
    has_other_header = any(header.match(text) for header in (BANNER, OCTAVE, HARWELL_BOEING))
    if has_other_header or _extension(source) == "mtx":
        return None
    return read_table_fast(source)


def _extension(source: Source) -> str:
    name = source.path.name.lower().removesuffix(".gz")
    return name.rpartition(".")[2]


def _parse(source: Source, data: bytes) -> Table | Array | Variables:
    if data.startswith(b"\x93NUMPY"):
        return read_npy(source, data)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _parse_zip(source, data)
    program = packing_program(data)
    if program is not None:
        refuse_packed_harwell_boeing(source, data, program)
        raise source.error(f"was packed by {program}; unpack it, and give the file that it holds")
    # MATLAB's `save -ascii` and Octave's plain `save` write text under the same extension.
    is_binary = b"\0" in data[:128]
    if is_binary and (data.startswith(b"MATLAB") or _extension(source) == "mat"):
        return read_matlab(source, data)
    for signature, message in _REFUSED.items():
        if data.startswith(signature):
            raise source.error(message)
    return _parse_text(source, decode(source, data))


def _parse_text(source: Source, text: str) -> Table | Array | Variables:
    refuse_harwell_boeing(source, text, packed=source.gzipped)
    if BANNER.match(text) or _extension(source) == "mtx":
        return read_matrix_market(source, text)
    if OCTAVE.match(text):
        return read_octave(source, text)
    return table_of(source, delimited_rows(source, text))


def _parse_zip(source: Source, data: bytes) -> Table | Variables:
    archive = open_archive(source, data)
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return read_workbook(source, data)
    if any(name.endswith("/data.pkl") for name in names):
        return read_torch(source, data, archive)
    if any(name.endswith(".npy") for name in names):
        return read_npz(source, data, archive)
    refuse_packed_harwell_boeing(source, data, "zip")
    raise source.error("is a zip archive but not NPZ, xlsx or PyTorch; unpack it, or save it as CSV")


def _choose_variable(source: Source, variables: Variables) -> Stored:
    """Take the wanted variable and the b beside it, and note which others are left out."""
    name = _wanted_name(source, list(variables))
    struct, dot, _ = name.rpartition(".")
    rhs_name = f"{struct}{dot}b"
    others = [other for other in variables if other not in (name, rhs_name)]
    # SuiteSparse's struct `Problem` always has further fields, which are not worth a note.
    if others and source.variable is None and not source.is_rhs and name != "Problem.A":
        source.note(f"read {quote(name)} and left out {listing(others)}")
    array = checked(source, variables[name])
    rows = array.shape[0] if array.ndim else None
    return Stored(
        array=array,
        rhs=None if name == rhs_name else variables.get(rhs_name),
        possible_rhs=tuple(other for other in others if math.prod(variables[other].shape) == rows),
    )


def _wanted_name(source: Source, names: list[str]) -> str:
    """Return the variable asked for, else the one named A (b in a second file), else the only one."""
    if not names:
        raise source.error("holds no array of numbers; save the matrix as a variable of its own")
    usual = "b" if source.is_rhs else "A"
    wanted = source.variable or usual
    if wanted in names:
        return wanted
    fields = [name for name in names if name.endswith("." + wanted)]
    if len(fields) == 1:
        return fields[0]
    if source.variable is None and len(names) == 1:
        return names[0]
    missing = "" if source.variable is None else f"has no single {quote(wanted)} but "
    raise source.error(f"{missing}holds {listing(names)}; {source.remedy('variable')}")
