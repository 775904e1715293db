"""The processes that share a matrix. All that passes between them is an all-reduce with a time-out."""

import json
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from nfnet.errors import InputError
from nfnet.torch_support.modes import needs_gradient

_RECORD = 1024  # bytes that a rank may report; fixed, so that ranks which disagree still meet


@dataclass(frozen=True)
class Peers:
    # Weak, since plans and autograd graphs outlive `destroy_process_group`. If they kept the group alive, its
    # threads would run on into the interpreter's shutdown, and could abort the process.
    reference: "weakref.ref[dist.ProcessGroup]"
    timeout: float
    device: torch.device

    @property
    def group(self) -> "dist.ProcessGroup":
        group = self.reference()
        if group is None:
            raise InputError(
                "the process group of this sharded A is gone: destroy it after the last backward"
            )
        return group

    @property
    def rank(self) -> int:
        return self.group.rank()

    @property
    def size(self) -> int:
        return self.group.size()

    def reduce_(self, values: Tensor, maximum: bool = False) -> Tensor:
        """Sum a contiguous tensor over the ranks in place, or take the maximum."""
        options, limit = dist.AllreduceOptions(), timedelta(seconds=self.timeout)
        options.reduceOp = dist.ReduceOp.MAX if maximum else dist.ReduceOp.SUM  # type: ignore[assignment]
        options.timeout = limit
        real = torch.view_as_real(values) if values.is_complex() else values
        try:
            self.group.allreduce([real], options).wait(limit)
        except RuntimeError as error:
            raise dist.DistError(
                f"rank {self.rank} lost touch with another rank of a sharded solve, which has died or did "
                f"not answer within timeout={self.timeout:g} s: see that rank's log, check that every rank "
                "makes the same calls, or raise timeout; then restart the job"
            ) from error
        return values

    def sum(self, partial: Tensor) -> Tensor:
        """The sum of every rank's part, which all then hold."""
        return (
            _Exchange.apply(partial, self._summed, True) if needs_gradient(partial) else self._summed(partial)
        )

    def shared(self, common: Tensor) -> Tensor:
        """A tensor that all hold, about to meet the local rows: its gradient is the sum over the ranks."""
        return _Exchange.apply(common, self._summed, False) if needs_gradient(common) else common

    def released(self, common: Tensor) -> Tensor:
        """A tensor that all hold, handed to the user: its gradient is the mean over the ranks."""
        if not needs_gradient(common):
            return common
        return _Exchange.apply(common, lambda gradient: self._summed(gradient) / self.size, False)

    def _summed(self, partial: Tensor) -> Tensor:
        return self.reduce_(partial.clone(memory_format=torch.contiguous_format))

    def report(self, describe: Callable[[], Any]) -> list[Any]:
        """What `describe` returns on each rank, as JSON. An `InputError` on one is raised on all."""
        cause = None
        try:
            record = {"value": describe()}
        except InputError as error:
            cause, record = error, {"error": str(error).encode()[: _RECORD // 3].decode(errors="ignore")}
        text = bytearray(json.dumps(record, ensure_ascii=False).encode().ljust(_RECORD))
        table = torch.zeros(self.size, _RECORD, dtype=torch.uint8, device=self.device)
        table[self.rank] = torch.frombuffer(text, dtype=torch.uint8)
        records = [json.loads(row.tobytes()) for row in self.reduce_(table).cpu().numpy()]
        for rank, record in enumerate(records):
            if "error" in record:
                raise InputError(f"on rank {rank}, {record['error']}") from cause
        return [record["value"] for record in records]


class _Exchange(torch.autograd.Function):
    """Combines over the ranks either the values or else their gradients: each is the other's adjoint."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, combine: Callable[[Tensor], Tensor], now: bool) -> Tensor:
        ctx.combine, ctx.now = combine, now
        return combine(values) if now else values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Exchange.apply(gradient, ctx.combine, not ctx.now), None, None
