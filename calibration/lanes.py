"""Sixteen float32 values that kernels treat as one, so that each operation is a vector instruction.

LLVM splits the vectors to whatever width the processor has. Nothing here checks an index. Numba's
cache does not notice an edit of this file: delete the `__pycache__` folders after one.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
Lanes = Any  # for annotations: the type exists only in compiled code


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _mask(indices: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INDEX, LANES), list(indices))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _mask([0] * LANES))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return one number in every lane."""
    return _LANES(value), lambda context, builder, _, args: _spread(
        context, builder, args[0], value
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return array[index : index + LANES] of a flat float32 array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *args), align=4)

    return _LANES(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, *args[:2]), align=4)

    return types.none(array, types.intp, _LANES), build


@intrinsic
def rint(_: Any, value: Any) -> Any:
    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.rint.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _LANES(_LANES), build


@intrinsic
def transpose(
    _: Any, source: Any, rows: Any, at: Any, target: Any, columns: Any, to: Any, less: Any
) -> Any:
    """Set target[columns[j] + to + i] = source[rows[i] + at + j] - less, for i and j below LANES.

    The source is int16 or float32, the target float32, and `rows` and `columns` are int64.
    """

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        def pointers(kind: Any, array: Any, offsets_kind: Any, offsets: Any, shift: Any) -> Any:
            data = context.make_array(offsets_kind)(context, builder, offsets).data
            places = (builder.load(builder.gep(data, [_INDEX(i)])) for i in range(LANES))
            return [_pointer(context, builder, kind, array, builder.add(p, shift)) for p in places]

        lines = [builder.load(p, align=2) for p in pointers(source, args[0], rows, *args[1:3])]
        if source.dtype == types.int16:
            lines = [builder.sitofp(line, _VECTOR) for line in lines]
        # Swap ever larger blocks across the diagonal; each round is one shuffle for each line.
        for size in (1, 2, 4, 8):
            low = _mask(j + (LANES - size) * bool(j & size) for j in range(LANES))
            high = _mask(j + (LANES if j & size else size) for j in range(LANES))
            for i in (i for i in range(LANES) if not i & size):
                pair = lines[i], lines[i + size]
                lines[i], lines[i + size] = (builder.shuffle_vector(*pair, m) for m in (low, high))
        offset = _spread(context, builder, args[6], less)
        for line, pointer in zip(
            lines, pointers(target, args[3], columns, *args[4:6]), strict=True
        ):
            builder.store(builder.fsub(line, offset), pointer, align=4)

    return types.none(source, rows, types.intp, target, columns, types.intp, less), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            both = (
                _spread(context, builder, *pair) for pair in zip(args, signature.args, strict=True)
            )
            return getattr(builder, instruction)(*both, flags=["contract"])

        return _LANES(left, right), build

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's signature
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_operation, _instruction)
