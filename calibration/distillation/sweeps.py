"""Layered sum-product decoding along the circulants, with no logarithm and no exponential.

A belief is the ratio B = P(0) / P(1), and a check's message is T = P(0) - P(1), kept as an int16
in units of 2^-15. Without that message a bit has t = (B (1 - T) - (1 + T)) / (B (1 - T) + (1 + T)).
The new message is the product of the other bits' t and the check's own factor, and B changes by
the ratio of new to old (1 + T) / (1 - T). Nothing here checks an index.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from calibration.distillation.base_graph import CORE_COLUMNS
from calibration.jit import inner, kernel
from calibration.lanes import LANES, item, load, rint, splat, store

_ONE = 2.0**15
_SUREST_MESSAGE = _ONE - 1
# A belief times the largest change of a message stays a normal float32.
_SUREST_BELIEF = 2.0**90
_INT16, _INT32 = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))
SCRATCH = 2 * CORE_COLUMNS * LANES


@intrinsic
def _divide(_: Any, above: Any, below: Any) -> Any:
    return above(above, below), lambda _context, builder, _, args: builder.fdiv(*args)


@intrinsic
def _bounded(_: Any, belief: Any) -> Any:
    def build(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        value = args[0]
        for sense, number in (("<", _SUREST_BELIEF), (">", 1 / _SUREST_BELIEF)):
            limit = value.type([number] * belief.count)
            value = builder.select(builder.fcmp_ordered(sense, value, limit), value, limit)
        return value

    return belief(belief), build


def _int16_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _INT16.as_pointer())


@intrinsic
def _load_int16(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Return array[index : index + LANES] in the type of `like`."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = builder.load(_int16_at(context, builder, array, *args[:2]), align=2)
        return builder.sitofp(values, args[2].type)

    return like(array, types.intp, like), build


@intrinsic
def _store_int16(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        values = builder.trunc(builder.fptosi(args[2], _INT32), _INT16)
        builder.store(values, _int16_at(context, builder, array, *args[:2]), align=2)

    return types.none(array, types.intp, value), build


@inner
def _beliefs_at(beliefs: np.ndarray, column: int, place: int, size: int) -> Any:
    """Return a vector of a column. One that passes the end finds the start copied there."""
    if place + LANES > size:
        store(beliefs, column + size, load(beliefs, column))
    return load(beliefs, column + place)


@kernel
def sweep(
    beliefs: np.ndarray,
    messages: np.ndarray,
    factors: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    size: int,
    checks: int,
    sweeps: int,
    scratch: np.ndarray,
) -> float:
    """Update the first `checks` checks `sweeps` times, and return the doubt, the mean of 1 - t^2.

    With Z = `size`, and P = Z rounded up to whole `LANES`, `beliefs` has shape (19, P + LANES),
    `factors` (rows, P) and `messages` (edges P,). A factor of 0 switches its check off.
    """
    pitch, padded = beliefs.shape[1], factors.shape[1]
    for _ in range(sweeps):
        for row in range((checks + size - 1) // size):
            first, end = item(starts, row), item(starts, row + 1)
            for z in range(0, min(size, checks - row * size), LANES):
                # A vector's messages lie together, so that memory is read in one stream.
                at = first * padded + z * (end - first)
                product = load(factors, row * padded + z) * _SUREST_MESSAGE
                for edge in range(first, end):
                    slot = (edge - first) * LANES
                    place = z + item(shifts, edge)
                    place -= size if place >= size else 0
                    old = _load_int16(messages, at + slot, product)
                    belief = _beliefs_at(beliefs, item(columns, edge) * pitch, place, size)
                    zero, one = belief * (_ONE - old), _ONE + old
                    t = _divide(zero - one, zero + one)
                    store(scratch, 2 * slot, product)
                    store(scratch, 2 * slot + LANES, t)
                    product = product * t
                product = splat(1.0)
                for edge in range(end - 1, first - 1, -1):
                    slot = (edge - first) * LANES
                    column, place = item(columns, edge) * pitch, z + item(shifts, edge)
                    place -= size if place >= size else 0
                    old = _load_int16(messages, at + slot, product)
                    new = rint(load(scratch, 2 * slot) * product)
                    product = product * load(scratch, 2 * slot + LANES)
                    _store_int16(messages, at + slot, new)
                    change = _divide((_ONE + new) * (_ONE - old), (_ONE - new) * (_ONE + old))
                    # Read again, since a parallel edge may just have changed the same beliefs.
                    belief = _beliefs_at(beliefs, column, place, size)
                    store(beliefs, column + place, _bounded(belief * change))
                    if place + LANES > size:
                        store(beliefs, column, load(beliefs, column + size))
    doubt = 0.0
    for column in range(CORE_COLUMNS):
        total = np.float32(0)
        for z in range(size):
            ratio = item(beliefs, column * pitch + z)
            share = np.float32(1) / (np.float32(1) + ratio)
            total += share * (np.float32(1) - share)
        doubt += float(total)
    return 4 * doubt / (CORE_COLUMNS * size)
