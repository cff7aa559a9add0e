"""The receiver's per-sample loops. Sixteen rows of a trace pass through them side by side.

The rows begin at whole samples, so all lanes share their filter taps, and neither the filter nor
the FFT ever adds across lanes. A buffer holds, for each point, the lanes of its real part and then
those of its imaginary part. `mixer` checks the arguments and gives the equations.
"""

import cmath
import functools
import threading
from typing import NamedTuple

import numpy as np

from calibration.jit import brief, inner, kernel
from calibration.lanes import (
    LANES,
    Lanes,
    gather_codes,
    load,
    prefetch,
    rint,
    scatter,
    splat,
    store,
)

_POINT = 2 * LANES
_GATHERED = 2 * LANES  # codes of each row at a time: one cache line
_STAGGER = 11  # points between buffers, which would otherwise share their lines of the cache
_TILE_SAMPLES = 256  # transposed at a time, so that they stay in the first-level cache


class Mixing(NamedTuple):
    codes: np.ndarray
    mean: float
    taps: np.ndarray  # float32, shape (fractions + 1, 2 taps)
    carrier_turns: float  # per sample
    phase: np.ndarray
    origin: float
    hop: float
    straight: float
    starts: np.ndarray
    step: float
    points: int


class Work(NamedTuple):
    """Room for one thread."""

    tile: np.ndarray
    places: np.ndarray
    knots: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray


def workspace(taps: int, points: int) -> Work:
    """Return this thread's room."""
    return _workspace(threading.get_ident(), taps, points)


