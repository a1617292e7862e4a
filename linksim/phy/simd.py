"""Arithmetic on eight complex numbers at once, for compiled kernels.

The matrices of a link are too small to vectorise within, so kernels vectorise across them: a
kernel reads as the scalar algorithm, and each value holds one number from each of eight matrices.
Every lane runs the same instructions, so a result never depends on its neighbours in the batch.

In memory such a value is a last axis of sixteen floats: eight real parts, then eight imaginary.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from linksim.phy.digest import source_digest

WIDTH = 8


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk, if there is anywhere to write it.

    numba watches only the function's own file, but it names the cache after the function. So the
    name gets a digest of all the source that the function can reach.
    """
    function.__qualname__ += f"_{source_digest(function.__module__)}"
    try:
        return numba.njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:
        return numba.njit(function, error_model="numpy", nogil=True)


def empty(*shape: int) -> np.ndarray:
    """Room for lane values, aligned to cache lines."""
    count = math.prod(shape) * 2 * WIDTH
    buffer = np.empty(count + WIDTH)
    start = -buffer.ctypes.data // buffer.itemsize % WIDTH
    return buffer[start : start + count].reshape(*shape, 2 * WIDTH)


def padded(values: np.ndarray) -> np.ndarray:
    """With zeros that fill the last axis up to whole lanes."""
    if missing := -values.shape[-1] % WIDTH:
        values = np.concatenate([values, np.zeros((*values.shape[:-1], missing))], axis=-1)
    return np.require(values, complex, ("C", "W"))


def pack(array: np.ndarray) -> np.ndarray:
    """[row, ...] as lane values [group, ...]. The last group is padded with zeros."""
    packed = empty(-(-len(array) // WIDTH), *array.shape[1:])
    flat = np.require(array, complex, ("C", "W")).reshape(len(array), -1)
    _pack(flat, packed.reshape(len(packed), -1, 2 * WIDTH))
    return packed


def unpack(packed: np.ndarray, rows: int) -> np.ndarray:
    array = np.empty((rows, *packed.shape[1:-1]), complex)
    _unpack(packed.reshape(len(packed), -1, 2 * WIDTH), array.reshape(rows, -1))
    return array


def unpack_real(packed: np.ndarray, rows: int) -> np.ndarray:
    real = np.ascontiguousarray(np.moveaxis(packed[..., :WIDTH], -1, 1))
    return real.reshape(-1, *packed.shape[1:-1])[:rows]


@kernel
def _pack(array: np.ndarray, packed: np.ndarray) -> None:
    for group in range(packed.shape[0]):
        for column in range(packed.shape[1]):
            for lane in range(WIDTH):
                row = group * WIDTH + lane
                value = array[row, column] if row < array.shape[0] else 0j
                packed[group, column, lane] = value.real
                packed[group, column, WIDTH + lane] = value.imag


@kernel
def _unpack(packed: np.ndarray, array: np.ndarray) -> None:
    for row in range(array.shape[0]):
        group, lane = row // WIDTH, row % WIDTH
        for column in range(array.shape[1]):
            parts = packed[group, column]
            array[row, column] = complex(parts[lane], parts[WIDTH + lane])


# The rest teaches numba the lane type. LLVM splits its vectors to fit any processor.

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


def _pair(builder: Any, parts: tuple[Any, Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts, _PAIR)


def _splat(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * WIDTH)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, vectors)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the sixteen floats that begin at an index, as two vectors."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [
        context.cast(builder, value, value_type, types.intp)
        for value, value_type in zip(
            cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True
        )
    ]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    start = cgutils.get_item_pointer(context, builder, array_type, array, index)
    first = builder.bitcast(start, _VECTOR.as_pointer())
    return [first, cgutils.gep(builder, first, 1)]


def _shuffled(builder: Any, vectors: Any, order: np.ndarray) -> tuple[Any, Any]:
    """The sixteen floats of two vectors in another order."""
    masks = (
        ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), half.tolist())
        for half in order.reshape(2, WIDTH)
    )
    first, second = (builder.shuffle_vector(*vectors, mask) for mask in masks)
    return first, second


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """get(array, (i, j)) reads array[i, j]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _addresses(context, builder, signature, arguments)
        return _pair(builder, (builder.load(real, align=8), builder.load(imag, align=8)))

    return _LANES(array, index), generate


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """put(array, (i, j), value) writes array[i, j]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for part, address in enumerate(_addresses(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], part), address, align=8)

    return types.none(array, index, value), generate


