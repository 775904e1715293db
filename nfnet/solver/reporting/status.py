"""Why a solve stopped."""

from enum import Enum


class Status(Enum):
    """The outcome for one batch member and right-hand side. `message` gives the remedy."""

    CONVERGED = 0
    TOLERANCE_UNREACHABLE = 1
    STAGNATED = 2
    MAX_ITER = 3
    RANK_UNCLEAR = 4
    NOT_POSITIVE_DEFINITE = 5
    OVERFLOW = 6
    ROWS_TOO_UNEVEN = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged: the recomputed residual passes the test",
    Status.TOLERANCE_UNREACHABLE: (
        "tol is below what rounding allows for this system, and x is as good as its dtype permits: "
        "raise tol, leave it at None, or use float64"
    ),
    Status.STAGNATED: (
        "the residual stopped falling, and x is the best iterate: "
        'try preconditioner="factor" or "auto", float64, or some damp'
    ),
    Status.MAX_ITER: (
        'the step limit was reached: raise max_iter or tol, or try preconditioner="factor". '
        'To stop early on purpose, as in deblurring, use method="cgls"'
    ),
    Status.RANK_UNCLEAR: (
        "A has no clear rank at this precision, so x may not be A⁺b: "
        'add some damp, use float64, or pass assume="full_rank" if you know that it is'
    ),
    Status.NOT_POSITIVE_DEFINITE: 'A is not positive definite: drop assume="positive_definite"',
    Status.OVERFLOW: "x is too large for its dtype: rescale A or b, or use float64",
    Status.ROWS_TOO_UNEVEN: (
        "the equations differ so much in size or weight that the light ones' part in x cannot be verified: "
        'bring the weights closer together; or, where you do not yet, use float64 and preconditioner="auto"'
    ),
}
