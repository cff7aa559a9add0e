"""The simulator's per-sample loops. They share no code with the receiver's, by design.

Sines and logarithms are series, good to float32's precision: a call to the maths library would
keep a loop from using vector instructions. Angles are in turns. Nothing here checks an index.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

DETECTOR_TAPS = 24
VECTOR = 16  # `resample` takes this many taps at a time

_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SIGNATURES: dict[Any, str] = {}
_f4 = np.float32


def _kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def declare(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            kernel = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # nowhere to write a cache
            kernel = numba.njit(**_OPTIONS)(function)
        _SIGNATURES[kernel] = signature
        return kernel

    return declare


@functools.cache
def compile_all() -> None:
    """Compile every kernel now and never later, when a client would be waiting for a reply."""
    for kernel, signature in _SIGNATURES.items():
        kernel.disable_compile(False)
        kernel.compile(signature)
        kernel.disable_compile()


@numba.njit(inline="always")
def _sin(turns: np.float32) -> np.float32:
    turns -= np.rint(turns)
    x = _f4(2 * np.pi) * max(min(turns, _f4(0.5) - turns), _f4(-0.5) - turns)
    s = x * x
    tail = _f4(1 / 362880) - s * (_f4(1 / 39916800) - s * _f4(1 / 6227020800))
    return x - x * s * (_f4(1 / 6) - s * (_f4(1 / 120) - s * (_f4(1 / 5040) - s * tail)))


@numba.njit(inline="always")
def _log(value: np.float32) -> np.float32:
    """Split off a power of two, which leaves m near 1, and sum ln m = 2 artanh((m-1) / (m+1))."""
    bits = _f4(value).view(np.int32)
    power = np.int32(bits - 0x3F3504F3) >> 23  # the bits of sqrt(1/2)
    rest = np.int32(bits - (power << 23)).view(np.float32)
    x = (rest - _f4(1)) / (rest + _f4(1))
    s = x * x
    series = _f4(2) + s * (_f4(2 / 3) + s * (_f4(2 / 5) + s * (_f4(2 / 7) + s * _f4(2 / 9))))
    return _f4(np.int32(power)) * _f4(np.log(2)) + x * series


@numba.njit(inline="always")
def _split_mix(key: np.uint64, index: int) -> np.uint64:
    """Return one word of SplitMix64 (Steele, Lea and Flood, 2014), which needs none before it."""
    word = key + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@_kernel("(u8, i8, f4, f4, f4[::1])")
def _box_muller(
    key: np.uint64, first: int, mean: np.float32, deviation: np.float32, out: np.ndarray
) -> None:
    """Turn each random word into two normal values, sqrt(-2 ln u) (sin a, cos a).

    u has the upper 42 bits, so the tails reach 7.7 standard deviations, and a the other 22.
    """
    for n in range(out.size // 2):
        word = _split_mix(key, first + n)
        coarse = _f4(np.int32(word >> np.uint64(43)))
        fine = _f4(np.int32((word >> np.uint64(22)) & np.uint64(2**21 - 1)))
        uniform = coarse * _f4(2.0**-21) + (fine + _f4(0.5)) * _f4(2.0**-42)
        radius = deviation * np.sqrt(abs(_f4(2) * _log(uniform)))
        turns = _f4(np.int32(word & np.uint64(2**22 - 1))) * _f4(2.0**-22)
        out[2 * n] = mean + radius * _sin(turns)
        out[2 * n + 1] = mean + radius * _sin(turns + _f4(0.25))


class WhiteNoise:
    """An endless row of independent normal values, of which any thread can have any stretch."""

    def __init__(self, rng: np.random.Generator, deviation: float = 1, mean: float = 0) -> None:
        self._key = np.uint64(rng.bit_generator.random_raw())
        self._shape = _f4(mean), _f4(deviation)

    def take(self, first: int, count: int) -> np.ndarray:
        values = np.empty(count + 2, np.float32)  # whole pairs, wherever the stretch begins
        odd = first % 2
        _box_muller(self._key, first // 2, *self._shape, values)
        return values[odd : odd + count]


@_kernel("(f4[::1], f4[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def interfere(
    i_v: np.ndarray, q_v: np.ndarray, arms: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Set out = weights @ (sin I, sin Q, 1). A row of `arms` is turns per volt, and turns at 0 V."""
    i_gain, i_bias, q_gain, q_bias = arms[0, 0], arms[0, 1], arms[1, 0], arms[1, 1]
    a, b, c = weights[0, 0], weights[0, 1], weights[0, 2]
    d, e, f = weights[1, 0], weights[1, 1], weights[1, 2]
    real, imag = out[0], out[1]
    for n in range(real.size):
        i, q = _sin(i_gain * i_v[n] + i_bias), _sin(q_gain * q_v[n] + q_bias)
        real[n], imag[n] = a * i + b * q + c, d * i + e * q + f


@_kernel("(f4[::1], f4[::1], c8[:, ::1], i8)")
def add_symbols(real: np.ndarray, imag: np.ndarray, bodies: np.ndarray, prefix: int) -> None:
    """Add the rows of `bodies` to a field one after another, each behind its cyclic prefix."""
    start, size = 0, bodies.shape[1]
    for row in range(len(bodies)):
        for count in (prefix, size):
            x, p, part = real[start:], imag[start:], bodies[row, size - count :]
            for n in range(count):
                x[n] += part[n].real
                p[n] += part[n].imag
            start += count


