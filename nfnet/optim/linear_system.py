"""The optimizer's steps on a linear system: the recurrence of `solve`, one step at a time."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.gather import gather
from nfnet.arguments.options import Options, require_choice
from nfnet.autodiff.row_weights import apply_weights
from nfnet.autodiff.unrolled.steps import form_of
from nfnet.errors import InputError
from nfnet.operators.base import Stored, column_squares
from nfnet.optim.reasons import reason_at_rounding_level
from nfnet.optim.rounding import MOST_PRODUCTS
from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.solver.interfaces.method import Iterate, RightHandSide, StoppingRule
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.rank.estimates import stiffness_bound
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.stopping.least_squares import LeastSquares
from nfnet.solver.stopping.pose import pose
from nfnet.solver.stopping.problem import Measurement, Problem
from nfnet.solver.tolerances.criterion import Criterion

STRIKES = 3  # restarts in a row that bring no progress, after which the iteration has stalled

Memory = dict[str, Any]


class ScaledSystem:
    """A and b as blocks, divided by powers of two so that no square overflows."""

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        arguments = gather(A, b, 0.0, None, None)
        options.check_shape(arguments.matrix.shape)
        matrix, b = apply_weights(arguments)  # Only a masked array brings weights here.
        matrix, b = matrix.snapshot(), b.detach()
        if 0 in matrix.shape or 0 in (b.shape[0], b.shape[-1]):
            raise InputError("the system is empty; give at least one equation and one unknown")
        matrix.check(arguments.batch)
        sizes = torch.nn.functional.pad(b.abs(), (0, 0, 0, 1))  # A rank of a sharded A may have no rows.
        self.b_unit = power_of_two(matrix.total(sizes.amax(-2, keepdim=True), maximum=True))
        alpha = power_of_two(matrix.largest())
        self.matrix, self.b, self.x_unit = matrix.scaled(1 / alpha), b / self.b_unit, self.b_unit / alpha
        self.layout = arguments.layout
        self.assume = options.assume if arguments.weights is None else None
        self.criterion = Criterion(matrix.dtype, matrix.dtype, matrix.longest, options.tol)

    def form(self, preconditioner: str) -> Form:
        """The form that `solve` tries first: N = A if A is said to be positive definite, or looks it."""
        matrix = self.matrix
        if matrix.sharded:
            return form_of(matrix, None, preconditioner, False)
        definite = self.assume == "positive_definite" or (
            matrix.shape[0] == matrix.shape[1] and matrix.looks_definite(self.criterion.rounding)
        )
        return form_of(matrix, None, preconditioner, definite)


class _Stage(NamedTuple):
    form: Form
    preconditioner: Preconditioner
    problem: Problem
    first_size: Any  # of the scaled right-hand side, for a form that needs it in N's range


class ExactSearch:
    """All that changes from step to step is in a `Memory` of plain tensors and numbers.

    `strength` gives the paper's scalar v at x, and makes the steps those of the algorithm as printed.
    """

    def __init__(self, system: Any, options: Options, strength: Callable[[Tensor], Tensor] | None) -> None:
        if not isinstance(system, tuple | list) or len(system) != 2:
            raise InputError(f"system is a {type(system).__name__}; give the pair (A, b)")
        require_choice("preconditioner", options.preconditioner, ("auto", *NAMED))
        self.system, self.strength = ScaledSystem(system[0], system[1], options), strength
        matrix = self.system.matrix
        self.name = str(options.for_system(isinstance(matrix, Stored), False).preconditioner)
        if self.name == "auto" or strength is not None:
            self.name = "none"
        self.network, self.default = options.network, options.auto_network
        self.wide, self.shape = matrix.shape[0] < matrix.shape[1], self.system.layout.shape(matrix.shape[1])
        if (shapes := self.system.layout.shapes) is not None:
            self.shape = (*self.shape[:-1], *shapes[1])
        self._stages: dict[bool, _Stage] = {}
        self._stage(general=strength is not None)

    def _stage(self, general: bool) -> _Stage:
        """The first form, or the `general` one, N = AᴴA, which suits every A and b."""
        if general not in self._stages:
            system, criterion = self.system, self.system.criterion
            # Weights on a wide system's unknowns would move x off the solution of least norm.
            name = "none" if general and self.wide else self.name
            form = form_of(system.matrix, None, name, False) if general else system.form(name)
            side = RightHandSide(form.descent(system.b) if form.flipped else system.b, long=not form.flipped)
            problem = pose(form, side, None, StoppingRule(criterion, stiffness=stiffness_bound(form)))
            size = None if problem.monotone else column_squares(side.v * form.row_scale).sqrt()
            self._stages[general] = _Stage(
                form, NAMED[name].build(form, self.network, self.default), problem, size
            )
        return self._stages[general]

    def _block(self, x: Tensor) -> Tensor:
        system, n = self.system, self.system.matrix.shape[1]
        return system.layout.fold(x.to(system.b.dtype).reshape(system.layout.shape(n)), n) / system.x_unit

    def residual_squares(self, x: Tensor) -> Tensor:
        """‖b - A x‖², summed over the right-hand sides."""
        system = self.system
        return column_squares((system.b - system.matrix.matvec(self._block(x))) * system.b_unit).sum()

    def position(self, memory: Memory) -> Tensor:
        """The x that `memory` stands for."""
        block = memory["r" if self._stage(memory["general"]).form.flipped else "z"]
        return self.system.layout.like_x(block * self.system.x_unit)

    def start(self, x: Tensor, general: bool = False) -> Memory:
        """Begin at x, or at zero on a wide system, where any other start spoils the least norm."""
        general = general or self.strength is not None
        problem = self._stage(general).problem
        gauge = problem.first()
        if not self.wide:
            # No relative test passes on the way to the solution of b = 0.
            nonzeros = self.system.matrix.total(self.system.b.ne(0).sum(-2, keepdim=True))
            guess = self._block(x) * (nonzeros > 0)
            gauge = problem.after(gauge, guess)
        zero = torch.zeros_like(gauge.error)
        best = {"best_z": gauge.state.z, "best_r": gauge.state.r, "best_error": gauge.error}
        counts = {"steps": 0, "mark": gauge.error, "waited": zero, "strikes": zero}
        last = {"p": torch.zeros_like(gauge.g), "last_descent": gauge.g, "gamma": zero}
        return {"general": general} | _seen(gauge) | best | counts | last

    def verdict(self, memory: Memory) -> str | None:
        """The name of the reason to stop, if there is one."""
        if memory.get("indefinite"):
            return "NOT_POSITIVE_DEFINITE"
        if self._active(memory).any():
            return None
        criterion = self.system.criterion
        passed = memory["error"] <= criterion.accept
        if passed.all():
            return "CONVERGED"
        if (passed | self._is_rounding(memory)).all():
            return reason_at_rounding_level(criterion.tol, criterion.eps).name
        return "STALLED"

    def _is_rounding(self, memory: Memory) -> Tensor:
        """For each right-hand side, whether only rounding keeps x from the solution."""
        stage = self._stage(memory["general"])
        problem = copy.copy(stage.problem)
        problem.criterion = self.system.criterion.backward
        problem.depth = 1.0  # More depth would need more digits than the steps have.
        gauge = problem.measure(_gauge(memory).state)
        # Where A is ill-conditioned, a backward error at rounding level still allows a far wrong x.
        x = gauge.state.r if stage.form.flipped else gauge.state.z
        correction = _correction(stage, gauge.g, problem.criterion.null_level)
        is_short = column_squares(correction) <= problem.criterion.forward**2 * column_squares(x)
        return is_short & (gauge.error <= problem.criterion.accept)

    def _active(self, memory: Memory) -> Tensor:
        return ~(memory["error"] <= self.system.criterion.accept) & (memory["strikes"] < STRIKES)

    def advance(self, memory: Memory) -> Memory:
        """One step, with the exact line search, for each right-hand side that is still going."""
        stage, criterion, active = self._stage(memory["general"]), self.system.criterion, self._active(memory)
        form, descent = stage.form, memory["g"]
        last = Direction(memory["p"], memory["last_descent"], memory["gamma"])
        strength: Tensor | float = 1.0
        if self.strength is not None:
            strength = self.strength(self.position(memory))
            descent, last = (
                descent / strength,
                last._replace(gamma=last.gamma * (memory["steps"] % form.size != 0)),
            )
        direction, alpha, _, curvature = step(form, stage.preconditioner, descent, last)
        change = active * alpha * strength * direction.p
        gauge = stage.problem.after(_gauge(memory), change)

        if not isinstance(stage.problem, LeastSquares):
            # These forms need b in N's range. Outside it z grows until rounding passes for a solution.
            flat = bool((active & ~(curvature > 0)).any())
            if self.system.assume is None:
                length = column_squares(gauge.state.z * form.scale).sqrt()
                if flat or not (length <= stage.first_size / criterion.rounding**0.75).all():
                    return self.start(torch.zeros_like(self.position(memory)), general=True)
            elif flat and form.hermitian:
                return memory | {"indefinite": True}
        turn = {"p": direction.p, "last_descent": descent, "gamma": direction.gamma}
        return self._reviewed(memory | turn, gauge, change, stage)

    def _reviewed(self, memory: Memory, gauge: Measurement, change: Tensor, stage: _Stage) -> Memory:
        """Keep the best iterate, and where progress has stalled restart from it and its true residual."""
        criterion, active = self.system.criterion, self._active(memory)
        better, halved = gauge.error < memory["best_error"], gauge.error < memory["mark"] / 2
        now = {"best_z": gauge.state.z, "best_r": gauge.state.r, "best_error": gauge.error}
        best = {key: torch.where(better, value, memory[key]) for key, value in now.items()}
        waited = (memory["waited"] + 1) * ~halved
        lost = ~(column_squares(change) > criterion.eps**2 * column_squares(gauge.state.z))
        patience = max(100, 20 * min(self.system.matrix.shape))
        stalled = active & ~halved & (lost | (waited >= patience))
        restart = stalled if gauge.restart is None else stalled | gauge.restart
        if stalled.any():
            z = torch.where(stalled, best["best_z"], gauge.state.z)
            r = best["best_r"]
            if isinstance(stage.problem, LeastSquares):
                r = self.system.b - self.system.matrix.matvec(z)
            gauge = stage.problem.measure(Iterate(z, torch.where(stalled, r, gauge.state.r)))
        counts = {
            "steps": memory["steps"] + 1,
            "mark": torch.where(halved, gauge.error, memory["mark"]),
            "waited": waited * ~stalled,
            "strikes": (memory["strikes"] + stalled) * ~halved,
            "gamma": memory["gamma"] * ~restart,  # γ = 0 gives β = 0
        }
        return memory | _seen(gauge) | best | counts


def _correction(stage: _Stage, descent: Tensor, tol: float) -> Tensor:
    """What x still lacks, from steps that are summed apart from x, lest its rounding absorb them."""
    goal = tol**2 * column_squares(descent)
    total = torch.zeros_like(descent)
    direction = None
    for _ in range(min(3 * stage.form.size, MOST_PRODUCTS)):
        direction, alpha, product, _ = step(stage.form, stage.preconditioner, descent, direction)
        alpha = alpha * (column_squares(descent) > goal)
        total = total + alpha * direction.p
        descent = descent - alpha * product
    return stage.form.solution(total)


def _seen(gauge: Measurement) -> Memory:
    """The gauge as plain tensors, which a checkpoint can load without running code."""
    return gauge.state._asdict() | {name: getattr(gauge, name) for name in Measurement._fields[1:]}


def _gauge(memory: Memory) -> Measurement:
    return Measurement(
        Iterate(memory["z"], memory["r"]), *(memory.get(name) for name in Measurement._fields[1:])
    )