@functools.lru_cache(maxsize=32)
def _workspace(_thread: int, taps: int, points: int) -> Work:
    tile, size = (_TILE_SAMPLES + 2 * (taps + _GATHERED)) * LANES, (points + _STAGGER) * _POINT
    memory = np.empty(LANES + tile + 3 * size, np.float32)
    # A vector that straddles two cache lines loads half as fast.
    memory = memory[-memory.ctypes.data % 64 // 4 :]
    first, second, third = memory[tile : tile + 3 * size].reshape(3, size)
    return Work(
        memory[:tile], np.empty(2 * LANES, np.int64), np.zeros((3, LANES)), first, second, third
    )


@brief
def bandpass(lowpass: np.ndarray, carrier: float, scale: float) -> np.ndarray:
    """Return scale lowpass exp(-j carrier tap_times), as `Mixing.taps`."""
    rows, length = lowpass.shape
    taps, by_tap = np.empty((rows, 2 * length), np.float32), np.empty(length, np.complex128)
    for tap in range(length):
        by_tap[tap] = cmath.rect(1.0, -carrier * (tap + 1 - length // 2))
    for row in range(rows):
        by_row = cmath.rect(scale, carrier * row / (rows - 1))
        for tap in range(length):
            value = lowpass[row, tap] * by_row * by_tap[tap]
            taps[row, 2 * tap], taps[row, 2 * tap + 1] = value.real, value.imag
    return taps


@inner
def _phasor(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return cos and sin of 2 pi turns, from the series of the half angle."""
    half = (turns - rint(turns)) * np.pi
    square = half * half
    sine = 1 / 362880 - square * (1 / 39916800)
    sine = 1 / 120 - square * (1 / 5040 - square * sine)
    sine = half * (1 - square * (1 / 6 - square * sine))
    cosine = 1 / 40320 - square * (1 / 3628800 - square * (1 / 479001600))
    cosine = 1 / 24 - square * (1 / 720 - square * cosine)
    cosine = 1 - square * (1 / 2 - square * cosine)
    return cosine * cosine - sine * sine, 2 * sine * cosine


@inner
def _gather_at_edge(job: Mixing, work: Work, at: int, to: int) -> None:
    """Do as `gather_codes`, with zeros beyond the trace."""
    codes, firsts, safe = job.codes, work.places, work.places[LANES:]
    for lane in range(LANES):
        safe[lane] = min(max(firsts[lane] + at, 0), codes.size - _GATHERED)
    if codes.size >= _GATHERED:
        gather_codes(codes, safe, 0, work.tile, to, job.mean)
    for lane in range(LANES):
        if safe[lane] < 0 or safe[lane] != firsts[lane] + at:
            for sample in range(_GATHERED):
                index = firsts[lane] + at + sample
                value = codes[index] - job.mean if 0 <= index < codes.size else 0.0
                work.tile[to + sample * LANES + lane] = value


@inner
def _filter(job: Mixing, row: int, work: Work, out: np.ndarray) -> None:
    """Fill `out` with the band-pass filter's output for the rows from `row` on."""
    codes, samples, firsts = job.codes, work.tile, work.places
    fractions, length = job.taps.shape[0] - 1, job.taps.shape[1] // 2
    earliest, latest = codes.size, 0
    for lane in range(LANES):
        firsts[lane] = job.starts[min(row + lane, job.starts.size - 1)] + 1 - length // 2
        earliest, latest = min(earliest, firsts[lane]), max(latest, firsts[lane])
    following = latest + (latest - earliest) // (LANES - 1)
    room, begin, end = samples.size // LANES, 0, 0  # `samples` holds begin to end of each row
    for column in range(job.points):
        position = column * job.step
        base = int(position)
        if base + length + _GATHERED - begin > room:
            for kept in range(end - base):
                store(samples, kept * LANES, load(samples, (base - begin + kept) * LANES))
            begin, end = base, max(end, base)
        while end < base + length:
            to = (end - begin) * LANES
            if earliest + end >= 0 and latest + end + _GATHERED <= codes.size:
                gather_codes(codes, firsts, end, samples, to, job.mean)
            else:
                _gather_at_edge(job, work, end, to)
            # The next rows follow these in memory.
            for line in range(LANES):
                prefetch(codes, following + end * LANES + line * _GATHERED)
            end += _GATHERED

        at = (base - begin) * LANES
        taps = job.taps[int((position - base) * fractions + 0.5)]
        # Four sums at once hide the latency of each.
        real = imag = odd_real = odd_imag = splat(0)
        for pair in range(length // 2):
            even, odd = load(samples, at), load(samples, at + LANES)
            real = real + even * taps[4 * pair]
            imag = imag + even * taps[4 * pair + 1]
            odd_real = odd_real + odd * taps[4 * pair + 2]
            odd_imag = odd_imag + odd * taps[4 * pair + 3]
            at += _POINT
        store(out, column * _POINT, real + odd_real)
        store(out, column * _POINT + LANES, imag + odd_imag)


@inner
def _derotate(job: Mixing, row: int, work: Work, out: np.ndarray) -> None:
    """Take out the tracked phase. It is read at knots in double precision, and joined by lines."""
    samples, knots = work.tile, work.knots
    nodes, now, following = knots[0], knots[1], knots[2]
    phase, fractions, last = job.phase, job.taps.shape[0] - 1, job.phase.size - 2
    stride = int(min(max(job.straight / job.step, 1), 16))
    for lane in range(LANES):
        nodes[lane] = (job.starts[min(row + lane, job.starts.size - 1)] - job.origin) / job.hop
    for knot in range(-stride, job.points, stride):
        ahead = (knot + stride) * job.step / job.hop
        for lane in range(LANES):
            along = nodes[lane] + ahead
            node = min(max(int(along), 0), last)
            low, high = phase[np.uint64(node)], phase[np.uint64(node + 1)]
            following[lane] = (low + (along - node) * (high - low)) * (-0.5 / np.pi)
        for lane in range(LANES):
            slope = (following[lane] - now[lane]) * (1 / stride)
            samples[lane] = now[lane] - np.rint(now[lane])
            samples[LANES + lane] = slope - np.rint(slope)
            now[lane] = following[lane]
        turns, slopes = load(samples, 0), load(samples, LANES)
        for column in range(max(knot, 0), min(knot + stride, job.points)):
            # The table of taps rounds the time; at the carrier's frequency that would matter.
            fraction = column * job.step - int(column * job.step)
            late = job.carrier_turns * (fraction - int(fraction * fractions + 0.5) / fractions)
            cosine, sine = _phasor(turns + slopes * (column - knot) + late)
            real, imag = load(out, column * _POINT), load(out, column * _POINT + LANES)
            _put(out, column, real, imag, cosine, sine)


@inner
def _get(buffer: np.ndarray, point: int) -> tuple[Lanes, Lanes]:
    return load(buffer, point * _POINT), load(buffer, point * _POINT + LANES)


@inner
def _put(buffer: np.ndarray, point: int, real: Lanes, imag: Lanes, c: Lanes, s: Lanes) -> None:
    """Store (real + j imag) (c + j s)."""
    store(buffer, point * _POINT, real * c - imag * s)
    store(buffer, point * _POINT + LANES, real * s + imag * c)


@inner
def _fft(work: Work, roots: np.ndarray) -> bool:
    """Run Stockham's FFT on the first buffer; return whether the result is in the second."""
    source, target, swapped = work.first, work.second, False
    size, stride = roots.size, 1
    while stride < size:
        length, radix = size // stride, 4
        if length % 4:
            radix = 2
            while length % radix:
                radix += 1
        part = size // radix
        for p in range(length // radix):
            first, out = stride * p, stride * radix * p
            if radix == 2:
                c, s = splat(roots[first].real), splat(roots[first].imag)
                for q in range(stride):
                    (ar, ai), (br, bi) = _get(source, first + q), _get(source, first + q + part)
                    store(target, (out + q) * _POINT, ar + br)
                    store(target, (out + q) * _POINT + LANES, ai + bi)
                    _put(target, out + q + stride, ar - br, ai - bi, c, s)
                continue
            if radix != 4:
                for j in range(radix):
                    w = roots[j * first]
                    for q in range(stride):
                        real, imag = _get(source, first + q)
                        for k in range(1, radix):
                            (x, y), r = (
                                _get(source, first + q + k * part),
                                roots[j * k % radix * part],
                            )
                            real, imag = (
                                real + x * r.real - y * r.imag,
                                imag + x * r.imag + y * r.real,
                            )
                        _put(target, out + j * stride + q, real, imag, splat(w.real), splat(w.imag))
                continue
            u, v, w = roots[first], roots[2 * first], roots[3 * first]
            for q in range(stride):
                (ar, ai), (br, bi) = _get(source, first + q), _get(source, first + q + part)
                cr, ci = _get(source, first + q + 2 * part)
                dr, di = _get(source, first + q + 3 * part)
                sum_r, sum_i, odd_r, odd_i = ar + cr, ai + ci, br + dr, bi + di
                gap_r, gap_i, turned_r, turned_i = ar - cr, ai - ci, bi - di, dr - br
                store(target, (out + q) * _POINT, sum_r + odd_r)
                store(target, (out + q) * _POINT + LANES, sum_i + odd_i)
                _put(
                    target,
                    out + q + stride,
                    gap_r + turned_r,
                    gap_i + turned_i,
                    splat(u.real),
                    splat(u.imag),
                )
                _put(
                    target,
                    out + q + 2 * stride,
                    sum_r - odd_r,
                    sum_i - odd_i,
                    splat(v.real),
                    splat(v.imag),
                )
                _put(
                    target, out + q + 3 * stride, gap_r - turned_r, gap_i - turned_i, w.real, w.imag
                )
        source, target, stride, swapped = target, source, stride * radix, not swapped
    return swapped


@inner
def _unpack(buffer: np.ndarray, row: int, places: np.ndarray, out: np.ndarray) -> None:
    """Copy a buffer's lanes into the rows of `out`, float32 of shape (rows, 2 points)."""
    rows, width = min(LANES, len(out) - row), out.shape[1]
    whole = width - width % LANES if rows == LANES else 0
    for lane in range(LANES):
        places[lane] = (row + lane) * width
    for first in range(0, whole, LANES):
        scatter(out, places, first, buffer, first * LANES)
    for lane in range(rows):
        for value in range(whole, width):
            out[row + lane, value] = buffer[value * LANES + lane]


@kernel
def mix(job: Mixing, work: Work, out: np.ndarray) -> None:
    for row in range(0, job.starts.size, LANES):
        _filter(job, row, work, work.first)
        _derotate(job, row, work, work.first)
        _unpack(work.first, row, work.places, out)


@kernel
def demodulate(
    job: Mixing,
    work: Work,
    roots: np.ndarray,
    first_bin: int,
    turns: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """`turns` and `slopes` are float32 for each row, padded to whole groups of lanes."""
    for row in range(0, job.starts.size, LANES):
        _filter(job, row, work, work.first)
        _derotate(job, row, work, work.first)
        spectrum, point = work.second if _fft(work, roots) else work.first, first_bin
        for k in range(out.shape[1] // 2):
            cosine, sine = _phasor(load(turns, row) + load(slopes, row) * k)
            real, imag = _get(spectrum, point)
            _put(work.third, k, real, imag, cosine, sine)
            point = point + 1 if point + 1 < job.points else 0
        _unpack(work.third, row, work.places, out)


@kernel
def add_power(
    job: Mixing, work: Work, steady: np.ndarray, roots: np.ndarray, sums: np.ndarray
) -> None:
    """Add |FFT|^2 of each row to its lane of `sums`, with the columns turned by each row of `steady`."""
    size = job.points
    for row in range(0, job.starts.size, LANES):
        _filter(job, row, work, work.third)
        for lane in range(LANES):
            work.tile[lane] = row + lane < job.starts.size
        weights = load(work.tile, 0)
        for shift in range(len(steady)):
            for column in range(size):
                (real, imag), turn = _get(work.third, column), steady[shift, column]
                _put(work.first, column, real, imag, splat(turn.real), splat(turn.imag))
            spectrum = work.second if _fft(work, roots) else work.first
            for point in range(size):
                (real, imag), at = _get(spectrum, point), (shift * size + point) * LANES
                store(sums, at, load(sums, at) + (real * real + imag * imag) * weights)


@kernel
def line_powers(
    codes: np.ndarray,
    mean: float,
    window: np.ndarray,
    work: Work,
    roots: np.ndarray,
    bins: np.ndarray,
    out: np.ndarray,
) -> None:
    """Give |FFT(window (codes - mean))|^2 at some bins. Lane l takes the samples l, l + 16..."""
    buffer, parts = work.first, work.tile
    for point in range(roots.size):
        store(buffer, point * _POINT + LANES, splat(0))
        for lane in range(LANES):
            n = np.uint64(point * LANES + lane)
            buffer[np.uint64(point * _POINT + lane)] = (codes[n] - np.float32(mean)) * window[n]
    for lane in range(LANES):
        parts[lane] = lane
    spectrum, delays = work.second if _fft(work, roots) else work.first, load(parts, 0)
    for index in range(bins.size):
        cosine, sine = _phasor(delays * (-bins[index] / window.size))
        real, imag = _get(spectrum, bins[index] % roots.size)
        _put(parts, 0, real, imag, cosine, sine)
        x = y = np.float32(0)
        for lane in range(LANES):
            x, y = x + parts[lane], y + parts[LANES + lane]
        out[index] = x * x + y * y
