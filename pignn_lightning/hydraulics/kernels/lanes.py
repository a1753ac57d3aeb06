"""A Numba type that holds one number for each of `WIDTH` samples, as an LLVM vector.

A kernel written with it reads like scalar code, yet every operation is a SIMD instruction on any CPU;
nothing depends on the auto-vectoriser. Arrays are C-contiguous [rows, samples], the sample count is a
multiple of `WIDTH`, and nothing is bounds-checked. If the column is written as 0, the array must be one block wide,
which makes the length of a row a constant.

Work that is the same for every value of an array, whatever its row or lane, can go by strips instead. A strip is
`WIDTH` consecutive values, so in a `full_width` helper it fills the CPU's vectors even if the block has only one lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload, register_model
from numpy.typing import NDArray

from pignn_lightning.hydraulics.kernels.compiler import HELPER_OPTIONS
from pignn_lightning.hydraulics.kernels.narrowing import WIDTH as WIDTH
from pignn_lightning.hydraulics.kernels.pointers import tagged

CACHE_LINE = 64  # bytes

#: A value of the Numba type below, as far as Python's type checker can tell.
Lanes = Any
Array = NDArray[Any]

_FUSE = ("contract",)  # allow fused multiply-add, and keep the meaning of NaN and infinity


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


_MASK = LanesType(types.boolean)
_FIRST_COLUMN = types.literal(0)


def _spread(context: Any, builder: Any, value: Any, kind: Any, target: LanesType) -> Any:
    """Repeat a scalar in every lane; pass lanes through."""
    if isinstance(kind, LanesType):
        return value
    blank = ir.Constant(context.get_value_type(target), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, target.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _common(*kinds: Any) -> LanesType | None:
    found = {kind for kind in kinds if isinstance(kind, LanesType)}
    return found.pop() if len(found) == 1 else None


def _spread_all(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    common: Any = _common(*kinds)
    return [_spread(context, builder, value, kind, common) for value, kind in zip(values, kinds, strict=True)]


def _define(operators: list[Any], emit: Callable[[Any, Any, Any], Any], result: Any = None) -> None:
    """Give lanes a binary operator, with a scalar allowed on either side."""

    class Typing(AbstractTemplate):
        def generic(self, kinds: tuple[Any, ...], _: Any) -> Any:
            common = _common(*kinds)
            return (result or common)(*map(types.unliteral, kinds)) if common else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_spread_all(context, builder, args, signature.args))

    for each in operators:
        infer_global(each)(Typing)
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(each, *kinds)(generate)


_define([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_define([operator.and_], lambda builder, a, b: builder.and_(a, b))
_define([operator.or_, operator.ior], lambda builder, a, b: builder.or_(a, b))
# Every comparison with a NaN is false, `!=` included.
_define([operator.gt], lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define([operator.lt], lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define([operator.ge], lambda builder, a, b: builder.fcmp_ordered(">=", a, b), _MASK)
_define([operator.le], lambda builder, a, b: builder.fcmp_ordered("<=", a, b), _MASK)
_define([operator.eq], lambda builder, a, b: builder.fcmp_ordered("==", a, b), _MASK)
_define([operator.ne], lambda builder, a, b: builder.fcmp_ordered("!=", a, b), _MASK)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.data_model_manager[signature.args[0]]
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    data = array.get(builder, args[0], "data")
    pointer = context.get_value_type(LanesType(signature.args[0].dtype)).as_pointer()
    if signature.args[2] == _FIRST_COLUMN:
        return builder.gep(builder.bitcast(data, pointer), [row])
    width = builder.extract_value(args[0], [array.get_field_position("shape"), 1])
    return builder.bitcast(builder.gep(data, [builder.add(builder.mul(row, width), column)]), pointer)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Return array[row, column:column + WIDTH]. An array of one dimension has the same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.ndim == 1:
            data = context.data_model_manager[array].get(builder, args[0], "data")
            value = builder.load(builder.gep(data, [context.cast(builder, args[1], row, types.intp)]))
            return _spread(context, builder, value, array.dtype, signature.return_type)
        return builder.load(_address(context, builder, signature, args), align=4)

    fits = array.ndim <= 2 and array.layout == "C"
    return (LanesType(array.dtype)(array, row, column), generate) if fits else None


@intrinsic(prefer_literal=True)
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Set array[row, column:column + WIDTH] to a value."""
    target = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _spread(context, builder, args[3], value, target)
        tagged(builder.store(lanes, _address(context, builder, signature, args), align=4), builder, "lanes")
        return context.get_dummy_value()

    fits = array.ndim == 2 and array.layout == "C" and _common(target, value)
    return (types.none(array, row, column, value), generate) if fits else None


