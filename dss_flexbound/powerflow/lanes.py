"""Eight columns side by side, as one number in a kernel.

A block is a C-contiguous array of (rows, LANES), and `get` reads one of its rows as a vector of
the processor. Left to itself, the compiler unrolls so short a loop instead of vectorising it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

LANES = 8

Indices = NDArray[np.uint32]
"""Unsigned, so that a kernel need not allow for counting from the end."""


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


_MASK = _Vector(types.boolean)
_PLACES = ir.VectorType(ir.IntType(32), LANES)


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    """A plain number stands for itself in every lane, in the precision of the lanes."""
    if isinstance(given, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(kind), None)
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_PLACES, None))


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


def _binary(function: Any, emit: Callable[..., Any], result: _Vector | None = None) -> None:
    @type_callable(function)
    def _type(_context: Any) -> Any:
        return lambda a, b: (kind := _vector_among(a, b)) and (result or kind)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, given = _vector_among(*signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *each, kind) for each in given))

    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _binary(getattr(operator, _name), _arithmetic(_instruction))
    _binary(getattr(operator, "i" + _name), _arithmetic(_instruction))
_binary(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_binary(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), _MASK)
_binary(operator.ne, lambda builder, a, b: builder.fcmp_unordered("!=", a, b), _MASK)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    block, row = signature.args[:2]
    first = context.make_array(block)(context, builder, values[0]).data
    pointer = builder.bitcast(first, context.get_value_type(_Vector(block.dtype)).as_pointer())
    return builder.gep(pointer, [context.cast(builder, values[1], row, types.intp)])


def _intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel calls it without the first argument."""
    return intrinsic(function)


def _is_block(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C"


@_intrinsic
def get(_typing: Any, block: Any, row: Any) -> Any:
    """Rows are counted through all leading axes, and are not checked against the shape."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_Vector(block.dtype)(block, row), emit) if _is_block(block) else None


@_intrinsic
def put(_typing: Any, block: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _spread(context, builder, values[2], value, _Vector(block.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(block, row, value), emit) if _is_block(block) else None


@_intrinsic
def transpose(
    _typing: Any, source: Any, first: Any, stride: Any, target: Any, start: Any, step: Any
) -> Any:
    """Copy a square of LANES by LANES, turned. Places and strides count single numbers."""
    kinds = source, types.intp, types.intp, target, types.intp, types.intp

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer, half = context.get_value_type(_Vector(source.dtype)).as_pointer(), LANES // 2

        def rows(kind: Any, array: Any, place: Any, apart: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            places = (builder.add(place, builder.mul(apart, apart.type(k))) for k in range(LANES))
            return [builder.bitcast(builder.gep(data, [each]), pointer) for each in places]

        # Interleaving the first half of the rows with the second moves one bit of each place.
        zipped = [k // 2 + LANES * (k % 2) for k in range(2 * LANES)]
        masks = [ir.Constant(_PLACES, zipped[:LANES]), ir.Constant(_PLACES, zipped[LANES:])]
        square = [builder.load(row, align=4) for row in rows(source, *values[:3])]
        for _ in range(half.bit_length()):
            twos = zip(square[:half], square[half:], strict=True)
            square = [builder.shuffle_vector(a, b, mask) for a, b in twos for mask in masks]
        for vector, row in zip(square, rows(target, *values[3:]), strict=True):
            builder.store(vector, row, align=4)

    fits = _is_block(source) and _is_block(target) and source.dtype == target.dtype
    return (types.void(*kinds), emit) if fits else None


@_intrinsic
def full(_typing: Any, like: Any, number: Any) -> Any:
    """The number in every lane, in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], number, signature.return_type)

    return _Vector(like.dtype)(like, number), emit


@_intrinsic
def where(_typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    kind = _vector_among(chosen, other)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        one = _spread(context, builder, values[1], chosen, kind)
        return builder.select(values[0], one, _spread(context, builder, values[2], other, kind))

    return kind(mask, chosen, other), emit


@_intrinsic
def any_lane(_typing: Any, mask: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@_intrinsic
def sqrt(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.sqrt.v{LANES}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, values)

    return vector(vector), emit
