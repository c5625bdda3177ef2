"""Short vectors for Numba kernels: a few adjacent numbers of an array, held in SIMD registers.

Numba does not vectorise a loop as short as a row of a block, so such loops load the row as one value:

    total = zeros(block, width)
    total += weight * load(block, start, width)
    store(out, start, width, total)

`start` counts the elements of a C-contiguous array, and is not checked. `width` is either an integer, of
which at most LANES elements are touched, or `exactly(n)`, for which the loop is compiled with no mask.
LLVM maps the vectors onto whatever registers the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_INT32 = ir.IntType(32)


def exactly(count: int) -> tuple[int, ...]:
    """A width that is known at compile time, as the length of a tuple is part of its type."""
    return (0,) * count


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _vector_of(array: Any, width: Any) -> _Vector:
    if array.layout != "C":
        raise TypeError("vectors are loaded from C-contiguous arrays only")
    return _Vector(array.dtype, len(width) if isinstance(width, types.BaseTuple) else LANES)


def _splat(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    start = context.cast(builder, args[1], signature.args[1], types.intp)
    vector = context.get_value_type(_vector_of(signature.args[0], signature.args[2]))
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


def _if_whole(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Without AVX-512 a mask is several times as slow, even one that hides nothing."""
    width = context.cast(builder, args[2], signature.args[2], types.intp)
    return builder.if_else(builder.icmp_signed(">=", width, width.type(LANES)))


def _mask(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    width = context.cast(builder, args[2], signature.args[2], types.int32)
    lanes = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, _splat(builder, width, LANES))


def _call_masked(builder: Any, action: str, dtype: Any, result: Any, args: list[Any]) -> Any:
    name = f"llvm.masked.{action}.v{LANES}f{dtype.bitwidth}.p0"
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def zeros(typing_context: Any, array: Any, width: Any) -> Any:
    """Zeros, of the type that `load` gives."""
    vector = _vector_of(array, width)
    return vector(array, width), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def load(typing_context: Any, array: Any, start: Any, width: Any) -> Any:
    """array.flat[start : start + width]."""
    vector = _vector_of(array, width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        llvm_type = context.get_value_type(vector)
        if isinstance(width, types.BaseTuple):
            return builder.load(address, align=1, typ=llvm_type)
        result = cgutils.alloca_once(builder, llvm_type)
        with _if_whole(context, builder, signature, args) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1, typ=llvm_type), result)
            with part:
                mask = _mask(context, builder, signature, args)
                operands = [address, _INT32(1), mask, ir.Constant(llvm_type, None)]
                builder.store(_call_masked(builder, "load", array.dtype, llvm_type, operands), result)
        return builder.load(result)

    return vector(array, start, width), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, width: Any, values: Any) -> Any:
    """array.flat[start : start + width] = values."""
    if values != _vector_of(array, width):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        if isinstance(width, types.BaseTuple):
            builder.store(args[3], address, align=1)
            return
        with _if_whole(context, builder, signature, args) as (whole, part):
            with whole:
                builder.store(args[3], address, align=1)
            with part:
                operands = [args[3], address, _INT32(1), _mask(context, builder, signature, args)]
                _call_masked(builder, "store", array.dtype, ir.VoidType(), operands)

    return types.void(array, start, width, values), generate


@intrinsic
def total_of(typing_context: Any, values: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, count = args[0], values.count
        while (count := count // 2) >= 1:
            halves = (
                ir.Constant(ir.VectorType(_INT32, count), list(range(n, n + count))) for n in (0, count)
            )
            lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, half) for half in halves))
        return builder.extract_element(lanes, _INT32(0))

    return values.dtype(values), generate


def _define(instruction: str, *operators: Any) -> None:
    """Give vectors an arithmetic operator. A number is first rounded to their precision."""

    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = [
                value
                if given == vector
                else _splat(builder, context.cast(builder, value, given, vector.dtype), vector.count)
                for value, given in zip(args, signature.args, strict=True)
            ]
            return getattr(builder, instruction)(*operands, flags=["contract"])  # fuses a × b + c

        return vector(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)
        return None

    choose.__annotations__ = {}  # Numba wants the same signature as the lambda's
    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
