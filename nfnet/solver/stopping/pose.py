"""Which problem a form and a right-hand side make."""

from typing import Any

from nfnet.solver.algebra.forms import BlockForm
from nfnet.solver.algebra.products import Products
from nfnet.solver.interfaces.method import RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Start
from nfnet.solver.stopping.consistent import Equations, LeastNorm
from nfnet.solver.stopping.least_squares import LeastSquares
from nfnet.solver.stopping.problem import Problem
from nfnet.solver.stopping.uneven_rows import UnevenLeastSquares


def problem_class(form: Products[Any, Any], long: bool) -> type[Problem[Any, Any]]:
    """Return the kind of problem for a right-hand side on the long side, or on the short one."""
    if form.square:
        return Equations
    if not long:
        return LeastNorm
    return LeastSquares if form.balance is None else UnevenLeastSquares


def pose(
    form: BlockForm, side: RightHandSide, start: Start | None, stop: StoppingRule, exact: bool = False
) -> Problem:
    """Pose the problem on blocks. `exact` says that the method inverts N exactly outside the null space."""
    rank = stop.rank
    deflate = None
    if rank is not None and rank.has_basis:
        # Damping feels any move that is not at right angles to the null space, so steps need `project`.
        deflate = rank.deflate if exact or form.damping is None else rank.project
    return problem_class(form, side.long)(
        form,
        side.v,
        stop.criterion,
        start=start,
        full_rank=rank is not None and rank.full,
        deflate=deflate,
        stiffness=stop.stiffness,
        uncertainty=stop.uncertainty,
        probe=stop.probe,
    )
