"""Files from `torch.save`. Nothing in them is unpickled but plain tensors."""

import io
import pickle
import pickletools
import re
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Sequence

import torch

from nfnet.io.source import Source, quote

# A pickle may name only these. torch's `weights_only` is not enough, since it lets a file call
# bytearray(10**12), or anything that the program has declared safe.
_TENSOR_PARTS = re.compile(
    r"collections OrderedDict|torch\.serialization _get_layout|torch (Size|\w+Storage)"
    r"|torch\._utils _rebuild_(tensor_v[23]|parameter|sparse_tensor)|torch uint(16|32|64)"
    r"|torch\.storage UntypedStorage"
)


def read_torch(source: Source, data: bytes, archive: zipfile.ZipFile) -> dict[str, torch.Tensor]:
    """Read the tensors of a file by name."""
    with source.parsing("PyTorch"):
        for member in archive.infolist():
            if member.filename.lower().endswith(".pkl"):
                pickled = archive.read(member)
                _refuse_objects(source, pickled)
                if b"_rebuild_sparse_tensor" in pickled:
                    _SizeCheck(source, pickled).load()
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    named = _with_names(content)
    return {str(name): value for name, value in named.items() if isinstance(value, torch.Tensor)}


def _with_names(content: object) -> dict[object, object]:
    """Name a single object A and a pair A and b, and number the items of any other sequence from 1."""
    if isinstance(content, dict):
        return content
    if not isinstance(content, list | tuple):
        return {"A": content}
    if len(content) == 2:
        return {"A": content[0], "b": content[1]}
    return dict(enumerate(content, 1))


def _refuse_objects(source: Source, pickled: bytes) -> None:
    for operation, argument, _ in pickletools.genops(pickled):
        if operation.name == "GLOBAL" and not _TENSOR_PARTS.fullmatch(str(argument)):
            name = quote(str(argument).replace(" ", "."))
            raise source.error(f"holds the object {name}, which could run code; save only plain tensors")


class _SizeCheck(pickle.Unpickler):
    """An unpickler that checks the declared size of each tensor, and builds none.

    A newer torch scans the indices of a sparse tensor as it loads them, and a view can repeat one endlessly.
    """

    def __init__(self, source: Source, pickled: bytes) -> None:
        super().__init__(io.BytesIO(pickled))
        self.source = source

    def persistent_load(self, pid: object) -> None:
        return None

    def find_class(self, module: str, name: str) -> Callable[..., object]:
        if name.startswith("_rebuild_tensor"):
            return self._check_tensor
        if name == "OrderedDict":  # The pickle goes on to fill it.
            return OrderedDict
        return lambda *_: None

    def _check_tensor(self, storage: None, offset: int, shape: Sequence[int], *_: object) -> None:
        self.source.require_dense(shape, 8)
