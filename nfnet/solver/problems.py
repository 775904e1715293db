"""The three problems that the iteration solves, and how each is judged from its recomputed residual.

Norms of unknowns and gradients are taken with B's columns scaled to length 1, so that units do not matter.
All scalars are ``(members, 1, k)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, column_squares
from nfnet.operators.buffers import minus, over, plus, times
from nfnet.solver.criterion import Criterion
from nfnet.solver.normal import Normal
from nfnet.solver.steppers import Leg


class State(NamedTuple):
    z: Tensor  # on B's short side
    r: Tensor  # on B's long side


class Gauge(NamedTuple):
    """What a look at the true residual shows."""

    state: State
    g: Tensor
    error: Tensor
    residual: Tensor  # ‖b - A x‖
    objective: Tensor  # the same with the damping term: what the history records
    gradient_error: Tensor  # the part of the error that falls in proportion to g
    size: Tensor  # what the residual is compared with
    restart: Tensor | None = None  # where the recurrence's residual was replaced


def norm(vectors: Tensor) -> Tensor:
    return column_squares(vectors).sqrt_()


def _relative(error: Tensor, size: Tensor) -> Tensor:
    return error / size.clamp_min(torch.finfo(size.dtype).tiny)


class Problem(ABC):
    #: Weights of |g|² in the norm that a leg drives down.
    metric: Tensor
    #: The right-hand side's norm.
    given: Tensor
    #: Whether the residual's norm is the objective of the line search, and so falls at every step.
    monotone = False
    #: A probe has a zero right-hand side. It ends in the null space, or when its length is below this.
    vanishes: float | None = None
    #: Removes from g what rounding has left in the null space.
    deflate: Callable[[Tensor], Tensor] | None = None
    #: See `Preconditioner.lift`.
    lift: Callable[[Tensor], Tensor | None] | None = None

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def advance(self, gauge: Gauge, change: Tensor) -> State: ...

    @abstractmethod
    def measure(self, state: State, criterion: Criterion) -> Gauge: ...

    def rounded(self, state: State, dtype: torch.dtype) -> State:
        """With the answer as the user will receive it."""
        return State(state.z.to(dtype).to(state.z.dtype), state.r)

    def curve(self, leg: Leg, after: Gauge) -> Tensor:
        """The history of a leg, ending on the true value."""
        if len(leg.falls) == 1:
            return after.objective[None]
        if self.monotone:
            later = leg.falls[1:].flip(0).cumsum(0).flip(0)
            return torch.cat([(after.objective.square() + later).sqrt(), after.objective[None]])
        step = torch.arange(1, len(leg.falls) + 1, device=leg.steps.device).reshape(-1, 1, 1, 1)
        return torch.where(step < leg.steps, leg.squares.sqrt(), after.objective)

    def _size(self, given: Tensor, length: Tensor, criterion: Criterion) -> Tensor:
        if self.vanishes is not None:
            return length
        if criterion.tol is not None:
            return given
        return given + torch.minimum(length, given * criterion.longest)

    def _or_vanished(self, error: Tensor, length: Tensor, criterion: Criterion) -> Tensor:
        if self.vanishes is None:
            return error
        return torch.minimum(error, length * (criterion.accept / self.vanishes)) * (length > self.vanishes)

    def _image(self, matrix: Matrix, gauge: Gauge, change: Tensor) -> Tensor:
        """B times the change that a leg made from this gauge."""
        lifted = None if self.lift is None else self.lift(gauge.g)
        return matrix.matvec(change) if lifted is None else lifted

    def _deflated(self, g: Tensor) -> Tensor:
        return g if self.deflate is None else self.deflate(g)


class LeastSquares(Problem):
    """Minimize ‖b - B z‖² + λ²‖z‖².

    z passes if its residual is negligible, or if the recurrence's residual r is both within rounding of the
    true one and orthogonal to B's columns. Either way z solves a nearby problem exactly.
    """

    monotone = True

    def __init__(self, normal: Normal, b: Tensor, guess: Tensor | None = None) -> None:
        self.normal, self.matrix, self.b, self.guess = normal, normal.matrix, b, guess
        self.metric = 1 / normal.diagonal
        self.given = self._squares(b).sqrt()

    def _squares(self, r: Tensor) -> Tensor:
        return self.matrix.total(column_squares(r))

    def start(self) -> State:
        if self.guess is None:
            return State(self.b.new_zeros(len(self.b), self.normal.size, self.b.shape[-1]), self.b)
        return State(self.guess, minus(self.b, self.matrix.matvec(self.guess)))

    def advance(self, gauge: Gauge, change: Tensor) -> State:
        return State(
            plus(gauge.state.z, change), minus(gauge.state.r, self._image(self.matrix, gauge, change))
        )

    def _descent(self, state: State) -> Tensor:
        g = self.matrix.rmatvec(state.r)
        return self._deflated(
            g if self.normal.damping is None else minus(g, times(state.z, self.normal.damping))
        )

    def measure(self, state: State, criterion: Criterion) -> Gauge:
        z, r = state
        damping, scale = self.normal.damping, self.normal.scale
        true = r if r is self.b else minus(self.b, self.matrix.matvec(z))
        penalty = 0.0 if damping is None else damping * column_squares(z)
        squares, kept = self._squares(true), (self._squares(r) + penalty).sqrt()
        length, objective = norm(times(z, scale)), (squares + penalty).sqrt()
        size = self._size(self.given, length, criterion)
        g = self._descent(state)
        slope, gap = (
            _relative(norm(over(g, scale)), kept),
            _relative(self._squares(minus(true, r)).sqrt(), size),
        )
        error = torch.minimum(_relative(objective, size), torch.maximum(slope, gap))
        # Once the gap is what holds the error up, only a restart from the true residual can lower it.
        restart = (gap > criterion.aim) & (gap > torch.minimum(slope, _relative(kept, size)))
        if restart.any():
            state = State(z, torch.where(restart, true, r))
            g = self._descent(state)
            slope = torch.where(restart, _relative(norm(over(g, scale)), objective), slope)
        error = self._or_vanished(error, length, criterion)
        return Gauge(state, g, error, squares.sqrt(), objective, slope, size, restart)


class _Consistent(Problem):
    """A problem whose descent g is its residual."""

    def __init__(self, c: Tensor, row_scale: Tensor, criterion: Criterion) -> None:
        self.c, self.row_scale = c, row_scale
        self.metric = row_scale.square() if criterion.tol is None else torch.ones_like(row_scale)
        self.given, self.scaled_given = norm(c), norm(times(c, row_scale))

    def _gauge(self, state: State, g: Tensor, length: Tensor, criterion: Criterion) -> Gauge:
        g = self._deflated(g)
        residual = norm(g)
        if criterion.tol is None:
            size = self._size(self.scaled_given, length, criterion)
            error = _relative(norm(times(g, self.row_scale)), size)
        else:
            size, error = self.given, _relative(residual, self.given)
        return Gauge(state, g, self._or_vanished(error, length, criterion), residual, residual, error, size)


class LeastNorm(_Consistent):
    """The r = B z of least norm with Bᴴ r + λ² z = c."""

    def __init__(self, normal: Normal, c: Tensor, criterion: Criterion, guess: State | None = None) -> None:
        super().__init__(c, 1 / normal.scale, criterion)
        self.matrix, self.damping, self.guess = normal.matrix, normal.damping, guess

    def start(self) -> State:
        return self.guess or State(
            torch.zeros_like(self.c), self.c.new_zeros(len(self.c), self.matrix.height, self.c.shape[-1])
        )

    def advance(self, gauge: Gauge, change: Tensor) -> State:
        return State(
            plus(gauge.state.z, change), plus(gauge.state.r, self._image(self.matrix, gauge, change))
        )

    def rounded(self, state: State, dtype: torch.dtype) -> State:
        return State(state.z, state.r.to(dtype).to(state.r.dtype))

    def measure(self, state: State, criterion: Criterion) -> Gauge:
        g, squares = minus(self.c, self.matrix.rmatvec(state.r)), self.matrix.total(column_squares(state.r))
        if self.damping is None:
            return self._gauge(state, g, squares.sqrt(), criterion)
        length = (squares + self.damping * column_squares(state.z)).sqrt()
        descent = minus(g, times(state.z, self.damping))
        return self._gauge(state, descent, length, criterion)._replace(residual=norm(g))


class Square(_Consistent):
    """A z = c, where diag(row_scale) A diag(1 / scale) has entries of about size 1."""

    def __init__(
        self,
        matrix: Matrix,
        c: Tensor,
        scales: tuple[Tensor, Tensor],
        criterion: Criterion,
        guess: Tensor | None,
    ) -> None:
        super().__init__(c, scales[0], criterion)
        self.matrix, self.scale, self.guess = matrix, scales[1], guess

    def start(self) -> State:
        return State(torch.zeros_like(self.c) if self.guess is None else self.guess, self.c[:, :0])

    def advance(self, gauge: Gauge, change: Tensor) -> State:
        return State(plus(gauge.state.z, change), gauge.state.r)

    def measure(self, state: State, criterion: Criterion) -> Gauge:
        g = minus(self.c, self.matrix.matvec(state.z))
        return self._gauge(state, g, norm(times(state.z, self.scale)), criterion)
