"""The record of which methods a solve ran."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from nfnet.solver.reporting.status import Status


class HandOver(Enum):
    """Why a method passed a system on without having failed."""

    FACTOR_IS_CHEAPER = "a factor had become the cheaper way on"
    INCONSISTENT = "no x meets every equation, so the rows' sizes matter and cannot be scaled away"
    HARD_MEMBERS = "some members of the batch need a safer method"


class Stage(NamedTuple):
    """One method's part in a solve.

    Attributes:
        method: what ran, such as "Polak-Ribière on A" or "sparse Cholesky".
        preconditioner: as in `Solution`.
        steps: the most that any right-hand side took.
        reason: why it ended: the worst `Status` of any right-hand side, or a hand-over. Both have a `name`.
        rules: whether a network's rules weighted its steps.
    """

    method: str
    preconditioner: str
    steps: int
    reason: Status | HandOver
    rules: bool

    def __repr__(self) -> str:
        weights = "" if self.preconditioner == "factor" else f", {self.preconditioner}"
        if self.rules:
            weights += " with rules"
        steps = "1 step" if self.steps == 1 else f"{self.steps} steps"
        return f"<{self.method}{weights}: {steps}, {self.reason.name}>"


def merged(stages: Iterable[Stage]) -> list[Stage]:
    """Join the routes of members that were solved apart. Stages that differ only in steps become one."""
    longest: dict[Stage, int] = {}
    for stage in stages:
        key = stage._replace(steps=0)
        longest[key] = max(longest.get(key, 0), stage.steps)
    return [key._replace(steps=steps) for key, steps in longest.items()]
