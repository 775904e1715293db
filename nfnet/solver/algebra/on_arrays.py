"""A form's products on NumPy arrays, which spare a single vector the overhead of torch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.algebra.balance import Balance
from nfnet.solver.algebra.forms import BlockForm
from nfnet.solver.algebra.products import ArrayForm, Residuals

Product = Callable[[np.ndarray], np.ndarray]

#: From this many entries, reading a dense matrix from memory takes most of a step.
LARGE = 2**23
# From this many entries, NumPy's product wakes threads that then spin in the way of torch's.
_THREADED = 2**18


def on_arrays(product: Callable[[Tensor], Tensor]) -> Product:
    """Make a product on blocks take and return a 1-D array."""
    return lambda v: as_1d(product(as_block(v)))


@dataclass(kw_only=True)
class _OnePassForm(ArrayForm):
    """The form of a large real B that is stored by rows. A step reads B once, on all threads."""

    B: np.ndarray

    def residuals_after(
        self, b: np.ndarray, r: np.ndarray, z: np.ndarray, change: np.ndarray
    ) -> Residuals[np.ndarray]:
        from nfnet.kernels.dense import step

        return Residuals(*step(self.B, change, z, r, b, torch.get_num_threads()))


def _in_one_pass(form: ArrayForm, B: np.ndarray) -> ArrayForm:
    from nfnet.kernels.dense import step

    zero = np.zeros(B.shape[1])

    def backward(r: np.ndarray) -> np.ndarray:
        return step(B, zero, zero, r, r, torch.get_num_threads()).descent

    large = _OnePassForm(**vars(form), B=B)
    large.backward = backward
    return large


def _products(form: BlockForm) -> tuple[Product, Product]:
    """Return the quickest functions for B z and Bᴴ r."""
    matrix = form.matrix
    if isinstance(matrix, Sparse):
        return matrix.product, matrix.adjoint_product
    B = as_array(matrix.dense())[0]
    if B.dtype.kind == "c":
        return B.dot, lambda r: r.conj().dot(B).conj()
    if B.size < _THREADED:
        return B.dot, B.T.dot
    return on_arrays(form.forward), on_arrays(form.backward)


def array_form(form: BlockForm) -> ArrayForm | None:
    """Return the same form on arrays, if its matrix is one stored matrix in double precision on the CPU."""
    matrix = form.matrix
    if not (type(matrix) in (Dense, Sparse) and matrix.in_numpy and matrix.dtype.to_real() == torch.float64):
        return None
    forward, backward = _products(form)
    found = ArrayForm(
        shape=form.shape,
        forward=forward,
        backward=backward,
        scale=as_1d(form.scale),
        row_scale=as_1d(form.row_scale),
        square=form.square,
        damping=None if form.damping is None else float(form.damping),
    )
    if form.balance is not None:
        balance = form.balance
        found.balance = Balance(
            as_1d(balance.rows), as_1d(balance.columns), balance.lightest, balance.heaviest
        )
    if isinstance(matrix, Dense) and not matrix.dtype.is_complex and jit_is_on():
        B = as_array(matrix.values)[0]
        if B.size >= LARGE and B.flags.c_contiguous:
            return _in_one_pass(found, B)
    return found
