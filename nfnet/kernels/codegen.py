"""What Numba intrinsics share. An intrinsic writes LLVM instructions for which Python has no expression.

Numba calls an intrinsic while it compiles, with the types of the arguments. The intrinsic returns its
signature and a function `generate`, which is later given the arguments' values and writes the instructions.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature

Values = Sequence[Value]
#: What an intrinsic returns: its signature, and `generate`.
Definition = tuple[Signature, Callable[..., Value]]

INT32 = ir.IntType(32)


def array_data(context: BaseContext, builder: IRBuilder, array_type: Type, array: Value) -> Value:
    """Return the pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


def call_external(builder: IRBuilder, name: str, result_type: ir.Type, arguments: Values) -> Value:
    """Call a function of LLVM or of the C library by its name."""
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)
