"""Sixteen float32 values that kernels treat as one, so that each operation is a vector instruction.

LLVM splits the vectors to whatever width the processor has. A loop that would then run out of
registers takes `WIDTH` of the lanes at a time. Nothing here checks an index. Numba's cache does not
notice an edit of this file: delete the `__pycache__` folders after one.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from calibration.jit import has_narrow_vectors

LANES = 16
WIDTH = LANES // 2 if has_narrow_vectors() else LANES
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self, count: int = LANES) -> None:
        self.count = count
        super().__init__(f"Lanes{count}")


_LANES, _PART = _Lanes(), _Lanes(WIDTH)
Lanes = Any  # for annotations: the type exists only in compiled code


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.count))


def _mask(indices: Any) -> ir.Constant:
    indices = list(indices)
    return ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)


def _spread(context: Any, builder: Any, value: Any, kind: Any, count: int = LANES) -> Any:
    if isinstance(kind, _Lanes):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _mask([0] * count))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, count: int = LANES) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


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
def load_part(_: Any, array: Any, index: Any) -> Any:
    """Return array[index : index + WIDTH] of a flat float32 or int16 array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, args[0], args[1], WIDTH), align=2)
        if array.dtype == types.int16:
            return builder.sitofp(values, context.get_value_type(_PART))
        return values

    return _PART(array, types.intp), build


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index] of a contiguous array, with no test for a negative index."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(
            args[2], _pointer(context, builder, array, args[0], args[1], value.count), align=4
        )

    return types.none(array, types.intp, value), build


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
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c of float64 numbers, in a step that the compiler does not rearrange."""

    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return types.float64(types.float64, types.float64, types.float64), build


@intrinsic
def reverse(_: Any, value: Any) -> Any:
    backwards = _mask(reversed(range(value.count)))
    return value(value), lambda _c, builder, _, args: builder.shuffle_vector(
        *args, *args, backwards
    )


def _rounded(builder: Any, value: Any) -> Any:
    kind, name = ir.FunctionType(value.type, [value.type]), f"llvm.rint.v{value.type.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


@intrinsic
def rint(_: Any, value: Any) -> Any:
    return value(value), lambda _context, builder, _, args: _rounded(builder, args[0])


@intrinsic
def phasor(_: Any, turns: Any) -> Any:
    """Return cos and sin of 2 pi turns, from the series of the half angle."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def times(left: Any, right: Any) -> Any:
            return builder.fmul(left, right, flags=["contract"])

        def each(number: float) -> Any:
            return args[0].type([number] * turns.count)

        def series(powers: range) -> Any:
            total, *terms = (
                each((-1) ** (n // 2) * math.pi**n / math.factorial(n)) for n in powers
            )
            for term in terms:
                total = builder.fadd(times(total, square), term, flags=["contract"])
            return total

        rest = builder.fsub(args[0], _rounded(builder, args[0]))
        square = times(rest, rest)
        cosine, sine = series(range(12, -1, -2)), times(rest, series(range(11, 0, -2)))
        real = builder.fsub(times(cosine, cosine), times(sine, sine), flags=["contract"])
        imag = times(builder.fadd(sine, sine), cosine)
        return context.make_tuple(builder, signature.return_type, [real, imag])

    return types.UniTuple(turns, 2)(turns), build


def _rows(context: Any, builder: Any, kinds: Any, args: Any, first: int) -> list[Any]:
    """Return pointers to array[offsets[i] + shift], from those arguments, for `WIDTH` lanes.

    Each points at 16 bytes, within which a processor shuffles fastest.
    """
    offsets = context.make_array(kinds[1])(context, builder, args[1]).data
    places = [builder.load(builder.gep(offsets, [_INDEX(first + i)])) for i in range(WIDTH)]
    data = builder.gep(context.make_array(kinds[0])(context, builder, args[0]).data, [args[2]])
    four = ir.VectorType(ir.FloatType(), 4).as_pointer()
    return [builder.bitcast(builder.gep(data, [place]), four) for place in places]


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = _mask(range(2 * parts[0].type.count))
        parts = [builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)]
    return parts[0]


def _transposed(builder: Any, lines: list[Any]) -> list[Any]:
    """Transpose each block of four by four in four vectors."""

    def mixed(one: Any, two: Any, *picks: int) -> Any:
        picked = (b + p % 4 + WIDTH * (p // 4) for b in range(0, WIDTH, 4) for p in picks)
        return builder.shuffle_vector(one, two, _mask(picked))

    out = []
    for n in (0, 2):
        upper, lower = (mixed(*pair, n, n + 4, n + 1, n + 5) for pair in (lines[:2], lines[2:]))
        out += [mixed(upper, lower, 0, 1, 4, 5), mixed(upper, lower, 2, 3, 6, 7)]
    return out


@intrinsic
def store_totals(_: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Set array[index : index + 4] to the sums over the lanes of four parts."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        lines = _transposed(builder, list(args[2:]))
        total = builder.fadd(builder.fadd(*lines[:2]), builder.fadd(*lines[2:]))
        while (count := total.type.count) > 4:
            halves = range(count // 2), range(count // 2, count)
            total = builder.fadd(*(builder.shuffle_vector(total, total, _mask(h)) for h in halves))
        builder.store(total, _pointer(context, builder, array, args[0], args[1], 4), align=4)

    return types.none(array, types.intp, _PART, _PART, _PART, _PART), build


@intrinsic
def gather_codes(_: Any, codes: Any, rows: Any, at: Any, target: Any, to: Any, mean: Any) -> Any:
    """Set target[to + j LANES + i] = codes[rows[i] + at + j] - mean, for j below 2 LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        offset, half = _spread(context, builder, args[5], mean, WIDTH), _mask([16] * WIDTH)
        first = _pointer(context, builder, target, args[3], args[4], WIDTH)
        for lane in range(0, LANES, WIDTH):
            sources = _rows(context, builder, signature.args, args, lane)
            for block in range(LANES // 4):
                # Two int16 travel as one value, which halves the shuffles.
                parts = [builder.load(builder.gep(p, [_INDEX(block)]), align=2) for p in sources]
                lines = _transposed(builder, [_joined(builder, parts[i::4]) for i in range(4)])
                for j, line in enumerate(lines, 4 * block):
                    pairs = builder.bitcast(line, half.type)
                    for later, top in enumerate((builder.shl(pairs, half), pairs)):
                        values = builder.sitofp(builder.ashr(top, half), offset.type)
                        place = builder.gep(
                            first, [_INDEX(((2 * j + later) * LANES + lane) // WIDTH)]
                        )
                        builder.store(builder.fsub(values, offset), place, align=4)

    return types.none(codes, rows, types.intp, target, types.intp, mean), build


@intrinsic
def scatter(_: Any, target: Any, rows: Any, to: Any, source: Any, at: Any) -> Any:
    """Set target[rows[i] + to + j] = source[at + j LANES + i], for j below LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _pointer(context, builder, source, args[3], args[4], WIDTH)
        for lane in range(0, LANES, WIDTH):
            targets = _rows(context, builder, signature.args, args, lane)
            lines = []
            for block in range(0, LANES, 4):
                places = (_INDEX(((block + j) * LANES + lane) // WIDTH) for j in range(4))
                four = [builder.load(builder.gep(first, [p]), align=4) for p in places]
                lines.append(_transposed(builder, four))
            # Rows may share their lines of the cache, so each is written in one go.
            for i, pointer in enumerate(targets):
                own = _mask(range(i - i % 4, i - i % 4 + 4))
                for block, four in enumerate(lines):
                    part = builder.shuffle_vector(four[i % 4], four[i % 4], own)
                    builder.store(part, builder.gep(pointer, [_INDEX(block)]), align=4)

    return types.none(target, rows, types.intp, source, types.intp), build


def _define(operation: Any, instruction: str) -> None:
    """An overload would compile a function for each pair of types; this only emits the instruction."""

    @type_callable(operation)
    def _(_context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            kinds = {each for each in (left, right) if not isinstance(each, types.Number)}
            kind = kinds.pop() if len(kinds) == 1 else None
            return kind if isinstance(kind, _Lanes) else None

        return result

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        both = (_spread(context, builder, *pair, signature.return_type.count) for pair in pairs)
        return getattr(builder, instruction)(*both, flags=["contract"])

    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *kinds)(build)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_operation, _instruction)
