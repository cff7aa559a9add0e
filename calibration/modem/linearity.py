"""How far the detector and the scope lose gain under load, measured in the frame itself.

For an output y = x + b x^2 + c x^3, the noise is squeezed on the crests of the phase tone s. With
the rest r = y - s, that shows in a third and a fourth cumulant:

    <s r^2> = 4 b <s^2> <r^2>
    <s r^3> - 3 <s r> <r^2> = 9 <s^2> Var(r^2) [c + b^2 (4 + <s^2> / <r^2>) / 3]

An input of variance V then has the small-signal gain 1 + 3 c V. The channel's excess noise does not
follow the tone's phase, so it cannot pass for this. The tone's image and the carrier do follow it,
so those two lines are taken out of r.
"""

import numpy as np

from calibration.jit import inner, kernel
from calibration.modem.mixer import PhaseTrack
from calibration.modem.spectrum import folded
from calibration.modem.trace import Trace
from calibration.modem.tracking import LaserPhase, extract_tone

# The error comes from the scatter among this many parts of the frame.
_PARTS = 64
_AMPLITUDE_SAMPLES = 2**18
# A line's envelope is taken as straight over a hop, while a swing turns it only this far.
_HOPS, _MAX_TURNS = (256, 32), 0.03
_LEAST_LINE = 0.004  # of the tone's amplitude; a weaker one does no harm
_LEAST_TURNS = 4


def compression(trace: Trace, laser: LaserPhase, tone_hz: float) -> tuple[float, float, float]:
    """Return -3 c V, its standard error, and the frame's variance V in V^2.

    `laser` holds the phase tone's smoothed phase, and `tone_hz` is its distance from the carrier.
    """
    track, rate_hz = laser.track, trace.sample_rate_hz
    points = track.origin + track.hop * np.arange(track.phase.size)
    hop = _HOPS[0] if laser.dither_hz * _HOPS[0] < _MAX_TURNS * rate_hz else _HOPS[1]
    nodes = np.arange(int(points[0]), int(points[-1]), hop)
    phase = np.interp(nodes, points, track.phase)
    turn, count = 2 * np.pi * tone_hz / rate_hz, min(_AMPLITUDE_SAMPLES // hop, nodes.size)

    def amplitude(hz: float, own: np.ndarray) -> complex:
        seen = extract_tone(trace, hz, nodes[0], hop, count, PhaseTrack(own, nodes[0], hop))
        return complex(seen.amplitude.mean()) / trace.volts_per_code

    # The tone's own error drops out of the cumulants.
    lines = [(laser.frequency_hz, phase, amplitude(laser.frequency_hz, phase))]
    for tones in (1, 2):  # down to the carrier, and to the image
        hz, own = laser.frequency_hz - tones * tone_hz, phase - tones * turn * nodes
        # A line cannot be told from the tone's mirror image, or from its own, if it lies on it.
        apart_hz = folded(hz + np.array([laser.frequency_hz, hz]), rate_hz).min()
        is_apart = apart_hz * count * hop > _LEAST_TURNS * rate_hz
        if is_apart and abs(size := amplitude(hz, own)) > _LEAST_LINE * abs(lines[0][2]):
            lines.append((hz, own, size))
    shapes = [_shape(2 * np.pi * hz / rate_hz, hop, own, size) for hz, own, size in lines]
    weights, waves = (np.array(each) for each in zip(*shapes, strict=True))
    parts = min(_PARTS, nodes.size - 1)
    codes, mean = trace.samples[nodes[0] : nodes[-1]], np.float32(trace.mean_code)
    ss, sr, rr, rrrr, srr, srrr = _moments(codes, mean, weights, waves, parts).T

    variance = float(np.mean(ss + 2 * sr + rr)) + sum(abs(line[2]) ** 2 / 2 for line in lines[1:])
    cubic = (srrr - 3 * sr * rr) / (9 * ss.mean() * np.mean(rrrr - rr**2))
    square = srr / (4 * ss.mean() * rr.mean())
    # A mean's square holds the variance of that mean too.
    from_square = max(square.mean() ** 2 - 4 * square.var(ddof=1) / parts, 0)
    lost = -3 * variance * (cubic.mean() - from_square * (4 + ss.mean() / rr.mean()) / 3)
    stderr = 3 * variance * float(cubic.std(ddof=1)) / parts**0.5
    return float(lost), stderr, variance * trace.volts_per_code**2


def _shape(
    per_sample: float, hop: int, phase: np.ndarray, amplitude: complex
) -> tuple[np.ndarray, np.ndarray]:
    """Return a line as weights (hops, 4) and waves (4, hop), whose product gives its samples."""
    envelope = _phasors(phase) * np.complex64(amplitude)
    change = envelope[1:] * np.complex64(np.exp(-1j * per_sample * hop)) - envelope[:-1]
    wave, share = _phasors(per_sample * np.arange(hop)), np.arange(hop, dtype=np.float32) / hop
    weights = np.column_stack([envelope[:-1], change]).view(np.float32)
    return weights, np.array([wave.real, -wave.imag, share * wave.real, -share * wave.imag])


def _phasors(phase: np.ndarray) -> np.ndarray:
    angle = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    phasors = np.empty(angle.size, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


@inner
def _line(weights: np.ndarray, waves: np.ndarray, line: int, point: int, n: int) -> float:
    early = (
        weights[line, point, 0] * waves[line, 0, n] + weights[line, point, 1] * waves[line, 1, n]
    )
    late = weights[line, point, 2] * waves[line, 2, n] + weights[line, point, 3] * waves[line, 3, n]
    return early + late


@kernel
def _moments(
    codes: np.ndarray, mean: np.float32, weights: np.ndarray, waves: np.ndarray, parts: int
) -> np.ndarray:
    """Return the means of s^2, s r, r^2, r^4, s r^2 and s r^3 in each part, shape (parts, 6).

    The first line is s, and the others are only taken out of r.
    """
    points, hop = weights.shape[1], waves.shape[2]
    means, tone, other = np.zeros((parts, 6)), np.empty(hop, np.float32), np.full(hop, mean)
    for part in range(parts):
        first, last = part * points // parts, (part + 1) * points // parts
        for point in range(first, last):
            own = codes[point * hop : (point + 1) * hop]
            for n in range(hop):
                tone[n] = _line(weights, waves, 0, point, n)
                other[n] = mean
            for line in range(1, len(weights)):
                for n in range(hop):
                    other[n] += _line(weights, waves, line, point, n)
            ss = sr = rr = rrrr = srr = srrr = np.float32(0)
            for n in range(hop):
                s = tone[n]
                r = np.float32(own[n]) - other[n] - s
                ss, sr, rr = ss + s * s, sr + s * r, rr + r * r
                rrrr, srr, srrr = rrrr + r * r * (r * r), srr + s * (r * r), srrr + s * r * (r * r)
            for moment, total in enumerate((ss, sr, rr, rrrr, srr, srrr)):
                means[part, moment] += total / ((last - first) * hop)
    return means
