"""The operators of SciPy, PyLops, GPyTorch and torch modules, each converted to an `Operator`.

They are recognized by their methods, so that none of those libraries has to be imported.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from nfnet.errors import InputError
from nfnet.operators.operator import OnArrays, Operator, Shape


def as_operator(A: Any) -> Operator | None:
    """Return A as an `Operator`, or None if it is no operator of any kind."""
    if isinstance(A, Operator):
        return A
    operator = _converted(A)
    if operator is not None:
        # A real dtype is often just the library's default, and so does not say that x must be real.
        operator._has_own_dtype = _is_linear_only_over_reals(A)
    return operator


def _is_linear_only_over_reals(A: Any) -> bool:
    """PyLops marks an operator such as FFT(real=True) with ``clinear=False``."""
    return not getattr(A, "clinear", True)


def _converted(A: Any) -> Operator | None:
    if hasattr(A, "representation") and hasattr(A, "matmul"):
        return _from_linear_operator(A)
    if not hasattr(A, "matvec"):
        return None
    if not hasattr(A, "shape"):
        raise InputError(
            f"A is a {type(A).__name__} with no shape: wrap it in nfnet.Operator(shape, matvec, rmatvec)"
        )
    dtype = getattr(A, "dtype", None)
    if isinstance(dtype, torch.dtype) or (isinstance(A, nn.Module) and dtype is None):
        parameters = A.parameters() if isinstance(A, nn.Module) else ()
        return Operator(A.shape, A.matvec, getattr(A, "rmatvec", None), dtype, parameters)
    return _from_scipy(A, np.dtype(dtype))


def _from_scipy(A: Any, dtype: np.dtype) -> Operator:
    """Convert an operator on NumPy arrays, as SciPy and PyLops have them.

    A square one may lack an adjoint, as those made for `cg` do. It is then taken to be Hermitian, which
    `MatrixFree.check` will test.
    """
    m = A.shape[0]
    dtype = np.result_type(dtype, np.float32) if dtype.kind in "fc" else np.dtype(float)
    # Only a call shows whether there is an adjoint. Irregular phases also show whether its result is real.
    probe = np.exp(1j * np.arange(m) ** 1.5) if dtype.kind == "c" else np.zeros(m)
    try:
        adjoint_product = np.asarray(A.rmatvec(probe.astype(dtype)))
    except (AttributeError, NotImplementedError):
        if m != A.shape[1]:
            raise InputError(f"A is a {type(A).__name__} without an adjoint: give it an rmatvec") from None
        return Operator(A.shape, OnArrays(A.matvec), OnArrays(A.matvec), getattr(torch, dtype.name, None))
    if dtype.kind == "c" and _is_linear_only_over_reals(A):
        if adjoint_product.imag.any():
            raise InputError(
                f"A is a {type(A).__name__} that is not linear in a complex x (clinear=False), and its "
                "adjoint does not give a real one: make x real with A @ pylops.Real(A.dims).H"
            )
        dtype = np.finfo(dtype).dtype  # This is the real dtype of the same precision.
    return Operator(A.shape, OnArrays(A.matvec), OnArrays(A.rmatvec), getattr(torch, dtype.name, None))


def image_shapes(A: Any, b_shape: Shape, vectors: bool) -> tuple[Shape, ...] | None:
    """Return the shapes that b and x end in, or None if they are vectors.

    A PyLops operator takes a flat b as well as an image. So there b's shape decides, and a b that can be read
    as flat is. `vectors` says that b has no dimension for several right-hand sides.
    """
    if isinstance(A, Operator):
        return A.shapes
    if not (hasattr(A, "dimsd") and hasattr(A, "dims")):
        return None
    b_image = tuple(map(int, A.dimsd))
    x_image = tuple(map(int, A.dims))
    possible_heights = b_shape[-1:] if vectors else b_shape[-2:]
    may_be_flat = A.shape[0] in possible_heights
    ends_in_image = b_shape[-len(b_image) :] == b_image
    return (b_image, x_image) if ends_in_image and not may_be_flat else None


def _from_linear_operator(A: Any) -> Operator:
    """Convert an operator of GPyTorch's `linear_operator` package, so that its tensors get gradients.

    Its `matmul` has a backward pass of its own, which is wrong for complex entries and for second
    derivatives. `_matmul`, which every such class defines, is plain torch.
    """
    if len(A.shape) != 2:
        raise InputError(f"A is a batch of operators, {tuple(A.shape)}: solve with each, or use A.to_dense()")
    tensors = [each for each in A.representation() if each.is_floating_point() or each.is_complex()]
    if not hasattr(A, "representation_tree"):  # This class has only the library's public methods.
        return Operator(
            A.shape,
            lambda x: A.matmul(x.mT).mT,
            lambda y: A.mT.matmul(y.mH).mH,
            A.dtype,
            tensors,
            batched=True,
        )

    def rebuilt() -> Any:
        # An operator caches the tensors that it derives, and those from a call under `no_grad` lack a graph.
        return A.representation_tree()(*A.representation())

    return Operator(
        A.shape,
        lambda x: rebuilt()._matmul(x.mT).mT,
        lambda y: rebuilt().mT._matmul(y.mH).mH,
        A.dtype,
        tensors,
        batched=True,
    )
