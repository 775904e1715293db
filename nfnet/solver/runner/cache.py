"""Reusing a set-up from one call to the next."""

import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from nfnet.operators.base import Matrix
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.solver.interfaces.settings import Settings

Built = TypeVar("Built")
Builder = Callable[[Matrix, Tensor | None, Any, tuple[int, ...]], Built]


class _Entry(NamedTuple):
    key: Any
    tensors: list[Tensor]
    #: Of a sparse matrix.
    pattern: Pattern | None
    built: Any


class Cache(Generic[Built]):
    """Keeps what was last built, on a copy of the matrix, for as long as the values stay the same.

    It compares values, not identities or version counters, which `.data` and NumPy views can get around.
    """

    def __init__(self) -> None:
        self._entry: _Entry | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a copy starts empty

    def fetch(
        self,
        build: Builder[Built],
        matrix: Matrix,
        damp: Tensor | None,
        options: Settings,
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
        tensors = [*matrix.signature(), *others]
        with self._lock:  # builds on one pattern share its symbolic work
            entry = self._entry if self._entry and self._entry.key == key else None
            kept = entry and len(entry.tensors) == len(tensors) and all(map(_same, entry.tensors, tensors))
            if not matrix.anywhere(not kept) and entry:
                return entry.built
            last, self._entry, entry = entry and entry.pattern, None, None  # free the old set-up first
            with torch.inference_mode(False), torch.no_grad():
                snapshot = matrix.snapshot()
                pattern = snapshot.pattern if isinstance(snapshot, Sparse) else None
                if pattern and last and pattern.equals(last):
                    pattern.memos = last.memos
                built = build(snapshot, None if damp is None else damp.clone(), options, batch)
                stored = matrix.source is None or matrix.sharded
                held = snapshot.signature() if stored else [t.clone() for t in matrix.signature()]
                self._entry = _Entry(key, [*held, *(tensor.clone() for tensor in others)], pattern, built)
            return built


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
