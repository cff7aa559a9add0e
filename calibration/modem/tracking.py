"""Laser phase and clock error, from the two reference tones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from calibration.jit import kernel
from calibration.modem.frame import FramePlan
from calibration.modem.mixer import PhaseTrack, mix_down_evenly, tap_times
from calibration.modem.trace import Rejected, Trace

MAX_CLOCK_ERROR = 150e-6
# At this signal-to-noise ratio per point the phase unwraps without slips.
_POINT_SNR = 15.0
_CLOCK_SEGMENTS = 16
_MAX_IMBALANCE = 4.0


@dataclass(frozen=True)
class Tone:
    """A tone's complex amplitude in volts about a steady frequency, every `hop` samples."""

    amplitude: np.ndarray
    origin: int
    hop: int
    frequency_hz: float
    sample_rate_hz: float

    def track(self, phase: np.ndarray) -> PhaseTrack:
        """Return the whole phase of the tone, given its phase about the steady frequency."""
        positions = self.origin + self.hop * np.arange(phase.size)
        steady = 2 * np.pi * self.frequency_hz / self.sample_rate_hz * positions
        return PhaseTrack(steady + phase, self.origin, self.hop)

    def unwrapped_phase(self) -> np.ndarray:
        return _unwrap(np.angle(self.amplitude))


def tone_hop(plan: FramePlan, snr_per_s: float, sample_rate_hz: float) -> int:
    """Return the samples per tracked point: as few as the tone's strength and neighbours allow."""
    gap_hz = np.abs(plan.frequencies_hz - plan.phase_tone_hz).min()
    hop_s = min(max(1.6 / gap_hz, _POINT_SNR / snr_per_s), 8 * plan.symbol_s)
    return 8 * int(np.ceil(hop_s * sample_rate_hz / 8))


def extract_tone(
    trace: Trace,
    frequency_hz: float,
    origin: int,
    hop: int,
    count: int,
    reference: PhaseTrack | None = None,
) -> Tone:
    """Average a tone under Hann windows that overlap by half, so no sample's light is lost."""
    window = np.cos(np.pi * tap_times(2 * hop, 1) / (2 * hop)) ** 2 / hop
    reference = reference or PhaseTrack.steady(frequency_hz, trace.sample_rate_hz)
    amplitude = mix_down_evenly(trace, window, frequency_hz, reference, origin, hop, count)
    return Tone(amplitude, origin, hop, frequency_hz, trace.sample_rate_hz)


def joined(tones: Sequence[Tone]) -> Tone:
    """Add the tone as each detector saw it, each brought to the first one's size and phase."""
    first = tones[0].amplitude
    total = first
    for tone in tones[1:]:
        ratio = np.vdot(first, tone.amplitude) / np.vdot(first, first)
        if not _MAX_IMBALANCE**-1 < abs(ratio) < _MAX_IMBALANCE:
            raise Rejected(
                f"the second detector sees the phase tone {abs(ratio):.2g} times as strongly as "
                "the first; check both cables, ranges and scope.second_channel"
            )
        total = total + tone.amplitude / ratio
    return replace(tones[0], amplitude=total)


@dataclass(frozen=True)
class LaserPhase:
    """The smoothed phase of the phase tone, and what was learnt on the way."""

    track: PhaseTrack
    frequency_hz: float
    linewidth_hz: float
    error_variance: float  # rad^2


def track_phase(tone: Tone, snr_per_s: float, linewidth_hz: float | None) -> LaserPhase:
    """Wiener-smooth a tone's phase; the linewidth is measured unless it is given.

    The phase walks by q = 2 pi w dt per point and is read with variance r = 1 / (2 snr dt),
    which leaves an error variance of sqrt(q r) / 2.
    """
    _check_steady(np.abs(tone.amplitude))
    hop_s = tone.hop / tone.sample_rate_hz
    phase = tone.unwrapped_phase()
    ramp = _parabola(phase)  # a steady or drifting beat is no random walk
    slope = (ramp[-1] - ramp[0]) / (ramp.size - 1)
    phase -= ramp
    reading = 1 / (2 * snr_per_s * hop_s)
    walk = _walk(phase, reading) if linewidth_hz is None else 2 * np.pi * linewidth_hz * hop_s
    return LaserPhase(
        track=tone.track(_smooth(phase, walk, reading) + ramp),
        frequency_hz=tone.frequency_hz + slope / (2 * np.pi * hop_s),
        linewidth_hz=walk / (2 * np.pi * hop_s),
        error_variance=float(reading * np.sqrt(walk / (walk + 4 * reading))),
    )


def _parabola(phase: np.ndarray) -> np.ndarray:
    """Return the parabola through the means of the three thirds."""
    third = phase.size // 3
    early, middle, late = phase[: 3 * third].reshape(3, third).mean(axis=1)
    x = (np.arange(phase.size) - (3 * third - 1) / 2) / third
    return middle + x * ((late - early) / 2 + x * ((late + early) / 2 - middle))


