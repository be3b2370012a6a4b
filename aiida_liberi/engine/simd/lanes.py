"""Small matrix products whose elements are vectors of four numbers.

Each of the four numbers is a *lane*: four independent products run side by side, in double precision and with
any strides. A 3 × 4 tile of results stays in registers, and LLVM maps the vectors to whatever the processor has.
Plain matrices with contiguous rows are faster with `simd.matrices`.

An operand is (address, stride, stride). Addresses and strides count doubles, so offsets simply add. The
arrays behind them must be owned by the Python caller: Numba frees a local array after its last use by name.
"""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.simd.compiled import compiled

LANES = 4
Operand = tuple[int, int, int]

intrinsic: Any = extending.intrinsic  # its own annotations keep the typing context as an argument

_ROWS, _COLUMNS = 3, 4
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)


def aligned(size: int) -> FloatArray:
    """An uninitialised array that starts on a cache line."""
    spare = np.empty(size + 8)
    start = -(spare.ctypes.data // 8) % 8
    return spare[start : start + size]


@compiled
def padded(count: int) -> int:
    """The next multiple of the vector length."""
    return (count + LANES - 1) // LANES * LANES


@compiled
def address(array: FloatArray) -> int:
    """The address of a contiguous array, counted in doubles."""
    return np.int64(array.ctypes.data) // 8  # type: ignore[return-value]


def _pointer_to(builder: ir.IRBuilder, where: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.inttoptr(builder.mul(where, _INDEX(8)), kind.as_pointer())


def _emit_tile(builder: ir.IRBuilder, mode: str, shape: tuple[int, int], depth: Any, operands: Any) -> None:
    """Instructions for one tile of C[i, j] = Σ_p A[i, p] B[j, p]."""
    c, a, b = operands
    fma = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    )

    def element(operand: Any, first: int, second: Any, kind: ir.Type = _VECTOR) -> ir.Value:
        offset = builder.add(builder.mul(operand[1], _INDEX(first)), builder.mul(operand[2], second))
        return _pointer_to(builder, builder.add(operand[0], offset), kind)

    def shuffled(vector: ir.Value, order: list[int]) -> ir.Value:
        return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(order))

    def load_left(i: int, p: Any) -> ir.Value:
        if mode != "scale":
            return builder.load(element(a, i, p), align=8)
        scalar = builder.load(element(a, i, p, _DOUBLE))
        return shuffled(builder.insert_element(_VECTOR(None), scalar, _INDEX(0)), [0] * LANES)

    cells = list(product(*map(range, shape)))
    sums = {cell: cgutils.alloca_once_value(builder, _VECTOR(None)) for cell in cells}
    with cgutils.for_range(builder, depth) as loop:
        left = [load_left(i, loop.index) for i in range(shape[0])]
        for j in range(shape[1]):
            right = builder.load(element(b, j, loop.index), align=8)
            for i in range(shape[0]):
                builder.store(builder.call(fma, [left[i], right, builder.load(sums[i, j])]), sums[i, j])
    for i, j in cells:
        total = builder.load(sums[i, j])
        if mode == "dot":
            total = builder.fadd(total, shuffled(total, [2, 3, 0, 1]))
            total = builder.fadd(*(builder.extract_element(total, _INDEX(lane)) for lane in (0, 1)))
        target = element(c, i, _INDEX(j), total.type)
        if mode == "dot":
            total = builder.fadd(total, builder.load(target, align=8))
        builder.store(total, target, align=8)


@intrinsic(prefer_literal=True)
def _product(_: Any, mode: Any, rows: Any, columns: Any, depth: Any, c: Any, a: Any, b: Any) -> Any:
    """Cover C with tiles. Each shape of a tile, down to 1 × 1 at the edges, has its own instructions."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        rows, columns, depth = arguments[1:4]
        c, a, b = (cgutils.unpack_tuple(builder, operand) for operand in arguments[4:])

        def moved(operand: Any, *steps: Any) -> list[Any]:
            start = operand[0]
            for step, stride in zip(steps, operand[1:], strict=False):
                start = builder.add(start, builder.mul(step, stride))
            return [start, *operand[1:]]

        def side(total: Any, start: Any, most: int) -> ir.Value:
            left = builder.sub(total, start)
            return builder.select(builder.icmp_signed("<", left, _INDEX(most)), left, _INDEX(most))

        with (
            cgutils.for_range_slice(builder, _INDEX(0), columns, _INDEX(_COLUMNS)) as (j, _),
            cgutils.for_range_slice(builder, _INDEX(0), rows, _INDEX(_ROWS)) as (i, _),
        ):
            operands = moved(c, i, j), moved(a, i), moved(b, j)
            shape = builder.add(builder.mul(side(rows, i, _ROWS), _INDEX(8)), side(columns, j, _COLUMNS))
            done = builder.append_basic_block()
            switch = builder.switch(shape, done)
            for height, width in product(range(1, _ROWS + 1), range(1, _COLUMNS + 1)):
                case = builder.append_basic_block()
                switch.add_case(_INDEX(8 * height + width), case)
                builder.position_at_end(case)
                _emit_tile(builder, mode.literal_value, (height, width), depth, operands)
                builder.branch(done)
            builder.position_at_end(done)

    operand = types.UniTuple(types.int64, 3)
    return types.void(mode, types.int64, types.int64, types.int64, operand, operand, operand), generate


@compiled
def multiply(rows: int, columns: int, depth: int, c: Operand, a: Operand, b: Operand) -> None:
    """C[i, j, :] = Σ_p A[i, p, :] B[j, p, :]."""
    _product("multiply", rows, columns, depth, c, a, b)


@compiled
def combine(rows: int, columns: int, depth: int, c: Operand, a: Operand, b: Operand) -> None:
    """C[i, j, :] = Σ_p A[i, p] B[j, p, :], where A holds plain numbers."""
    _product("scale", rows, columns, depth, c, a, b)


@compiled
def dot_add(rows: int, columns: int, depth: int, c: Operand, a: Operand, b: Operand) -> None:
    """C[i, j] += Σ_p A[i, p, :] · B[j, p, :], where C holds plain numbers."""
    _product("dot", rows, columns, depth, c, a, b)
