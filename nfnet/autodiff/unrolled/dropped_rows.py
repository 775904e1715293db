"""Forms in which a weight of zero has a derivative, for steps that autograd follows.

Steps work on √w A, and √w has no derivative at zero. These forms keep each such row of A unweighted, in a
matrix R, and leave it out by a factor D in the inner products. D is 1 for the other rows, and for this one it
is the weight itself. So Rᴴ D R is the same AᴴWA, and a polynomial in that weight.
"""

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.autodiff.ordinary import roots_of
from nfnet.operators.base import Matrix, Stored, column_squares
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.algebra.forms import Form, Triangle
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, concrete, may_be_differentiated


class _NormalForm(Form):
    """N = Rᴴ D R + λ², on the unknowns."""

    def __init__(self, form: Form, whole: Matrix, factors: Tensor, with_trace: bool) -> None:
        super().__init__(form.matrix, form.damping, learned=form.learned)
        self.whole = whole
        self.factors = factors
        #: Whether `triangle` gives each dropped row a trace of weight.
        self.with_trace = with_trace
        self.forward = whole.matvec
        self.backward = self.descent

    def descent(self, b: Tensor) -> Tensor:
        return self.whole.rmatvec(self.factors * b)

    def long_squares(self, r: Tensor) -> Tensor:
        return dot(self.factors * r, r)

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        image = self.forward(p)
        product = self.backward(image)
        curvature = self.long_squares(image)
        if self.damping is None:
            return product, curvature
        return product + self.damping * p, curvature + self.damping * column_squares(p)

    @cached_property
    def squared_norms(self) -> Tensor:
        # The dropped rows add nothing to the value, but they carry the derivative in their weights.
        zero_weights = self.factors * (self.factors == 0)
        return self.matrix.squared_column_norms() + self.whole.weighted_column_squares(zero_weights)

    @cached_property
    def triangle(self) -> Triangle:
        assert isinstance(self.whole, Stored)
        factors = self.factors
        if self.with_trace:
            # Step rules read the sizes of N's entries, and |·| has a kink where only such rows would put one.
            # A trace of weight selects the side on which the weight is positive.
            factors = factors + torch.finfo(factors.dtype).tiny ** 0.75
        lower, complete = self.whole.gram_lower(self.reach, factors)
        return Triangle(lower.scaled(1 / self.scale, 1 / self.scale), complete)


class _FlippedForm(Form):
    """N = R Rᴴ D + λ², on the equations of a wide A. It is Hermitian in the inner product uᴴ D v."""

    def __init__(self, form: Form, whole: Matrix, factors: Tensor) -> None:
        super().__init__(form.matrix, form.damping, flipped=True, learned=form.learned)
        self.whole = whole
        self.factors = factors

    def paired(self, g: Tensor) -> Tensor:
        return self.factors * g

    def solution(self, z: Tensor) -> Tensor:
        return self.whole.rmatvec(self.paired(z))

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        assert self.damping is not None
        image = self.solution(p)
        product = self.whole.matvec(image) + self.damping * p
        return product, column_squares(image) + self.damping * dot(self.paired(p), p)

    def sweep_triangles(self) -> tuple[Stored, Stored]:
        assert isinstance(self.whole, Stored)
        lower = self.whole.adjoint().gram_lower(self.reach)[0]
        lower = lower.scaled(1 / self.scale, 1 / self.scale)
        return lower.scaled(None, self.factors), lower.scaled(self.factors, None)


def has_dropped_rows(weights: Tensor | None) -> bool:
    """Whether a weight of zero may be asked for its derivative. A graph cannot see which weights are zero."""
    if weights is None or not may_be_differentiated(weights):
        return False
    return capturing() or bool((concrete(weights) == 0).any())


def with_dropped_rows(
    form: Form, arguments: Arguments, matrix_unit: Tensor | float, b_unit: Tensor, preconditioner: object
) -> tuple[Form, Tensor]:
    """Return a form with the same steps as this one, and its right-hand side.

    `form` is that of √w A / `matrix_unit`, and the right-hand side is divided by `b_unit`.
    """
    assert arguments.weights is not None
    weights = arguments.weights
    if form.flipped and form.damping is None:
        # Without damping, a new equation moves an underdetermined x by a jump, which has no derivative.
        return form, arguments.b * roots_of(weights) / b_unit

    matrix = Dense(arguments.matrix.dense()) if isinstance(form.matrix, Dense) else arguments.matrix
    restored = (weights == 0) & _is_moderate(matrix, arguments.b, matrix_unit, b_unit)
    if form.flipped and form.damping is not None:
        restored = restored & (form.damping > 0)
    row_scale = roots_of(weights) + restored
    whole = matrix.scaled(row_scale / matrix_unit)
    factors = torch.where(weights > 0, 1.0, weights)
    b = arguments.b * row_scale / b_unit
    if form.flipped:
        return _FlippedForm(form, whole, factors), b
    # Multilevel groups follow even the faintest links, so there a trace of weight would change the steps.
    return _NormalForm(form, whole, factors, with_trace=preconditioner != "multilevel"), b


def _is_moderate(matrix: Matrix, b: Tensor, matrix_unit: Tensor | float, b_unit: Tensor) -> Tensor:
    """Mark the equations whose products cannot overflow. The others stay out, since 0 · ∞ would spoil x."""
    limit = torch.finfo(b_unit.dtype).max ** 0.125
    row_sizes = matrix.row_sizes.detach() / matrix_unit
    b_sizes = (b.detach().abs() / b_unit).amax(2, keepdim=True)
    return (row_sizes < limit) & (b_sizes < limit**2)
