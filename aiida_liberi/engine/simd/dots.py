"""Many dot products of rows at once, in single precision, for compiled code.

`matrices.product` needs the summed index outermost. Here it is the one that runs along the vectors.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from aiida_liberi.engine.simd.emit import INDEX, SINGLE, Processor, Routine

intrinsic: Any = extending.intrinsic  # its own annotations keep the typing context as an argument

_ARGUMENTS = 12


@intrinsic
def add_dots(_: Any, shape: Any, c: Any, a: Any, b: Any) -> Any:
    """C[i, j] += Σ_n Σ_p A[n, i, p] B[n, j, p]. `shape` counts (i, j, n, p), and p must fill whole vectors.

    C is (address, stride of i), and A and B are (address, stride of the row, stride of n), in elements.
    """

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        triple, _, features = context.codegen().magic_tuple()
        routine = _emit_dots(builder.module, Processor.of(triple, features))
        builder.call(routine, [value for each in arguments for value in cgutils.unpack_tuple(builder, each)])

    return types.void(*(types.UniTuple(types.int64, count) for count in (4, 2, 3, 3))), generate


@intrinsic
def copy_vectors(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy so many numbers between two addresses. They must fill whole vectors, which spares a short row all checks."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        triple, _, features = context.codegen().magic_tuple()
        vector = ir.VectorType(SINGLE, Processor.of(triple, features).lanes(SINGLE))
        code = Routine(builder.module, 3)
        to, start, length = code.function.args
        with code.loop(INDEX(0), length, INDEX(vector.count)) as (n, _):
            code.write(code.read(code.add(start, n), vector), code.add(to, n))
        code.ret_void()
        builder.call(code.function, arguments)

    return types.void(types.int64, types.int64, types.int64), generate


def _emit_dots(module: ir.Module, processor: Processor) -> ir.Function:
    """The routine behind `add_dots`. It covers C with tiles whose sums stay in the registers."""
    code = Routine(module, _ARGUMENTS)
    rows, columns, count, length, c, c_stride, *operands = code.function.args
    a, b = operands[:3], operands[3:]
    side = 5 if processor.registers > 16 else 3  # side² sums, and a register for each row and one more
    vector = ir.VectorType(SINGLE, processor.lanes(SINGLE))
    with code.loop(INDEX(0), rows) as (row, next_row):
        height = code.share(code.sub(rows, row), side)
        code.store(code.add(row, height), next_row)
        with code.loop(INDEX(0), columns) as (column, next_column):
            width = code.share(code.sub(columns, column), side)
            code.store(code.add(column, width), next_column)
            target = code.at(code.add(c, column), row, c_stride), c_stride
            left = code.at(a[0], row, a[1]), *a[1:]
            right = code.at(b[0], column, b[1]), *b[1:]
            done = code.append_basic_block()
            switch = code.switch(code.at(width, side, height), done)
            for shape in product(range(1, side + 1), range(1, side + 1)):
                case = code.append_basic_block()
                switch.add_case(INDEX(side * shape[0] + shape[1]), case)
                code.position_at_end(case)
                _emit_tile(code, vector, shape, (count, length), target, left, right)
                code.branch(done)
            code.position_at_end(done)
    code.ret_void()
    return code.function


def _emit_tile(
    code: Routine, vector: ir.VectorType, shape: tuple[int, int], depths: Any, c: Any, a: Any, b: Any
) -> None:
    """One tile of C, with `shape` rows and columns."""
    lanes = vector.count
    kind = ir.FunctionType(vector, [vector] * 3)
    fma = cgutils.get_or_insert_function(code.module, kind, f"llvm.fmuladd.v{lanes}f32")
    sums = {cell: code.variable(vector(None)) for cell in product(*map(range, shape))}
    with code.loop(INDEX(0), depths[0]) as (n, _), code.loop(INDEX(0), depths[1], INDEX(lanes)) as (p, _):
        left = code.at(code.add(a[0], p), n, a[2])
        right = code.at(code.add(b[0], p), n, b[2])
        factors = [code.read(code.at(right, j, b[1]), vector) for j in range(shape[1])]
        for i in range(shape[0]):
            own = code.read(code.at(left, i, a[1]), vector)
            for j, factor in enumerate(factors):
                code.store(code.call(fma, [own, factor, code.load(sums[i, j])]), sums[i, j])
    for i in range(shape[0]):
        totals = _summed_lanes(code, [code.load(sums[i, j]) for j in range(shape[1])])
        row = code.at(c[0], i, c[1])
        for j, total in enumerate(totals):
            code.write(code.fadd(code.read(row, SINGLE, j), total), row, j)


def _summed_lanes(code: Routine, vectors: list[ir.Value]) -> list[ir.Value]:
    """The sum of the lanes of each vector. Two vectors share each addition, as long as there are two."""
    lanes = vectors[0].type.count
    count = len(vectors)
    group = lanes  # each of the vectors' sums lies in a `group` of lanes
    while group > 1:
        group //= 2
        low = [lane for lane in range(2 * lanes) if lane // group % 2 == 0]
        high = [lane + group for lane in low]
        couples = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [code.fadd(code.shuffled(*two, low), code.shuffled(*two, high)) for two in couples]
    return [code.extract_element(vectors[n // lanes], INDEX(n % lanes)) for n in range(count)]
