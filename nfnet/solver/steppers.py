"""Steppers run the recurrence on N d = g for one leg: the steps between two looks at the true residual."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nfnet.kernels.stops import FLAT, GREW, IDLE, REACHED
from nfnet.operators.base import column_squares, squared
from nfnet.solver.normal import Normal
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.recurrence import Direction, dot, exact_step, next_direction


class Goal(NamedTuple):
    """Where a leg ends. The tensors are ``(members, 1, k)``."""

    active: Tensor
    restart: Tensor  # forget the last direction
    least: Tensor  # of the size Σ metric |g|², so far
    target: Tensor  # for the size
    growth: Tensor  # how far the size may rise above its least
    drop: Tensor  # for the fall in the objective
    steps: int


class Leg(NamedTuple):
    change: Tensor
    steps: Tensor
    stop: Tensor  # see `kernels.stops`
    squares: Tensor  # ‖g‖² after each step, as (steps, members, 1, k)
    falls: Tensor  # the fall in the objective at each step; 0 once a vector has stopped


class Stepper(Protocol):
    def run(self, g: Tensor, goal: Goal) -> Leg: ...


class TorchStepper:
    """The recurrence in torch, for any matrix, preconditioner and device."""

    def __init__(self, normal: Normal, preconditioner: Preconditioner, metric: Tensor) -> None:
        self.normal, self.preconditioner, self.metric = normal, preconditioner, metric
        self.last: Direction | None = None

    def run(self, g: Tensor, goal: Goal) -> Leg:
        active, last = goal.active, self.last
        if last is not None:
            last = last._replace(gamma=last.gamma * ~goal.restart)
        change = torch.zeros_like(g)
        stop = IDLE * (~active).to(goal.target.dtype)
        steps, fallen, least = (
            torch.zeros_like(stop),
            torch.zeros_like(stop),
            goal.least,
        )
        squares, falls = [], []
        running = int(active.sum())
        for _ in range(goal.steps):
            direction = next_direction(g, self.preconditioner.apply(g), last)
            if running < active.numel() and last is not None:
                direction = Direction(
                    *(torch.where(active, *pair) for pair in zip(direction, last, strict=True))
                )
            last = direction
            product, curvature = self.normal.product(direction.p)
            alpha = exact_step(direction, curvature) * active
            change.addcmul_(alpha, direction.p)
            g = torch.addcmul(g, alpha, product, value=-1)

            falls.append(alpha * alpha * curvature)
            squares.append(column_squares(g))
            size = dot(self.metric, squared(g))
            steps += active
            fallen += falls[-1]
            reached = ~(size > goal.target) | (fallen > goal.drop)
            ending = active & (reached | (size > goal.growth * least) | ~(curvature > 0))
            least = torch.minimum(least, size)
            if ending.any():
                stop = torch.where(
                    ending, torch.where(curvature > 0, torch.where(reached, REACHED, GREW), FLAT), stop
                )
                active = active & ~ending
                running = int(active.sum())
                if not running:
                    break
        self.last = last
        return Leg(change, steps, stop, torch.stack(squares), torch.stack(falls))


class WholeStepper:
    """With an exact factor as M the recurrence has α = 1 and β = 0, and a leg is one step.

    A vector that has finished moves too, which does no harm: its best iterate is kept.
    """

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.preconditioner = preconditioner

    def run(self, g: Tensor, goal: Goal) -> Leg:
        steps = goal.active.to(goal.target.dtype)
        unused = torch.zeros_like(steps)[None]
        return Leg(self.preconditioner.apply(g), steps, steps * REACHED, unused, unused)
