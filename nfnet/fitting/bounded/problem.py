"""A bounded problem as the search sees it: weighted, of moderate size, and with nothing to differentiate."""

from dataclasses import dataclass, replace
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
    """From ``(members, size, k)`` to ``(members k, size)``, with a row for each vector."""
    return block.mT.flatten(0, 1)


def from_rows(rows: Tensor, members: int) -> Tensor:
    return rows.unflatten(0, (members, -1)).mT


@dataclass
class Bounded:
    """Vectors are blocks, as in `arithmetic`."""

    arguments: Arguments
    criterion: Criterion

    def __post_init__(self) -> None:
        arguments = self.arguments
        assert arguments.bounds is not None and arguments.weights is None
        self.b, (self.lower, self.upper) = arguments.b, arguments.bounds
        self.form = Form(arguments.matrix, None if arguments.damp is None else arguments.damp.square())

    def clip(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.lower, self.upper)

    @cached_property
    def origin(self) -> Tensor:
        """The shortest x in the box."""
        return self.clip(torch.zeros_like(self.lower))

    @property
    def has_wild_rows(self) -> bool:
        """Whether some rows are so heavy that their rounding may hide the others."""
        balance = self.form.balance
        return balance is not None and anywhere(balance.spread > VERY_UNEVEN)

    def reduced(self) -> "Bounded":
        """The same minimizers, from A and b in a basis of a tall A's range.

        The basis is turned at random: the rows of a triangle would look uneven, and so hide a lack of rank.
        """
        A = self.form.matrix.dense()
        turn = torch.linalg.qr(seeded_normal((A.shape[2],) * 2, A.dtype, A.device, seed=5)).Q
        basis = torch.linalg.qr(A).Q @ turn
        arguments = replace(self.arguments, matrix=Dense(basis.mT @ A), b=basis.mT @ self.b)
        return Bounded(arguments, self.criterion)

    def inside(self, x: Tensor) -> Tensor:
        return (x > self.lower) & (x < self.upper)

    def allowed(self, x: Tensor, move: Tensor) -> Tensor:
        """Where a move does not push x against a bound that it lies on."""
        return ((move > 0) | (x > self.lower)) & ((move < 0) | (x < self.upper))

    def residual(self, x: Tensor) -> Tensor:
        return self.form.residual(self.b, x)

    def descent(self, r: Tensor, x: Tensor) -> Tensor:
        pull, damping = self.form.backward(r), self.form.damping
        return pull if damping is None else pull - damping * x

    def length(self, r: Tensor, x: Tensor) -> Tensor:
        """The root of the objective."""
        damp = self.arguments.damp
        return hypot(norm(r), None if damp is None else damp * norm(x))

    @cached_property
    def given(self) -> Tensor:
        return norm(self.b)

    def noise(self, x: Tensor) -> Tensor:
        """The descent that a change in A and b of the size that passes could cause."""
        scale = self.form.scale
        return self.criterion.accept * scale * (self.given + norm(x * scale))

    def is_negligible(self, r: Tensor, x: Tensor) -> Tensor:
        """Whether a residual is as good as zero, both as given and with even rows."""
        balance, level = self.form.balance, self.criterion.negligible
        passes = norm(r) <= level(self.given, norm(x * self.form.scale))
        if balance is None:
            return passes
        rows = balance.rows_for(self.b, self.b.dtype)
        return passes & (norm(r * rows) <= level(norm(self.b * rows), norm(x * balance.columns)))

    def drowns_b(self, x: Tensor) -> Tensor:
        """Whether x is so long that the rounding of A x rivals b, both as given and with even rows.

        With even rows b is measured by its least entry that is not zero, since nearly empty rows inflate it.
        """

        def drowns(given: Tensor, columns: Tensor) -> Tensor:
            rounding = self.criterion.eps * norm(x * columns)
            return rounding > LARGEST_RESIDUAL * (given + norm(self.origin * columns))

        plain = drowns(self.given, self.form.scale)
        balance = self.form.balance
        if balance is None:
            return plain
        even = (self.b * balance.rows).abs().masked_fill(self.b == 0, torch.inf)
        return plain & drowns(even.amin(1, keepdim=True), balance.columns)

    def reaches_b(self, r: Tensor, x: Tensor) -> Tensor:
        """Whether the objective is as good as zero."""
        passes = self.is_negligible(r, x)
        damp = self.arguments.damp
        return passes if damp is None else passes & (damp == 0)

    def is_idle(self, change: Tensor, x: Tensor) -> Tensor:
        """Whether a change in x makes no difference to the problem."""
        idle, damp = self.is_negligible(self.form.forward(change), x), self.arguments.damp
        if damp is None:
            return idle
        return idle & ((damp == 0) | (norm(change) <= self.criterion.forward * norm(x)))
