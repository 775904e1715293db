"""Solving with method="cgls": plain steps from x0, whose number is the regularization.

An iterate is differentiated through its steps. One that has come to the least-squares solution is verified by
the ordinary test. It gets that solution's derivative, since steps that stand still have lost theirs.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import solve_weighted
from nfnet.autodiff.unrolled.finished_steps import with_solutions_derivative
from nfnet.fitting.early_stopping.steps import inputs_of_steps, take_steps
from nfnet.operators.base import Stored
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.torch_support.modes import concrete, may_be_differentiated, transformed


def in_fixed_steps(arguments: Arguments, options: Options, steps: int) -> Tensor:
    """Return x after exactly this many steps. A graph can hold them, since they look at no value."""
    taken = take_steps(arguments, options, steps)
    return _with_right_derivative(taken.x, taken.at_rounding, arguments, options)


def solve_cgls(arguments: Arguments, options: Options) -> tuple[BlockSolution, list[Stage]]:
    """Take steps until `tol` or `max_iter` ends them, or until they reach the least-squares solution."""
    if arguments.b.numel() == 0 or arguments.matrix.shape[1] == 0:
        return solve_weighted(arguments, _without_rules(options))
    taken = take_steps(arguments, options)
    solved = BlockSolution(
        full_rank=False,
        u=taken.x,
        x=taken.x,
        alpha=None,
        status=torch.where(taken.meets_tol, Status.CONVERGED.value, Status.MAX_ITER.value).to(torch.int8),
        steps=taken.counts,
        residual=taken.residual,
        history=taken.history[: _largest(taken.counts) + 1],
    )
    unverified = taken.at_rounding & ~taken.meets_tol
    if concrete(unverified).any():
        solved = _verified(solved, unverified, arguments, options)

    is_solution = taken.at_rounding & (solved.status <= Status.TOLERANCE_UNREACHABLE.value)
    x = _with_right_derivative(solved.x, is_solution, arguments, options)
    status = torch.where(x.isfinite().all(-2, keepdim=True), solved.status, Status.OVERFLOW.value)
    stage = Stage(
        method="CGLS",
        preconditioner=taken.weights.name,
        steps=_largest(solved.steps),
        reason=Status(_largest(status)),
        rules=taken.weights.rules,
    )
    return solved._replace(x=x, status=status), [stage]


def _largest(values: Tensor) -> int:
    return int(concrete(values).max())


def _with_right_derivative(x: Tensor, finished: Tensor, arguments: Arguments, options: Options) -> Tensor:
    """Give the `finished` vectors the derivative of the solution, if any derivative may be asked for."""
    if not may_be_differentiated(*inputs_of_steps(arguments, options)):
        return x
    return with_solutions_derivative(x, finished, arguments, options)


def _without_rules(options: Options) -> Options:
    """Return the options for an ordinary solve that goes on as plain CGLS would."""
    if options.preconditioner == "auto":
        return replace(options, preconditioner="none", network=None)
    return options


def _verified(
    solved: BlockSolution, vectors: Tensor, arguments: Arguments, options: Options
) -> BlockSolution:
    """Hand these vectors to the ordinary solve, which tests them and takes any steps that they lack."""
    x = solved.x
    steps_left = None if options.max_iter is None else options.max_iter - _largest(solved.steps * vectors)
    options = options.for_system(isinstance(arguments.matrix, Stored), arguments.weights is not None)
    selected = replace(arguments, b=arguments.b * vectors, guess=x.detach() * vectors)
    with torch.no_grad():
        further, _ = solve_weighted(selected, replace(_without_rules(options), max_iter=steps_left))
    curves = [
        history.Piece(solved.history[1:], solved.steps),
        history.Piece(further.history[1:].detach(), further.steps),
    ]
    return solved._replace(
        x=torch.where(vectors, further.x.detach() + (x - x.detach()), x),
        status=torch.where(vectors, further.status, solved.status),
        steps=solved.steps + further.steps,
        residual=torch.where(vectors, further.residual, solved.residual),
        history=solved.history if transformed() else history.join(solved.history[0], curves),
    )
