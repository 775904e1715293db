"""What a method is, what it is given and what it returns. Nothing in a method is differentiated.

Every method finds the (r, z) of least norm for one of two right-hand sides, with B as in `forms`:

    b on the long side:     r + B z = b  and  Bᴴ r = λ² z,    so z is the least-squares solution for B;
    c on the short side:    r = B z  and  Bᴴ r + λ² z = c,    so r is the minimum-norm solution for Bᴴ.

A solve is one of these, and each of its derivatives is more of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.solver.algebra.arithmetic import Scalar, Vector
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.reporting.history import join
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import Criterion

_STATUSES = tuple(Status)


class RightHandSide(NamedTuple):
    v: Vector
    long: bool
    #: Both r and z must be right, as derivatives need; else only the one that answers v.
    both: bool = False
    #: For an invertible B, c need not reach z. Only a derivative in λ would notice.
    uncoupled: bool = True


class Iterate(NamedTuple):
    """An iterate. As a start it may lack a part, and a method may ignore one that it cannot use."""

    z: Vector
    r: Vector


@dataclass
class Budget:
    """The steps that a method may take before the next candidate would be the cheaper way on."""

    #: Says that it would, given the steps so far and those that seem to remain.
    exceeded: Callable[[int, float], bool]
    #: Steps before it is first asked.
    first_look: int = 16
    spent: int = 0
    exhausted: bool = False

    def charge(self, steps: int, remaining: float) -> bool:
        self.spent += steps
        self.exhausted = self.exceeded(self.spent, remaining)
        return self.exhausted


class StoppingRule(NamedTuple):
    """When to stop, and what the test needs to know of the matrix."""

    criterion: Criterion
    max_iter: int | None = None
    budget: Budget | None = None
    rank: Rank | None = None
    #: See `rank.estimates.stiffness_along`.
    stiffness: Scalar = 1.0
    #: See `Factor.uncertainty`.
    uncertainty: Callable[[Tensor, Iterate], Tensor] | None = None
    #: Stop if the gradient grows, as it does when the form has no solution.
    wary: bool = False
    #: Makes the solve a probe of the rank, which shows this function each iterate.
    probe: Callable[[Tensor], None] | None = None

    def after(self, earlier: "Result") -> "StoppingRule":
        """With the steps that an earlier attempt has left."""
        if self.max_iter is None:
            return self
        return self._replace(max_iter=max(0, self.max_iter - int(earlier.steps.max())))

    @property
    def exhausted(self) -> bool:
        return self.budget is not None and self.budget.exhausted


@dataclass
class Result:
    """Blocks, with a status for each vector. `history` has the steps in front, and repeats final values."""

    z: Tensor
    r: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor
    #: Whether N is known to be invertible: for all members, or as ``(members, 1, 1)``.
    full_rank: Tensor | bool = False
    #: Why another method should go on, where the statuses do not say it.
    hand_over: HandOver | None = None
    #: What another method may go on from.
    iterate: Iterate | None = None
    #: Whether every residual is negligible, so that no least-squares test was needed.
    reached: bool = False
    #: The gradient grew at some time, so z may have moved along a null space, where no residual shows it.
    strayed: bool = False
    #: Set by a method that runs others.
    route: list[Stage] = field(default_factory=list)
    _read: tuple[Tensor, Status] | None = None

    @classmethod
    def from_record(cls, z: np.ndarray, r: np.ndarray, record: np.ndarray, status: int) -> "Result":
        """From blocks as arrays, and a record with the rows steps, residual and history."""
        statuses = np.zeros(record.shape[1:], np.int8)
        if status:
            statuses += status
        z_block, r_block, *scalars = map(torch.from_numpy, (z, r, statuses, record[0], record[1], record[2:]))
        return cls(z_block, r_block, scalars[0], scalars[1], scalars[2], scalars[3])

    @classmethod
    def from_lone(cls, z: np.ndarray, r: np.ndarray, record: list[float], status: int) -> "Result":
        scalars = np.array(record, z.real.dtype).reshape(-1, 1, 1, 1)
        return cls.from_record(z[None, :, None], r[None, :, None], scalars, status)

    @property
    def worst(self) -> Status:
        status = self.status
        if status.is_cpu:
            return _STATUSES[int(status.item() if status.numel() == 1 else as_array(status).max(initial=0))]
        if self._read is None or self._read[0] is not status:  # on a device each look is a wait
            self._read = status, _STATUSES[int(status.max()) if status.numel() else 0]
        return self._read[1]

    @property
    def settled(self) -> bool:
        """Whether no other method could do better."""
        return self.worst in (Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)

    def has(self, *statuses: Status) -> bool:
        return any(bool((self.status == status.value).any()) for status in statuses)

    def after(self, earlier: "Result") -> "Result":
        """This result, with the steps that came before it."""
        curves = [(earlier.history[1:], earlier.steps), (self.history[1:], self.steps)]
        history = join(earlier.history[0], curves, self.history[-1])
        return replace(self, steps=earlier.steps + self.steps, history=history)

    def failing(self, status: Status, where: Tensor | bool = True) -> "Result":
        if where is False:
            return self
        marked = torch.full_like(self.status, status.value) * where
        return replace(self, status=torch.maximum(self.status, marked))


class Method(ABC):
    """A way to solve one form, with its set-up."""

    #: The public name of what preconditions it.
    preconditioner = "factor"
    #: Whether rules weight its steps.
    weighted = False

    @abstractmethod
    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        """None declines a right-hand side that the method is not for."""
