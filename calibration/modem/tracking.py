"""Laser phase and clock error, from the two reference tones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from calibration.modem import spectrum
from calibration.modem.frame import FramePlan
from calibration.modem.mixer import PhaseTrack
from calibration.modem.smoothing import (
    DROPOUT_POINTS,
    first_dropout,
    group_means,
    smooth,
    steady_turn,
    unwrapped_phase,
    with_ramp,
)
from calibration.modem.survey import course
from calibration.modem.swing import smooth_part
from calibration.modem.tones import average
from calibration.modem.trace import Rejected, Trace

MAX_CLOCK_ERROR = 150e-6
# At this signal-to-noise ratio per point the phase unwraps without slips.
_POINT_SNR = 15.0
_CLOCK_SEGMENTS = 16
MIN_POINTS = _CLOCK_SEGMENTS  # of a frame's tone; the kernels would read past fewer
_LEAST_WALK = 1e-30  # rad^2 per point; it is divided by
_MAX_IMBALANCE = 4.0
_STRAIGHT_RAD = 1e-3
_GUIDE_S = 1.5e-5
_GUIDE_REACH_HZ = 2e7


@dataclass(frozen=True)
class Tone:
    """A tone's complex amplitude in volts about a steady frequency, every `hop` samples."""

    amplitude: np.ndarray
    origin: int
    hop: int
    frequency_hz: float
    sample_rate_hz: float
    guide: np.ndarray | float = 0.0  # a phase that was taken out of `amplitude`

    def track(self, phase: np.ndarray, straight: float = 0.0) -> PhaseTrack:
        """Return the whole phase of the tone, given its phase about the steady frequency."""
        per_sample = 2 * np.pi * self.frequency_hz / self.sample_rate_hz
        whole = with_ramp(phase, per_sample * self.origin, per_sample * self.hop)
        return PhaseTrack(whole, self.origin, self.hop, straight)

    def unwrapped_phase(self) -> np.ndarray:
        phase = unwrapped_phase(self.amplitude)
        return phase + self.guide if np.any(self.guide) else phase


def tone_hop(plan: FramePlan, snr_per_s: float, sample_rate_hz: float) -> int:
    """Return the samples per tracked point: as few as the tone's strength and neighbours allow."""
    gap_hz = plan.phase_tone_hz - (plan.first_bin + plan.subcarriers - 1) * plan.spacing_hz
    hop_s = min(max(1.6 / gap_hz, _POINT_SNR / snr_per_s), 8 * plan.symbol_s)
    return 8 * math.ceil(hop_s * sample_rate_hz / 8)


def extract_tone(
    trace: Trace,
    frequency_hz: float,
    origin: int,
    hop: int,
    count: int,
    reference: PhaseTrack | None = None,
) -> Tone:
    """Average a tone under Hann windows that overlap by half, so no sample's light is lost."""
    reference = reference or PhaseTrack.steady(frequency_hz, trace.sample_rate_hz)
    if hop < 1 or count < 0 or reference.phase.size < 2 or not reference.hop > 0:
        raise ValueError("A tone needs two phases of its reference, and steps forward.")
    amplitude = average(
        trace.samples,
        np.float32(trace.mean_code),
        2.0 * float(trace.volts_per_code),
        float(frequency_hz / trace.sample_rate_hz),
        int(origin),
        int(hop),
        int(count),
        np.ascontiguousarray(reference.phase, float),
        float((origin - reference.origin) / reference.hop),
        float(hop / reference.hop),
    ).view(np.complex64)
    return Tone(amplitude, origin, hop, frequency_hz, trace.sample_rate_hz)


