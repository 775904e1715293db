"""The set-up of one call, and how its derivatives keep it for no longer than autograd keeps saved tensors."""

import itertools
import weakref
from collections.abc import Callable, Sequence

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
    """The solver of one call, which is built when it is first needed, and which the derivatives reuse."""

    def __init__(
        self, matrix: Matrix, options: Options, batch: tuple[int, ...], cache: Cache[Solver] | None = None
    ) -> None:
        self.matrix = matrix
        self.options = options
        self.batch = batch
        self.cache = cache
        self.flipped = is_flipped(matrix, options.preconditioner, options.method)
        self._solver: Solver | None = None
        self._batched: dict[tuple[int, tuple[bool, ...]], Setup] = {}

    def solver(self, damp: Tensor | None, parameters: tuple[Tensor, ...]) -> Solver:
        """The arguments are the system's tensors as autograd hands them over, without their wrappers."""
        if self._solver is None:
            matrix = self.matrix.with_parameters(parameters)
            if self.cache is None:
                self._solver = Solver(matrix, damp, self.options, self.batch)
            else:
                self._solver = self.cache.fetch(Solver, matrix, damp, self.options, self.batch)
        return self._solver

    def batched(self, size: int, mapped: tuple[bool, ...]) -> "Setup":
        """Return the set-up for a vmap of this size, over those of the system's tensors that are `mapped`."""
        if (size, mapped) not in self._batched:
            self._batched[size, mapped] = Setup(self.matrix, self.options, (size, *self.batch))
        return self._batched[size, mapped]


class _Token(np.ndarray):
    """An array that holds a set-up's key, and keeps the set-up alive."""

    setup: Setup


_LEASED: "weakref.WeakValueDictionary[int, Setup]" = weakref.WeakValueDictionary()
_KEYS = itertools.count()


class Lease:
    """What a node of autograd's graph holds in place of a set-up.

    A graph outlives its backward pass for as long as any later tensor does, and only its saved tensors are
    freed. So the set-up hangs on the memory of a saved tensor, the token. If a hook, such as that of
    `checkpoint`, has replaced the token by a copy, the set-up is built again.
    """

    def __init__(self, setup: Setup, rebuild: Callable[..., Matrix]) -> None:
        self.options = setup.options
        self.batch = setup.batch
        self.rebuild: Callable[..., Matrix] | None = rebuild

    @classmethod
    def of(cls, setup: Setup) -> tuple["Lease", tuple[Tensor, ...]]:
        """Return a lease on the set-up, and the tensors to save with it."""
        key = next(_KEYS)
        token = np.array([key]).view(_Token)
        token.setup = setup
        _LEASED[key] = setup
        structure, rebuild = setup.matrix.taken_apart()
        return cls(setup, rebuild), (torch.from_numpy(token), *structure)

    def setup(self, saved: Sequence[Tensor], parameters: Sequence[Tensor]) -> Setup:
        token, *structure = saved
        setup = _LEASED.get(int(token))
        if setup is not None:
            return setup
        assert self.rebuild is not None
        return Setup(self.rebuild(parameters, *structure), self.options, self.batch)

    def end(self) -> bool:
        """Let go of an Operator's functions too, unless the graph is retained. Return whether it is over."""
        if not internals.graph_is_retained():
            self.rebuild = None
        return self.rebuild is None
