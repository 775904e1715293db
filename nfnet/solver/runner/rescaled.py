"""Bringing a right-hand side into the units and the precision of the working system, and the answer back."""

import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.operators.finite import all_finite
from nfnet.solver.algebra.arithmetic import everywhere, minus, norm, over, times
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.working import WorkingSystem
from nfnet.torch_support.lazy import cached_property


class Rescaled(CompleteMethod):
    """`inner` solves the working system, for right-hand sides of moderate size."""

    def __init__(self, system: WorkingSystem, inner: CompleteMethod) -> None:
        self.system = system
        self.inner = inner

    @cached_property
    def _empty_rows(self) -> Tensor | None:
        """A mask of A's empty rows, or None if it has none."""
        if self.system.A.sharded:
            return None
        sizes = self.system.A.row_sizes
        all_filled = as_array(sizes).all() if sizes.is_cpu else sizes.all()
        return None if all_filled else sizes == 0

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        system = self.system
        if system.flipped or not side.long or self._empty_rows is None:
            return self._solve_scaled(side, start, stop)
        # What an empty row asks for cannot be met, and must not outweigh the other rows in a test.
        unreached = side.v * self._empty_rows
        result = self._solve_scaled(side._replace(v=side.v - unreached), start, stop)
        scaled = unreached if system.alpha is None else (unreached / system.alpha).to(unreached.dtype)
        result.r = result.r + scaled
        length = torch.linalg.vector_norm(unreached, dim=-2, keepdim=True, dtype=system.criterion.work)
        return result.with_unreached(length.to(result.residual.dtype))

    def _solve_scaled(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        system = self.system
        dtype = side.v.dtype
        v, v_unit = self._normalized(side)
        answer_unit = v_unit
        if system.alpha is not None:
            answer_unit = (1.0 if v_unit is None else v_unit) / system.alpha.to(v.real.dtype)
        start = self._scaled_start(start, v, answer_unit) if start is not None and side.long else None

        result = self.inner.solve(side._replace(v=v), start, stop)
        result.next_start = None
        if result.r is v:
            result.r = v.clone()  # It may be the caller's own tensor.
        if answer_unit is not None:
            result.z = times(result.z, answer_unit)
            result.r = times(result.r, answer_unit)
        if v_unit is not None:
            result.residual = result.residual * v_unit
            result.history = result.history * v_unit
        if dtype != system.criterion.work:
            result.z = result.z.to(dtype)
            result.r = result.r.to(dtype)
            result.residual = result.residual.to(dtype.to_real())
            result.history = result.history.to(dtype.to_real())

        solves_for_x = side.long != system.flipped
        may_overflow = answer_unit is not None or system.criterion.single
        return self._checked_for_overflow(result, v_unit) if solves_for_x and may_overflow else result

    def _normalized(self, side: RightHandSide) -> tuple[Tensor, Tensor | None]:
        """Return the right-hand side in the working precision, and what it was divided by, if anything."""
        A = self.system.A
        criterion = self.system.criterion
        v = side.v if side.v.dtype == criterion.work else side.v.to(criterion.work)
        if v.is_cpu and not criterion.works_in_single and not A.sharded:
            is_one_vector = v.numel() == v.shape[1]
            lengths = norm(as_array(v)) if is_one_vector else norm(v)
            if everywhere((1 / criterion.moderate < lengths) & (lengths < criterion.moderate)):
                return v, None
        # A process of a sharded solve may hold no rows, and the sum of none is zero.
        largest = v.abs().amax(-2, keepdim=True) if v.shape[-2] else v.real.sum(-2, keepdim=True)
        unit = power_of_two(A.total(largest, maximum=True) if side.long else largest)
        # A vector with NaN or infinity is solved as zero, and its unit carries them on to the answer.
        return over(v, unit).nan_to_num_(0.0, 0.0, 0.0).mul_(unit.isfinite()), unit

    def _scaled_start(self, start: Start, b: Tensor, unit: Tensor | None) -> Start | None:
        """Use x0 only where its residual is smaller than that of x = 0, unless the answer depends on it."""
        z = start.z.to(b.dtype)
        if unit is not None:
            z = z / unit
        if self.system.settings.method == "cgls":
            return Start(z)
        form = self.system.normal
        is_better = form.long_norm(minus(b, form.forward(z))) < form.long_norm(b)
        return Start(torch.where(is_better, z, 0.0)) if is_better.any() else None

    def _checked_for_overflow(self, result: Result, v_unit: Tensor | None) -> Result:
        """Fail where x is too large for the data's dtype, although the right-hand side was finite."""
        x = (result.r if self.system.flipped else result.z).to(self.system.criterion.data)
        if all_finite(x):
            return result
        overflowed = ~x.abs().amax(-2, keepdim=True).isfinite()
        if v_unit is not None:
            overflowed = overflowed & v_unit.isfinite()
        return result.failing(Status.OVERFLOW, overflowed)