def aligned(values: np.ndarray) -> np.ndarray:
    """Return a float32 copy that starts with a cache line, so that its vectors straddle none."""
    memory = np.empty(values.size + VECTOR, np.float32)
    copy = memory[-memory.ctypes.data // 4 % VECTOR :][: values.size].reshape(values.shape)
    copy[:] = values
    return copy


@intrinsic
def _dot(_: Any, taps: Any, row: Any, real: Any, imag: Any, start: Any) -> Any:
    """Return taps[row] @ real[start:] and @ imag[start:], in whole vectors.

    Left to itself, the compiler unrolls so short a sum past its end, and then adds term by term.
    """
    single = ir.FloatType()
    vector, result = ir.VectorType(single, VECTOR), types.UniTuple(types.float32, 2)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, *parts = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 2, 3)
        )
        width = builder.extract_value(table.shape, 1)

        def load(array: Any, first: Any, offset: Any) -> Any:
            address = builder.gep(array.data, [builder.add(first, offset)])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        sums = [cgutils.alloca_once_value(builder, vector([0.0] * VECTOR)) for _ in parts]
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(VECTOR)) as (m, _):
            weights = load(table, builder.mul(values[1], width), m)
            for total, part in zip(sums, parts, strict=True):
                term = builder.fmul(weights, load(part, values[4], m), flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        kind, name = ir.FunctionType(single, [single, vector]), "llvm.vector.reduce.fadd"
        add_up = cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{VECTOR}f32")
        totals = [
            builder.call(add_up, [single(0), builder.load(total)], fastmath=["fast"])
            for total in sums
        ]
        return context.make_tuple(builder, result, totals)

    return result(taps, types.intp, real, imag, types.intp), build


@_kernel("(f4[::1], f4[::1], f4[:, ::1], f8, f8, f4[:, ::1])")
def resample(
    real: np.ndarray,
    imag: np.ndarray,
    table: np.ndarray,
    start: float,
    step: float,
    out: np.ndarray,
) -> None:
    """Set out[:, n] = sum_m table[fraction, m] field[whole + m], at start + n step."""
    phases, count = table.shape[0] - 1, out.shape[1]
    wholes, rows = np.empty(count, np.int32), np.empty(count, np.int32)
    for n in range(count):
        position = start + n * step
        wholes[n] = whole = np.int32(position)
        rows[n] = np.int32((position - whole) * phases + 0.5)
    x, p = out[0], out[1]
    for n in range(count):
        x[n], p[n] = _dot(table, rows[n], real, imag, wholes[n])


@_kernel("(f8, f8, i2[::1], f8, f4[::1])")
def beat_phase(turns: float, step: float, kicks: np.ndarray, kick: float, out: np.ndarray) -> float:
    """Advance the lasers' relative phase by step + kick (kicks + 1/2) per sample."""
    # Only the sum of the kicks must go in order, and whole numbers add fastest.
    sums, total = np.empty(out.size, np.int64), 0
    for n in range(out.size):
        total += kicks[n]
        sums[n] = total
    start, step = turns, step + kick / 2
    for n in range(out.size):
        turns = start + step * (n + 1) + kick * sums[n]
        out[n] = turns - np.rint(turns)
    return turns - np.rint(turns)


@_kernel("(f4[:, ::1], f4[::1], f4, f4, f4[::1])")
def add_beat(
    field: np.ndarray, turns: np.ndarray, offset: np.float32, scale: np.float32, current: np.ndarray
) -> None:
    """Add scale Re(field exp(2 pi j (turns + offset))) to a photocurrent."""
    real, imag = field[0], field[1]
    for n in range(current.size):
        own = turns[n] + offset
        current[n] += scale * (real[n] * _sin(own + _f4(0.25)) - imag[n] * _sin(own))


@_kernel("(f4[::1], f4[::1], f4[::1])")
def add_filtered(values: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Add sum_m taps[m] values[n + taps.size - 1 - m] to out[n]. Taps come in fours."""
    for m in range(0, taps.size, 4):
        a, b, c, d = taps[m + 3], taps[m + 2], taps[m + 1], taps[m]
        x = values[taps.size - 4 - m :]
        for n in range(out.size):
            out[n] += a * x[n] + b * x[n + 1] + c * x[n + 2] + d * x[n + 3]


@_kernel("(f4[::1], f8, f8, i8, i2[::1])")
def quantise(
    volts: np.ndarray, swing_v: float, step_v: float, levels: int, codes: np.ndarray
) -> None:
    """Limit volts to the swing and round them to ADC steps."""
    per_swing, per_step = _f4(1 / swing_v), _f4(1 / step_v)
    top, word = _f4(levels // 2), _f4(65536 // levels)
    for n in range(volts.size):
        # Rapp's curve of order four: linear until close to the swing.
        squared = (volts[n] * per_swing) * (volts[n] * per_swing)
        knee = np.sqrt(np.sqrt(np.sqrt(_f4(1) + (squared * squared) * (squared * squared))))
        level = np.rint(volts[n] / knee * per_step)
        codes[n] = np.int32(min(max(level, -top), top - _f4(1)) * word)
