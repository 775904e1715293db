"""The set-up of one call, and how its derivatives keep it for no longer than autograd keeps saved tensors."""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.operators.base import Matrix
from nfnet.solver.algebra.forms import is_flipped
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support import internals


class Setup:
    """The solver of one call, which its derivatives reuse. Under vmap, one for each batching of A."""

    def __init__(
        self, matrix: Matrix, options: Options, batch: tuple[int, ...], cache: Cache[Solver] | None = None
    ) -> None:
        self.matrix, self.options, self.batch, self.cache = matrix, options, batch, cache
        self.flipped = is_flipped(matrix, options.preconditioner, options.method)
        self._solver: Solver | None = None
        self._batched: dict[Any, Setup] = {}

    def solver(self, damp: Tensor | None, parameters: tuple[Tensor, ...]) -> Solver:
        if self._solver is None:
            given = self.matrix.with_parameters(parameters), damp, self.options, self.batch
            self._solver = Solver(*given) if self.cache is None else self.cache.fetch(Solver, *given)
        return self._solver

    def batched(self, size: int, pattern: tuple[bool, ...]) -> "Setup":
        if (size, pattern) not in self._batched:
            self._batched[size, pattern] = Setup(self.matrix, self.options, (size, *self.batch))
        return self._batched[size, pattern]


class _Holder(np.ndarray):
    setup: Setup


_LEASED: "weakref.WeakValueDictionary[int, Setup]" = weakref.WeakValueDictionary()
_KEYS = itertools.count()


class Lease:
    """What a node of the graph holds in place of a set-up.

    A graph outlives its backward pass while any later tensor does, and only saved tensors are freed. So the
    set-up hangs on the memory of one. If a hook has replaced that by a copy, it is built again.
    """

    def __init__(self, setup: Setup, rebuild: Callable[..., Matrix]) -> None:
        self.options, self.batch = setup.options, setup.batch
        self.rebuild: Any = rebuild

    @classmethod
    def of(cls, setup: Setup) -> tuple["Lease", tuple[Tensor, ...]]:
        """The lease, and the tensors to save with it."""
        key = next(_KEYS)
        holder = np.array([key]).view(_Holder)
        holder.setup = _LEASED[key] = setup
        structure, rebuild = setup.matrix.taken_apart()
        return cls(setup, rebuild), (torch.from_numpy(holder), *structure)

    def setup(self, saved: Sequence[Tensor], parameters: Sequence[Tensor]) -> Setup:
        token, *structure = saved
        setup = _LEASED.get(int(token))
        return setup or Setup(self.rebuild(parameters, *structure), self.options, self.batch)

    def end(self) -> bool:
        """After a backward pass, let go of an Operator's functions too. False if the graph is retained."""
        if not internals.graph_is_retained():
            self.rebuild = None
        return self.rebuild is None
