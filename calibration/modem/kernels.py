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
    WIDTH,
    Lanes,
    gather_codes,
    item,
    load,
    load_part,
    phasor,
    prefetch,
    reverse,
    scatter,
    splat,
    store,
)

_POINT = 2 * LANES
_GATHERED = 2 * LANES  # codes of each row at a time: one cache line
_BLOCK = LANES * LANES
_TOGETHER = 4  # outputs that share each load of a tap
_AHEAD = 24  # rows of a table that are fetched before their turn
_STAGGER = 11  # points between buffers, which would otherwise share their lines of the cache
_TILE_SAMPLES = 256  # transposed at a time, so that they stay in the first-level cache
MOST_WHOLE_STEP = _TILE_SAMPLES // (2 * _TOGETHER)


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
    whole_step: int  # by which the filter advances instead, if its taps are even; or else 0
    distances: np.ndarray  # with a whole step: those of the taps from the middle one, less zeros


class Work(NamedTuple):
    """Room for one thread."""

    tile: np.ndarray
    places: np.ndarray
    knots: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    order: np.ndarray  # the point at which the FFT leaves each bin
    late: np.ndarray  # float32: for each column, cos and sin of what its rounded time lacks


def workspace(taps: int, points: int) -> Work:
    """Return this thread's room."""
    return _workspace(threading.get_ident(), int(taps), int(points))


