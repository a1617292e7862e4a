"""Arithmetic on 32 short (16-bit) integers at once, for the LDPC kernels.

This file teaches numba the type. LLVM splits its vectors to fit any processor, and as the
arithmetic is exact, every processor gives the same bits. Sums wrap round, so the kernels keep
their values small.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# The shorts in a vector of 512 bits.
WIDTH = 32
_SHORT = ir.IntType(16)
_VECTOR = ir.VectorType(_SHORT, WIDTH)


class _ShortsType(types.Type):
    pass


_SHORTS = _ShortsType("shorts")


@register_model(_ShortsType)
class _ShortsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """load(array, i) reads array[i : i + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=2)

    return _SHORTS(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """store(array, i, value) writes array[i : i + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=2)

    return types.none(array, index, value), generate


@intrinsic
def every(_: Any, value: Any) -> Any:
    """One integer in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], types.int16)
        first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        return builder.shuffle_vector(first, first, lane_zero)

    return _SHORTS(value), generate


@intrinsic
def any_negative(_: Any, value: Any) -> Any:
    """Whether any lane is below zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        signs = builder.icmp_signed("<", arguments[0], ir.Constant(_VECTOR, None))
        mask = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(signs, mask), mask(0))

    return types.boolean(value), generate


@intrinsic
def if_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a equals b, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed("==", *arguments[:2]), *arguments[2:])

    return _SHORTS(a, b, then, otherwise), generate


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def _llvm(name: str) -> Any:
    """One of LLVM's functions of two vectors."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        full_name = f"llvm.{name}.v{WIDTH}i16"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, [a, b])

    return intrinsic(lambda _, a, b: (_SHORTS(_SHORTS, _SHORTS), _generator(emit)))


smaller = _llvm("smin")
larger = _llvm("smax")
# max(a − b, 0), of values that are not negative.
excess = _llvm("usub.sat")

for _operator, _emit in {
    operator.add: ir.IRBuilder.add,
    operator.sub: ir.IRBuilder.sub,
    operator.xor: ir.IRBuilder.xor,
    operator.rshift: ir.IRBuilder.ashr,
}.items():
    type_callable(_operator)(lambda _: lambda a, b: a if a == b == _SHORTS else None)
    lower_builtin(_operator, _SHORTS, _SHORTS)(_generator(_emit))
