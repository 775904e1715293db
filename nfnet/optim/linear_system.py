"""The optimizer's steps on a linear system: the recurrence of `solve`, one step at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options, require_choice
from nfnet.autodiff.unrolled.steps import form_of
from nfnet.errors import InputError
from nfnet.operators.base import Stored, column_squares
from nfnet.optim.memory import Memory
from nfnet.optim.reasons import reason_at_rounding_level
from nfnet.optim.rounding import MOST_PRODUCTS
from nfnet.optim.scaled_system import ScaledSystem
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.rank.uneven_rows import stiffness_bound
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.stopping.pose import pose
from nfnet.solver.stopping.problem import Measurement, Problem

# The iteration has stalled after this many restarts in a row without progress. One alone may be bad luck.
_MOST_RESTARTS = 3
# The optimizer's saved state holds these fields of a `Measurement`, so their names must stay.
_MEASURED = (
    "g",
    "error",
    "residual",
    "objective",
    "gradient_error",
    "residual_error",
    "balanced_error",
    "restart",
)


class _Stage(NamedTuple):
    form: Form
    preconditioner: Preconditioner
    problem: Problem
    #: The scaled norm of the right-hand side, for a form that needs it to lie in N's range.
    v_norm: Tensor | None


class ExactSearch:
    """Polak-Ribière steps with the exact line search.

    `strength` gives the paper's scalar v at x, and makes the steps those of the algorithm as printed.
    """

    def __init__(self, system: Any, options: Options, strength: Callable[[Tensor], Tensor] | None) -> None:
        if not isinstance(system, tuple | list) or len(system) != 2:
            raise InputError(f"system is a {type(system).__name__}; give the pair (A, b)")
        require_choice("preconditioner", options.preconditioner, ("auto", *NAMED))
        A, b = system
        self.system = ScaledSystem(A, b, options)
        self.strength = strength
        matrix = self.system.matrix
        self.name = str(options.for_system(stored=isinstance(matrix, Stored), weighted=False).preconditioner)
        if self.name == "auto" or strength is not None:
            self.name = "none"
        self.network = options.network
        self.default = options.auto_network
        self.wide = matrix.shape[0] < matrix.shape[1]
        layout = self.system.layout
        #: The shape of x.
        self.shape = layout.shape(matrix.shape[1])
        if layout.shapes is not None:
            self.shape = (*self.shape[:-1], *layout.shapes[1])
        self._stages: dict[bool, _Stage] = {}
        self._stage(general=strength is not None)

    def _stage(self, general: bool) -> _Stage:
        """Return the first form, or the `general` one, N = AᴴA, which suits every A and b."""
        if general in self._stages:
            return self._stages[general]
        system = self.system
        # Weights on a wide system's unknowns would move x off the solution of least norm.
        name = "none" if general and self.wide else self.name
        form = form_of(system.matrix, None, name, False) if general else system.form(name)
        v = form.descent(system.b) if form.flipped else system.b
        stop = StoppingRule(system.criterion, stiffness=stiffness_bound(form))
        problem = pose(form, RightHandSide(v, long=not form.flipped), None, stop)
        self._stages[general] = _Stage(
            form=form,
            preconditioner=NAMED[name].build(form, self.network, self.default),
            problem=problem,
            v_norm=None if problem.monotone else column_squares(v * form.row_scale).sqrt(),
        )
        return self._stages[general]

    def _block(self, x: Tensor) -> Tensor:
        system = self.system
        n = system.matrix.shape[1]
        return system.layout.fold(x.to(system.b.dtype).reshape(system.layout.shape(n)), n) / system.x_unit

    def residual_squares(self, x: Tensor) -> Tensor:
        """Return ‖b - A x‖², summed over the right-hand sides."""
        system = self.system
        return column_squares((system.b - system.matrix.matvec(self._block(x))) * system.b_unit).sum()

    def position(self, memory: Memory) -> Tensor:
        """Return the x that `memory` stands for."""
        block = memory["r" if self._stage(memory["general"]).form.flipped else "z"]
        return self.system.layout.like_x(block * self.system.x_unit)

    def start(self, x: Tensor, general: bool = False) -> Memory:
        """Begin at x, or at zero on a wide system, where any other start spoils the least norm."""
        general = general or self.strength is not None
        problem = self._stage(general).problem
        measured = problem.first()
        if not self.wide:
            # No relative test passes on the way to the solution of b = 0, so that starts at zero too.
            nonzeros = self.system.matrix.total(self.system.b.ne(0).sum(-2, keepdim=True))
            measured = problem.after(measured, self._block(x) * (nonzeros > 0))
        zero = torch.zeros_like(measured.error)
        counts = {"steps": 0, "mark": measured.error, "waited": zero, "strikes": zero}
        last = {"p": torch.zeros_like(measured.g), "last_descent": measured.g, "gamma": zero}
        return {"general": general} | _as_memory(measured) | _as_best(measured) | counts | last

    def verdict(self, memory: Memory) -> str | None:
        """Return the name of the reason to stop, if there is one."""
        if memory.get("indefinite"):
            return "NOT_POSITIVE_DEFINITE"
        if self._active(memory).any():
            return None
        criterion = self.system.criterion
        passed = memory["error"] <= criterion.accept
        if passed.all():
            return "CONVERGED"
        if (passed | self._is_rounding(memory)).all():
            return reason_at_rounding_level(self.system.tol, criterion.eps).name
        return "STALLED"

    def _is_rounding(self, memory: Memory) -> Tensor:
        """Mark the right-hand sides for which only rounding keeps x from the solution."""
        stage = self._stage(memory["general"])
        problem = stage.problem.at_rounding_level()
        measured = problem.measure(Iterate(memory["z"], memory["r"]))
        # Where A is ill-conditioned, a backward error at rounding level still allows a far wrong x.
        x = measured.iterate.r if stage.form.flipped else measured.iterate.z
        correction = _correction(stage, measured.g, problem.criterion.null_level)
        is_short = column_squares(correction) <= problem.criterion.forward**2 * column_squares(x)
        return is_short & (measured.error <= problem.criterion.accept)

    def _active(self, memory: Memory) -> Tensor:
        return ~(memory["error"] <= self.system.criterion.accept) & (memory["strikes"] < _MOST_RESTARTS)

    def advance(self, memory: Memory) -> Memory:
        """Take one step for each right-hand side that is still going."""
        stage = self._stage(memory["general"])
        form = stage.form
        active = self._active(memory)
        descent = memory["g"]
        last = Direction(p=memory["p"], descent=memory["last_descent"], gamma=memory["gamma"])
        strength: Tensor | float = 1.0
        if self.strength is not None:
            strength = self.strength(self.position(memory))
            descent = descent / strength
            # The paper restarts every n steps.
            last = last._replace(gamma=last.gamma * (memory["steps"] % form.size != 0))
        direction, alpha, _, curvature = step(form, stage.preconditioner, descent, last)
        change = active * alpha * strength * direction.p
        measured = stage.problem.after(_as_measurement(memory), change)

        if stage.v_norm is not None:
            # These forms need b in N's range. Outside it z grows until rounding passes for a solution.
            lacks_curvature = bool((active & ~(curvature > 0)).any())
            if self.system.assume is None:
                length = column_squares(measured.iterate.z * form.scale).sqrt()
                longest = stage.v_norm / self.system.criterion.rounding**0.75
                if lacks_curvature or not (length <= longest).all():
                    return self.start(torch.zeros_like(self.position(memory)), general=True)
            elif lacks_curvature and form.hermitian:
                return memory | {"indefinite": True}
        turn = {"p": direction.p, "last_descent": descent, "gamma": direction.gamma}
        return self._reviewed(memory | turn, measured, change, stage)

    def _reviewed(self, memory: Memory, measured: Measurement, change: Tensor, stage: _Stage) -> Memory:
        """Keep the best iterate. Where progress has stalled, restart from it and from its true residual."""
        better = measured.error < memory["best_error"]
        best = {key: torch.where(better, value, memory[key]) for key, value in _as_best(measured).items()}
        halved = measured.error < memory["mark"] / 2
        waited = (memory["waited"] + 1) * ~halved
        z, r = measured.iterate
        lost_in_rounding = ~(column_squares(change) > self.system.criterion.eps**2 * column_squares(z))
        patience = max(100, 20 * min(self.system.matrix.shape))
        stalled = self._active(memory) & ~halved & (lost_in_rounding | (waited >= patience))
        restart = stalled if measured.restart is None else stalled | measured.restart
        if stalled.any():
            z = torch.where(stalled, best["best_z"], z)
            best_r = (
                self.system.b - self.system.matrix.matvec(z) if stage.problem.monotone else best["best_r"]
            )
            measured = stage.problem.measure(Iterate(z, torch.where(stalled, best_r, r)))
        counts = {
            "steps": memory["steps"] + 1,
            "mark": torch.where(halved, measured.error, memory["mark"]),
            "waited": waited * ~stalled,
            "strikes": (memory["strikes"] + stalled) * ~halved,
            "gamma": memory["gamma"] * ~restart,  # γ = 0 gives β = 0
        }
        return memory | _as_memory(measured) | best | counts


def _correction(stage: _Stage, descent: Tensor, tol: float) -> Tensor:
    """Return what x still lacks. The steps are summed apart from x, whose rounding would absorb them."""
    goal = tol**2 * column_squares(descent)
    total = torch.zeros_like(descent)
    direction = None
    for _ in range(min(3 * stage.form.size, MOST_PRODUCTS)):
        direction, alpha, product, _ = step(stage.form, stage.preconditioner, descent, direction)
        alpha = alpha * (column_squares(descent) > goal)
        total = total + alpha * direction.p
        descent = descent - alpha * product
    return stage.form.solution(total)


def _as_best(measured: Measurement) -> Memory:
    return {"best_z": measured.iterate.z, "best_r": measured.iterate.r, "best_error": measured.error}


def _as_memory(measured: Measurement) -> Memory:
    return measured.iterate._asdict() | {name: getattr(measured, name) for name in _MEASURED}


def _as_measurement(memory: Memory) -> Measurement:
    """The state of an earlier release lacks some of the fields, which the next step measures anew."""
    fields: dict[str, Any] = {name: memory.get(name) for name in _MEASURED}
    return Measurement(iterate=Iterate(memory["z"], memory["r"]), **fields)