@functools.lru_cache(maxsize=32)
def _workspace(_thread: int, taps: int, points: int) -> Work:
    tile, size = (_TILE_SAMPLES + 2 * (taps + _GATHERED)) * LANES, (points + _STAGGER) * _POINT
    memory = np.empty(LANES + tile + 3 * size, np.float32)
    # A vector that straddles two cache lines loads half as fast.
    memory = memory[-memory.ctypes.data % 64 // 4 :]
    first, second, third = memory[tile : tile + 3 * size].reshape(3, size)
    places, late = np.empty(2 * LANES, np.int64), np.empty(2 * points, np.float32)
    return Work(
        memory[:tile], places, np.zeros((3, LANES)), first, second, third, _order(points), late
    )


def _order(size: int) -> np.ndarray:
    """Return the digits of each bin reversed, in the radices that `_fft` takes."""
    if size == 1:
        return np.zeros(1, np.int64)
    odd = size // (size & -size)
    radix = next(
        (n for n in range(3, odd + 1, 2) if odd % n == 0), 4 if size.bit_length() % 2 else 2
    )
    return np.add.outer(_order(size // radix), size // radix * np.arange(radix)).ravel()


@brief
def bandpass(lowpass: np.ndarray, carrier: float, scale: float) -> np.ndarray:
    """Return scale lowpass exp(-j carrier tap_times), as `Mixing.taps`."""
    rows, length = lowpass.shape
    taps, by_tap = np.empty((rows, 2 * length), np.float32), np.empty(length, np.complex128)
    turn, step = cmath.rect(1.0, -carrier * (1 - length // 2)), cmath.rect(1.0, -carrier)
    for tap in range(length):
        by_tap[tap], turn = turn, turn * step
    for row in range(rows):
        by_row = cmath.rect(scale, carrier * row / (rows - 1))
        for tap in range(length):
            value = by_row * by_tap[tap]
            taps[row, 2 * tap] = lowpass[row, tap] * value.real
            taps[row, 2 * tap + 1] = lowpass[row, tap] * value.imag
    return taps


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
def _place(job: Mixing, column: int) -> tuple[int, int]:
    """Return an output's whole sample, and where the taps for its fraction begin."""
    position, (rows, width) = column * job.step, job.taps.shape
    return int(position), int((position - int(position)) * (rows - 1) + 0.5) * width


@inner
def _filter_even(job: Mixing, samples: np.ndarray, at: int, out: np.ndarray, to: int) -> None:
    """Give `_TOGETHER` outputs. The taps at -n and n are conjugates, which halves the products."""
    taps, gap, middle = job.taps, job.whole_step * LANES, job.taps.shape[1] // 4 - 1
    for pair in range(0, _TOGETHER, 2):
        own, x = at + pair * gap + middle * LANES, item(taps, 2 * middle)
        ar, br = load(samples, own) * x, load(samples, own + gap) * x
        ai = bi = splat(0)
        for index in range(job.distances.size):
            n = item(job.distances, index)
            x, y = item(taps, 2 * (middle + n)), item(taps, 2 * (middle + n) + 1)
            later, earlier = own + n * LANES, own - n * LANES
            p, q = load(samples, later), load(samples, earlier)
            ar, ai = ar + (p + q) * x, ai + (p - q) * y
            p, q = load(samples, later + gap), load(samples, earlier + gap)
            br, bi = br + (p + q) * x, bi + (p - q) * y
        _set(out, to + pair * _POINT, ar, ai)
        _set(out, to + (pair + 1) * _POINT, br, bi)


@inner
def _filter(job: Mixing, row: int, work: Work, out: np.ndarray) -> None:
    """Fill `out` with the band-pass filter's output for the rows from `row` on."""
    codes, samples, firsts = job.codes, work.tile, work.places
    length, earliest, latest = job.taps.shape[1] // 2, codes.size, 0
    for lane in range(LANES):
        firsts[lane] = job.starts[min(row + lane, job.starts.size - 1)] + 1 - length // 2
        earliest, latest = min(earliest, firsts[lane]), max(latest, firsts[lane])
    following = latest + (latest - earliest) // (LANES - 1)
    room, begin, end = samples.size // LANES, 0, 0  # `samples` holds begin to end of each row
    column = 0
    while column < job.points:
        base, tap = (column * job.whole_step, 0) if job.whole_step else _place(job, column)
        is_shared = job.whole_step > 0 and column + _TOGETHER <= job.points
        needed = base + length + is_shared * (_TOGETHER - 1) * job.whole_step
        if needed + _GATHERED - begin > room:
            for kept in range(end - base):
                store(samples, kept * LANES, load(samples, (base - begin + kept) * LANES))
            begin, end = base, max(end, base)
        while end < needed:
            to = (end - begin) * LANES
            if earliest + end >= 0 and latest + end + _GATHERED <= codes.size:
                gather_codes(codes, firsts, end, samples, to, job.mean)
            else:
                _gather_at_edge(job, work, end, to)
            # The next rows follow these in memory.
            for line in range(LANES):
                prefetch(codes, following + end * LANES + line * _GATHERED)
            end += _GATHERED

        at, taps, to = (base - begin) * LANES, job.taps, column * _POINT
        if is_shared:
            _filter_even(job, samples, at, out, to)
            column += _TOGETHER
            continue
        # Four sums at once hide the latency of each.
        real = imag = odd_real = odd_imag = splat(0)
        for _ in range(length // 2):
            even, odd = load(samples, at), load(samples, at + LANES)
            real = real + even * item(taps, tap)
            imag = imag + even * item(taps, tap + 1)
            odd_real = odd_real + odd * item(taps, tap + 2)
            odd_imag = odd_imag + odd * item(taps, tap + 3)
            at, tap = at + _POINT, tap + 4
        store(out, to, real + odd_real)
        store(out, to + LANES, imag + odd_imag)
        column += 1


@inner
def _lateness(job: Mixing, late: np.ndarray) -> None:
    """The table of taps rounds the time; at the carrier's frequency that would matter."""
    fractions = job.taps.shape[0] - 1
    for column in range(job.points):
        fraction = column * job.step - int(column * job.step)
        rounded = fraction - int(fraction * fractions + 0.5) / fractions
        slipped = column * (job.step - job.whole_step)
        turns = job.carrier_turns * (slipped if job.whole_step else rounded)
        late[2 * column], late[2 * column + 1] = (
            np.cos(2 * np.pi * turns),
            np.sin(2 * np.pi * turns),
        )


@inner
def _derotate(job: Mixing, row: int, work: Work, out: np.ndarray) -> None:
    """Take out the tracked phase. It is read at knots in double precision, and joined by lines."""
    samples, knots = work.tile, work.knots
    nodes, now, following = knots[0], knots[1], knots[2]
    phase, last = job.phase, job.phase.size - 2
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
        for lane in range(0, LANES, WIDTH):
            cosine, sine = phasor(load_part(samples, lane))
            step_c, step_s = phasor(load_part(samples, LANES + lane))
            for column in range(max(knot, 0), min(knot + stride, job.points)):
                at, c, s = (
                    column * _POINT + lane,
                    item(work.late, 2 * column),
                    item(work.late, 2 * column + 1),
                )
                real, imag = _get(out, at)
                _put(out, at, real * c - imag * s, real * s + imag * c, cosine, sine)
                cosine, sine = cosine * step_c - sine * step_s, cosine * step_s + sine * step_c


@inner
def _get(buffer: np.ndarray, at: int) -> tuple[Lanes, Lanes]:
    return load_part(buffer, at), load_part(buffer, at + LANES)


@inner
def _set(buffer: np.ndarray, at: int, real: Lanes, imag: Lanes) -> None:
    store(buffer, at, real)
    store(buffer, at + LANES, imag)


@inner
def _put(buffer: np.ndarray, at: int, real: Lanes, imag: Lanes, c: Lanes, s: Lanes) -> None:
    """Store (real + j imag) (c + j s)."""
    store(buffer, at, real * c - imag * s)
    store(buffer, at + LANES, real * s + imag * c)


@inner
def _any_pass(work: Work, roots: np.ndarray, length: int, radix: int) -> None:
    """Split each FFT of `length` points in `radix` shorter ones."""
    data, held, size, part = work.first, work.second, roots.size, length // radix
    for first in range(0, size, length):
        for p in range(part):
            at = (first + p) * _POINT
            for k in range(radix):
                for half in range(0, _POINT, LANES):
                    store(held, k * _POINT + half, load(data, at + k * part * _POINT + half))
            for j in range(radix):
                w = item(roots, j * p * (size // length))
                for lane in range(0, LANES, WIDTH):
                    (real, imag), turn = _get(held, lane), 0
                    for k in range(1, radix):
                        turn += j if turn + j < radix else j - radix
                        (x, y), r = (
                            _get(held, k * _POINT + lane),
                            item(roots, turn * (size // radix)),
                        )
                        real, imag = real + x * r.real - y * r.imag, imag + x * r.imag + y * r.real
                    _put(data, at + j * part * _POINT + lane, real, imag, w.real, w.imag)


@inner
def _fft(work: Work, roots: np.ndarray) -> None:
    """Transform the first buffer in place, so that it stays in the cache. See `Work.order`."""
    data, size = work.first, roots.size
    length = size
    while length & (length - 1):
        radix = 3
        while length % radix:
            radix += 2
        _any_pass(work, roots, length, radix)
        length //= radix
    if length & 0x2AAAAAAA:  # no power of four
        gap, skip = length // 2 * _POINT, size // length
        for first in range(0, size, length):
            for p in range(length // 2):
                w = item(roots, p * skip)
                for lane in range(0, LANES, WIDTH):
                    at = (first + p) * _POINT + lane
                    (ar, ai), (br, bi) = _get(data, at), _get(data, at + gap)
                    _set(data, at, ar + br, ai + bi)
                    _put(data, at + gap, ar - br, ai - bi, w.real, w.imag)
        length //= 2
    while length > 1:
        gap, skip = length // 4 * _POINT, size // length
        for first in range(0, size, length):
            for p in range(length // 4):
                u, v, w = (
                    item(roots, p * skip),
                    item(roots, 2 * p * skip),
                    item(roots, 3 * p * skip),
                )
                for lane in range(0, LANES, WIDTH):
                    at = (first + p) * _POINT + lane
                    (ar, ai), (cr, ci) = _get(data, at), _get(data, at + 2 * gap)
                    (br, bi), (dr, di) = _get(data, at + gap), _get(data, at + 3 * gap)
                    sum_r, sum_i, odd_r, odd_i = ar + cr, ai + ci, br + dr, bi + di
                    gap_r, gap_i, turned_r, turned_i = ar - cr, ai - ci, bi - di, dr - br
                    _set(data, at, sum_r + odd_r, sum_i + odd_i)
                    _put(data, at + 2 * gap, sum_r - odd_r, sum_i - odd_i, v.real, v.imag)
                    _put(data, at + gap, gap_r + turned_r, gap_i + turned_i, u.real, u.imag)
                    _put(data, at + 3 * gap, gap_r - turned_r, gap_i - turned_i, w.real, w.imag)
        length //= 4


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
def demodulate(
    job: Mixing,
    work: Work,
    roots: np.ndarray,
    first_bin: int,
    turns: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """`turns` and `slopes` are float32 for each row, padded to whole groups of lanes.

    Without `roots` there is no FFT. A kernel of its own for that would take long to compile.
    """
    _lateness(job, work.late)
    for row in range(0, job.starts.size, LANES):
        _filter(job, row, work, work.first)
        _derotate(job, row, work, work.first)
        if roots.size:
            _fft(work, roots)
        point = first_bin
        for k in range(out.shape[1] // 2 if roots.size else 0):
            for lane in range(0, LANES, WIDTH):
                cosine, sine = phasor(
                    load_part(turns, row + lane) + load_part(slopes, row + lane) * k
                )
                real, imag = _get(work.first, item(work.order, point) * _POINT + lane)
                _put(work.third, k * _POINT + lane, real, imag, cosine, sine)
            point = point + 1 if point + 1 < job.points else 0
        _unpack(work.third if roots.size else work.first, row, work.places, out)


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
        for shift in range(len(steady)):
            for column in range(size):
                turn = item(steady, shift * size + column)
                for lane in range(0, LANES, WIDTH):
                    real, imag = _get(work.third, column * _POINT + lane)
                    _put(work.first, column * _POINT + lane, real, imag, turn.real, turn.imag)
            _fft(work, roots)
            for point in range(size):
                for lane in range(0, LANES, WIDTH):
                    real, imag = _get(work.first, item(work.order, point) * _POINT + lane)
                    at, weights = (shift * size + point) * LANES + lane, load_part(work.tile, lane)
                    store(sums, at, load_part(sums, at) + (real * real + imag * imag) * weights)


@inner
def _take_columns(
    codes: np.ndarray, mean: float, hann: np.ndarray, column: int, work: Work
) -> None:
    """Half of these columns travel as the imaginary parts of the others."""
    rows = work.order.size
    columns = codes.size // rows
    for row in range(rows):
        at, c, s = (
            row * columns + column,
            item(hann, 2 * columns + row),
            item(hann, 2 * columns + rows + row),
        )
        prefetch(codes, at + _AHEAD * columns)
        prefetch(codes, at + _AHEAD * columns + _POINT - 1)
        for lane in range(0, _POINT, WIDTH):
            window = (
                0.25
                - load_part(hann, column + lane) * c
                + load_part(hann, columns + column + lane) * s
            )
            store(work.first, row * _POINT + lane, (load_part(codes, at + lane) - mean) * window)


@inner
def _turn_columns(work: Work, column: int, columns: int, out: np.ndarray) -> None:
    """Part the columns' spectra, turn bin k of column n by -k n / size, and give k the lanes."""
    data, turned, rows = work.first, work.tile, work.order.size
    for lane in range(_POINT):
        turned[4 * _BLOCK + lane], work.places[lane] = column + lane, lane * _POINT
    for group in range(rows // 2 // LANES + 1):
        for member in range(LANES):
            k = min(group * LANES + member, rows // 2)
            own, mirror = item(work.order, k), item(work.order, rows - k if k else 0)
            for line in range(4 * member, 4 * member + 4):
                prefetch(out, ((group + 1) * columns + column) * _POINT + line * LANES)
            turns = k * (-1 / (rows * columns))
            for lane in range(0, LANES, WIDTH):
                (ar, ai), (br, bi) = (
                    _get(data, own * _POINT + lane),
                    _get(data, mirror * _POINT + lane),
                )
                at, xr, xi, yr, yi = member * LANES + lane, ar + br, ai - bi, ai + bi, br - ar
                c, s = phasor(load_part(turned, 4 * _BLOCK + lane) * turns)
                store(turned, at, xr * c - xi * s)
                store(turned, at + _BLOCK, xr * s + xi * c)
                c, s = phasor(load_part(turned, 4 * _BLOCK + LANES + lane) * turns)
                store(turned, at + 2 * _BLOCK, yr * c - yi * s)
                store(turned, at + 3 * _BLOCK, yr * s + yi * c)
        for block in range(4):
            to = (group * columns + column + block // 2 * LANES) * _POINT + block % 2 * LANES
            scatter(out, work.places, to, turned, block * _BLOCK)


@inner
def _give_powers(work: Work, first: int, rows: int, scale: float, out: np.ndarray) -> None:
    """Write the bins first + lane + rows k. Those past the middle are mirror images of the rest."""
    columns, count = work.order.size, min(LANES, rows // 2 + 1 - first)
    for k in range(columns):
        for lane in range(0, LANES, WIDTH):
            real, imag = _get(work.first, item(work.order, k) * _POINT + lane)
            store(work.tile, lane, (real * real + imag * imag) * scale)
        low, high = first + rows * k, rows * (columns - k) - first
        later = low + _AHEAD * rows if low < high else high + 1 - LANES - _AHEAD * rows
        prefetch(out, later)
        prefetch(out, later + LANES - 1)
        if count == LANES and low + LANES <= out.size:
            store(out, low, load(work.tile, 0))
        elif count == LANES and high < out.size:
            store(out, high + 1 - LANES, reverse(load(work.tile, 0)))
        else:
            for lane in range(count):
                out[min(low + lane, high - lane)] = work.tile[lane]


@kernel
def power_spectrum(
    codes: np.ndarray,
    mean: float,
    hann: np.ndarray,
    scale: float,
    works: tuple[Work, Work],
    roots: tuple[np.ndarray, np.ndarray],
    between: np.ndarray,
    out: np.ndarray,
) -> None:
    """Give scale |rfft(hanning (codes - mean))|^2, by FFTs down a table's columns and along its rows.

    `works` and `roots` are for those two lengths. The columns come in whole sets of 2 LANES, and
    `between` has room for a buffer of the second kind for each LANES bins of the first. `hann` holds
    cos and sin of the window's angle at each column, and then a quarter of those at each row.
    """
    rows, columns = roots[0].size, roots[1].size
    sets = columns // _POINT
    for turn in range(sets + rows // 2 // LANES + 1):
        half = int(turn >= sets)
        work, group = works[half], turn - sets
        if half:
            for at in range(0, columns * _POINT, LANES):
                store(work.first, at, load(between, group * columns * _POINT + at))
        else:
            _take_columns(codes, mean, hann, turn * _POINT, work)
        _fft(work, roots[half])
        if half:
            _give_powers(work, group * LANES, rows, scale, out)
        else:
            _turn_columns(work, turn * _POINT, columns, between)
