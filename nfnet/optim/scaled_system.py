"""A linear system in units in which steps can be taken one at a time, without overflow."""

from typing import Any

from torch.nn.functional import pad

from nfnet.arguments.gather import gather
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import apply_weights
from nfnet.autodiff.unrolled.steps import form_of
from nfnet.errors import InputError
from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.solver.tolerances.criterion import criterion_for


class ScaledSystem:
    """A and b as blocks, each divided by a power of two so that no square overflows."""

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        arguments = gather(A, b, 0.0, None, None)
        options.check_shape(arguments.matrix.shape)
        matrix, b = apply_weights(arguments)  # Only a masked array brings weights here.
        matrix = matrix.snapshot()
        b = b.detach()
        if 0 in matrix.shape or 0 in (b.shape[0], b.shape[-1]):
            raise InputError("the system is empty; give at least one equation and one unknown")
        matrix.check(arguments.batch)

        sizes = pad(b.abs(), (0, 0, 0, 1))  # A rank of a sharded A may have no rows.
        matrix_unit = power_of_two(matrix.largest())
        self.b_unit = power_of_two(matrix.total(sizes.amax(-2, keepdim=True), maximum=True))
        self.x_unit = self.b_unit / matrix_unit
        self.matrix = matrix.scaled(1 / matrix_unit)
        self.b = b / self.b_unit
        self.tol = options.tol
        self.layout = arguments.layout
        self.assume = options.assume if arguments.weights is None else None
        self.criterion = criterion_for(matrix.dtype, matrix.dtype, matrix.longer_side, options.tol)

    def form(self, preconditioner: str) -> Form:
        """Return the form that `solve` tries first. N is A itself if A is taken to be positive definite."""
        matrix = self.matrix
        if matrix.sharded:
            return form_of(matrix, None, preconditioner, False)
        is_square = matrix.shape[0] == matrix.shape[1]
        definite = self.assume == "positive_definite" or (
            is_square and matrix.looks_definite(self.criterion.rounding)
        )
        return form_of(matrix, None, preconditioner, definite)
