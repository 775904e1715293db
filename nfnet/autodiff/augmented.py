"""A solve as the pseudo-inverse of one Hermitian matrix, which is the form in which it is differentiated.

A solve is s = K⁺ v, for s = (u, x) and v = (f, h). u and f have A's height, and x and h its width. For a tall
A, Björck's augmented matrix is

    K = [[α I, A], [Aᴴ, -λ²/α I]],

so that v = (b, 0) gives the solution x and the residual α u. For a flipped A, the roles of the two sides are
exchanged. α is the scale of A; see `WorkingSystem.alpha`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.autodiff.lease import Setup
from nfnet.solver.interfaces.method import RightHandSide
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.route import Stage
from nfnet.torch_support.modes import full_precision


class BlockSolution(NamedTuple):
    """s = (u, x), and α, where None stands for 1. The other fields are those of a `Result`."""

    full_rank: Tensor | bool
    u: Tensor
    x: Tensor
    alpha: Tensor | None
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a solve and the solves for its derivatives have to deliver."""

    #: These two are as in `RightHandSide`.
    needs_both: bool = False
    may_omit_z: bool = True
    #: Whether anything will read α, which costs a pass over a large batch.
    needs_alpha: bool = False
    #: Whether torch.func or forward mode is at work, so that any input may have a derivative.
    is_transformed: bool = False
    #: See `Matrix.remember`.
    check_unchanged: Callable[[], None] | None = None
    #: This receives the route of the first solve.
    route: list[Stage] = field(default_factory=list)


def apply_pseudo_inverse(
    request: Request,
    setup: Setup,
    f: Tensor | None,
    h: Tensor | None,
    guess: Tensor | None,
    damp: Tensor | None,
    parameters: tuple[Tensor, ...],
) -> BlockSolution:
    """Return K⁺ (f, h) without derivatives, where None stands for zero. `guess` is a first x for f."""
    with torch.set_grad_enabled(False), full_precision(parameters[0].device):
        solver = setup.solver(damp, parameters)

        def solve_for(v: Tensor, long: bool, start: Start | None) -> BlockSolution:
            result = solver.solve(RightHandSide(v, long, request.needs_both, request.may_omit_z), start)
            if not request.route:
                request.route.extend(result.route)
            return _as_pair(result, long, setup.flipped, solver.traits.alpha if request.needs_alpha else None)

        if f is None:
            assert h is not None
            return solve_for(h, setup.flipped, None)
        for_f = solve_for(f, not setup.flipped, None if guess is None else Start(guess))
        if h is None:
            return for_f
        for_h = solve_for(h, setup.flipped, None)
        return for_f._replace(
            full_rank=for_h.full_rank,
            u=for_f.u + for_h.u,
            x=for_f.x + for_h.x,
            status=torch.maximum(for_f.status, for_h.status),
        )


def _as_pair(result: Result, long: bool, flipped: bool, alpha: Tensor | None) -> BlockSolution:
    """A method's equations for the short side differ from K's in the sign of z."""
    z = result.z if long else -result.z
    return BlockSolution(
        full_rank=result.full_rank,
        u=z if flipped else result.r,
        x=result.r if flipped else z,
        alpha=alpha,
        status=result.status,
        steps=result.steps,
        residual=result.residual,
        history=result.history,
    )
