"""NumPy's, SciPy's and PyTorch's files. Nothing in them is unpickled but plain tensors."""

import io
import pickle
import pickletools
import re
import zipfile
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.io.source import Source, quote

# Narrower than `weights_only`, which lets a file call bytearray(10**12) or whatever the program allowed.
_TENSOR_PARTS = re.compile(
    r"collections OrderedDict|torch\.serialization _get_layout|torch (Size|\w+Storage)"
    r"|torch\._utils _rebuild_(tensor_v[23]|parameter|sparse_tensor)|torch uint(16|32|64)"
    r"|torch\.storage UntypedStorage"
)


def read_npy(source: Source, data: bytes) -> np.ndarray:
    with source.parsing("NPY"):
        file = io.BytesIO(data)
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(file)
        if dtype.hasobject:
            raise source.error("holds pickled objects, which could run code; save an array of numbers")
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
        source.require_dense(shape, dtype.itemsize)
        return np.load(io.BytesIO(data), allow_pickle=False)


def read_npz(source: Source, data: bytes, archive: zipfile.ZipFile) -> dict[str, Any]:
    with source.parsing("NPZ"):
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        arrays = {member.filename[:-4]: read_npy(source, archive.read(member)) for member in members}
        if not {"format", "shape", "data"} <= arrays.keys():
            return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
        shape = arrays["shape"].tolist()
        source.require_sparse(shape[0], shape[-1], arrays["data"].size)
        return {"A": sparse.load_npz(io.BytesIO(data))}


def read_torch(source: Source, data: bytes, archive: zipfile.ZipFile) -> dict[str, Any]:
    with source.parsing("PyTorch"):
        for member in archive.infolist():
            if member.filename.lower().endswith(".pkl"):
                pickled = archive.read(member)
                _refuse_objects(source, pickled)
                if b"_rebuild_sparse_tensor" in pickled:
                    _SizeCheck(source, pickled).load()
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    if isinstance(content, list | tuple):
        content = dict(zip("Ab", content, strict=True)) if len(content) == 2 else dict(enumerate(content, 1))
    named = content if isinstance(content, dict) else {"A": content}
    return {str(name): value for name, value in named.items() if isinstance(value, torch.Tensor)}


def _refuse_objects(source: Source, pickled: bytes) -> None:
    for operation, argument, _ in pickletools.genops(pickled):
        if operation.name == "GLOBAL" and not _TENSOR_PARTS.fullmatch(str(argument)):
            name = quote(str(argument).replace(" ", "."))
            raise source.error(f"holds the object {name}, which could run code; save only plain tensors")


class _SizeCheck(pickle.Unpickler):
    """Checks the declared size of each tensor, and builds none.

    A newer torch scans the indices of a sparse tensor as it loads them, and a view can repeat one endlessly.
    """

    def __init__(self, source: Source, pickled: bytes) -> None:
        super().__init__(io.BytesIO(pickled))
        self.source = source

    def persistent_load(self, pid: Any) -> None:
        return None

    def find_class(self, module: str, name: str) -> Any:
        if name.startswith("_rebuild_tensor"):
            return lambda storage, offset, shape, *_: self.source.require_dense(shape, 8)
        if name == "OrderedDict":  # The pickle goes on to fill it.
            return OrderedDict
        return lambda *_: None
