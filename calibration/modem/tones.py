"""The kernel that averages one tone. Its outputs lie far apart, so its lanes run along the trace."""

import numpy as np

from calibration.jit import inner, kernel
from calibration.lanes import WIDTH, item, load_part, phasor, prefetch, store, store_totals

_AHEAD = 2048  # samples that are fetched before their turn


@inner
def _fill_taps(carrier_turns: float, hop: int, scale: float, taps: np.ndarray) -> None:
    """Each WIDTH samples of a hop get the rising flank's real and imaginary taps, then the falling's."""
    for at in range(0, taps.size, 4 * WIDTH):
        for lane in range(WIDTH):
            n = at // 4 + lane
            early, late = carrier_turns * (hop - n), -carrier_turns * n
            taps[at + lane], taps[at + WIDTH + lane] = early - np.rint(early), late - np.rint(late)
            taps[at + 2 * WIDTH + lane] = n / (4 * hop)
            taps[at + 3 * WIDTH + lane] = scale / hop if n < hop else 0.0
        cosine, sine = phasor(load_part(taps, at + 2 * WIDTH))
        weight = load_part(taps, at + 3 * WIDTH)
        rising, falling = sine * sine * weight, cosine * cosine * weight
        rise_r, rise_i = phasor(load_part(taps, at))
        fall_r, fall_i = phasor(load_part(taps, at + WIDTH))
        store(taps, at, rise_r * rising)
        store(taps, at + WIDTH, rise_i * rising)
        store(taps, at + 2 * WIDTH, fall_r * falling)
        store(taps, at + 3 * WIDTH, fall_i * falling)


@inner
def _filter(
    codes: np.ndarray, mean: np.float32, first: int, hop: int, taps: np.ndarray, out: np.ndarray
) -> None:
    """Two hops at a time share each tap. A hop ends one window and begins the next."""
    width, zero = taps.size // 4, load_part(taps, 0) * 0
    real = imag = zero
    for pair in range(out.size // 4):
        start = first + 2 * pair * hop
        if start < 0 or start + hop + width > codes.size:
            real = imag = zero
            continue
        middle_r = middle_i = ended_r = ended_i = begun_r = begun_i = zero
        for n in range(0, width, WIDTH):
            prefetch(codes, start + 2 * n + _AHEAD)
            one = load_part(codes, start + n) - mean
            two = load_part(codes, start + hop + n) - mean
            rise_r, rise_i = load_part(taps, 4 * n), load_part(taps, 4 * n + WIDTH)
            middle_r, middle_i = middle_r + one * rise_r, middle_i + one * rise_i
            begun_r, begun_i = begun_r + two * rise_r, begun_i + two * rise_i
            fall_r, fall_i = load_part(taps, 4 * n + 2 * WIDTH), load_part(taps, 4 * n + 3 * WIDTH)
            real, imag = real + one * fall_r, imag + one * fall_i
            ended_r, ended_i = ended_r + two * fall_r, ended_i + two * fall_i
        store_totals(out, 4 * pair, real, imag, middle_r + ended_r, middle_i + ended_i)
        real, imag = begun_r, begun_i


@inner
def _filter_at_edge(
    codes: np.ndarray, mean: np.float32, centre: int, hop: int, taps: np.ndarray
) -> tuple[float, float]:
    real = imag = 0.0
    for index in range(max(centre - hop, 0), min(centre + hop, codes.size)):
        n, flank = (index - centre, 2) if index >= centre else (index - centre + hop, 0)
        at, value = 4 * n - 3 * (n % WIDTH) + flank * WIDTH, item(codes, index) - mean
        real, imag = real + value * item(taps, at), imag + value * item(taps, at + WIDTH)
    return real, imag


@kernel
def average(
    codes: np.ndarray,
    mean: np.float32,
    scale: float,
    carrier_turns: float,
    origin: int,
    hop: int,
    count: int,
    phase: np.ndarray,
    first_node: float,
    nodes_per_hop: float,
) -> np.ndarray:
    """Return exp(-j phase) scale sum_n (codes[t + n] - mean) hann(n) exp(-2 pi j carrier_turns n).

    hann(n) = cos^2(pi n / (2 hop)) / hop, and t = origin + hop i for i below `count`. The phase, in
    radians, is read at first_node + nodes_per_hop i, linear between and beyond its points. The
    result is float32, with real and imaginary parts in turn.
    """
    width, room = -(-hop // WIDTH) * WIDTH, (count // WIDTH + 1) * WIDTH
    taps, sums = np.empty(4 * width, np.float32), np.empty(2 * room, np.float32)
    cosines, sines = np.empty(room, np.float32), np.empty(room, np.float32)
    _fill_taps(carrier_turns, hop, scale, taps)
    # The first sum lacks its rising flank, and is left out.
    _filter(codes, mean, origin - hop, hop, taps, sums[: 4 * (count // 2 + 1)])
    early = min(max(-((origin - 2 * hop) // hop), 0), count)
    late = max((codes.size - width - origin) // hop - 1, early)
    for index in range(early + max(count - late, 0)):
        point = index if index < early else late + index - early
        sums[2 * point + 2], sums[2 * point + 3] = _filter_at_edge(
            codes, mean, origin + hop * point, hop, taps
        )

    if phase.size == 2:  # the same, but it vectorises
        slope = (phase[1] - phase[0]) * (-0.5 / np.pi)
        start = phase[0] * (-0.5 / np.pi) + slope * first_node
        for point in range(room):
            turns = start + slope * nodes_per_hop * np.int32(point)
            sines[point] = turns - np.rint(turns)
    else:
        for point in range(room):
            along = first_node + nodes_per_hop * point
            node = min(max(int(along), 0), phase.size - 2)
            low, high = item(phase, node), item(phase, node + 1)
            turns = (low + (along - node) * (high - low)) * (-0.5 / np.pi)
            sines[point] = turns - np.rint(turns)
    for point in range(0, room, WIDTH):
        cosine, sine = phasor(load_part(sines, point))
        store(cosines, point, cosine)
        store(sines, point, sine)
    out = sums[2 : 2 * count + 2]
    for point in range(count):
        real, imag, c, s = out[2 * point], out[2 * point + 1], cosines[point], sines[point]
        out[2 * point], out[2 * point + 1] = real * c - imag * s, real * s + imag * c
    return out