def _check_steady(magnitude: np.ndarray) -> None:
    blocks = magnitude[: magnitude.size // 8 * 8].reshape(-1, 8).mean(axis=1)
    weak = np.flatnonzero(blocks < 0.45 * np.quantile(blocks, 0.98))
    if weak.size:
        raise Rejected(
            f"the phase tone is lost {weak[0] / blocks.size:.0%} into the frame: the frame is cut "
            "short, or the light fell away"
        )


def _walk(phase: np.ndarray, reading: float) -> float:
    """Return the random walk per point, from the growth of var(phase[i + lag] - phase[i])."""
    lag, spread = 2, np.var(phase[2:] - phase[:-2])
    while True:
        wider = np.var(phase[2 * lag :] - phase[: -2 * lag])
        if wider - spread > 2 * reading or 32 * lag > phase.size:
            return float(max((wider - spread) / lag, reading / phase.size**2))
        lag, spread = 2 * lag, wider


def clock_ratio(trace: Trace, plan: FramePlan, laser: LaserPhase) -> float:
    """Return the scope's true rate over its nominal one, from the spacing of the two tones."""
    track, rate_hz = laser.track, trace.sample_rate_hz
    spacing_hz = plan.clock_tone_hz - plan.phase_tone_hz
    expected = track.phase + 2 * np.pi * spacing_hz / rate_hz * track.positions
    beat = extract_tone(
        trace,
        laser.frequency_hz + spacing_hz,
        int(track.origin),
        int(track.hop),
        track.phase.size,
        PhaseTrack(expected, track.origin, track.hop),
    ).amplitude

    reach_hz = abs(spacing_hz) * MAX_CLOCK_ERROR
    group = int(np.clip(rate_hz / track.hop / (8 * reach_hz), 1, beat.size // _CLOCK_SEGMENTS))
    length = beat.size // group // _CLOCK_SEGMENTS
    points = beat[: _CLOCK_SEGMENTS * length * group].reshape(-1, group).mean(axis=1)
    point_s = group * track.hop / rate_hz
    frequencies = fft.fftfreq(fft.next_fast_len(8 * points.size), point_s)
    strength = np.abs(fft.fft(points, frequencies.size)) * (np.abs(frequencies) <= reach_hz)
    coarse_hz = frequencies[np.argmax(strength)]

    time_s = point_s * np.arange(points.size)
    points = (points * np.exp(-2j * np.pi * coarse_hz * time_s)).reshape(_CLOCK_SEGMENTS, -1)
    means = points.mean(axis=1)
    angles = np.angle(means / means.mean())
    centres_s = time_s.reshape(_CLOCK_SEGMENTS, -1).mean(axis=1)
    line = np.polyfit(centres_s, angles, 1)
    # Differences of neighbours see the noise, but not a drift of the tone itself.
    noise = np.mean(np.abs(np.diff(points.ravel())) ** 2) / 2
    stderr = np.sqrt(noise / (2 * length)) / np.abs(means.mean())
    wander = np.abs(angles - np.polyval(line, centres_s)).max()
    if stderr > 0.5 or wander > 0.1 + 6 * stderr:
        raise Rejected(
            "the timing does not hold through the frame: samples are missing, the clock tone is "
            "too weak, or the scope's and the AWG's clocks wander or differ by over "
            f"{MAX_CLOCK_ERROR * 1e6:.0f} ppm; give both one reference clock"
        )
    return float(spacing_hz / (spacing_hz + coarse_hz + line[0] / (2 * np.pi)))


@kernel
def _unwrap(angles: np.ndarray) -> np.ndarray:
    phase = np.empty(angles.size)
    turns, previous = 0.0, angles[0]
    for index in range(angles.size):
        turns += np.rint((previous - angles[index]) / (2 * np.pi))
        previous = angles[index]
        phase[index] = previous + 2 * np.pi * turns
    return phase


@kernel
def _smooth(phase: np.ndarray, walk: float, reading: float) -> np.ndarray:
    """Run a Kalman filter for a random walk forwards, and its Rauch smoother backwards."""
    estimate, variance = np.empty(phase.size), np.empty(phase.size)
    estimate[0], variance[0] = phase[0], reading
    for index in range(1, phase.size):
        prior = variance[index - 1] + walk
        gain = prior / (prior + reading)
        estimate[index] = estimate[index - 1] + gain * (phase[index] - estimate[index - 1])
        variance[index] = gain * reading
    for index in range(phase.size - 2, -1, -1):
        gain = variance[index] / (variance[index] + walk)
        estimate[index] += gain * (estimate[index + 1] - estimate[index])
    return estimate
