"""A bounded problem as the search sees it: weighted, of moderate size, and with nothing to differentiate."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.operators.dense import Dense
from nfnet.operators.probes import seeded_normal
from nfnet.solver.algebra.arithmetic import anywhere, hypot, norm
from nfnet.solver.algebra.balance import VERY_UNEVEN
from nfnet.solver.algebra.forms import Form
from nfnet.solver.tolerances.criterion import LARGEST_RESIDUAL, Criterion


def as_rows(block: Tensor) -> Tensor:
    """Reshape ``(members, size, k)`` to ``(members k, size)``, with a row for each vector."""
    return block.mT.flatten(0, 1)


def from_rows(rows: Tensor, members: int) -> Tensor:
    """Undo `as_rows`."""
    return rows.unflatten(0, (members, -1)).mT


def in_any_unknown(mask: Tensor) -> Tensor:
    """Reduce a mask of unknowns, ``(members, n, k)``, to a mask of vectors, ``(members, 1, k)``."""
    return mask.any(1, keepdim=True)


class BoundedProblem:
    """Minimize ‖b - A x‖² + λ²‖x‖² over the box, for each vector of a block.

    Throughout, r is the residual b - A x. A question is answered for each vector or for each unknown.
    """

    def __init__(self, arguments: Arguments, criterion: Criterion) -> None:
        assert arguments.bounds is not None and arguments.weights is None
        self.arguments = arguments
        self.criterion = criterion
        self.b = arguments.b
        self.damp = arguments.damp
        self.lower, self.upper = arguments.bounds
        self.form = Form(arguments.matrix, None if self.damp is None else self.damp.square())

    @cached_property
    def b_norm(self) -> Tensor:
        return norm(self.b)

    def vector_mask(self, value: bool) -> Tensor:
        """Return a mask that has this value for every vector."""
        return torch.full_like(self.b_norm, value, dtype=torch.bool)

    @property
    def has_very_uneven_rows(self) -> bool:
        """Whether some rows are so heavy that their rounding may hide the others."""
        balance = self.form.balance
        return balance is not None and anywhere(balance.spread > VERY_UNEVEN)

    @cached_property
    def underflowing(self) -> Tensor:
        """A mask of the unknowns that occur only in rows so light that their squares underflow."""
        looks_empty = ~self.form.nonzero_columns
        if self.form.has_no_zero_column or self.form.balance is None:
            return torch.zeros_like(looks_empty)
        return looks_empty & (self.form.balance.columns > 0)

    @property
    def unmentioned(self) -> Tensor:
        """A mask of the unknowns that occur in no equation."""
        return ~self.form.nonzero_columns & ~self.underflowing

    def reduced(self) -> "BoundedProblem":
        """Return a square problem with the same minimizers: A and b in a basis of a tall A's range.

        The basis is rotated at random, since a triangle's rows would look uneven and hide a lack of rank.
        """
        A = self.form.matrix.dense()
        n = A.shape[2]
        rotation = torch.linalg.qr(seeded_normal((n, n), A.dtype, A.device, seed=5)).Q
        basis = torch.linalg.qr(A).Q @ rotation
        arguments = replace(self.arguments, matrix=Dense(basis.mT @ A), b=basis.mT @ self.b)
        return BoundedProblem(arguments, self.criterion)

    def clip(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.lower, self.upper)

    @cached_property
    def shortest_point(self) -> Tensor:
        """The x of least norm in the box."""
        return self.clip(torch.zeros_like(self.lower))

    def is_inside(self, x: Tensor) -> Tensor:
        """Mark the unknowns that lie on neither bound."""
        return (x > self.lower) & (x < self.upper)

    def can_move(self, x: Tensor, direction: Tensor) -> Tensor:
        """Mark the unknowns that the direction does not push against a bound on which they lie."""
        return ((direction > 0) | (x > self.lower)) & ((direction < 0) | (x < self.upper))

    def residual(self, x: Tensor) -> Tensor:
        return self.form.residual(self.b, x)

    def descent(self, r: Tensor, x: Tensor) -> Tensor:
        """Return Aᵀr - λ²x."""
        undamped = self.form.backward(r)
        damping = self.form.damping
        return undamped if damping is None else undamped - damping * x

    def objective_root(self, r: Tensor, x: Tensor) -> Tensor:
        """Return √(‖r‖² + λ²‖x‖²)."""
        return hypot(norm(r), None if self.damp is None else self.damp * norm(x))

    def descent_noise(self, x: Tensor) -> Tensor:
        """Return the descent that an acceptable backward error in A and b could cause."""
        scale = self.form.scale
        return self.criterion.accept * scale * (self.b_norm + norm(x * scale))

    def _is_negligible(self, r: Tensor, x: Tensor) -> Tensor:
        """Whether a residual is as good as zero, both as given and with the rows scaled to one size."""
        negligible = self.criterion.negligible
        passes = norm(r) <= negligible(self.b_norm, norm(x * self.form.scale))
        balance = self.form.balance
        if balance is None:
            return passes
        rows = balance.rows_for(self.b, self.b.dtype)
        return passes & (norm(r * rows) <= negligible(norm(self.b * rows), norm(x * balance.columns)))

    def fits_exactly(self, r: Tensor, x: Tensor) -> Tensor:
        """Whether the objective is as good as zero."""
        passes = self._is_negligible(r, x)
        return passes if self.damp is None else passes & (self.damp == 0)

    def is_insignificant(self, change: Tensor, x: Tensor) -> Tensor:
        """Whether a change in x leaves A x as good as the same, and under damping x as well."""
        keeps_fit = self._is_negligible(self.form.forward(change), x)
        if self.damp is None:
            return keeps_fit
        keeps_x = norm(change) <= self.criterion.forward * norm(x)
        return keeps_fit & ((self.damp == 0) | keeps_x)

    def rounding_rivals_b(self, x: Tensor) -> Tensor:
        """Whether x is so long that the rounding of A x rivals b, both as given and with even rows.

        With even rows b is measured by its least entry that is not zero, since nearly empty rows inflate it.
        """

        def rivals(b_size: Tensor, columns: Tensor) -> Tensor:
            rounding = self.criterion.eps * norm(x * columns)
            return rounding > LARGEST_RESIDUAL * (b_size + norm(self.shortest_point * columns))

        as_given = rivals(self.b_norm, self.form.scale)
        if not as_given.any():
            return as_given  # This is the usual case, and saves balancing the rows.
        balance = self.form.balance
        if balance is None:
            return as_given
        entries = (self.b * balance.rows).abs().masked_fill(self.b == 0, torch.inf)
        return as_given & rivals(entries.amin(1, keepdim=True), balance.columns)
