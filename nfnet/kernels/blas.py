"""SciPy's matrix product, called from a kernel. Numba's own `np.dot` takes a second longer to compile."""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


@cache
def product_address(dtype: np.dtype) -> int:
    """It differs between processes, so a cached kernel must take it as an argument."""
    name = {"float64": "dgemm", "complex128": "zgemm"}[dtype.name]
    return int(get_cython_function_address("scipy.linalg.cython_blas", name))


@intrinsic
def multiply(_: Any, address: Any, shape: Any, left: Any, start: Any, space: Any) -> Any:
    """For a `shape` (m, n, k), multiply the m×k block at ``left[start]`` by the k×n one at ``space[0]``.

    The product follows that block in `space`. All are stored by rows.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def slot(kind: Any, value: Any) -> Any:
            constant = (
                value if isinstance(value, ir.Value) else context.get_constant_generic(builder, kind, value)
            )
            return cgutils.alloca_once_value(builder, constant)

        sizes = cgutils.unpack_tuple(builder, values[1])
        # Low bytes come first, so these serve as 32-bit integers too.
        m, n, k = (slot(types.int64, size) for size in sizes)
        plain, one, zero = slot(types.int8, ord("N")), slot(left.dtype, 1.0), slot(left.dtype, 0.0)
        first = builder.gep(context.make_array(left)(context, builder, values[2]).data, [values[3]])
        second = context.make_array(space)(context, builder, values[4]).data
        product = builder.gep(second, [builder.mul(sizes[1], sizes[2])])
        # BLAS stores by columns, and so sees each block's transpose.
        arguments = [plain, plain, n, m, k, one, second, n, first, k, zero, product, n]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, 3), left, types.int64, space), generate
