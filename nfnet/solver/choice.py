"""Which methods to try on a matrix, and in what order."""

import math
from collections.abc import Iterator
from functools import cached_property

from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.criterion import Criterion
from nfnet.solver.dense_factor import dense_factor
from nfnet.solver.factor_cost import FactorCost, dense_bytes
from nfnet.solver.iterative import Iterative
from nfnet.solver.lu_factor import dense_lu
from nfnet.solver.methods import Method
from nfnet.solver.normal import Normal
from nfnet.solver.null_space import NullSpace
from nfnet.solver.options import Options
from nfnet.solver.plain import Plain
from nfnet.solver.preconditioners import Custom, Preconditioner, weighted
from nfnet.solver.shipped import shipped
from nfnet.solver.sparse_factor import sparse_factor
from nfnet.solver.sparse_lu import FormedSquare
from nfnet.solver.square import Hermitian

_EVEN_COLUMNS = 4.0  # columns within this ratio gain less from scaling than the test of rank would cost
_LARGEST_FALLBACK = 4000  # unknowns; the last resort is an SVD


class Choice:
    """B is the matrix in the orientation that the iteration works on."""

    def __init__(
        self,
        B: Matrix,
        damping: Tensor | None,
        options: Options,
        criterion: Criterion,
        batch: tuple[int, ...],
    ) -> None:
        self.B, self.damping, self.options, self.criterion, self.batch = B, damping, options, criterion, batch
        self.general = Normal(B, damping, learned=options.network is not None)
        self.square = damping is None and B.shape[0] == B.shape[1]

    @cached_property
    def hermitian(self) -> Normal | None:
        """N = A, if A is said to be positive definite or looks it."""
        B = self.B
        if not self.square:
            return None
        if self.options.assume == "positive_definite":
            return Normal(B, hermitian=True)
        return Normal(B, hermitian=True) if B.looks_definite(self.criterion.rounding) else None

    @cached_property
    def formed_square(self) -> FormedSquare | None:
        B = self.B
        return FormedSquare(B) if self.square and isinstance(B, Sparse) and B.device.type == "cpu" else None

    def _regular(self, normal: Normal) -> bool:
        """Whether B's null space needs no probe."""
        if self.options.assume is not None and self.B.shape[0] >= self.B.shape[1]:
            return True
        return normal.firmly_damped

    def _preconditioner(self, normal: Normal) -> Preconditioner:
        name, network = self.options.preconditioner, self.options.network
        if callable(name):
            return Custom(name, self.batch, self.criterion.data)
        if name == "auto":
            sizes = normal.scale[normal.live]
            if normal.hermitian and isinstance(self.B, Sparse) and self.B.device.type == "cpu":
                name = "sweep"
            elif sizes.numel() == 0 or sizes.max() <= _EVEN_COLUMNS * sizes.min():
                name = "none"
            else:
                name, network = "diagonal", None
        # Where N is too large to form, features would describe some other matrix.
        if name == "sweep" and network is None and normal.triangle[1]:
            network = self.options.auto_network or shipped("step", self.B.device)
        return weighted(name, normal, network)

    def _iterative(self, normal: Normal, cost: FactorCost | None = None) -> Method:
        null_space = NullSpace() if self._regular(normal) else None
        method = Iterative(normal, self._preconditioner(normal), null_space, cost.has_come if cost else None)
        return Hermitian(method) if normal.hermitian else method

    def methods(self) -> Iterator[Method]:
        """Each is tried until one settles the system. None is built before its turn."""
        name = self.options.preconditioner
        if name not in ("auto", "factor"):
            if self.hermitian is not None:
                yield self._iterative(self.hermitian)
            if self.hermitian is None or self.options.assume != "positive_definite":
                yield self._iterative(self.general)
            return
        # A dense factor has no use for symmetry, so a small matrix need not be tested for it.
        if isinstance(self.B, Dense) and (
            name == "factor" or FactorCost(self.general, self.options.max_memory).at_once()
        ):
            yield from self._dense_factors(self.B)
            return
        square = None if self.hermitian else self.formed_square
        if square and (inverse := square.substitution(self.criterion)):
            yield inverse
        for cost in self._costs():
            if name == "auto" and not cost.at_once():
                yield self._iterative(cost.normal, cost)
            if cost.is_within(math.inf):
                yield from self._factors(cost)
                if cost.formed is None:
                    return
            elif name == "factor":
                raise InputError(
                    f"a factor of this {self.B.shape[0]}×{self.B.shape[1]} system would take more than "
                    f'max_memory={self.options.max_memory} bytes: raise it, or use preconditioner="auto"'
                )
        if self.B.shape[1] <= _LARGEST_FALLBACK and dense_bytes(self.B) <= self.options.max_memory:
            yield from self._dense_factors(Dense(self.B.dense()))

    def _costs(self) -> Iterator[FactorCost]:
        """The factors to consider, the cheapest kind first."""
        memory = self.options.max_memory
        if self.hermitian is not None:
            yield FactorCost(self.hermitian, memory)
        if self.formed_square is not None and self.formed_square.firm_diagonal:
            yield FactorCost(self.general, memory, self.formed_square)
        yield FactorCost(self.general, memory)

    def _factors(self, cost: FactorCost) -> Iterator[Method]:
        normal, formed = cost.normal, cost.formed
        if formed is None:
            yield from self._dense_factors(Dense(self.B.dense()))
            return
        if isinstance(formed, FormedSquare):
            if inverse := formed.diagonal_lu(self.criterion):
                yield inverse
            return
        square = None if normal.hermitian else self.formed_square
        if square and (inverse := square.pivoting_lu(formed.surveyed_order, self.criterion)):
            yield inverse
        if method := sparse_factor(formed, self.criterion, self._regular(normal)):
            if not (method.probed or normal.hermitian) and self.options.preconditioner == "auto":
                # B is probably singular. Plain steps do not mind, while a factor needs the null space.
                plain = Plain(normal, cost.outweighs_null_space)
                plain.whole_steps, method.whole_steps = method.whole_steps, None
                yield plain
            method.probe(self.criterion)
            yield Hermitian(method) if normal.hermitian else method

    def _dense_factors(self, B: Dense) -> Iterator[Method]:
        if self.square and (inverse := dense_lu(B, self.criterion)):
            yield inverse
        yield dense_factor(self.general if B is self.B else Normal(B, self.damping), B, self.criterion)
