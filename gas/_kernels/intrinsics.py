"""Operations that Numba lacks, written in LLVM's intermediate representation.

Each ``@intrinsic`` receives the Numba types of its arguments, and returns its signature and a
function `codegen` that emits its instructions. Only compiled code can call one.
"""

import functools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def reverse_bits(typing: Any, value: Any) -> Any:
    """Reverse the order of the bits of a uint64."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitreverse(args[0])

    return types.uint64(types.uint64), codegen


@intrinsic(prefer_literal=True)
def stack_floats(typing: Any, count: Any) -> Any:
    """Reserve a constant number of floats on the stack, where LLVM can keep them in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(ir.ArrayType(ir.DoubleType(), count.literal_value))
        slot.align = 64
        return cgutils.gep_inbounds(builder, slot, 0, 0)

    return types.CPointer(types.float64)(count), codegen


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the void C function at `address` with a tuple of integers and float arrays.

    An address is a plain number, so a kernel that takes one can be cached on disk.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.intp, arguments), codegen


@intrinsic
def call_kernel(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel that `jit.entry_point` found for arguments of exactly these types.

    Returns False if the kernel raised an exception.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        kinds = tuple(arguments)
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        values = cgutils.unpack_tuple(builder, args[1])
        status, _ = convention.call_function(
            builder, builder.inttoptr(args[0], pointer), types.none, kinds, values
        )
        return status.is_ok

    return types.boolean(types.intp, arguments), codegen


def polynomial(coefficients: Sequence[float]) -> Any:
    """Make the polynomial with these coefficients, highest power first, as straight-line code.

    LLVM does not unroll a long loop over coefficients, and so cannot vectorise the loop around it.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        def horner(values: Sequence[float], x: Any) -> Any:
            constants = [ir.Constant(ir.DoubleType(), value) for value in reversed(values)]
            return functools.reduce(lambda total, constant: fused(total, x, constant), constants)

        # Two chains, for the even and the odd powers, halve the latency.
        square = builder.fmul(args[0], args[0])
        rising = coefficients[::-1]
        return fused(horner(rising[1::2], square), args[0], horner(rising[::2], square))

    return intrinsic(lambda typing, x: (types.float64(types.float64), codegen))
