"""What a solve returns, and how it reports a failure."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.layout import Layout
from nfnet.errors import ConvergenceError, ConvergenceWarning
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.torch_support.modes import concrete, transformed
from nfnet.torch_support.warning import warn_user


class BlockFigures(NamedTuple):
    """The figures of a solve as blocks; see `solver.interfaces.result.Result`."""

    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor

    def as_blocks(self) -> "BlockFigures":
        return self


class VectorFigures(NamedTuple):
    """The figures of one converged vector as numbers. Making tensors of them would slow a small solve."""

    steps: float
    residual: float
    history: list[float]
    #: The dtype of x.
    dtype: torch.dtype

    def as_blocks(self) -> BlockFigures:
        numbers = [Status.CONVERGED.value, self.steps, self.residual, *self.history]
        rows = torch.tensor(numbers, dtype=self.dtype.to_real(), device="cpu").reshape(-1, 1, 1, 1)
        return BlockFigures(status=rows[0].to(torch.int8), steps=rows[1], residual=rows[2], history=rows[3:])


class Solution:
    """The answer to a solve. Apart from `x` and `trust`, nothing in it is differentiable.

    `converged`, `status`, `iterations` and `residual_norm` have one entry for each batch member and
    right-hand side: their shape is that of `x` without the unknowns' dimension.

    Attributes:
        x: the solution.
        trust: each equation's trust in [0, 1], shaped like b, after a robust solve; else None.
        route: the methods that ran, in order. Each is a `Stage`.
        statistics: the rank, the noise and the standard errors, after `statistics=True`; else None.
    """

    # A solution that an earlier release pickled may lack these.
    route: tuple[Stage, ...] = ()
    statistics: Any = None

    def __init__(
        self,
        x: Tensor,
        trust: Tensor | None,
        route: Sequence[Stage],
        layout: Layout,
        figures: BlockFigures | VectorFigures,
    ) -> None:
        self.x = x
        self.trust = trust
        self.route = tuple(route)
        self._layout = layout
        self._figures = figures

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_figures" not in state:  # Earlier releases kept each figure in an attribute of its own.
            state["_figures"] = BlockFigures(*(state.pop(f"_{name}") for name in BlockFigures._fields))
        vars(self).update(state)

    @cached_property
    def _blocks(self) -> BlockFigures:
        return self._figures.as_blocks()

    @cached_property
    def preconditioner(self) -> str:
        """The name of the preconditioner that finished the solve, or "custom" for a function."""
        # The members of a sparse batch may each have finished in their own way.
        names = {stage.preconditioner for stage in self.route if stage.reason is Status.CONVERGED}
        names.add(self.route[-1].preconditioner)
        return "+".join(sorted(names))

    @cached_property
    def converged(self) -> Tensor:
        """Whether the true residual, recomputed, passes the test."""
        return self._layout.unfold_scalars(self._blocks.status) == Status.CONVERGED.value

    @cached_property
    def status(self) -> Any:
        """A `Status`, or a NumPy array of them for several systems."""
        codes = self._layout.unfold_scalars(self._blocks.status).cpu().numpy()
        return np.array(list(Status))[codes]

    @cached_property
    def iterations(self) -> Tensor:
        """The steps taken, without those of the set-up."""
        return self._layout.unfold_scalars(self._blocks.steps).long()

    @cached_property
    def residual_norm(self) -> Tensor:
        """‖b - A x‖, with each equation times the square root of its weight and trust."""
        return self._layout.unfold_scalars(self._blocks.residual)

    @cached_property
    def history(self) -> Tensor:
        """The residual's norm before the first step and after each, with the steps as the first dimension."""
        return self._layout.unfold_history(self._blocks.history)

    def __repr__(self) -> str:
        if self.converged.ndim == 0:
            state = (
                f"{self.status.name}, iterations={self.iterations}, residual_norm={self.residual_norm:.3g}"
            )
        else:
            state = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        return f"Solution({state}, preconditioner={self.preconditioner!r}, x={self.x})"


def report_solution(solution: Solution, on_failure: str, step_limit_is_intended: bool = False) -> None:
    """Report a solution that has not converged, unless it only stopped at a step limit that was intended."""
    status = solution._blocks.status
    if step_limit_is_intended:
        status = status * (status != Status.MAX_ITER.value)
    report_failures(status, on_failure, "the solve", solution)


def _any_failed(codes: Tensor) -> bool:
    if codes.numel() == 1:
        return bool(codes.item())
    if codes.is_cpu and not transformed():
        return bool(np.count_nonzero(codes.numpy()))
    return bool(codes.any())


def report_failures(status: Tensor, on_failure: str, what: str, solution: Solution | None = None) -> None:
    """Warn or raise, as `on_failure` says, if any status is not CONVERGED. `what` names the solve."""
    if on_failure == "ignore":
        return
    codes = concrete(status)
    if not _any_failed(codes):
        return
    failed = codes[codes != Status.CONVERGED.value]
    count = f" for {len(failed)} of {codes.numel()} right-hand sides" if codes.numel() > 1 else ""
    reasons = "; and ".join(Status(code).message for code in failed.unique().tolist())
    message = f"{what} did not converge{count}: {reasons}"
    if on_failure == "raise":
        raise ConvergenceError(message, solution)
    warn_user(message, ConvergenceWarning)
