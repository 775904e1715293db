"""A sparse factor of N plus a small shift, as the preconditioner of an N that is singular or nearly so."""

from torch import Tensor

from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.sparse_cholesky import SparseCholesky
from nfnet.solver.interfaces.factor import ArrayFactor, Factor
from nfnet.solver.preconditioners.base import Identity, Preconditioner


class ShiftedFactor(Preconditioner):
    """M = N + δ diag(N). It is far from N only along the directions whose eigenvalues are δ or less."""

    name = "factor"
    #: Each step costs a solve with the factor, so steps that gain nothing are soon given up.
    patience = 40
    factor: SparseCholesky

    def __init__(self, factor: SparseCholesky) -> None:
        self.factor = factor

    def apply(self, g: Tensor) -> Tensor:
        return self.factor.solve(g)

    def in_range(self, form: Form) -> Preconditioner:
        solve = self.factor.filter_solve
        if solve is None:
            return Identity(form)
        return _Filter(form.undamped, ArrayFactor(form, solve))


class _Filter(Preconditioner):
    """M⁻¹ = N (N + δ I)⁻², which is N⁺ but for singular values near √δ, and zero on the null space."""

    name = "factor"
    patience = ShiftedFactor.patience
    keeps_range = True

    def __init__(self, form: Form, shifted: Factor) -> None:
        self.form = form
        self.shifted = shifted

    def apply(self, g: Tensor) -> Tensor:
        solved_twice = self.shifted.solve(self.shifted.solve(g))
        product, _ = self.form.product(solved_twice)
        return product
