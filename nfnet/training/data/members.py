"""A family's matrices, each with a problem to learn from and one to be judged by."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Number
from os import PathLike
from typing import Any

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
from nfnet.optim.linear_system import ScaledSystem
from nfnet.solution import Solution
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.preconditioners.features import feature_names, features, weights_for
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.training.config.schema import SolverConfig

TOL, MAX_ITER = 1e-8, 2000  # of the solves that judge, unless the config has its own
# Unrolling stops where weights of 1 reach this log₁₀ error, so that better weights stay clear of rounding.
_DEEPEST = -6.0
_ROUGH_STEPS, _LEAST_CURVATURE = 12, 1e-5


def split_matrices(matrices: Any, name: str) -> list[Stored]:
    """One matrix, a batch or any collection of those, as single matrices in double precision."""
    if isinstance(matrices, str | PathLike):
        raise InputError(
            f"{name} is a path; read each file with nfnet.io.read, or use family.folder in a config"
        )
    single = hasattr(matrices, "shape") or not isinstance(matrices, Iterable)
    items = [matrices] if single else list(matrices)
    if items and _is_row(items[0]):
        items = [items]
    found: list[Stored] = []
    for index, item in enumerate(items):
        try:
            found += _singles(item)
        except InputError as error:
            raise InputError(f"{name if single else f'{name}[{index}]'}: {error}") from None
    if not found:
        raise InputError(f"{name} is empty; give at least one matrix")
    return found


def _is_row(item: Any) -> bool:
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


class Member:
    """The problems are made from known random solutions, so that they are consistent whatever A's rank."""

    def __init__(self, matrix: Stored, solver: SolverConfig, seed: int) -> None:
        self.solver, self.seed = solver, seed
        b = matrix.values.new_ones(matrix.shape[0])
        scaled = ScaledSystem(matrix, b, Options(assume=solver.assume))
        self.matrix, self.form = scaled.matrix, scaled.form(solver.preconditioner)
        self.kind: Any = NAMED[solver.preconditioner]
        self._features: dict[tuple[str, ...], Tensor] = {}
        self._problems: dict[tuple[int, int], tuple[Tensor, int, float]] = {}

    def digest(self) -> str:
        """Tells this matrix from others, though not from itself as another machine would round it."""
        probe = seeded_normal((1, self.matrix.shape[1], 1), self.matrix.dtype, self.matrix.device)
        text = f"{self.matrix.shape} {float(self.matrix.matvec(probe).abs().sum()):.8e}"
        return hashlib.sha256(text.encode()).hexdigest()

    def loss(self, network: NeuroFuzzyNetwork, steps: int, draw: int) -> Tensor:
        """The share of the digits which weights of 1 gain in at most `steps` steps that the rules lose."""
        if (steps, draw) not in self._problems:
            z = self._solution(draw)
            errors = [float(self._log_error(z, step)) for step in self._iterates(z, self._unweighted, steps)]
            count = max(1, sum(error > _DEEPEST for error in errors) - 1)
            self._problems[steps, draw] = z, count, errors[count]
        z, count, plain = self._problems[steps, draw]
        iterate = self._iterates(z, self._weighted(network), count)[-1]
        return (self._log_error(z, iterate) - plain) / max(1.0, -plain)

    def _weighted(self, network: NeuroFuzzyNetwork) -> Preconditioner:
        if self.kind is Multilevel:
            return Multilevel(self.form, network)
        names = feature_names(network)
        if names not in self._features:
            self._features[names] = features(self.form, names)
        return self.kind(self.form, weights_for(self._features[names], network))

    def solve(self, network: NeuroFuzzyNetwork | str, preconditioner: str | None = None) -> Solution:
        """A real solve, of a problem that is not trained on."""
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
        """The steps of that solve. One that fails counts as twice the limit."""
        solution, limit = self.solve(network), self.solver.max_iter or MAX_ITER
        if solution.status is Status.NOT_POSITIVE_DEFINITE:
            raise InputError(f"of the matrices to learn from, one fails: {solution.status.message}")
        return max(1, int(solution.iterations)) if solution.converged else 2 * limit

    @cached_property
    def plain_steps(self) -> int:
        """`steps` with all weights 1."""
        return self.steps("neutral")

    @cached_property
    def _unweighted(self) -> Preconditioner:
        return self.kind.build(self.form, None, "neutral")

    def _solution(self, draw: int) -> Tensor:
        """A rough solve for a random right-hand side: rich in the slow modes that large matrices wait for."""
        form = self.form
        noise = seeded_normal(form.scale.shape, self.matrix.dtype, self.matrix.device, self.seed + draw)
        z = unroll(form, self._unweighted, noise * form.scale * form.nonzero_columns, _ROUGH_STEPS).iterates[
            -1
        ]
        # On a singular N that solve may run away into the null space.
        usable = form.product(z)[1] > _LEAST_CURVATURE * column_squares(z * form.scale)
        return z if usable else noise / form.scale

    def _iterates(self, z: Tensor, preconditioner: Preconditioner, steps: int) -> list[Tensor]:
        return unroll(self.form, preconditioner, self.form.product(z)[0], steps).iterates

    def _log_error(self, z: Tensor, iterate: Tensor) -> Tensor:
        """In N's norm, which every step lowers and which is blind to the null space."""
        left, whole = (self.form.product(error)[1].abs().sum() for error in (z - iterate, z))
        return (left / torch.where(whole > 0, whole, 1.0) + 1e-30).log10() / 2


def uniform_rules(weight: float) -> NeuroFuzzyNetwork:
    """The same weight for every unknown."""
    return NeuroFuzzyNetwork.from_rules(f"IF anything THEN weight is {weight}", ["magnitude"], link="exp")
