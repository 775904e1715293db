"""A differentiable solve within bounds.

Near the given data the same unknowns stay on their bounds. So x has the derivative of the ordinary solve on
its face, and the search for that face is not differentiated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import solve_weighted
from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.search import Minimizer, search
from nfnet.solver.reporting.route import Stage
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import needs_gradient, transformed


def solve_within(
    arguments: Arguments, options: Options, cache: Cache[Solver] | None = None
) -> tuple[BlockSolution, list[Stage]]:
    """Minimize Σ w (b - A x)² + λ²‖x‖² within the bounds. Without bounds this is `solve_weighted`."""
    if arguments.bounds is None:
        return solve_weighted(arguments, options, cache)
    m, n = arguments.matrix.shape
    lower, upper = arguments.bounds
    if arguments.b.numel() == 0 or n == 0:
        empty, stages = solve_weighted(arguments, options)
        return empty._replace(x=torch.clamp(empty.x, lower, upper)), stages

    # If all columns of a tall A are independent, so are those of a face. No other assumption carries over.
    assume = "full_rank" if options.assume and m >= n else None
    options = replace(options, assume=assume, compiled=True)
    inputs = arguments.b, arguments.damp, arguments.weights, lower, upper, *arguments.matrix.parameters
    route: list[Stage] = []
    run_search = partial(search, options=options, route=route)
    found = Minimizer._make(_OnValues.apply(run_search, arguments, arguments.guess, *inputs))
    if transformed() or needs_gradient(*inputs):
        found = _with_derivative(found, arguments, options)
    solved = BlockSolution(
        full_rank=False,
        u=found.x,
        x=found.x,
        alpha=None,
        status=found.status,
        steps=found.steps,
        residual=found.residual,
        history=found.history,
    )
    return solved, route


def _with_derivative(found: Minimizer, arguments: Arguments, options: Options) -> Minimizer:
    """Return the same x, with the derivative of a converged solve on its face."""
    assert arguments.bounds is not None
    lower, upper = arguments.bounds
    holding_bounds = torch.where(found.held_by_lower, lower, upper)
    held = torch.where(found.free, found.x, holding_bounds)
    converged = replace(options, tol=None, max_iter=None)
    every_vector = torch.ones_like(found.status, dtype=torch.bool)
    face = solve_on_faces(arguments, converged, held, found.free, every_vector)
    x = found.x + (face.x - face.x.detach())
    return found._replace(x=x, status=torch.maximum(found.status, face.status))


def _detached(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.detach()


class _OnValues(torch.autograd.Function):
    """Runs the search on the tensors' values, whatever torch.func has wrapped them in."""

    @staticmethod
    def forward(
        run_search: Callable[[Arguments], Minimizer],
        arguments: Arguments,
        guess: Tensor | None,
        b: Tensor,
        damp: Tensor | None,
        weights: Tensor | None,
        lower: Tensor,
        upper: Tensor,
        *parameters: Tensor,
    ) -> tuple[Tensor, ...]:
        values = replace(
            arguments,
            matrix=arguments.matrix.with_parameters([parameter.detach() for parameter in parameters]),
            b=b.detach(),
            damp=_detached(damp),
            weights=_detached(weights),
            guess=_detached(guess),
            bounds=(lower.detach(), upper.detach()),
        )
        return tuple(run_search(values))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[None, ...]:
        return (None,) * len(Minimizer._fields)

    @staticmethod
    def vmap(info: object, in_dims: object, *inputs: object) -> NoReturn:
        raise NotImplementedError("vmap does not work with bounds: pass the problems as a batch")