def guided_tones(
    traces: Sequence[Trace], frequency_hz: float, short_hop: int, origin: int, hop: int, count: int
) -> list[Tone] | None:
    """Like `extract_tone`, for a faint tone that swings too far for a window of `hop` samples.

    Its frequency, read off short spectra, is taken out of points `short_hop` apart before those
    are averaged. Return None if the spectra do not show the tone throughout.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and most benches never dither

    rate_hz, group = traces[0].sample_rate_hz, hop // short_hop | 1
    count = count * hop // (group * short_hop) - 1
    samples = origin + short_hop * np.arange(count * group)
    size = spectrum.fitting_size(min(_GUIDE_S * rate_hz, count * hop / 8), 2**20)
    span = range(origin, origin + count * group * short_hop)
    times, course_hz = course(traces[0], frequency_hz, _GUIDE_REACH_HZ, size, span)
    seen = np.isfinite(course_hz)
    if count < MIN_POINTS or seen.sum() < max(0.8 * seen.size, 4):
        return None
    per_sample = 2 * np.pi * (course_hz[seen] - frequency_hz) / rate_hz
    guide = CubicSpline(times[seen], per_sample, bc_type="natural").antiderivative()(samples)
    tones = []
    for trace in traces:
        fine = extract_tone(trace, frequency_hz, origin, short_hop, samples.size).amplitude
        means = (fine * np.exp(-1j * guide)).reshape(count, group).mean(axis=1)
        middle = slice(group // 2, None, group)
        first, amplitude = int(samples[middle][0]), means.astype(np.complex64)
        tones.append(
            Tone(amplitude, first, group * short_hop, frequency_hz, rate_hz, guide[middle])
        )
    return tones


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
    dither_hz: float = 0.0  # the peak of the frequency's smooth swing


def track_phase(
    tone: Tone, snr_per_s: float, linewidth_hz: float | None, dropout_points: int = DROPOUT_POINTS
) -> LaserPhase:
    """Wiener-smooth a tone's phase; the linewidth is measured unless it is given.

    The phase walks by q = 2 pi w dt per point and is read with variance r = 1 / (2 snr dt),
    which leaves an error variance of sqrt(q r) / 2. A smooth swing is taken out beforehand.
    """
    if (lost := first_dropout(tone.amplitude, dropout_points)) >= 0:
        raise Rejected(
            f"the phase tone is lost {lost:.0%} into the frame: the frame is cut short, or the "
            "light fell away"
        )
    hop_s = tone.hop / tone.sample_rate_hz
    reading = 1 / (2 * snr_per_s * hop_s)
    given = math.nan if linewidth_hz is None else max(2 * np.pi * linewidth_hz * hop_s, _LEAST_WALK)
    phase = tone.unwrapped_phase()
    if swing := smooth_part(phase, hop_s):
        phase -= swing.phase
    slope, walk = smooth(phase, reading, given)
    frequency_hz = tone.frequency_hz + slope / (2 * np.pi * hop_s)
    # The smoother's memory is sqrt(r / q) points.
    straight = tone.hop * math.sqrt(reading / walk) / 8
    if swing:
        phase += swing.phase
        frequency_hz += swing.mean_hz
        straight = min(straight, math.sqrt(_STRAIGHT_RAD / swing.bend) * tone.sample_rate_hz)
    return LaserPhase(
        track=tone.track(phase, straight),
        frequency_hz=frequency_hz,
        dither_hz=swing.peak_hz if swing else 0.0,
        linewidth_hz=walk / (2 * np.pi * hop_s),
        error_variance=reading * math.sqrt(walk / (walk + 4 * reading)),
    )


def clock_ratio(trace: Trace, plan: FramePlan, laser: LaserPhase) -> float:
    """Return the scope's true rate over its nominal one, from the spacing of the two tones."""
    track, rate_hz = laser.track, trace.sample_rate_hz
    if laser.dither_hz * track.hop > 0.1 * rate_hz:  # the swing would leave so long a window
        finer = 8 * max(int(0.1 * rate_hz / laser.dither_hz / 8), 4)
        points = np.arange(0, track.phase.size - 1, finer / track.hop)
        phase = np.interp(points, np.arange(track.phase.size), track.phase)
        track = PhaseTrack(phase, track.origin, finer)
    spacing_hz = plan.clock_tone_hz - plan.phase_tone_hz
    reach_hz = abs(spacing_hz) * MAX_CLOCK_ERROR
    # Its points may lie further apart, while neither the clock error nor the lasers turn them far.
    longest_s = min(1 / (8 * reach_hz), 0.01 / laser.linewidth_hz, 0.05 / (1 + laser.dither_hz))
    skip = int(min(max(longest_s * rate_hz / track.hop, 1), 8, max(track.phase.size / 256, 1)))
    hop, per_sample = skip * int(track.hop), 2 * np.pi * spacing_hz / rate_hz
    origin = int(track.origin + (skip - 1) * track.hop)
    phase = np.ascontiguousarray(track.phase[skip - 1 : track.phase.size - skip + 1 : skip])
    expected = PhaseTrack(with_ramp(phase, per_sample * origin, per_sample * hop), origin, hop)
    frequency_hz = laser.frequency_hz + spacing_hz
    beat = extract_tone(trace, frequency_hz, origin, hop, phase.size, expected).amplitude

    group = int(max(min(rate_hz / hop / (8 * reach_hz), beat.size // _CLOCK_SEGMENTS), 1))
    points = group_means(beat, group, beat.size // group // _CLOCK_SEGMENTS * _CLOCK_SEGMENTS)
    point_s, padded = group * hop / rate_hz, fft.fft(points, 2 ** (6 * points.size).bit_length())
    turns, stderr, wander = steady_turn(points, padded, reach_hz * point_s, _CLOCK_SEGMENTS)
    if stderr > 0.5 or wander > 0.1 + 6 * stderr:
        raise Rejected(
            "the timing does not hold through the frame: samples are missing, the clock tone is "
            "too weak, or the scope's and the AWG's clocks wander or differ by over "
            f"{MAX_CLOCK_ERROR * 1e6:.0f} ppm; give both one reference clock"
        )
    return float(spacing_hz / (spacing_hz + turns / point_s))
