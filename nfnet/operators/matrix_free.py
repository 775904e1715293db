"""The `Matrix` of an `Operator`, which is known only by its products."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators import probing
from nfnet.operators.adjoint import derived_adjoint
from nfnet.operators.base import Matrix, column_squares
from nfnet.operators.operator import Operator, UserFunction, array_call, checked_call, shape_of_x
from nfnet.operators.probes import seeded_normal
from nfnet.operators.sensitivity import Linear, Sensitivity
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import needs_gradient

#: A product may change by this share of its mean entry between the forward and the backward pass. That allows
#: for the rounding of a matvec whose sums run in another order each time.
_ALLOWED_DRIFT = 1e-4


def _allowed_mismatch(dtype: torch.dtype) -> float:
    """Return how far ⟨y, A x⟩ and ⟨Aᴴy, x⟩ may differ, relative to their size.

    It is 6e-9 in double precision and 1e-3 in single: far above rounding, and far below a mistake.
    """
    return 16 * torch.finfo(dtype).eps ** 0.6


class _Fingerprint(NamedTuple):
    """What shows whether a matvec still reads the same tensors."""

    product: Tensor  # This is A p for a fixed probe p.
    reached: list[bool]  # For each parameter that needs a gradient, this tells whether A p depends on it.

    def matches(self, other: "_Fingerprint") -> bool:
        allowed = _ALLOWED_DRIFT * float(self.product.abs().sum()) / max(1, self.product.numel())
        return self.reached == other.reached and torch.allclose(
            self.product, other.product, rtol=0, atol=allowed
        )


@dataclass
class MatrixFree(Matrix):
    """diag(rows) · operator · diag(columns), or its adjoint if `flipped`.

    Only `rows` may differ between members. It may also be a single factor for all rows, ``(members, 1, 1)``.
    """

    operator: Operator
    #: The user's functions were written for this dtype. `dtype` may be wider, or complex where this is real.
    native: torch.dtype
    dtype: torch.dtype
    device: torch.device
    rows: Tensor
    columns: Tensor | None = None
    flipped: bool = False
    #: The column norms are estimated from this many products.
    probes: int = probing.PROBES

    def __post_init__(self) -> None:
        self.shape = self.operator.shape[::-1] if self.flipped else self.operator.shape
        self.members = len(self.rows)
        self.source = (self.operator.matvec, self.operator.rmatvec)
        self.parameters = (self.rows, *self.operator.parameters)

    @classmethod
    def of(cls, operator: Operator, dtype: torch.dtype, device: torch.device) -> "MatrixFree":
        """Return the unscaled operator."""
        rows = torch.ones(1, 1, 1, dtype=dtype.to_real(), device=device)
        return cls(operator, native=dtype, dtype=dtype, device=device, rows=rows)

    # Products.

    def matvec(self, x: Tensor) -> Tensor:
        return self._scaled_product(x, adjoint=self.flipped)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._scaled_product(y, adjoint=not self.flipped)

    def on_arrays(self, adjoint: bool) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the product with one NumPy vector, at little cost beside that of the user's function.

        The result is None unless this matrix is the user's operator as it was given.
        """
        if self.flipped or self.columns is not None or self.dtype != self.native or (self.rows != 1).any():
            return None
        function = self._function(adjoint)
        if self.operator.batched:
            function = UserFunction(
                function.name, function.product, takes=(1, *function.takes), gives=(1, *function.gives)
            )
        return array_call(function)

    def _scaled_product(self, block: Tensor, adjoint: bool) -> Tensor:
        if adjoint:
            product = self._unscaled_product(block * self.rows, adjoint)
            return product if self.columns is None else product * self.columns
        if self.columns is not None:
            block = block * self.columns
        return self._unscaled_product(block, adjoint) * self.rows

    def _unscaled_product(self, block: Tensor, adjoint: bool) -> Tensor:
        """Return the user's product. Where autograd cannot follow it, the adjoint is its derivative."""
        if not needs_gradient(block):
            return self._call_on_columns(block, adjoint)
        # A function in NumPy raises for a tensor that needs a gradient. Any other error is raised again
        # below.
        with suppress(RuntimeError):
            product = self._call_on_columns(block, adjoint)
            if product.requires_grad:
                return product
        return Linear.apply(self._unscaled_product, adjoint, block)

    def _call_on_columns(self, block: Tensor, adjoint: bool) -> Tensor:
        """Pass every column of every member to the user's function, in the shape that it takes."""
        if block.is_complex() and not self.native.is_complex:
            real = self._call_on_columns(block.real, adjoint)
            imaginary = self._call_on_columns(block.imag, adjoint)
            return torch.complex(real, imaginary)
        name, product, takes, gives = self._function(adjoint)
        members, _, k = block.shape
        if members * k == 0:
            return block.new_zeros(members, math.prod(gives), k)
        vectors = block.mT.reshape(members * k, *takes)
        if self.operator.batched:
            products = checked_call(name, product, vectors, (len(vectors), *gives))
        else:
            products = torch.stack([checked_call(name, product, vector, gives) for vector in vectors])
        return products.reshape(members, k, math.prod(gives)).mT.contiguous()

    def _function(self, adjoint: bool) -> UserFunction:
        operator = self.operator
        b_shape, x_shape = operator.shapes or (operator.shape[:1], operator.shape[1:])
        if adjoint:
            return UserFunction(
                "rmatvec", operator.rmatvec or self._derived_rmatvec, takes=b_shape, gives=x_shape
            )
        return UserFunction("matvec", operator.matvec, takes=x_shape, gives=b_shape)

    def _derived_rmatvec(self, y: Tensor) -> Tensor:
        shape = shape_of_x(self.operator)
        if self.operator.batched:
            shape = (len(y), *shape)
        return derived_adjoint(self.operator.matvec, y, shape)

    # Related matrices.

    def adjoint(self) -> "MatrixFree":
        return replace(self, flipped=not self.flipped)

    def with_parameters(self, parameters: Sequence[Tensor]) -> "MatrixFree":
        """Only the row factors can be replaced, since the user's functions keep reading their own tensors."""
        return replace(self, rows=parameters[0])

    def for_steps(self, steps: int | None) -> "MatrixFree":
        if steps is None or min(self.shape) <= probing.PROBES:
            return self
        return replace(self, probes=probing.probes_for_steps(steps))

    def to(self, dtype: torch.dtype) -> "MatrixFree":
        return replace(self, dtype=dtype)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "MatrixFree":
        if self.flipped:  # The factors are kept for the operator, whose rows are this matrix's columns.
            return self.adjoint().scaled(columns, rows).adjoint()
        new_rows = self.rows if rows is None else self.rows * rows
        if columns is None:
            columns = self.columns
        elif self.columns is not None:
            columns = columns * self.columns
        return replace(self, rows=new_rows, columns=columns)

    # What products tell about the entries.

    def _row_sizes(self) -> Tensor:
        return probing.row_sizes(self, self.rows.dtype)

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        matrix = self if rows is None else self.scaled(rows)
        return probing.squared_column_norms(matrix, self.probes, matrix.rows.dtype)

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        return probing.weighted_column_squares(self, weights, self.probes, self.rows.dtype)

    def diagonal(self) -> Tensor:
        """For a large matrix the column norms stand in. They scale as well, and are never negative."""
        if self.shape[0] <= probing.PROBES:
            return super().diagonal()
        return self.squared_column_norms().sqrt()

    def largest(self) -> Tensor:
        """The largest entry of a product with a random vector stands in for that of the matrix."""
        if 0 in self.shape:
            return self.rows.new_zeros(self.members, 1, 1)
        if self.columns is None and not self.flipped:
            product = self._sample * self.rows
        else:
            product = self.matvec(self._probe(self.shape[1]))
        return product.abs().amax((1, 2), keepdim=True)

    def _probe(self, length: int, seed: int = 0) -> Tensor:
        return seeded_normal((1, length, 1), self.dtype, self.device, seed)

    @cached_property
    def _sample(self) -> Tensor:
        """The unscaled operator's product with the first probe, which serves both `check` and `largest`."""
        with torch.no_grad():
            return self._unscaled_product(self._probe(self.operator.shape[1]), adjoint=False)

    def dense(self) -> Tensor:
        m, n = self.shape
        if n <= m:
            entries = self.matvec(probing.unit_vectors(self, n))
        else:
            entries = self.rmatvec(probing.unit_vectors(self, m)).mH.resolve_conj()
        return probing.without_rounding_columns(self, entries, torch.finfo(self.native).eps)

    def signature(self) -> tuple[Tensor, ...]:
        return self.matvec(self._probe(self.shape[1])), *self.parameters

    # Gradients, and checks of the user's functions.

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        matvec = partial(self._unscaled_product, adjoint=False)
        for_rows = None
        if self.rows.requires_grad:
            for_rows = (left.conj() * matvec(right)).real.sum_to_size(self.rows.shape)
        wanted = [p for p in self.operator.parameters if p.requires_grad]
        for_wanted = Sensitivity.apply(matvec, left * self.rows, right, *wanted) if wanted else ()
        by_id = {id(p): gradient for p, gradient in zip(wanted, for_wanted, strict=True)}
        return for_rows, *(by_id.get(id(p)) for p in self.operator.parameters)

    def remember(self) -> Callable[[], None]:
        before = self._fingerprint()

        def verify() -> None:
            if not before.matches(self._fingerprint()):
                raise RuntimeError(
                    "the Operator's matvec reads other tensors now than it did in the forward pass, so its "
                    "gradients would be wrong: bind them when you build it, as in lambda x, w=w: w @ x"
                )

        return verify

    def _fingerprint(self) -> _Fingerprint:
        wanted = [p for p in self.operator.parameters if p.requires_grad]
        with torch.enable_grad():
            probe = seeded_normal((1, self.operator.shape[1], 1), self.native, self.device)
            product = self._unscaled_product(probe, adjoint=False)
            if not (wanted and product.requires_grad):
                return _Fingerprint(product.detach(), reached=[])
            gradients = torch.autograd.grad(product.real.sum(), wanted, retain_graph=True, allow_unused=True)
        return _Fingerprint(product.detach(), reached=[gradient is not None for gradient in gradients])

    def check(self, batch: Sequence[int]) -> None:
        is_finite = self._sample.isfinite()
        if not is_finite.all():
            row = int((~is_finite).nonzero()[0, 1])
            raise InputError(
                f"A's matvec gave NaN or infinity in row {row} for a finite vector: check the Operator's "
                "function and its parameters"
            )
        self._check_adjoint()

    def _check_adjoint(self) -> None:
        """Make the dot-product test, which asks that ⟨y, A x⟩ = ⟨Aᴴy, x⟩ for random x and y."""
        m, n = self.operator.shape
        x = self._probe(n)
        y = self._probe(m, seed=1)
        # Both products are divided by the largest entry of one, so that their squares cannot overflow.
        size = self._sample.abs().max().clamp_min(torch.finfo(self.dtype).tiny) if m else 1.0
        product = self._sample / size
        adjoint_product = self._unscaled_product(y, adjoint=True) / size
        mismatch = ((y.conj() * product).sum() - (adjoint_product.conj() * x).sum()).abs()
        typical = (column_squares(product) + column_squares(adjoint_product)).sqrt().squeeze()
        if mismatch <= _allowed_mismatch(self.dtype) * typical:
            return
        if self.operator.rmatvec is None:  # The adjoint that autograd derives is right for any linear matvec.
            raise InputError(
                "A's matvec is not linear: move any bias or constant into b, and drop activations"
            )
        raise InputError(
            f"A's rmatvec is not the adjoint of its matvec: ⟨y, A x⟩ and ⟨Aᴴy, x⟩ differ by "
            f"{float(mismatch / typical):.1e} of their size. Check that matvec is linear and that "
            "rmatvec conjugates and transposes. Without an rmatvec, matvec must be in torch or Hermitian"
        )
