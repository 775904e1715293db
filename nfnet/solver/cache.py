"""Reusing a set-up from one call to the next."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from nfnet.operators.base import Matrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.options import Options

Built = TypeVar("Built")
Builder = Callable[[Matrix, Tensor | None, Options, tuple[int, ...]], Built]


class Cache(Generic[Built]):
    """Keeps what was last built, on a copy of the matrix, for as long as the values stay the same.

    It compares values, not identities or version counters, which `.data` and NumPy views can get around.
    """

    def __init__(self) -> None:
        self._entry: tuple[Any, list[Tensor], Built] | None = None
        self._memos: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a copy starts empty

    def fetch(
        self,
        build: Builder[Built],
        matrix: Matrix,
        damp: Tensor | None,
        options: Options,
        batch: tuple[int, ...],
    ) -> Built:
        networks = [
            network for network in (options.network, options.auto_network) if isinstance(network, nn.Module)
        ]
        others = [
            *([] if damp is None else [damp]),
            *(t for network in networks for t in network.state_dict().values()),
        ]
        key = (type(matrix), matrix.shape, matrix.source, batch, options)
        tensors, entry = [*matrix.signature(), *others], self._entry
        kept = (
            entry and entry[0] == key and len(entry[1]) == len(tensors) and all(map(_same, entry[1], tensors))
        )
        if not matrix.anywhere(not kept) and entry:
            return entry[2]
        # New values on the same pattern keep its ordering and its groups.
        same = entry is not None and entry[0] == key and all(map(_same, entry[1][1:3], tensors[1:3]))
        memos, self._entry, entry = self._memos if same else {}, None, None  # free the old set-up first
        with torch.inference_mode(False), torch.no_grad():
            snapshot, self._memos = matrix.snapshot(), memos
            if isinstance(snapshot, Sparse):
                snapshot.pattern.memos = memos
            built = build(snapshot, None if damp is None else damp.clone(), options, batch)
            stored = matrix.source is None or matrix.sharded
            held = snapshot.signature() if stored else [t.clone() for t in matrix.signature()]
            self._entry = key, [*held, *(tensor.clone() for tensor in others)], built
        return built


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
