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
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch array[index] into the cache. Any index is harmless."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_pointer(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, second level, data

    return types.none(array, types.intp), build


@intrinsic
def rint(_: Any, value: Any) -> Any:
    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.rint.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _LANES(_LANES), build


def _pointers(context: Any, builder: Any, kinds: Any, args: Any) -> list[Any]:
    """Return a pointer to array[offsets[i] + shift] for each lane, from those three arguments."""
    offsets = context.make_array(kinds[1])(context, builder, args[1]).data
    places = (builder.load(builder.gep(offsets, [_INDEX(i)])) for i in range(LANES))
    return [_pointer(context, builder, kinds[0], args[0], builder.add(p, args[2])) for p in places]


def _transposed(builder: Any, lines: list[Any]) -> list[Any]:
    """Swap ever larger blocks across the diagonal; each round is one shuffle for each line."""
    for size in (1, 2, 4, 8):
        low = _mask(j + (LANES - size) * bool(j & size) for j in range(LANES))
        high = _mask(j + (LANES if j & size else size) for j in range(LANES))
        for i in (i for i in range(LANES) if not i & size):
            pair = lines[i], lines[i + size]
            lines[i], lines[i + size] = (builder.shuffle_vector(*pair, m) for m in (low, high))
    return lines


@intrinsic
def gather_codes(_: Any, codes: Any, rows: Any, at: Any, target: Any, to: Any, mean: Any) -> Any:
    """Set target[to + j LANES + i] = codes[rows[i] + at + j] - mean, for j below 2 LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # Two int16 travel as one int32, which halves the shuffles.
        pairs = ir.VectorType(_INDEX, LANES).as_pointer()
        sources = _pointers(context, builder, signature.args, args)
        lines = _transposed(
            builder, [builder.load(builder.bitcast(p, pairs), align=2) for p in sources]
        )
        half, offset = _mask([16] * LANES), _spread(context, builder, args[5], mean)
        first = _pointer(context, builder, target, *args[3:5])
        for j, line in enumerate(lines):
            for later, top in enumerate((builder.shl(line, half), line)):
                values = builder.fsub(builder.sitofp(builder.ashr(top, half), _VECTOR), offset)
                builder.store(values, builder.gep(first, [_INDEX(2 * j + later)]), align=4)

    return types.none(codes, rows, types.intp, target, types.intp, mean), build


@intrinsic
def scatter(_: Any, target: Any, rows: Any, to: Any, source: Any, at: Any) -> Any:
    """Set target[rows[i] + to + j] = source[at + j LANES + i], for j below LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _pointer(context, builder, source, *args[3:5])
        lines = [builder.load(builder.gep(first, [_INDEX(j)]), align=4) for j in range(LANES)]
        targets = _pointers(context, builder, signature.args, args)
        for line, pointer in zip(_transposed(builder, lines), targets, strict=True):
            builder.store(line, pointer, align=4)

    return types.none(target, rows, types.intp, source, types.intp), build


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
