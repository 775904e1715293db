"""NumPy's NPY and NPZ files, and SciPy's sparse NPZ files. Nothing in them is unpickled."""

import io
import zipfile

import numpy as np
from numpy.lib import format as npy_format
from scipy import sparse

from nfnet.io.source import Source
from nfnet.io.tensors import NUMERIC_KINDS, Array


def read_npy(source: Source, data: bytes) -> np.ndarray:
    """Read an NPY file, once its header shows that it holds no objects and is within the size limit."""
    with source.parsing("NPY"):
        file = io.BytesIO(data)
        if npy_format.read_magic(file) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise source.error("holds pickled objects, which could run code; save an array of numbers")
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
        source.require_dense(shape, dtype.itemsize)
        return np.load(io.BytesIO(data), allow_pickle=False)


def read_npz(source: Source, data: bytes, archive: zipfile.ZipFile) -> dict[str, Array]:
    """Read the numeric arrays of an NPZ file by name. The matrix of `scipy.sparse.save_npz` is named A."""
    with source.parsing("NPZ"):
        arrays = {
            member.filename.removesuffix(".npy"): read_npy(source, archive.read(member))
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        is_sparse_matrix = {"format", "shape", "data"} <= arrays.keys()
        if not is_sparse_matrix:
            return {name: array for name, array in arrays.items() if array.dtype.kind in NUMERIC_KINDS}
        shape = arrays["shape"].tolist()
        source.require_sparse(shape[0], shape[-1], arrays["data"].size)
        return {"A": sparse.load_npz(io.BytesIO(data))}
