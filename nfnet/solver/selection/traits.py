"""What selection may ask about a matrix. Each trait is worked out when it is first asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Matrix, Stored, as_array
from nfnet.operators.dense import Dense, Widened
from nfnet.operators.probes import seeded_normal
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import anywhere, dot
from nfnet.solver.algebra.forms import Form, is_flipped
from nfnet.solver.algebra.scaling import VERY_UNEVEN, extremes, moderate, overall_scale
from nfnet.solver.direct import small
from nfnet.solver.direct.dense import DenseFactors
from nfnet.solver.interfaces.method import Method
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.rank.estimates import firmly_damped
from nfnet.solver.selection.costs import dense_bytes
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.tolerances.criterion import Criterion, criterion_for
from nfnet.torch_support.lazy import cached_property

_LARGEST_PROMOTED = 2**22  # entries of a single-precision dense matrix that is iterated on in double
# A batch is worth the kernel's compile from this many members, or from a few with this many entries in all.
_MANY_MEMBERS, _FEW_MEMBERS, _MANY_ENTRIES = 48, 8, 2**15


class Traits:
    """`solver_for` is the class of the runner, for methods that solve a derived system by all of its means.

    A `nested` matrix has been checked and scaled already.
    """

    def __init__(
        self,
        matrix: Matrix,
        damp: Tensor | None,
        options: Settings,
        batch: tuple[int, ...],
        solver_for: Callable[..., Method],
        nested: bool = False,
    ) -> None:
        self.empty = matrix.members == 0 or 0 in matrix.shape
        if isinstance(matrix, Sparse) and matrix.tiny and not self.empty:
            matrix = Dense(matrix.dense())
        self.given, self.damp, self.options, self.batch = (
            matrix.for_steps(options.max_iter),
            damp,
            options,
            batch,
        )
        self.solver_for, self.nested = solver_for, nested
        self.name: Any = options.preconditioner
        self.may_factor = self.name in ("auto", "factor")
        self.flipped = is_flipped(matrix, self.name, options.method)
        self.data = options.precision or matrix.dtype

    @property
    def sparse_batch(self) -> bool:
        return isinstance(self.given, Sparse) and self.given.members > 1 and not callable(self.name)

    @cached_property
    def small(self) -> bool:
        """Whether to factor without torch: one small dense matrix on the CPU, or a batch of them."""
        given, options = self.given, self.options
        if not (self.may_factor and options.shortcut and options.tol is options.max_iter is None):
            return False
        if not (isinstance(given, Dense) and given.values.is_cpu):
            return False
        parts = 2 if given.members > 1 and given.dtype.is_complex else 1  # see `SmallBatch`
        n, m = parts * min(given.shape), parts * max(given.shape)
        many = given.members >= (_FEW_MEMBERS if given.members * m * n >= _MANY_ENTRIES else _MANY_MEMBERS)
        if m * n > small.LARGEST:
            return False
        return given.members == 1 or ((many or options.compiled) and n <= 64 and jit_is_on())

    def check(self) -> None:
        if not self.nested:
            self.given.check(self.batch)

    @cached_property
    def _working(self) -> Matrix:
        """The matrix, checked: with entries if the methods need them, and in double precision if cheap."""
        self.check()
        matrix, memory = self.given, self.options.max_memory
        kind = None if callable(self.name) else NAMED.get(self.name)
        if not (isinstance(matrix, Stored) or matrix.sharded) and (
            self.name == "factor" or (kind and kind.needs_entries)
        ):
            if dense_bytes(matrix) > memory:
                raise InputError(
                    f"preconditioner={self.name!r} needs A's entries, and this A is too "
                    'large to form within max_memory: use "auto", "diagonal" or a function'
                )
            matrix = Dense(matrix.dense())
        if matrix.dtype in (torch.float64, torch.complex128) or matrix.device.type != "cpu":
            return matrix
        double, entries = torch.promote_types(matrix.dtype, torch.float64), matrix.shape[0] * matrix.shape[1]
        if isinstance(matrix, ShardedMatrix):
            return matrix.to(double) if matrix.sparse or matrix.load <= _LARGEST_PROMOTED else matrix
        if isinstance(matrix, Dense) and entries > _LARGEST_PROMOTED:
            # A factor in double precision is both safer and faster than the QR that single would need.
            if not self.may_factor:
                return matrix
            return matrix.to(double) if 16 * entries * matrix.members <= memory else Widened(matrix.values)
        return matrix.to(double) if isinstance(matrix, Stored) else matrix

    @property
    def could_widen(self) -> bool:
        """Whether the work is in single precision only because a copy in double would be large."""
        return self.criterion.eps > 1e-10 and self.given.device.type == "cpu" and not self.given.sharded

    @cached_property
    def criterion(self) -> Criterion:
        work = torch.promote_types(self.given.dtype, torch.float64) if self.small else self._working.dtype
        options = self.options
        return criterion_for(self.data, work, self.given.longest, options.tol, options.assume is not None)

    @cached_property
    def alpha(self) -> Tensor | None:
        """What each member is divided by, so that no square overflows. None for all 1."""
        if self.nested or self.empty:
            return None
        size = (self.given if isinstance(self.given, Stored) else self._working).largest()
        size = size if self.damp is None else torch.maximum(size, self.damp.to(size.dtype))
        # The margin takes in every member that the batch kernel, which does not scale, may accept.
        return overall_scale(size, 256 * (moderate(self.data) if self.criterion.eps < 1e-10 else 1))

    @cached_property
    def A(self) -> Matrix:
        matrix, alpha = self._working, self.alpha
        return matrix if alpha is None else matrix.scaled(1 / alpha.to(matrix.dtype.to_real()))

    @cached_property
    def scaled_damp(self) -> Tensor | None:
        if self.damp is None or not self.damp.any():
            return None
        damp = self.damp.to(self.A.dtype.to_real())
        return damp if self.alpha is None else damp / self.alpha

    @cached_property
    def normal(self) -> Form:
        """N = BᴴB + λ², which suits every matrix."""
        B, damp = self.A.adjoint() if self.flipped else self.A, self.scaled_damp
        learned = self.options.network is not None or self.name == "multilevel"
        form = Form(B, None if damp is None else damp.square(), flipped=self.flipped, learned=learned)
        form.memo = self.memo(form.name)
        return form

    @cached_property
    def dense_factors(self) -> DenseFactors:
        """For a dense A. They are computed when a method or the statistics ask for them."""
        B: Any = self.normal.matrix
        return DenseFactors(self.normal, B, self.criterion)

    @property
    def square(self) -> bool:
        """Whether A itself can be the form."""
        return (
            self.given.shape[0] == self.given.shape[1] and self.scaled_damp is None and not self.given.sharded
        )

    @property
    def assumed_definite(self) -> bool:
        return self.square and self.options.assume == "positive_definite"

    @cached_property
    def hermitian(self) -> Form | None:
        """N = A, if A is said to be positive definite or looks it."""
        definite = self.assumed_definite or (self.square and self.A.looks_definite(self.criterion.rounding))
        if not definite:
            return None
        form = Form(self.A, hermitian=True)
        form.memo = self.memo(form.name)
        return form

    @cached_property
    def symmetric(self) -> bool:
        """For a square, sparse A on the CPU that has no empty row."""
        A: Any = self.A
        return self.hermitian is not None or A.is_hermitian_times(
            A.line_sums[3] ** -0.5, self.criterion.rounding
        )

    @cached_property
    def negation(self) -> Matrix:
        A = self.A
        return (
            A.with_values(-A.values)
            if isinstance(A, Stored)
            else A.scaled(-A.parameters[0].new_ones(1, 1, 1))
        )

    @property
    def negative(self) -> bool:
        """Whether -A looks definite, for an A that steps would otherwise have to square."""
        A = self.A
        if (
            not self.square
            or isinstance(A, Dense)
            or self.nested
            or self.assumed_definite
            or callable(self.name)
        ):
            return False
        if isinstance(A, Stored):
            diagonal = A.diagonal()
            return bool(diagonal.min() < 0 >= diagonal.max()) and self.negation.looks_definite(
                self.criterion.rounding
            )
        x = seeded_normal((1, A.shape[1], 1), A.dtype, A.device)
        return self.hermitian is not None and bool((dot(x, A.matvec(x)) < 0).all())

    def memo(self, name: str) -> dict[str, Any]:
        given = self.given
        return given.pattern.memos.setdefault((name, self.nested), {}) if isinstance(given, Sparse) else {}

    def needs_no_probe(self, form: Form) -> bool:
        m, n = form.matrix.shape
        return (self.options.assume is not None and m >= n) or firmly_damped(form)

    @cached_property
    def empty_rows(self) -> Tensor | None:
        if self.A.sharded:
            return None
        sizes = self.A.row_sizes
        return None if (as_array(sizes) if sizes.is_cpu else sizes).all() else sizes == 0

    @cached_property
    def equations(self) -> Form:
        """A form on A's own rows, for its balance."""
        return Form(self.A) if self.flipped else self.normal

    @property
    def may_equilibrate(self) -> bool:
        """Whether the rows are uneven, in a system whose solution would not mind their sizes."""
        suits = self.scaled_damp is None and not callable(self.name) and self.options.equilibrate
        return suits and self.equations.balance is not None

    @cached_property
    def _row_extremes(self) -> tuple[Any, Any]:
        if not self.A.sharded:
            return extremes(self.A.row_sizes)
        balance = self.normal.balance  # which spares an exchange
        return (1.0, 1.0) if balance is None else (balance.lightest, balance.heaviest)

    @property
    def wild(self) -> bool:
        lightest, heaviest = self._row_extremes
        return anywhere(heaviest > VERY_UNEVEN * lightest)

    @property
    def out_of_range(self) -> bool:
        """Whether rows that matter are so light that the squares of their residuals underflow."""
        A, damp, limits = self.A, self.scaled_damp, torch.finfo(self.A.dtype)
        floor = limits.tiny**0.5 / limits.eps
        if not anywhere(self._row_extremes[0] < floor):
            return False
        if damp is not None and bool((damp >= floor).all()):
            return False
        if A.shape[0] <= A.shape[1] or (damp is not None and bool(((damp > 0) & (damp < floor)).any())):
            return True
        balance: Any = self.normal.balance
        return bool(((balance.columns > 0) & (self.normal.squared_norms < floor**2)).any())

    @property
    def light_rows_matter(self) -> bool:
        """Whether there are too few heavy rows to fix x, so that steps on AᴴA could not succeed."""
        m, n = self.given.shape
        if self.flipped or not self.wild or (m > n and self.options.max_iter is not None):
            return False
        balance: Any = self.equations.balance
        heavy = (balance.rows * balance.heaviest <= VERY_UNEVEN).sum(-2, keepdim=True)
        return bool((self.A.total(heavy) < min(m, n)).any())

    def derived(self, matrix: Matrix, **changes: Any) -> Method:
        """A solver for a matrix that is made from the scaled A."""
        options = replace(self.options, precision=self.data, shortcut=False, **changes)
        damp = None if self.scaled_damp is None else self.scaled_damp.to(matrix.device)
        return self.solver_for(matrix, damp, options, self.batch, nested=True)
