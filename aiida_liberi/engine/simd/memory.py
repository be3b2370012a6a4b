"""Addresses and pointers for compiled code, and its control of vector widths and tiny numbers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its own annotations keep the typing context as an argument

_INDEX, _WORD = ir.IntType(64), ir.IntType(32)
_FLUSH_BITS = 0x8040  # "flush to zero" and "denormals are zero" in x86's control register MXCSR


def location(array: np.ndarray) -> int:
    """The address of an array's first element, counted in elements. Compiled code uses `address_of`."""
    return array.ctypes.data // array.itemsize


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """The address of an array's first element, counted in elements."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.udiv(builder.ptrtoint(data, _INDEX), _INDEX(array.dtype.bitwidth // 8))

    return types.int64(array), generate


def _pointer_maker(number: Any) -> Any:
    """A compiled function from an address to a pointer, which is indexed like an array with no end."""
    pointer = types.CPointer(number)

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        where = builder.mul(arguments[0], _INDEX(number.bitwidth // 8))
        return builder.inttoptr(where, context.get_value_type(pointer))

    return intrinsic(lambda _, address: (pointer(types.int64), generate))


singles, doubles, integers = map(_pointer_maker, (types.float32, types.float64, types.int64))


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Let LLVM vectorise the calling function's loops with 512 bits, where it would otherwise stop at 256."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, _arguments: Any) -> None:
        # llvmlite's own `add` knows no attributes with values.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


def _control_register(context: Any, builder: ir.IRBuilder, action: str, slot: ir.Value) -> None:
    """Store (``st``) or load (``ld``) MXCSR. Other processors are not slowed by denormals, and are left alone."""
    if context.codegen().magic_tuple()[0].startswith("x86"):
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{action}mxcsr")
        builder.call(function, [builder.bitcast(slot, byte)])


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Treat denormal numbers as zero in this thread, and return the old mode for `restore_denormals`.

    Single precision underflows at 1e-38, which high orders reach, and x86 takes 100 times as long on denormals.
    """

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, _arguments: Any) -> ir.Value:
        slot = cgutils.alloca_once_value(builder, _WORD(0))
        _control_register(context, builder, "st", slot)
        before = builder.load(slot)
        builder.store(builder.or_(before, _WORD(_FLUSH_BITS)), slot)
        _control_register(context, builder, "ld", slot)
        return before

    return types.int32(), generate


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    """Return to the mode that `flush_denormals` found."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        _control_register(context, builder, "ld", cgutils.alloca_once_value(builder, arguments[0]))

    return types.void(types.int32), generate
