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

#: Each rank's report takes this many bytes. The size is fixed, so that ranks which disagree can still meet.
_REPORT_BYTES = 1024
#: An error's message is cut to this many bytes, so that it still fits after JSON has escaped its characters.
_MESSAGE_BYTES = _REPORT_BYTES // 3


@dataclass(frozen=True)
class Peers:
    """A process group, with the seconds to wait for it and the device on which it exchanges tensors."""

    # The reference is weak, since prepared systems and autograd graphs outlive `destroy_process_group`. If
    # they kept the group alive, its threads would run on into the interpreter's shutdown and could abort it.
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
        limit = timedelta(seconds=self.timeout)
        options = dist.AllreduceOptions()
        options.reduceOp = dist.ReduceOp(dist.ReduceOp.MAX if maximum else dist.ReduceOp.SUM)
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
        """Return the sum of every rank's part, which all then hold."""
        if needs_gradient(partial):
            return _Exchange.apply(partial, self._summed, True)
        return self._summed(partial)

    def shared(self, common: Tensor) -> Tensor:
        """Mark a tensor that all hold before it meets the local rows, so that its gradients are summed."""
        return _Exchange.apply(common, self._summed, False) if needs_gradient(common) else common

    def released(self, common: Tensor) -> Tensor:
        """Mark a tensor that all hold before it goes to the user, so that its gradients are averaged."""
        return _Exchange.apply(common, self._averaged, False) if needs_gradient(common) else common

    def _averaged(self, partial: Tensor) -> Tensor:
        return self._summed(partial) / self.size

    def _summed(self, partial: Tensor) -> Tensor:
        return self.reduce_(partial.clone(memory_format=torch.contiguous_format))

    def report(self, describe: Callable[[], Any]) -> list[Any]:
        """Return what `describe` gives on each rank, as JSON. An `InputError` on one is raised on all."""
        cause = None
        try:
            own_report = {"value": describe()}
        except InputError as error:
            cause = error
            own_report = {"error": str(error).encode()[:_MESSAGE_BYTES].decode(errors="ignore")}
        reports = self._gather(own_report)
        for rank, report in enumerate(reports):
            if "error" in report:
                raise InputError(f"on rank {rank}, {report['error']}") from cause
        return [report["value"] for report in reports]

    def _gather(self, report: dict[str, Any]) -> list[dict[str, Any]]:
        """Each rank fills its own row of a table of zeros, so that the sum of the tables has every report."""
        text = bytearray(json.dumps(report, ensure_ascii=False).encode().ljust(_REPORT_BYTES))
        table = torch.zeros(self.size, _REPORT_BYTES, dtype=torch.uint8, device=self.device)
        table[self.rank] = torch.frombuffer(text, dtype=torch.uint8)
        return [json.loads(row.tobytes()) for row in self.reduce_(table).cpu().numpy()]


class _Exchange(torch.autograd.Function):
    """This combines over the ranks either the values or else their gradients. Each is the other's adjoint."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, combine: Callable[[Tensor], Tensor], in_forward: bool) -> Tensor:
        ctx.combine = combine
        ctx.in_forward = in_forward
        return combine(values) if in_forward else values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Exchange.apply(gradient, ctx.combine, not ctx.in_forward), None, None
