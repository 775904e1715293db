"""Why the optimizer stops."""

from enum import Enum

_FIRST_WORDING = "the direction and the gradient, or a system's recomputed residual, are within tol"


class StopReason(Enum):
    """Why the optimizer has stopped."""

    CONVERGED = "converged to within tol, or without one as far as the precision allows"
    CONVERGED_TO_PRECISION = "converged as far as the precision allows; float64 may get much further"
    STALLED = "no step lowers the loss at this precision; use float64 or a larger tol, or check the gradient"
    NOT_FINITE = "the loss or its gradient is NaN or infinite; check the closure and the starting point"
    NOT_POSITIVE_DEFINITE = 'A is not positive definite; drop assume="positive_definite"'

    @classmethod
    def _missing_(cls, value: object) -> "StopReason | None":
        """A pickle holds a reason's words, and an earlier release had others for `CONVERGED`."""
        return cls.CONVERGED if value == _FIRST_WORDING else None


def reason_at_rounding_level(tol: float | None, epsilon: float, may_hide_slope: bool = False) -> StopReason:
    """Return the reason to stop at a minimum where rounding keeps the test of `tol` from passing.

    A `tol` of 0, or one that double precision cannot reach, asks for steps until they stall.
    `may_hide_slope` says that along some direction the curvature is too small to confirm the minimum.
    """
    if tol is None and not may_hide_slope:
        return StopReason.CONVERGED
    is_double = epsilon < 1e-10
    return StopReason.STALLED if tol == 0 or is_double else StopReason.CONVERGED_TO_PRECISION
