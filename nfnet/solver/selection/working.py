"""A system as the methods work on it: checked, in the working precision, and scaled to a moderate size."""

from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.dense import Dense, Widened
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form, is_flipped
from nfnet.solver.algebra.scaling import overall_scale
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.selection.costs import dense_bytes
from nfnet.solver.selection.preconditioners import needs_entries
from nfnet.solver.tolerances.criterion import Criterion, criterion_for, is_single
from nfnet.torch_support.lazy import cached_property

# A dense single-precision matrix of up to this many entries is iterated on in double precision. For a larger
# one, the copy and the slower products would cost more than the spare digits save.
_MOST_ENTRIES_IN_DOUBLE = 2**22


class WorkingSystem:
    """Each property is worked out when it is first asked for.

    Args:
        batch: the shape that the members came in, by which an error names an entry.
        nested: whether the matrix was derived from another working system, and so is checked and scaled.
    """

    def __init__(
        self, matrix: Matrix, damp: Tensor | None, settings: Settings, batch: tuple[int, ...], nested: bool
    ) -> None:
        self.empty = matrix.members == 0 or 0 in matrix.shape
        if isinstance(matrix, Sparse) and matrix.tiny and not self.empty:
            matrix = Dense(matrix.dense())
        self.given = matrix.for_steps(settings.max_iter)
        self.damp = damp
        self.settings = settings
        self.batch = batch
        self.nested = nested
        self.may_factor = settings.preconditioner in ("auto", "factor")
        self.flipped = is_flipped(matrix, settings.preconditioner, settings.method)

        data = settings.precision or matrix.dtype
        work = torch.promote_types(matrix.dtype, torch.float64) if self._is_promoted() else matrix.dtype
        self.criterion: Criterion = criterion_for(
            data, work, matrix.longer_side, settings.tol, settings.assume is not None
        )

    def _must_be_formed(self) -> bool:
        """Whether the preconditioner needs entries that the matrix does not store."""
        is_matrix_free = not (isinstance(self.given, Stored) or self.given.sharded)
        return is_matrix_free and needs_entries(self.settings.preconditioner)

    def _is_promoted(self) -> bool:
        """Whether to solve single-precision data in double precision."""
        matrix = self.given
        if not is_single(matrix.dtype) or matrix.device.type != "cpu":
            return False
        if isinstance(matrix, ShardedMatrix):
            return matrix.sparse or matrix.load <= _MOST_ENTRIES_IN_DOUBLE
        if isinstance(matrix, Dense) or self._must_be_formed():
            # A factor in double precision is both safer and faster than the QR that single would need.
            return self.may_factor or matrix.shape[0] * matrix.shape[1] <= _MOST_ENTRIES_IN_DOUBLE
        return isinstance(matrix, Stored)

    def check(self) -> None:
        """Raise `InputError` if the matrix cannot be used."""
        if not self.nested:
            self.given.check(self.batch)

    @cached_property
    def _unscaled(self) -> Matrix:
        self.check()
        matrix = self.given
        max_memory = self.settings.max_memory
        if self._must_be_formed():
            if dense_bytes(matrix) > max_memory:
                raise InputError(
                    f"preconditioner={self.settings.preconditioner!r} needs A's entries, and this A is too "
                    'large to form within max_memory: use "auto", "diagonal" or a function'
                )
            matrix = Dense(matrix.dense())
        if matrix.dtype == self.criterion.work:
            return matrix
        entries = matrix.shape[0] * matrix.shape[1]
        copy_fits = entries <= _MOST_ENTRIES_IN_DOUBLE or 16 * entries * matrix.members <= max_memory
        if isinstance(matrix, Dense) and not copy_fits:
            return Widened(matrix.values)
        return matrix.to(self.criterion.work)

    @cached_property
    def alpha(self) -> Tensor | None:
        """What each member is divided by, so that no square overflows. None stands for 1."""
        if self.nested or self.empty:
            return None
        size = (self.given if isinstance(self.given, Stored) else self._unscaled).largest()
        if self.damp is not None:
            size = torch.maximum(size, self.damp.to(size.dtype))
        moderate = 1 if self.criterion.works_in_single else self.criterion.moderate
        # The methods for small systems do not scale. The margin leaves α at 1 for whatever they may accept.
        return overall_scale(size, 256 * moderate)

    @cached_property
    def A(self) -> Matrix:
        """The matrix that the methods work on."""
        matrix = self._unscaled
        return matrix if self.alpha is None else matrix.scaled(1 / self.alpha.to(matrix.dtype.to_real()))

    @cached_property
    def scaled_damp(self) -> Tensor | None:
        """λ / α, or None if no member is damped."""
        if self.damp is None or not self.damp.any():
            return None
        damp = self.damp.to(self.A.dtype.to_real())
        return damp if self.alpha is None else damp / self.alpha

    @cached_property
    def normal(self) -> Form:
        """The form N = BᴴB + λ², which suits every matrix."""
        B = self.A.adjoint() if self.flipped else self.A
        damping = None if self.scaled_damp is None else self.scaled_damp.square()
        learned = self.settings.network is not None or self.settings.preconditioner == "multilevel"
        form = Form(B, damping, flipped=self.flipped, learned=learned)
        form.memo = self.memo(form.name)
        return form

    @cached_property
    def hermitian(self) -> Form:
        """The form N = A, which suits only a positive semidefinite A."""
        form = Form(self.A, hermitian=True)
        form.memo = self.memo(form.name)
        return form

    def memo(self, name: str) -> dict[str, Any]:
        """Return the place where a sparse pattern keeps its symbolic work for the factor of this name."""
        if not isinstance(self.given, Sparse):
            return {}
        return self.given.pattern.memos.setdefault((name, self.nested), {})
