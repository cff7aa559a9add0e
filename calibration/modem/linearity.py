"""How far the detector and the scope lose gain under load, measured in the frame itself.

For an output y = x + b x^2 + c x^3, the noise is squeezed on the crests of the phase tone s. With
the rest r = y - s, that shows in a third and a fourth cumulant:

    <s r^2> = 4 b <s^2> <r^2>
    <s r^3> - 3 <s r> <r^2> = 9 <s^2> Var(r^2) [c + b^2 (4 + <s^2> / <r^2>) / 3]

An input of variance V then has the small-signal gain 1 + 3 c V. The channel's excess noise does not
follow the tone's phase, so it cannot pass for this. The tone's image and the carrier do follow it,
so those two lines are taken out of r.
"""

import math

import numpy as np

from calibration.jit import inner, kernel
from calibration.lanes import WIDTH, Lanes, item, load_part, phasor, prefetch, store
from calibration.modem.mixer import PhaseTrack
from calibration.modem.trace import Trace
from calibration.modem.tracking import LaserPhase, extract_tone

# The error comes from the scatter among this many parts of the frame.
_PARTS = 64
_AMPLITUDE_SAMPLES = 2**18
# A line's frequency is taken as steady over a hop, while a swing turns it only this far.
_HOPS, _MAX_TURNS = (256, 32), 0.03
_LEAST_LINE = 0.004  # of the tone's amplitude; a weaker one does no harm
_LEAST_TURNS = 4
_AHEAD = 1024  # samples that are fetched before their turn


