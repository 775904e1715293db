"""A solve within bounds. Near given data the same unknowns stay on their bounds, so x has the derivative of
the ordinary solve on its face."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.row_weights import solve_weighted
from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.search import Found, search
from nfnet.solver.reporting.route import Stage
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import needs_gradient, transformed


def solve_within(
    arguments: Arguments, options: Options, cache: Cache[Solver] | None = None
) -> tuple[BlockSolution, list[Stage]]:
    """As `solve_weighted`, within the bounds if there are any."""
    if arguments.bounds is None:
        return solve_weighted(arguments, options, cache)
    (m, n), (lower, upper) = arguments.matrix.shape, arguments.bounds
    if arguments.b.numel() == 0 or n == 0:
        solved, route = solve_weighted(arguments, options)
        return solved._replace(x=torch.clamp(solved.x, lower, upper)), route
    # Some of the columns of a tall A are independent if all are. Nothing else carries over to a face.
    options = replace(options, assume="full_rank" if options.assume and m >= n else None, compiled=True)
    tensors = arguments.b, arguments.damp, arguments.weights, lower, upper, *arguments.matrix.parameters
    route = []
    found = Found(
        *_Search.apply(partial(search, options=options, route=route), arguments, arguments.guess, *tensors)
    )
    x, status = found.x, found.status
    if transformed() or needs_gradient(*tensors):
        held = torch.where(found.free, x, torch.where(found.low, lower, upper))
        exact = replace(options, tol=None, max_iter=None)
        face = solve_on_faces(arguments, exact, held, found.free, torch.ones_like(status, dtype=torch.bool))
        x, status = x + (face.x - face.x.detach()), torch.maximum(status, face.status)
    return BlockSolution(False, x, x, None, status, found.steps, found.residual, found.history), route


class _Search(torch.autograd.Function):
    """Runs the search on the tensors' values, whatever torch.func has wrapped them in."""

    @staticmethod
    def forward(run: Callable[[Arguments], Found], arguments: Arguments, *tensors: Any) -> tuple[Tensor, ...]:
        values: list[Any] = [each if each is None else each.detach() for each in tensors]
        guess, b, damp, weights, lower, upper, *parameters = values
        matrix = arguments.matrix.with_parameters(parameters)
        plain = replace(arguments, matrix=matrix, b=b, damp=damp, weights=weights, guess=guess)
        return tuple(run(replace(plain, bounds=(lower, upper))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        return (None,) * len(Found._fields)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise NotImplementedError("vmap does not work with bounds: pass the problems as a batch")
