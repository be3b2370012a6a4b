"""Small matrix products, copies and transposes for compiled code, in single or double precision.

A block of integrals takes hundreds of products with sides of 5 to 50, for which BLAS would spend more time
on packing than on arithmetic. The routines here use the processor's widest vectors and all its registers.

They are compiled once and called through pointers, which `routines` lists. So the code that calls them is
compiled once as well, and picks its precision at run time. A matrix is given by an address and a stride. Both
count elements of its own type, so offsets simply add. Nothing checks bounds, and every array must be kept alive
by the Python caller.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from aiida_liberi.engine.simd import emit
from aiida_liberi.engine.simd.compiled import compiled

SINGLE, DOUBLE = range(2)
NUMBERS = np.dtype(np.float32), np.dtype(np.float64)
WIDEST = 16  # elements in the longest vector of any processor and precision
IN_ORDER = 0  # in place of a list of rows, for `move`

ROUTINES = np.dtype(
    [
        ("lanes", np.int64),  # elements in a vector
        ("product", np.int64),  # for `product` and `products`
        ("transpose", np.int64),  # this and the rest are for `move`
        ("copy", np.int64),
        ("from_double", np.int64),
        ("to_double", np.int64),
    ]
)

intrinsic: Any = extending.intrinsic  # its own annotations keep the typing context as an argument
_INT = types.int64
_PAIR, _TRIPLE = types.UniTuple(_INT, 2), types.UniTuple(_INT, 3)


@cache
def routines() -> np.ndarray:
    """The `ROUTINES` of single and of double precision, valid in this process only."""
    return np.array(_routine_table(), np.int64).view(ROUTINES)


@compiled
def _routine_table() -> tuple[int, ...]:
    return _emit_routines()


@intrinsic
def _emit_routines(_: Any) -> Any:
    kind = types.UniTuple(_INT, 2 * len(ROUTINES.descr))

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, _arguments: Any) -> ir.Value:
        # Numba keys its cache on the same triple and features, so a cached table always fits the processor.
        triple, _, features = context.codegen().magic_tuple()
        target, table = (builder.module, emit.Processor.of(triple, features)), []
        for number in (emit.SINGLE, emit.DOUBLE):
            conversions = (number, number), (emit.DOUBLE, number), (number, emit.DOUBLE)
            copies = {kinds: emit.emit_copy(*target, *kinds) for kinds in dict.fromkeys(conversions)}
            functions = emit.emit_product(*target, number), emit.emit_transpose(*target, number)
            table.append(emit.INDEX(target[1].lanes(number)))
            table += [
                builder.ptrtoint(each, emit.INDEX) for each in (*functions, *map(copies.get, conversions))
            ]
        return context.make_tuple(builder, kind, table)

    return kind(), generate


def _call(builder: ir.IRBuilder, routine: ir.Value, arguments: list[ir.Value]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [emit.INDEX] * len(arguments))
    builder.call(builder.inttoptr(routine, kind.as_pointer()), arguments)


@intrinsic
def product(_: Any, routine: Any, shape: Any, c: Any, a: Any, b: Any, add: Any) -> Any:
    """C[i, j] = Σ_p A[p, i] B[p, j], or with `add` C += that. `shape` counts (i, j, p).

    Each matrix is (address, stride of its first index). The range of j is rounded up to whole vectors, so what
    follows a row of C is overwritten. Without `add`, the rows of C may still be packed with no gaps.
    """

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        (rows, columns, depth), *matrices = (cgutils.unpack_tuple(builder, each) for each in arguments[1:5])
        zero, flag = emit.INDEX(0), builder.zext(arguments[5], emit.INDEX)
        operands = [value for matrix in matrices for value in (*matrix, zero)]
        _call(builder, arguments[0], [rows, columns, zero, depth, emit.INDEX(1), zero, flag, *operands])

    return types.void(_INT, _TRIPLE, _PAIR, _PAIR, _PAIR, types.boolean), generate


@intrinsic
def products(_: Any, routine: Any, shape: Any, depths: Any, c: Any, a: Any, b: Any) -> Any:
    """A batch of `product`s: C[n, i, j] = Σ_p A[n, p, i] B[n, p, j]. `shape` counts (n, i, j).

    Each matrix is (address, stride of i or p, stride of n). `depths` is (start, stop, limits), the range of p.
    `limits` is 0, or the address of integers [n, 2]: then p runs from max(start, limits[n, 0]) to limits[n, 1].
    """

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        shape, depths, c, a, b = (cgutils.unpack_tuple(builder, each) for each in arguments[1:])
        sizes = [*shape[1:], *depths[:2], shape[0], depths[2]]
        _call(builder, arguments[0], [*sizes, emit.INDEX(0), *c, *a, *b])

    return types.void(_INT, *[_TRIPLE] * 5), generate


@intrinsic
def move(_: Any, routine: Any, shape: Any, target: Any, source: Any) -> Any:
    """Copy, convert or transpose the source, whose rows and columns `shape` counts.

    Each matrix is (address, stride, rows), where `rows` is `IN_ORDER` or the address of a list of integers: row
    n is then at address + rows[n] × stride. A transpose reads and writes whole vectors, past the ends of rows.
    """

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        flat = [value for each in arguments[1:] for value in cgutils.unpack_tuple(builder, each)]
        _call(builder, arguments[0], flat)

    return types.void(_INT, _PAIR, _TRIPLE, _TRIPLE), generate
