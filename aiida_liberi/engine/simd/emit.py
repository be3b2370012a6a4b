"""LLVM instructions for the routines of `simd.matrices`, for one precision and one processor."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

INDEX, DOUBLE, SINGLE = ir.IntType(64), ir.DoubleType(), ir.FloatType()

PRODUCT_ARGUMENTS = 16
MOVE_ARGUMENTS = 8

_TILE_WIDTH = 3  # vectors in a row of a tile


class Processor(NamedTuple):
    """The size of a vector register in bytes, and the number of such registers."""

    vector_bytes: int
    registers: int

    @classmethod
    def of(cls, triple: str, features: str) -> "Processor":
        """The processor that LLVM compiles for, from its target triple and its list of features."""
        enabled = features.split(",")
        if "+avx512f" in enabled:
            return cls(64, 32)
        return cls(32 if "+avx" in enabled else 16, 16 if triple.startswith("x86") else 32)

    def lanes(self, number: ir.Type) -> int:
        """How many such numbers fill a vector."""
        return self.vector_bytes // _bytes(number)


def _bytes(number: ir.Type) -> int:
    return 4 if number == SINGLE else 8


class Routine(ir.IRBuilder):
    """Builds a function that takes integers and returns nothing. Addresses count elements, not bytes."""

    def __init__(self, module: ir.Module, arguments: int) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INDEX] * arguments)
        function = ir.Function(module, kind, module.get_unique_name("matrix_routine"))
        function.linkage = "internal"
        function.attributes.add("nounwind")
        super().__init__(function.append_basic_block())

    def at(self, start: Any, steps: Any, stride: Any) -> ir.Value:
        """start + steps × stride."""
        return self.add(start, self.mul(INDEX(steps) if isinstance(steps, int) else steps, stride))

    def least(self, a: Any, b: Any) -> ir.Value:
        return self.select(self.icmp_signed("<", a, b), a, b)

    def most(self, a: Any, b: Any) -> ir.Value:
        return self.select(self.icmp_signed(">", a, b), a, b)

    def pointer(self, where: Any, kind: ir.Type, offset: int = 0) -> ir.Value:
        """A pointer to a number or a vector, `offset` elements past an address."""
        number = getattr(kind, "element", kind)
        start = self.inttoptr(self.mul(where, INDEX(_bytes(number))), number.as_pointer())
        return self.bitcast(self.gep(start, [INDEX(offset)]), kind.as_pointer())

    def read(self, where: Any, kind: ir.Type, offset: int = 0) -> ir.Value:
        return self.load(self.pointer(where, kind, offset), align=4)

    def write(self, value: ir.Value, where: Any, offset: int = 0) -> None:
        self.store(value, self.pointer(where, value.type, offset), align=4)

    def shuffled(self, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
        return self.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))

    def variable(self, value: ir.Value) -> ir.Value:
        return cgutils.alloca_once_value(self, value)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: Any = None) -> Iterator[tuple[ir.Value, ir.Value]]:
        """A loop that LLVM leaves as it is. It yields the index, and the variable that holds the next one."""
        counter, body, after = self.variable(start), self.append_basic_block(), self.append_basic_block()
        self.cbranch(self.icmp_signed("<", start, stop), body, after)
        self.position_at_end(body)
        index = self.load(counter)
        self.store(self.add(index, step or INDEX(1)), counter)
        yield index, counter
        again = self.cbranch(self.icmp_signed("<", self.load(counter), stop), body, after)
        hints = [
            self.module.add_metadata(["llvm.loop.unroll.disable"]),
            self.module.add_metadata(["llvm.loop.vectorize.enable", ir.IntType(1)(0)]),
        ]
        # A loop's metadata must begin with a reference to itself.
        label = ir.MDValue(self.module, hints, name=str(len(self.module.metadata)))
        label.operands = (label, *hints)
        again.set_metadata("llvm.loop", label)
        self.position_at_end(after)

    def share(self, left: Any, most: int) -> ir.Value:
        """How many of `left` rows or vectors the next tile takes, so that the last one is not tiny."""
        half = self.least(self.ashr(self.add(left, INDEX(1)), INDEX(1)), INDEX(most))
        return self.select(self.icmp_signed("<=", left, INDEX(most)), left, half)

    def row_address(self, matrix: Any, row: Any) -> ir.Value:
        """The address of a row of a matrix (address, stride, address of a list of rows or 0)."""
        start, stride, listed = matrix
        place = self.variable(row)
        with self.if_then(self.icmp_signed("!=", listed, INDEX(0))):
            self.store(self.read(self.add(listed, row), INDEX), place)
        return self.at(start, self.load(place), stride)


def emit_product(module: ir.Module, processor: Processor, number: ir.Type) -> ir.Function:
    """The routine behind `product` and `products`. It covers C with tiles that fit in the registers."""
    code = Routine(module, PRODUCT_ARGUMENTS)
    rows, columns, first, last, count, limits, add, *operands = code.function.args
    c, a, b = operands[:3], operands[3:6], operands[6:]
    lanes = processor.lanes(number)
    height = (processor.registers - _TILE_WIDTH - 1) // _TILE_WIDTH
    vectors = code.udiv(code.add(columns, INDEX(lanes - 1)), INDEX(lanes))
    with code.loop(INDEX(0), vectors) as (covered, next_covered):
        width = code.share(code.sub(vectors, covered), _TILE_WIDTH)
        code.store(code.add(covered, width), next_covered)
        # From right to left, so that a row's last vector spills only onto what is written later.
        column = code.mul(code.sub(vectors, code.add(covered, width)), INDEX(lanes))
        with code.loop(INDEX(0), rows) as (row, next_row):
            taken = code.share(code.sub(rows, row), height)
            code.store(code.add(row, taken), next_row)
            tile = (
                (code.at(code.add(c[0], column), row, c[1]), *c[1:]),
                (code.add(a[0], row), *a[1:]),
                (code.add(b[0], column), *b[1:]),
            )
            done = code.append_basic_block()
            switch = code.switch(code.at(width, _TILE_WIDTH, taken), done)
            for shape in product(range(1, height + 1), range(1, _TILE_WIDTH + 1)):
                case = code.append_basic_block()
                switch.add_case(INDEX(_TILE_WIDTH * shape[0] + shape[1]), case)
                code.position_at_end(case)
                with code.loop(INDEX(0), count) as (item, _):
                    depths = _depths(code, first, last, limits, item)
                    moved = [(code.at(start, item, step), stride) for start, stride, step in tile]
                    _emit_tile(code, ir.VectorType(number, lanes), shape, depths, moved, add)
                code.branch(done)
            code.position_at_end(done)
    code.ret_void()
    return code.function


def _depths(code: Routine, first: Any, last: Any, limits: Any, item: Any) -> tuple[ir.Value, ir.Value]:
    """The range of the summed index for one product of a batch."""
    start, stop = code.variable(first), code.variable(last)
    with code.if_then(code.icmp_signed("!=", limits, INDEX(0))):
        own = code.at(limits, 2, item)
        code.store(code.most(first, code.read(own, INDEX)), start)
        code.store(code.read(own, INDEX, 1), stop)
    return code.load(start), code.load(stop)


def _emit_tile(
    code: Routine, vector: ir.VectorType, shape: tuple[int, int], depths: Any, operands: Any, add: Any
) -> None:
    """One tile of C[i, :] = Σ_p A[p, i] B[p, :], with `shape` rows and vectors."""
    (c, c_stride), (a, a_stride), (b, b_stride) = operands
    lanes, name = vector.count, f"llvm.fmuladd.v{vector.count}f{8 * _bytes(vector.element)}"
    fma = cgutils.get_or_insert_function(code.module, ir.FunctionType(vector, [vector] * 3), name)
    sums = {cell: code.variable(vector(None)) for cell in product(*map(range, shape))}
    with code.loop(*depths) as (p, _):
        left, right = code.at(a, p, a_stride), code.at(b, p, b_stride)
        factors = [code.read(right, vector, j * lanes) for j in range(shape[1])]
        for i in range(shape[0]):
            scalar = code.insert_element(vector(None), code.read(left, vector.element, i), INDEX(0))
            spread = code.shuffled(scalar, scalar, [0] * lanes)
            for j, factor in enumerate(factors):
                code.store(code.call(fma, [spread, factor, code.load(sums[i, j])]), sums[i, j])
    rows = [c]
    for _ in range(1, shape[0]):
        rows.append(code.add(rows[-1], c_stride))
    with code.if_then(code.icmp_signed("!=", add, INDEX(0))):
        for (i, j), total in sums.items():
            code.store(code.fadd(code.load(total), code.read(rows[i], vector, j * lanes)), total)
    for (i, j), total in sums.items():
        code.write(code.load(total), rows[i], j * lanes)


def emit_copy(
    module: ir.Module, processor: Processor, source_kind: ir.Type, target_kind: ir.Type
) -> ir.Function:
    """A routine for `move` that copies rows, and converts their precision. It touches nothing past their ends."""
    code = Routine(module, MOVE_ARGUMENTS)
    rows, columns, *matrices = code.function.args
    lanes = min(processor.lanes(source_kind), processor.lanes(target_kind))

    def copy(source: Any, target: Any, column: Any, count: int) -> None:
        value, kind = code.read(code.add(source, column), ir.VectorType(source_kind, count)), target_kind
        if source_kind != kind:
            value = (code.fpext if kind == DOUBLE else code.fptrunc)(value, ir.VectorType(kind, count))
        code.write(value, code.add(target, column))

    with code.loop(INDEX(0), rows) as (row, _):
        target, source = code.row_address(matrices[:3], row), code.row_address(matrices[3:], row)
        with code.if_else(code.icmp_signed("<", columns, INDEX(lanes))) as (short, long):
            with short, code.loop(INDEX(0), columns) as (column, _):
                copy(source, target, column, 1)
            with long:
                last = code.sub(columns, INDEX(lanes))
                with code.loop(INDEX(0), last, INDEX(lanes)) as (column, _):
                    copy(source, target, column, lanes)
                copy(source, target, last, lanes)  # overlaps the vector before it
    code.ret_void()
    return code.function


def emit_transpose(module: ir.Module, processor: Processor, number: ir.Type) -> ir.Function:
    """A routine for `move` that transposes, in squares of one vector a side."""
    code = Routine(module, MOVE_ARGUMENTS)
    rows, columns, *matrices = code.function.args
    lanes = processor.lanes(number)
    half, vector = lanes // 2, ir.VectorType(number, lanes)
    interleaved = [[start + n // 2 + n % 2 * lanes for n in range(lanes)] for start in (0, half)]

    def addresses(matrix: Any, first: Any, total: Any) -> list[ir.Value]:
        """Those of a square's rows. Past the last row they repeat it."""
        last = code.sub(total, INDEX(1))
        return [code.row_address(matrix, code.least(code.add(first, INDEX(n)), last)) for n in range(lanes)]

    table = cgutils.alloca_once(code, INDEX, lanes)
    with code.loop(INDEX(0), columns, INDEX(lanes)) as (column, _):
        for n, target in enumerate(addresses(matrices[:3], column, columns)):
            code.store(target, code.gep(table, [INDEX(n)]))
        with code.loop(INDEX(0), rows, INDEX(lanes)) as (row, _):
            square = [
                code.read(code.add(each, column), vector) for each in addresses(matrices[3:], row, rows)
            ]
            for _ in range(lanes.bit_length() - 1):  # log₂(lanes) perfect shuffles transpose a square
                square = [
                    code.shuffled(square[n], square[n + half], order)
                    for n in range(half)
                    for order in interleaved
                ]
            for n in reversed(range(lanes)):  # so that the last row's own values overwrite those past it
                code.write(square[n], code.add(code.load(code.gep(table, [INDEX(n)])), row))
    code.ret_void()
    return code.function
