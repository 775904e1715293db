"""Other libraries' operators as an `Operator`. They are known by their methods, and none is imported."""

from typing import Any

import numpy as np
import torch
from torch import nn

from nfnet.errors import InputError
from nfnet.operators.operator import OnArrays, Operator

Shape = tuple[int, ...]


def as_operator(A: Any) -> Operator | None:
    """None if A is no operator."""
    if isinstance(A, Operator):
        return A
    operator = _converted(A)
    if operator is not None:
        # A real dtype is often just the library's default. PyLops has a mark for an x that must be real.
        operator._has_own_dtype = not getattr(A, "clinear", True)
    return operator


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
    """SciPy's and PyLops'. A square one may lack an adjoint, as those made for `cg` do, if it is its own."""
    dtype = np.result_type(dtype, np.float32) if dtype.kind in "fc" else np.dtype(float)
    probe = np.exp(1j * np.arange(A.shape[0]) ** 1.5) if dtype.kind == "c" else np.zeros(A.shape[0])
    try:
        back = np.asarray(A.rmatvec(probe.astype(dtype)))
    except (AttributeError, NotImplementedError):
        if A.shape[0] != A.shape[1]:
            raise InputError(f"A is a {type(A).__name__} without an adjoint: give it an rmatvec") from None
        return Operator(A.shape, OnArrays(A.matvec), OnArrays(A.matvec), getattr(torch, dtype.name, None))
    if dtype.kind == "c" and not getattr(A, "clinear", True):
        # PyLops so marks an operator that is linear only over the reals, such as FFT(real=True).
        if back.imag.any():
            raise InputError(
                f"A is a {type(A).__name__} that is not linear in a complex x (clinear=False), and its "
                "adjoint does not give a real one: make x real with A @ pylops.Real(A.dims).H"
            )
        dtype = np.finfo(dtype).dtype
    return Operator(A.shape, OnArrays(A.matvec), OnArrays(A.rmatvec), getattr(torch, dtype.name, None))


def image_shapes(A: Any, b_shape: Shape, vectors: bool) -> tuple[Shape, ...] | None:
    """The shapes that b and x end in, if they are not vectors.

    A PyLops operator takes a flat b as well, so there b's shape decides, and the flat reading comes first.
    """
    if isinstance(A, Operator):
        return A.shapes
    if not (hasattr(A, "dimsd") and hasattr(A, "dims")):
        return None
    long, short = (tuple(map(int, dims)) for dims in (A.dimsd, A.dims))
    rows = b_shape[-1:] if vectors else b_shape[-2:]
    return (long, short) if b_shape[-len(long) :] == long and A.shape[0] not in rows else None


def _from_linear_operator(A: Any) -> Operator:
    """GPyTorch's, whose tensors get gradients.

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
        # An operator keeps tensors that it has derived, with or without a graph as the first call had it.
        return A.representation_tree()(*A.representation())

    return Operator(
        A.shape,
        lambda x: rebuilt()._matmul(x.mT).mT,
        lambda y: rebuilt().mT._matmul(y.mH).mH,
        A.dtype,
        tensors,
        batched=True,
    )
