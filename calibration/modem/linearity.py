"""How far the detector and the scope lose gain under load, measured in the frame itself.

For an output y = x + c x^3, the noise is squeezed on the crests of the phase tone s. With the rest
r = y - s, that shows as a fourth cumulant:

    <s r^3> - 3 <s r> <r^2> = 9 c <s^2> Var(r^2)

An input of variance V then has the small-signal gain 1 + 3 c V. The channel's excess noise does not
follow the tone's phase, so it cannot pass for this.
"""

import numpy as np

from calibration.jit import kernel
from calibration.modem.trace import Trace
from calibration.modem.tracking import LaserPhase, Tone

# The error comes from the scatter among this many parts of the frame.
_PARTS = 64
_AMPLITUDE_POINTS = 4096
# The tone's envelope is taken as straight over a hop, while a swing turns it only this far.
_HOPS, _MAX_TURNS = (256, 32), 0.03


def compression(trace: Trace, tone: Tone, laser: LaserPhase) -> tuple[float, float, float]:
    """Return -3 c V, its standard error, and the frame's variance V in V^2.

    `tone` is the phase tone as this trace holds it, and `laser` its smoothed phase at those points.
    """
    phase, rate_hz = laser.track.phase, tone.sample_rate_hz
    points = tone.origin + tone.hop * np.arange(phase.size)
    few = slice(None, None, max(phase.size // _AMPLITUDE_POINTS, 1))
    about = phase[few] - 2 * np.pi * tone.frequency_hz / rate_hz * points[few]
    about -= np.broadcast_to(tone.guide, phase.size)[few]
    # Its error drops out of the cumulant.
    amplitude = np.mean(tone.amplitude[few] * _phasors(-about)) / trace.volts_per_code

    hop = _HOPS[0] if laser.dither_hz * _HOPS[0] < _MAX_TURNS * rate_hz else _HOPS[1]
    nodes = np.arange(points[0], points[-1], hop)
    envelope = _phasors(np.interp(nodes, points, phase)) * np.complex64(amplitude)
    per_sample = 2 * np.pi * laser.frequency_hz / rate_hz
    change = envelope[1:] * np.complex64(np.exp(-1j * per_sample * hop)) - envelope[:-1]
    wave, parts = _phasors(per_sample * np.arange(hop)), min(_PARTS, change.size)
    means = _moments(
        trace.samples[nodes[0] : nodes[-1]],
        np.float32(trace.mean_code),
        envelope,
        change,
        np.array([wave.real, wave.imag, np.arange(hop) / hop], np.float32),
        parts,
    )
    ss, sr, rr, rrrr, srrr = means.T
    variance = float(np.mean(ss + 2 * sr + rr))
    each = -variance * (srrr - 3 * sr * rr) / (3 * ss.mean() * np.mean(rrrr - rr**2))
    stderr = float(each.std(ddof=1)) / parts**0.5
    return float(each.mean()), stderr, variance * trace.volts_per_code**2


def _phasors(phase: np.ndarray) -> np.ndarray:
    angle = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    phasors = np.empty(angle.size, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


@kernel
def _moments(
    codes: np.ndarray,
    mean: np.float32,
    envelope: np.ndarray,
    change: np.ndarray,
    table: np.ndarray,
    parts: int,
) -> np.ndarray:
    """Return the means of s^2, s r, r^2, r^4 and s r^3 in each part, shape (parts, 5)."""
    cos, sin, share = table[0], table[1], table[2]
    hop, points = cos.size, codes.size // cos.size
    means, sums = np.zeros((parts, 5)), np.zeros((5, hop), np.float32)
    ss, sr, rr, rrrr, srrr = sums[0], sums[1], sums[2], sums[3], sums[4]
    for part in range(parts):
        first, last = part * points // parts, (part + 1) * points // parts
        for point in range(first, last):
            own, start, step = (
                codes[point * hop : (point + 1) * hop],
                envelope[point],
                change[point],
            )
            for n in range(hop):
                s = (start.real + share[n] * step.real) * cos[n] - (
                    start.imag + share[n] * step.imag
                ) * sin[n]
                r = np.float32(own[n]) - mean - s
                ss[n] += s * s
                sr[n] += s * r
                rr[n] += r * r
                rrrr[n] += r * r * (r * r)
                srrr[n] += s * r * (r * r)
        for moment in range(5):
            for n in range(hop):
                means[part, moment] += sums[moment, n] / ((last - first) * hop)
                sums[moment, n] = 0
    return means
