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
AnySettings = TypeVar("AnySettings", bound=Settings)


class _Entry(NamedTuple):
    #: All that the set-up depends on, apart from tensors.
    key: tuple[object, ...]
    #: Copies of the tensors that it depends on.
    tensors: list[Tensor]
    #: The pattern of a sparse matrix, whose symbolic work may outlive the set-up.
    pattern: Pattern | None
    built: Any

    def holds(self, tensors: list[Tensor]) -> bool:
        return len(self.tensors) == len(tensors) and all(map(_same, self.tensors, tensors))


class Cache(Generic[Built]):
    """Keeps what was last built, on a copy of the matrix, for as long as the values stay the same.

    It compares values, and not identities or version counters, which `.data` and NumPy views can get around.
    """

    def __init__(self) -> None:
        self._entry: _Entry | None = None
        # Builds on one pattern share its symbolic work, so they take turns.
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle starts empty."""
        return type(self), ()

    def fetch(
        self,
        build: Callable[[Matrix, Tensor | None, AnySettings, tuple[int, ...]], Built],
        matrix: Matrix,
        damp: Tensor | None,
        settings: AnySettings,
        batch: tuple[int, ...],
    ) -> Built:
        """Return `build(matrix, damp, settings, batch)`, which is called only if any of these has changed."""
        key = (type(matrix), matrix.shape, matrix.source, batch, settings)
        others = _other_tensors(damp, settings)
        tensors = [*matrix.signature(), *others]
        with self._lock:
            entry = self._entry if self._entry is not None and self._entry.key == key else None
            has_changed = entry is None or not entry.holds(tensors)
            # All processes of a sharded solve must take part in this question, and in the build.
            if not matrix.anywhere(has_changed) and entry is not None:
                return entry.built
            last_pattern = None if entry is None else entry.pattern
            # The old set-up is freed before the new one is built.
            del entry
            self._entry = None

            with torch.inference_mode(False), torch.no_grad():
                snapshot = matrix.snapshot()
                pattern = snapshot.pattern if isinstance(snapshot, Sparse) else None
                if pattern is not None and last_pattern is not None and pattern.equals(last_pattern):
                    pattern.memos = last_pattern.memos
                built = build(snapshot, None if damp is None else damp.clone(), settings, batch)
                copies = _copied_signature(matrix, snapshot) + [tensor.clone() for tensor in others]
                self._entry = _Entry(key, copies, pattern, built)
            return built


def _other_tensors(damp: Tensor | None, settings: Settings) -> list[Tensor]:
    """Return the tensors that a set-up depends on besides the matrix: the damping, and those of any rules."""
    tensors = [] if damp is None else [damp]
    for network in (settings.network, settings.auto_network):
        if isinstance(network, nn.Module):
            tensors.extend(network.state_dict().values())
    return tensors


def _copied_signature(matrix: Matrix, snapshot: Matrix) -> list[Tensor]:
    """A stored matrix's snapshot is a copy already, whereas an operator's still reads the user's tensors."""
    if matrix.source is None or matrix.sharded:
        return list(snapshot.signature())
    return [tensor.clone() for tensor in matrix.signature()]


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
