"""A sparse factor of N plus a small shift, as the preconditioner of an N that is singular or nearly so."""

from torch import Tensor

from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.sparse_cholesky import SparseCholesky
from nfnet.solver.interfaces.factor import ArrayFactor, Factor
from nfnet.solver.preconditioners.base import Identity, Preconditioner


class ShiftedFactor(Preconditioner):
    name = "factor"
    patience = 40
    factor: SparseCholesky

    def __init__(self, factor: SparseCholesky) -> None:
        self.factor = factor

    def apply(self, g: Tensor) -> Tensor:
        return self.factor.solve(g)

    def in_range(self, form: Form) -> Preconditioner:
        solve = self.factor.filter_solve
        return Identity(form) if solve is None else _Filter(form.undamped, ArrayFactor(form, solve))


class _Filter(Preconditioner):
    """M⁻¹ = N (N + δ I)⁻², which is N⁺ but for singular values near √δ, and zero on the null space."""

    name = "factor"
    patience = ShiftedFactor.patience
    keeps_range = True

    def __init__(self, form: Form, shifted: Factor) -> None:
        self.form, self.shifted = form, shifted

    def apply(self, g: Tensor) -> Tensor:
        return self.form.product(self.shifted.solve(self.shifted.solve(g)))[0]
