"""A matrix whose rows are divided among processes."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.peers import Peers


class Sharded:
    """This process's rows of a matrix that is divided over a `torch.distributed` group, for use as ``A``.

    Every rank makes the same calls. b and `weights` hold the local rows; x, `x0` and `damp` are the same on
    all ranks. Gradients are those of the mean of the ranks' losses, which is the loss if all compute one.

    Args:
        rows: dense or sparse, ``(..., m_local, n)``. `m_local` may differ between ranks, and may be 0.
        group: None is the default process group.
        timeout: the seconds to wait for the other ranks in any one exchange, before raising
            `torch.distributed.DistError`.
    """

    def __init__(
        self, rows: Any, group: "dist.ProcessGroup | None" = None, *, timeout: float = 300.0
    ) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise InputError(
                "Sharded needs a process group: start with torchrun and call "
                "torch.distributed.init_process_group first"
            )
        group = dist.group.WORLD if group is None else group
        if not isinstance(group, dist.ProcessGroup):
            raise InputError(
                f"group must be a process group that this rank belongs to, or None, got {group!r}"
            )
        if not (_is_number(timeout) and 1e-3 <= timeout < math.inf):
            raise InputError(f"timeout must be a finite number of seconds, 0.001 or more, got {timeout!r}")
        self.rows = rows
        device = rows.device if isinstance(rows, Tensor) else torch.device("cpu")
        self._peers = Peers(weakref.ref(group), float(timeout), device)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@dataclass
class ShardedMatrix(Matrix):
    """The `Matrix` of a `Sharded`.

    Vectors of A's height hold the local rows, and those of its width are the same on every rank.
    `shape` and the fields after `local` describe the whole, so that what is decided from them is decided
    alike on every rank.
    """

    local: Stored
    peers: Peers
    #: Each rank has this many rows.
    heights: tuple[int, ...]
    #: No rank stores more entries than this.
    load: int
    #: This tells whether any rank's rows are sparse.
    sparse: bool
    sharded = True

    def __post_init__(self) -> None:
        local = self.local
        self.shape = (sum(self.heights), local.shape[1])
        self.source = self.peers
        self.members = local.members
        self.dtype = local.dtype
        self.device = local.device
        self.parameters = local.parameters

    @property
    def height(self) -> int:
        return self.local.shape[0]

    def total(self, partial: Tensor, maximum: bool = False) -> Tensor:
        if not maximum:
            return self.peers.sum(partial)
        # A maximum over the ranks may drop NaN, but never infinity.
        without_nan = partial.detach().nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)
        return self.peers.reduce_(without_nan.contiguous(), maximum=True)

    def anywhere(self, condition: bool) -> bool:
        return bool(self.peers.reduce_(torch.tensor([int(condition)], device=self.device)))

    def matvec(self, x: Tensor) -> Tensor:
        return self.local.matvec(self.peers.shared(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.peers.sum(self.local.rmatvec(y))

    def normal_product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        # The curvature travels as one more row, so that a step has one exchange.
        product, curvature = self.local.normal_product(self.peers.shared(p))
        both = self.peers.sum(torch.cat([product, curvature], -2))
        return both[:, :-1], both[:, -1:].real

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        return self.local.gradients(left, self.peers.shared(right))

    def with_parameters(self, parameters: Sequence[Tensor]) -> "ShardedMatrix":
        return replace(self, local=self.local.with_parameters(parameters))

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "ShardedMatrix":
        return replace(self, local=self.local.scaled(rows, columns))

    def snapshot(self) -> "ShardedMatrix":
        return replace(self, local=self.local.snapshot())

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        return self.total(self.local.squared_column_norms(rows))

    def _row_sizes(self) -> Tensor:
        return self.local.row_sizes

    def largest(self) -> Tensor:
        return self.total(self.local.largest(), maximum=True)

    def check(self, batch: Sequence[int]) -> None:
        self.peers.report(lambda: self.local.check(batch))

    def signature(self) -> tuple[Tensor, ...]:
        return self.local.signature()

    def adjoint(self) -> NoReturn:
        raise TypeError("a sharded matrix is never flipped")

    def dense(self) -> NoReturn:
        raise TypeError("no rank holds all the rows of a sharded matrix")
