"""Building one point from a row-major base point, as a single vector operation.

LLVM would unroll a loop over a few dozen inputs into scalar code. A model that reads its point
in vectors would then have to gather them again. So these intrinsics emit vectors of d floats.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def vector_address(builder: Any, pointer: Any, d: int, row: Any = None) -> Any:
    """Emit a pointer to a vector of d floats: the first at `pointer`, or number `row`."""
    if row is not None:
        pointer = builder.gep(pointer, [builder.mul(row, ir.Constant(row.type, d))])
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), d).as_pointer())


def load_vector(builder: Any, pointer: Any, d: int, row: Any = None) -> Any:
    return builder.load(vector_address(builder, pointer, d, row), align=8)


def repeated(builder: Any, value: Any, d: int) -> Any:
    """Emit a vector of d copies of `value`."""
    index = ir.IntType(32)
    blank = ir.Constant(ir.VectorType(value.type, d), ir.Undefined)
    first = builder.insert_element(blank, value, index(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(index, d), None))


def swap_row(d: int) -> Any:
    """Make ``f(x, base, j, a, value)``, which sets x to row j of base with entry a replaced."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, base, row, a, value = args
        columns = ir.Constant(ir.VectorType(a.type, d), list(range(d)))
        chosen = builder.icmp_signed("==", columns, repeated(builder, a, d))
        point = builder.select(
            chosen, repeated(builder, value, d), load_vector(builder, base, d, row)
        )
        builder.store(point, vector_address(builder, x, d), align=8)
        return context.get_dummy_value()

    def typer(typing: Any, x: Any, base: Any, j: Any, a: Any, value: Any) -> Any:
        return types.void(x, base, types.intp, types.intp, types.float64), codegen

    return intrinsic(typer)


def move_row(d: int, bounded: bool) -> Any:
    """Make ``f(x, base, j, t, along, low, high)``, which sets x to base[j] + t·along.

    If `bounded`, x is clipped between `low` and `high`.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, base, row, t, along, low, high = args
        step = builder.fmul(repeated(builder, t, d), load_vector(builder, along, d))
        point = builder.fadd(load_vector(builder, base, d, row), step)
        for inside, end in ((">", low), ("<", high)) if bounded else ():
            limit = load_vector(builder, end, d)
            point = builder.select(builder.fcmp_ordered(inside, point, limit), point, limit)
        builder.store(point, vector_address(builder, x, d), align=8)
        return context.get_dummy_value()

    def typer(
        typing: Any, x: Any, base: Any, j: Any, t: Any, along: Any, low: Any, high: Any
    ) -> Any:
        return types.void(x, base, types.intp, types.float64, along, low, high), codegen

    return intrinsic(typer)
