"""SciPy's matrix product, called from a kernel. Numba's own `np.dot` takes a second longer to compile."""

from functools import cache

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from nfnet.kernels.codegen import Definition, Values, array_data


@cache
def product_address(dtype: np.dtype) -> int:
    """Return gemm's address. It differs between processes, so a cached kernel takes it as an argument."""
    name = {"float64": "dgemm", "complex128": "zgemm"}[dtype.name]
    return int(get_cython_function_address("scipy.linalg.cython_blas", name))


@intrinsic
def multiply(
    _: Context, address: Type, shape: Type, left: types.Array, start: Type, space: Type
) -> Definition:
    """For a `shape` (m, n, k), multiply the m×k block at ``left[start]`` by the k×n one at ``space[0]``.

    The product follows that block in `space`. All three are stored by rows.
    """

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        def pointer_to(kind: Type, constant: float) -> Value:
            return cgutils.alloca_once_value(builder, context.get_constant_generic(builder, kind, constant))

        # Fortran takes every argument by pointer. Low bytes come first, so these serve as 32-bit integers.
        sizes = cgutils.unpack_tuple(builder, values[1])
        m, n, k = (cgutils.alloca_once_value(builder, size) for size in sizes)
        untransposed = pointer_to(types.int8, ord("N"))
        one = pointer_to(left.dtype, 1.0)
        zero = pointer_to(left.dtype, 0.0)
        first = builder.gep(array_data(context, builder, left, values[2]), [values[3]])
        second = array_data(context, builder, space, values[4])
        product = builder.gep(second, [builder.mul(sizes[1], sizes[2])])
        # BLAS stores by columns, so it sees each block's transpose, and computes secondᵀ firstᵀ.
        arguments = [untransposed, untransposed, n, m, k, one, second, n, first, k, zero, product, n]
        function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, 3), left, types.int64, space), generate
