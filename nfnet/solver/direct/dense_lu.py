"""An LU factor of a dense square matrix."""

from torch import Tensor

from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.rank.estimates import is_invertible, random_vectors
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable


class DenseLU(Factor):
    """LU with partial pivoting, of the equilibrated matrix."""

    form: SquareForm

    def __init__(self, form: SquareForm) -> None:
        self.form = form
        equilibrated = form.matrix.scaled(form.row_scale, form.columns).dense()
        self.solve_equilibrated = portable.lu_solver(equilibrated)

    def solve(self, g: Tensor) -> Tensor:
        return self.form.columns * self.solve_equilibrated(self.form.row_scale * g, False)

    def solve_adjoint(self, g: Tensor) -> Tensor:
        return self.form.row_scale * self.solve_equilibrated(self.form.columns * g, True)


def dense_lu(form: SquareForm, criterion: Criterion) -> Factor | None:
    """Return None if any member is singular, or nearly so."""
    factor = DenseLU(form)
    return factor if is_invertible(factor.solve_equilibrated, random_vectors(form), criterion) else None