@intrinsic
def gather(_: Any, array: Any, index: Any) -> Any:
    """gather(array, (i, j)) reads array[i, j : j + 8] of an ordinary complex array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [
            builder.load(at, align=8) for at in _addresses(context, builder, signature, arguments)
        ]
        return _pair(builder, _shuffled(builder, halves, np.arange(2 * WIDTH).reshape(WIDTH, 2).T))

    return _LANES(array, index), generate


@intrinsic
def scatter(_: Any, array: Any, index: Any, value: Any) -> Any:
    """scatter(array, (i, j), value) writes array[i, j : j + 8] of an ordinary complex array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = [builder.extract_value(arguments[2], part) for part in (0, 1)]
        halves = _shuffled(builder, parts, np.arange(2 * WIDTH).reshape(2, WIDTH).T)
        for half, at in zip(
            halves, _addresses(context, builder, signature, arguments), strict=True
        ):
            builder.store(half, at, align=8)

    return types.none(array, index, value), generate


@intrinsic
def every(_: Any, value: Any) -> Any:
    """One scalar in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], types.complex128)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        real, imag = (
            builder.insert_element(_splat(0), part, ir.IntType(32)(0))
            for part in cgutils.unpack_tuple(builder, scalar, 2)
        )
        return _pair(
            builder,
            (
                builder.shuffle_vector(real, real, lane_zero),
                builder.shuffle_vector(imag, imag, lane_zero),
            ),
        )

    return _LANES(value), generate


@intrinsic
def summed(_: Any, value: Any) -> Any:
    """The sum over the lanes, as one scalar."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_value(arguments[0], part) for part in (0, 1)]
        for distance in (4, 2, 1):
            others = _shuffled(builder, parts, np.arange(2 * WIDTH) ^ distance)
            parts = [builder.fadd(part, other) for part, other in zip(parts, others, strict=True)]
        result = context.make_complex(builder, types.complex128)
        result.real, result.imag = (
            builder.extract_element(part, ir.IntType(32)(0)) for part in parts
        )
        return result._getvalue()

    return types.complex128(_LANES), generate


def _generator(emit: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
    """Code for a function of lane values, from code on their real and imaginary vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_value(value, part) for value in arguments for part in (0, 1)]
        return _pair(builder, emit(builder, *parts))

    return generate


def _unary(emit: Callable[..., tuple[Any, Any]]) -> Any:
    return intrinsic(lambda _, value: (_LANES(_LANES), _generator(emit)))


def _multiply(builder: Any, a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> tuple[Any, Any]:
    return (
        _call(builder, "fmuladd", a_re, b_re, builder.fneg(builder.fmul(a_im, b_im))),
        _call(builder, "fmuladd", a_re, b_im, builder.fmul(a_im, b_re)),
    )


def _inverse_root(builder: Any, real: Any, _: Any) -> tuple[Any, Any]:
    root = _call(builder, "sqrt", _call(builder, "maxnum", real, _splat(1)))
    return builder.fdiv(_splat(1), root), _splat(0)


def _flush(builder: Any, real: Any, imag: Any) -> tuple[Any, Any]:
    size = builder.fadd(_call(builder, "fabs", real), _call(builder, "fabs", imag))
    tiny = builder.fcmp_ordered("<", size, _splat(1e-100))
    return builder.select(tiny, _splat(0), real), builder.select(tiny, _splat(0), imag)


conj = _unary(lambda builder, real, imag: (real, builder.fneg(imag)))
# 1 / √(real part) of a pivot of I + HᴴH, which only rounding can push below 1.
inverse_root = _unary(_inverse_root)
# Zero in place of values that would decay into subnormal numbers, which are slow.
flush = _unary(_flush)
# The real parts of two values, as the real and the imaginary part of one.
paired = intrinsic(
    lambda _, a, b: (_LANES(_LANES, _LANES), _generator(lambda _, w, x, y, z: (w, y)))
)


def _define(operators: tuple[Any, Any], emit: Callable[..., tuple[Any, Any]]) -> None:
    for python_operator in operators:
        type_callable(python_operator)(lambda _: lambda a, b: a if a == b == _LANES else None)
        lower_builtin(python_operator, _LANES, _LANES)(_generator(emit))


_define((operator.add, operator.iadd), lambda b, w, x, y, z: (b.fadd(w, y), b.fadd(x, z)))
_define((operator.sub, operator.isub), lambda b, w, x, y, z: (b.fsub(w, y), b.fsub(x, z)))
_define((operator.mul, operator.imul), _multiply)