def compression(trace: Trace, laser: LaserPhase, tone_hz: float) -> tuple[float, float, float]:
    """Return -3 c V, its standard error, and the frame's variance V in V^2.

    `laser` holds the phase tone's smoothed phase, and `tone_hz` is its distance from the carrier.
    """
    track, rate_hz = laser.track, trace.sample_rate_hz
    last = track.origin + track.hop * (track.phase.size - 1)
    hop = _HOPS[0] if laser.dither_hz * _HOPS[0] < _MAX_TURNS * rate_hz else _HOPS[1]
    nodes = np.arange(int(track.origin), int(last), hop)
    phase = _read(track.phase, (nodes[0] - track.origin) / track.hop, hop / track.hop, nodes.size)
    turn, count = 2 * np.pi * tone_hz / rate_hz, min(_AMPLITUDE_SAMPLES // hop, nodes.size)

    def amplitude(hz: float, own: np.ndarray) -> complex:
        seen = extract_tone(trace, hz, nodes[0], hop, count, PhaseTrack(own, nodes[0], hop))
        return complex(seen.amplitude.sum()) / count / trace.volts_per_code

    # The tone's own error drops out of the cumulants.
    lines = np.zeros(3, complex)
    lines[0] = amplitude(laser.frequency_hz, phase[: count + 1])
    for tones in (1, 2):  # down to the carrier, and to the image
        hz, own = (
            laser.frequency_hz - tones * tone_hz,
            phase[: count + 1] - tones * turn * nodes[: count + 1],
        )
        # A line cannot be told from the tone's mirror image, or from its own, if it lies on it.
        apart_hz = min(abs(math.remainder(hz + to, rate_hz)) for to in (laser.frequency_hz, hz))
        is_apart = apart_hz * count * hop > _LEAST_TURNS * rate_hz
        if is_apart and abs(size := amplitude(hz, own)) > _LEAST_LINE * abs(lines[0]):
            lines[tones] = size
    parts = min(_PARTS, nodes.size - 1)
    codes, mean = trace.samples[nodes[0] : nodes[-1]], np.float32(trace.mean_code)
    lags = np.arange(3) * (tone_hz / rate_hz)
    offsets = np.angle(lines) / (2 * np.pi) - lags * nodes[0]
    sizes = np.abs(lines).astype(np.float32)
    moments = _moments(codes, mean, phase, sizes, offsets, lags, parts)
    _, sr, rr, rrrr, srr, srrr = moments.T
    tone, cross, rest = (moments[:, :3].sum(axis=0) / parts).tolist()

    variance = tone + 2 * cross + rest + float(abs(lines[1]) ** 2 + abs(lines[2]) ** 2) / 2
    scatter = (rrrr - rr * rr).sum() / parts
    cubic, cubic_variance = _mean((srrr - 3 * sr * rr) / (9 * tone * scatter))
    square, square_variance = _mean(srr / (4 * tone * rest))
    # A mean's square holds the variance of that mean too.
    from_square = max(square**2 - 4 * square_variance, 0)
    lost = -3 * variance * (cubic - from_square * (4 + tone / rest) / 3)
    return lost, 3 * variance * cubic_variance**0.5, variance * trace.volts_per_code**2


def _mean(values: np.ndarray) -> tuple[float, float]:
    """Return the mean, and the variance of that mean."""
    mean = values.sum() / values.size
    return float(mean), float(np.square(values - mean).sum() / (values.size * (values.size - 1)))


@kernel
def _read(phase: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """Return a phase at the points first + step i, linear between its own."""
    out = np.empty(count)
    for index in range(count):
        along = first + step * index
        node = min(max(int(along), 0), phase.size - 2)
        low, high = item(phase, node), item(phase, node + 1)
        out[index] = low + (along - node) * (high - low)
    return out


@inner
def _begin(table: np.ndarray, at: int, ramp: Lanes, size: float) -> tuple[Lanes, Lanes, float]:
    """Return a line's first samples in a hop, those WIDTH before, and 2 cos of the angle between."""
    cosine, sine = phasor(ramp * item(table, at + WIDTH) + item(table, at))
    c, s = item(table, at + 2 * WIDTH), item(table, at + 3 * WIDTH)
    return cosine * size, (cosine * c + sine * s) * size, c + c


@kernel
def _moments(
    codes: np.ndarray,
    mean: np.float32,
    phase: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    parts: int,
) -> np.ndarray:
    """Return the means of s^2, s r, r^2, r^4, s r^2 and s r^3 in each part, shape (parts, 6).

    Three lines are sizes cos(phase(n) + 2 pi (offsets - lags n)), with `phase` given at both ends of
    each hop. The first is s, and the others are only taken out of r. Within a hop each follows
    x[n + w] = 2 cos(w step) x[n] - x[n - w], which costs one operation.
    """
    points = phase.size - 1
    hop, means = codes.size // points, np.zeros((parts, 6))
    table = np.empty(12 * WIDTH, np.float32)
    for lane in range(WIDTH):
        table[lane] = lane
    ramp = load_part(table, 0)
    for part in range(parts):
        first, last = part * points // parts, (part + 1) * points // parts
        for group in range(first, last, WIDTH):
            for line in range(3):
                at = 4 * WIDTH * line
                for lane in range(WIDTH):
                    point = min(group + lane, last - 1)
                    now, then = item(phase, point), item(phase, point + 1)
                    turns = now * (0.5 / np.pi) + offsets[line] - lags[line] * (point * hop)
                    slope = (then - now) * (0.5 / np.pi / hop) - lags[line]
                    table[at + lane] = turns - np.rint(turns)
                    table[at + WIDTH + lane] = slope - np.rint(slope)
                cosine, sine = phasor(load_part(table, at + WIDTH) * WIDTH)
                store(table, at + 2 * WIDTH, cosine)
                store(table, at + 3 * WIDTH, sine)
            ss = sr = rr = rrrr = srr = srrr = ramp * 0
            for lane in range(min(WIDTH, last - group)):
                s, s_before, s_twice = _begin(table, lane, ramp, sizes[0])
                u, u_before, u_twice = _begin(table, 4 * WIDTH + lane, ramp, sizes[1])
                v, v_before, v_twice = _begin(table, 8 * WIDTH + lane, ramp, sizes[2])
                for at in range((group + lane) * hop, (group + lane + 1) * hop, WIDTH):
                    prefetch(codes, at + _AHEAD)
                    r = load_part(codes, at) - mean - (s + u + v)
                    square, cross = r * r, s * r
                    ss, sr, rr = ss + s * s, sr + cross, rr + square
                    rrrr, srr, srrr = (
                        rrrr + square * square,
                        srr + s * square,
                        srrr + cross * square,
                    )
                    s, s_before = s * s_twice - s_before, s
                    u, u_before = u * u_twice - u_before, u
                    v, v_before = v * v_twice - v_before, v
            for moment, total in enumerate((ss, sr, rr, rrrr, srr, srrr)):
                store(table, 0, total)
                for lane in range(WIDTH):
                    means[part, moment] += table[lane] * (1 / ((last - first) * hop))
    return means
