"""What a method returns, and what it may start from. See `method` for z and r."""

from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.solver.algebra.arithmetic import Mask, Vector
from nfnet.solver.reporting.history import Piece, join
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status

_STATUSES = tuple(Status)


class Iterate(NamedTuple, Generic[Vector]):
    z: Vector
    r: Vector


class Start(NamedTuple, Generic[Vector]):
    """A first iterate. A method that cannot use it ignores it."""

    z: Vector
    r: Vector | None = None


@dataclass
class Result:
    """The iterate that a method ended on. The scalars have one entry for each vector."""

    z: Tensor
    r: Tensor
    #: The value of a `Status`.
    status: Tensor
    steps: Tensor
    #: The norm of the residual in the user's equations.
    residual: Tensor
    #: See `reporting.history`.
    history: Tensor
    #: Whether N is known to be invertible, for all members or as ``(members, 1, 1)``.
    full_rank: Mask = False
    #: Why another method should go on, where the statuses do not say it.
    hand_over: HandOver | None = None
    #: Where another method may go on from.
    next_start: Start | None = None
    #: Whether every residual is negligible, so that no least-squares test was needed.
    consistent: bool = False
    #: Whether the gradient ever grew. Then z may have moved along a null space, which no residual shows.
    may_have_drifted: bool = False
    #: The stages, if the method has run others.
    route: list[Stage] = field(default_factory=list)
    #: The last statuses that were read from a device, with the worst of them.
    _last_read: tuple[Tensor, Status] | None = None

    @classmethod
    def from_record(cls, z: np.ndarray, r: np.ndarray, record: np.ndarray, status: int) -> "Result":
        """Wrap blocks that are arrays. The rows of `record` are the steps, the residual and the history."""
        return cls(
            z=torch.from_numpy(z),
            r=torch.from_numpy(r),
            status=torch.from_numpy(np.full(record.shape[1:], status, np.int8)),
            steps=torch.from_numpy(record[0]),
            residual=torch.from_numpy(record[1]),
            history=torch.from_numpy(record[2:]),
        )

    @property
    def worst(self) -> Status:
        """The worst status of any vector."""
        status = self.status
        if status.is_cpu:
            code = status.item() if status.numel() == 1 else as_array(status).max(initial=0)
            return _STATUSES[int(code)]
        # Each read waits for the device, so the answer is kept.
        if self._last_read is None or self._last_read[0] is not status:
            code = status.max().item() if status.numel() else 0
            self._last_read = status, _STATUSES[int(code)]
        return self._last_read[1]

    @property
    def settled(self) -> bool:
        """Whether no other method could do better."""
        return self.worst in (Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)

    @property
    def failed(self) -> Tensor:
        """A mask of the vectors for which another method might do better."""
        return self.status > Status.TOLERANCE_UNREACHABLE.value

    def has(self, *statuses: Status) -> bool:
        """Whether any vector has one of these statuses."""
        return any(bool((self.status == status.value).any()) for status in statuses)

    def after(self, earlier: "Result") -> "Result":
        """Return this result with the steps of an earlier attempt put in front of its own."""
        pieces = [Piece(earlier.history[1:], earlier.steps), Piece(self.history[1:], self.steps)]
        history = join(earlier.history[0], pieces, self.history[-1])
        return replace(self, steps=earlier.steps + self.steps, history=history)

    def failing(self, status: Status, where: Mask = True) -> "Result":
        """Return this result with `status` for the marked vectors, unless theirs is worse already."""
        if where is False:
            return self
        marked = torch.full_like(self.status, status.value) * where
        return replace(self, status=torch.maximum(self.status, marked))

    def with_unreached(self, length: Tensor) -> "Result":
        """Count in the residual a part of the right-hand side, of this length, that no solution can meet."""
        return replace(self, residual=self.residual.hypot(length), history=self.history.hypot(length))
