"""Which problem a form and a right-hand side make."""

from nfnet.solver.algebra.forms import Products
from nfnet.solver.interfaces.method import Iterate, RightHandSide, StoppingRule
from nfnet.solver.stopping.consistent import Equations, LeastNorm
from nfnet.solver.stopping.least_squares import LeastSquares
from nfnet.solver.stopping.problem import Problem


def pose(
    form: Products, side: RightHandSide, start: Iterate | None, stop: StoppingRule, exact: bool = False
) -> Problem:
    kind = Equations if form.square else LeastSquares if side.long else LeastNorm
    return kind(form, side.v, start, stop, exact)
