"""What a solve returns, and how it reports a failure."""

from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from nfnet.arguments.layout import Layout
from nfnet.errors import ConvergenceError, ConvergenceWarning
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.torch_support.modes import concrete, transformed
from nfnet.torch_support.warning import warn_user


class Solution:
    """The answer to a solve. Apart from `x` and `trust`, nothing in it is differentiable.

    `converged`, `status`, `iterations` and `residual_norm` have one entry for each batch member and
    right-hand side: their shape is that of `x` without the unknowns' dimension.

    Attributes:
        x: the solution.
        trust: each equation's trust in [0, 1], shaped like b, after a robust solve; else None.
        preconditioner: the name of the one that finished the solve, or "custom" for a function.
        route: the methods that ran, in order. Each is a `Stage`.
        statistics: the rank, the noise and the standard errors, after `statistics=True`; else None.
    """

    route: tuple[Stage, ...] = ()  # for one that an earlier release pickled
    statistics: Any = None

    def __init__(
        self, x: Tensor, trust: Tensor | None, route: list[Stage], layout: Layout, record: Any
    ) -> None:
        self.x, self.trust, self.route = x, trust, tuple(route)
        # The members of a sparse batch may each have finished in their own way.
        last = {stage.preconditioner for stage in route if stage.reason is Status.CONVERGED}
        self.preconditioner = "+".join(sorted(last | {route[-1].preconditioner}))
        self._layout = layout
        self._status, self._steps = record.status, record.steps
        self._residual, self._history = record.residual, record.history

    @cached_property
    def converged(self) -> Tensor:
        """Whether the true residual, recomputed, passes the test."""
        return self._layout.unfold_scalars(self._status) == Status.CONVERGED.value

    @cached_property
    def status(self) -> Any:
        """A `Status`, or a NumPy array of them for several systems."""
        return np.array(list(Status))[self._layout.unfold_scalars(self._status).cpu().numpy()]

    @cached_property
    def iterations(self) -> Tensor:
        """The steps taken, without those of the set-up."""
        return self._layout.unfold_scalars(self._steps).long()

    @cached_property
    def residual_norm(self) -> Tensor:
        """‖b - A x‖, with each equation times the square root of its weight and trust."""
        return self._layout.unfold_scalars(self._residual)

    @cached_property
    def history(self) -> Tensor:
        """The residual's norm before the first step and after each, with the steps as the first dimension."""
        return self._layout.unfold_history(self._history)

    def __repr__(self) -> str:
        if self.converged.ndim == 0:
            state = (
                f"{self.status.name}, iterations={self.iterations}, residual_norm={self.residual_norm:.3g}"
            )
        else:
            state = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        return f"Solution({state}, preconditioner={self.preconditioner!r}, x={self.x})"


def report_failures(status: Tensor, on_failure: str, what: str, solution: Solution | None = None) -> None:
    if on_failure == "ignore":
        return
    codes, plain = (concrete(status), False) if transformed() else (status, status.is_cpu)
    if not (
        codes.item() if codes.numel() == 1 else np.count_nonzero(codes.numpy()) if plain else codes.any()
    ):
        return
    failed = codes[codes != 0]
    count = f" for {len(failed)} of {codes.numel()} right-hand sides" if codes.numel() > 1 else ""
    reasons = "; and ".join(Status(code).message for code in failed.unique().tolist())
    message = f"{what} did not converge{count}: {reasons}"
    if on_failure == "raise":
        raise ConvergenceError(message, solution)
    warn_user(message, ConvergenceWarning)
