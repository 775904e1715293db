"""Reading a matrix from a file."""

from pathlib import Path

import torch

from nfnet.io.matrix_market import read_matrix_market
from nfnet.io.source import MAX_BYTES, FilePath, Source
from nfnet.io.tensors import to_tensor
from nfnet.io.text import decode


def read(path: FilePath, *, encoding: str | None = None, max_bytes: int = MAX_BYTES) -> torch.Tensor:
    """Read a Matrix Market file as a dense or sparse CSR tensor."""
    source = Source(Path(path), encoding=encoding, max_bytes=max_bytes)
    return to_tensor(source, read_matrix_market(source, decode(source, source.read())))