@intrinsic(prefer_literal=True)
def add_to(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Add a value to array[row, column:column + WIDTH]."""
    target = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        lanes = _spread(context, builder, args[3], value, target)
        total = builder.fadd(builder.load(address, align=4), lanes, flags=_FUSE)
        tagged(builder.store(total, address, align=4), builder, "lanes")
        return context.get_dummy_value()

    fits = array.ndim == 2 and array.layout == "C" and _common(target, value)
    return (types.none(array, row, column, value), generate) if fits else None


def _strip_address(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> Any:
    data = context.data_model_manager[kind].get(builder, array, "data")
    return builder.bitcast(builder.gep(data, [first]), context.get_value_type(LanesType(kind.dtype)).as_pointer())


@intrinsic
def load_strip(_: Any, array: Any, first: Any) -> Any:
    """Return array.flat[first:first + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_strip_address(context, builder, array, *args), align=4)

    return (LanesType(array.dtype)(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def store_strip(_: Any, array: Any, first: Any, value: Any) -> Any:
    """Set array.flat[first:first + WIDTH] to a value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _strip_address(context, builder, array, *args[:2])
        tagged(builder.store(args[2], address, align=4), builder, "lanes")
        return context.get_dummy_value()

    return (types.none(array, types.int64, LanesType(array.dtype)), generate) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Ask the CPU for a row that will soon be used. The row need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if array.ndim == 1:  # Such an array is small enough for the cache.
            return context.get_dummy_value()
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        first = _address(context, builder, types.none(array, row, _FIRST_COLUMN), [*args, ir.IntType(64)(0)])
        for offset in range(0, WIDTH * array.dtype.bitwidth // 8, CACHE_LINE):
            line = builder.gep(builder.bitcast(first, pointer), [word(offset)])
            # The arguments ask for a read, into the nearest cache, as data.
            builder.call(function, [line, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, row), generate


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    common: Any = _common(chosen, other)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_spread_all(context, builder, args[1:], signature.args[1:]))

    return common(mask, chosen, other), generate


@intrinsic
def count(_: Any, mask: Any) -> Any:
    """Return how many lanes are true."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.ctpop(builder.bitcast(args[0], ir.IntType(WIDTH))), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def element(_: Any, value: Any, lane: Any) -> Any:
    """Return the number in one lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return value.dtype(value, types.int64), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type.element
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind, args[0].type]), name)
        return builder.call(function, [kind(0.0), args[0]], fastmath=("reassoc",))

    return value.dtype(value), generate


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Return the true lanes, as the bits of an integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def mask_of(_: Any, lanes: Any) -> Any:
    """Undo `bits`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.trunc(args[0], ir.IntType(WIDTH)), context.get_value_type(_MASK))

    return _MASK(types.int64), generate


@overload(operator.invert, jit_options={"forceinline": True, **HELPER_OPTIONS})
def _invert(mask: Any) -> Any:
    def call(mask: Any) -> Any:
        return mask_of(~bits(mask))

    return call if mask == _MASK else None


def _conversion(dtype: Any, instruction: str) -> Any:
    target = LanesType(dtype)

    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if isinstance(value, LanesType) and value != target:
                return getattr(builder, instruction)(args[0], context.get_value_type(target))
            return _spread(context, builder, args[0], value, target)

        return target(value), generate

    return convert


#: Lanes of float64 or of float32, from a scalar or from lanes of either kind.
double = _conversion(types.float64, "fpext")
single = _conversion(types.float32, "fptrunc")


def _llvm_function(name: str) -> Any:
    @intrinsic
    def call(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = args[0].type
            full_name = f"llvm.{name}.v{WIDTH}f{value.dtype.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
            return builder.call(function, args)

        return value(value), generate

    return call


absolute = _llvm_function("fabs")
root = _llvm_function("sqrt")


def _bit_tools(kind: LanesType) -> tuple[Any, Callable[[Any], Any], Any]:
    """Return the integer vector of the same size, a maker of its constants, and the float format."""
    integers = ir.VectorType(ir.IntType(kind.dtype.bitwidth), WIDTH)
    return integers, lambda value: ir.Constant(integers, [int(value)] * WIDTH), np.finfo(kind.dtype.name)


@intrinsic
def split(_: Any, value: Any) -> Any:
    """Return (m, e) with value = m · 2^e and √½ ≤ m < √2, for a positive normal value."""
    integers, constant, form = _bit_tools(value)
    root_half = np.sqrt(form.dtype.type(0.5)).view(f"int{form.bits}")
    narrow = ir.VectorType(ir.IntType(32), WIDTH)  # AVX2 converts only these to floats

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], integers)
        exponent = builder.ashr(builder.sub(bits, constant(root_half)), constant(form.nmant))
        mantissa = builder.sub(bits, builder.shl(exponent, constant(form.nmant)))
        kind = args[0].type
        parts = [builder.bitcast(mantissa, kind), builder.sitofp(builder.trunc(exponent, narrow), kind)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), generate


@intrinsic
def whole_power(_: Any, value: Any) -> Any:
    """Return (2^n, value − n) for the nearest integer n, which must be a normal exponent."""
    integers, constant, form = _bit_tools(value)
    shifter = 1.5 * 2.0**form.nmant + (form.maxexp - 1)  # adding it leaves n + bias in the low bits

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        offset = ir.Constant(kind, [float(shifter)] * WIDTH)
        shifted = builder.fadd(args[0], offset)
        power = builder.shl(builder.bitcast(shifted, integers), constant(form.nmant))
        parts = [builder.bitcast(power, kind), builder.fsub(args[0], builder.fsub(shifted, offset))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), generate


def _bound(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, value: Any, bound: Any) -> Any:
        common: Any = _common(value, bound)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, bound = _spread_all(context, builder, args, signature.args)
            return builder.select(builder.fcmp_ordered(comparison, value, bound), bound, value)

        return common(value, bound), generate

    return choose


#: The larger and the smaller of a value and a bound. A NaN in the value stays.
larger = _bound("<")
smaller = _bound(">")
