"""Screening codewords on processors whose vector registers are few and narrow, as AVX2's are.

The scores of `BLOCKS` blocks and `GROUP` codewords stay in eight of the sixteen registers through
all dimensions. LLVM finds no such blocking by itself. Nothing here checks an index, and numba's
cache does not notice an edit of this file: delete the `__pycache__` folders after one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BLOCKS, GROUP = 16, 4
_INT, _FLOAT, _DOUBLE = ir.IntType(32), ir.FloatType(), ir.DoubleType()
_INDEX = ir.IntType(types.intp.bitwidth)
_FUSED = ["contract"]


class _Vectors:
    """LLVM's builder, for vectors over neighbouring blocks."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, args, strict=True)
        ]

    def size(self, array: Any, axis: int) -> Any:
        return self.builder.extract_value(array.shape, axis)

    def place(self, array: Any, *offsets: Any) -> Any:
        pointer = array.data
        for offset in offsets:
            pointer = self.builder.gep(pointer, [offset])
        return pointer

    def pick(self, one: Any, other: Any, lanes: Any) -> Any:
        mask = list(lanes)
        return self.builder.shuffle_vector(one, other, ir.VectorType(_INT, len(mask))(mask))

    def spread(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, BLOCKS)(ir.Undefined)
        first = self.builder.insert_element(empty, value, _INT(0))
        return self.pick(first, first, [0] * BLOCKS)

    def load(self, pointer: Any, count: int = BLOCKS) -> Any:
        kind = ir.VectorType(pointer.type.pointee, count).as_pointer()
        return self.builder.load(self.builder.bitcast(pointer, kind), align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=4)

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def add_product(self, total: Any, one: Any, other: Any) -> None:
        product = self.builder.fmul(one, other, flags=_FUSED)
        self.builder.store(
            self.builder.fadd(self.builder.load(total), product, flags=_FUSED), total
        )


@intrinsic
def whiten(_: Any, values: Any, first: Any, origin: Any, scale: Any, tile: Any, power: Any) -> Any:
    """Set tile[k BLOCKS + i] = (values[first + i, k] - origin[k]) scale[k], and its |y|^2.

    Past the end, the last block is repeated.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        values, first, origin, scale, tile, power = v.arguments
        last, width = builder.sub(v.size(values, 0), _INDEX(1)), v.size(values, 1)
        rows = [builder.add(first, _INDEX(i)) for i in range(BLOCKS)]
        rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        starts = [builder.mul(row, width) for row in rows]
        total = v.variable(v.spread(_FLOAT(0)))
        with cgutils.for_range(builder, width) as loop:
            k, line = loop.index, ir.VectorType(values.data.type.pointee, BLOCKS)(ir.Undefined)
            for i, start in enumerate(starts):
                value = builder.load(v.place(values, k, start))
                line = builder.insert_element(line, value, _INT(i))
            if line.type.element != _DOUBLE:
                line = builder.fpext(line, ir.VectorType(_DOUBLE, BLOCKS))
            centre, factor = (v.spread(builder.load(v.place(a, k))) for a in (origin, scale))
            line = builder.fmul(builder.fsub(line, centre), factor)
            line = builder.fptrunc(line, ir.VectorType(_FLOAT, BLOCKS))
            v.store(line, v.place(tile, builder.mul(k, _INDEX(BLOCKS))))
            v.add_product(total, line, line)
        v.store(builder.load(total), power.data)

    return types.none(values, types.intp, origin, scale, tile, power), build


@intrinsic
def screen(_: Any, tile: Any, weights: Any, bias: Any, lead: Any, winner: Any) -> Any:
    """Find each block's codeword of the highest score, and its lead over the second."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        tile, weights, bias, lead, winner = v.arguments
        count, width = v.size(weights, 0), v.size(weights, 1)
        best, second = (v.variable(v.spread(_FLOAT(float("-inf")))) for _ in range(2))
        leader = v.variable(v.spread(_INT(0)))

        def higher(one: Any, other: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", one, other), one, other)

        with cgutils.for_range_slice(builder, _INDEX(0), count, _INDEX(GROUP)) as (n, _):
            words = [builder.add(n, _INDEX(member)) for member in range(GROUP)]
            scores = [v.variable(v.spread(builder.load(v.place(bias, word)))) for word in words]
            with cgutils.for_range_slice(builder, _INDEX(0), width, _INDEX(GROUP)) as (start, _):
                for k in map(_INDEX, range(GROUP)):
                    at = (builder.mul(each, _INDEX(BLOCKS)) for each in (start, k))
                    line = v.load(v.place(tile, *at))
                    for word, score in zip(words, scores, strict=True):
                        weight = builder.load(v.place(weights, builder.mul(word, width), start, k))
                        v.add_product(score, v.spread(weight), line)
            for word, score in zip(words, map(builder.load, scores), strict=True):
                top, label = builder.load(best), v.spread(builder.trunc(word, _INT))
                loser = builder.select(builder.fcmp_ordered("<", score, top), score, top)
                builder.store(higher(loser, builder.load(second)), second)
                wins = builder.fcmp_ordered(">", score, top)
                builder.store(builder.select(wins, label, builder.load(leader)), leader)
                builder.store(higher(score, top), best)
        v.store(builder.fsub(builder.load(best), builder.load(second)), lead.data)
        v.store(builder.load(leader), winner.data)

    return types.none(tile, weights, bias, lead, winner), build
