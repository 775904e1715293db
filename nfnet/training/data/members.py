"""A family's matrices, each with a problem to learn from and one to be judged by."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Number
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.api import solve
from nfnet.arguments.options import Options
from nfnet.autodiff.unrolled.steps import unroll
from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import Stored, column_squares
from nfnet.operators.convert import as_matrix
from nfnet.operators.probes import seeded_normal
from nfnet.optim.scaled_system import ScaledSystem
from nfnet.solution import Solution
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.preconditioners.features import feature_names, features, weights_for
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.ssor import SSOR
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.training.config.schema import SolverConfig

#: The solves that judge rules have this tolerance and this limit on steps, unless the config has its own.
TOL = 1e-8
MAX_ITER = 2000
#: Unrolling stops where weights of 1 reach this log₁₀ error, so that better weights stay clear of rounding.
_LEAST_LOG_ERROR = -6.0
#: A solution to train on comes from this many steps on a random right-hand side.
_ROUGH_STEPS = 12
#: If its Rayleigh quotient is below this, those steps have run away into the null space of a singular N.
_LEAST_CURVATURE = 1e-5
#: This is added to a squared relative error, so that an exact solve has a finite logarithm.
_SQUARED_ERROR_FLOOR = 1e-30


def split_matrices(matrices: Any, name: str) -> list[Stored]:
    """Split one matrix, a batch or any collection of those into single matrices of double precision."""
    if isinstance(matrices, str | PathLike):
        raise InputError(
            f"{name} is a path; read each file with nfnet.io.read, or use family.folder in a config"
        )
    is_one_object = hasattr(matrices, "shape") or not isinstance(matrices, Iterable)
    items = [matrices] if is_one_object else list(matrices)
    if items and _is_row(items[0]):  # The list is one matrix, written row by row.
        items = [items]
    found: list[Stored] = []
    for index, item in enumerate(items):
        try:
            found += _singles(item)
        except InputError as error:
            place = name if is_one_object else f"{name}[{index}]"
            raise InputError(f"{place}: {error}") from None
    if not found:
        raise InputError(f"{name} is empty; give at least one matrix")
    return found


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple) and bool(item) and isinstance(item[0], Number)


def _singles(A: Any) -> Iterator[Stored]:
    matrix, batch = as_matrix(A, None)
    if not isinstance(matrix, Stored):
        raise InputError("training needs the entries of A; give a dense or sparse matrix")
    if matrix.device.type != "cpu":
        raise InputError(f"A is on {matrix.device} and training runs on the CPU; move it with .cpu()")
    if 0 in matrix.shape:
        raise InputError(f"A has shape {matrix.shape}; give at least one equation and one unknown")
    values = matrix.values.detach().to(torch.complex128 if matrix.dtype.is_complex else torch.float64)
    matrix.with_values(values).check(batch)
    for member in values:
        yield matrix.with_values(member[None])


class _Problem(NamedTuple):
    """A system N z = g to train on, and what weights of 1 achieve on it."""

    solution: Tensor
    steps: int
    plain_log_error: float


class Member:
    """One matrix of a family, with the system N z = g on which the solver would iterate for it.

    Its problems are made from known random solutions, so that they are consistent whatever the rank of A.
    """

    def __init__(self, matrix: Stored, solver: SolverConfig, seed: int) -> None:
        self.solver = solver
        self.seed = seed
        b = matrix.values.new_ones(matrix.shape[0])
        scaled = ScaledSystem(matrix, b, Options(assume=solver.assume))
        self.matrix = scaled.matrix
        self.form = scaled.form(solver.preconditioner)
        self._features: dict[tuple[str, ...], Tensor] = {}
        self._problems: dict[tuple[int, int], _Problem] = {}

    def digest(self) -> str:
        """Return a hash that tells this matrix from others, but ignores how another machine would round."""
        probe = seeded_normal((1, self.matrix.shape[1], 1), self.matrix.dtype, self.matrix.device)
        text = f"{self.matrix.shape} {float(self.matrix.matvec(probe).abs().sum()):.8e}"
        return hashlib.sha256(text.encode()).hexdigest()

    def loss(self, network: NeuroFuzzyNetwork, steps: int, draw: int) -> Tensor:
        """Return the digits that the rules lose in at most `steps` steps, over those that weights of 1 gain.

        Good rules have a negative loss. `draw` chooses among the matrix's problems.
        """
        if (steps, draw) not in self._problems:
            self._problems[steps, draw] = self._problem(steps, draw)
        problem = self._problems[steps, draw]
        iterate = self._iterates(problem.solution, self._weighted(network), problem.steps)[-1]
        digits_lost = self._log_error(problem.solution, iterate) - problem.plain_log_error
        return digits_lost / max(1.0, -problem.plain_log_error)

    def _problem(self, most_steps: int, draw: int) -> _Problem:
        z = self._solution(draw)
        iterates = self._iterates(z, self._unweighted, most_steps)
        log_errors = [float(self._log_error(z, iterate)) for iterate in iterates]
        steps = max(1, sum(error > _LEAST_LOG_ERROR for error in log_errors) - 1)
        return _Problem(solution=z, steps=steps, plain_log_error=log_errors[steps])

    def _weighted(self, network: NeuroFuzzyNetwork) -> Preconditioner:
        """Build the preconditioner with these rules. The features do not depend on them, and are kept."""
        if self.solver.preconditioner == "multilevel":
            return Multilevel(self.form, network)
        names = feature_names(network)
        if names not in self._features:
            self._features[names] = features(self.form, names)
        weights = weights_for(self._features[names], network)
        return (
            SSOR(self.form, weights) if self.solver.preconditioner == "sweep" else Jacobi(self.form, weights)
        )

    def solve(self, network: NeuroFuzzyNetwork | str, preconditioner: str | None = None) -> Solution:
        """Run `nfnet.solve` on a problem that is not trained on."""
        x = seeded_normal((1, self.matrix.shape[1], 1), self.matrix.dtype, self.matrix.device, self.seed)
        return solve(
            self.matrix,
            self.matrix.matvec(x).flatten(),
            tol=self.solver.tol or TOL,
            max_iter=self.solver.max_iter or MAX_ITER,
            preconditioner=preconditioner or self.solver.preconditioner,
            network=network,
            assume=self.solver.assume,
            on_failure="ignore",
        )

    def steps(self, network: NeuroFuzzyNetwork | str) -> int:
        """Return the number of steps of that solve. One that fails counts as twice the limit."""
        solution = self.solve(network)
        limit = self.solver.max_iter or MAX_ITER
        if solution.status is Status.NOT_POSITIVE_DEFINITE:
            raise InputError(f"of the matrices to learn from, one fails: {solution.status.message}")
        return max(1, int(solution.iterations)) if solution.converged else 2 * limit

    @cached_property
    def plain_steps(self) -> int:
        """The number of steps with all weights 1."""
        return self.steps("neutral")

    @cached_property
    def _unweighted(self) -> Preconditioner:
        return NAMED[self.solver.preconditioner].build(self.form, None, "neutral")

    def _solution(self, draw: int) -> Tensor:
        """Return a z that is rich in the slow modes, for which solves of large matrices have to wait."""
        form = self.form
        noise = seeded_normal(form.scale.shape, self.matrix.dtype, self.matrix.device, self.seed + draw)
        g = noise * form.scale * form.nonzero_columns
        z = unroll(form, self._unweighted, g, _ROUGH_STEPS).iterates[-1]
        _, curvature = form.product(z)
        is_usable = curvature > _LEAST_CURVATURE * column_squares(z * form.scale)
        return z if is_usable else noise / form.scale

    def _iterates(self, z: Tensor, preconditioner: Preconditioner, steps: int) -> list[Tensor]:
        g, _ = self.form.product(z)
        return unroll(self.form, preconditioner, g, steps).iterates

    def _log_error(self, z: Tensor, iterate: Tensor) -> Tensor:
        """Return the log₁₀ relative error in N's norm, which every step lowers, even for a singular N."""
        error = self._squared_norm(z - iterate)
        whole = self._squared_norm(z)
        return (error / torch.where(whole > 0, whole, 1.0) + _SQUARED_ERROR_FLOOR).log10() / 2

    def _squared_norm(self, v: Tensor) -> Tensor:
        _, curvature = self.form.product(v)
        return curvature.abs().sum()


def uniform_rules(weight: float) -> NeuroFuzzyNetwork:
    """Return rules that give the same weight to every unknown."""
    return NeuroFuzzyNetwork.from_rules(f"IF anything THEN weight is {weight}", ["magnitude"], link="exp")
