"""The receiver: from ADC codes and nominal settings to quadratures, or to a reason why not."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.modem import spectrum
from calibration.modem.demodulator import Demodulator, NoiseSpectrum
from calibration.modem.diagnosis import IF_FAINT, MAX_SWING_HZ, diagnose, too_wide
from calibration.modem.frame import FramePlan
from calibration.modem.linearity import compression
from calibration.modem.search import Probe, ToneSearch, find_frame
from calibration.modem.smoothing import DROPOUT_POINTS
from calibration.modem.spurs import LISTED_SPURS, Spur, signal_lines, without_spurs
from calibration.modem.trace import Rejected, Trace
from calibration.modem.tracking import (
    MIN_POINTS,
    LaserPhase,
    Tone,
    clock_ratio,
    extract_tone,
    guided_tones,
    joined,
    tone_hop,
    track_phase,
)

PHASE_POINTS = 256
_SPUR_MARGIN_HZ = 1e8
_VARIANCE_SAMPLES = 2**17
# Beyond this many turns in a point, a swing weakens the tone.
_MAX_TURNS = 0.05
_LONG_HOPS, _LONG_POINTS = 5, 512
_LEAST_MEMORY = 2.5  # points, of the smoother; with fewer it would follow the phase less well
_NEARBY_TRIES = 3
_BESIDE_SYMBOLS = 1
_PROBE_HZ = 3e4  # how well a probe knows the beat
_LINEWIDTHS = 3


@dataclass(frozen=True)
class Lock:
    """What the receiver found out about one frame."""

    start_s: float
    beat_hz: float
    clock_ppm: float
    linewidth_hz: float
    phase_error_rad: float  # predicted rms of the tracked phase
    dither_hz: float = 0.0  # the peak of the beat's smooth swing


@dataclass(frozen=True)
class Findings:
    """What a record shows of the detector and the scope. Values are means over the detectors."""

    spurs: tuple[Spur, ...] = ()  # which were subtracted
    variance_v2: float = math.nan  # of the trace, with its spurs
    compression: float = math.nan  # of a frame: the share of gain that is lost at this variance
    compression_stderr: float = math.nan
    is_looped: bool = False  # the tones go on beside the frame


class _Explained(Rejected):
    """A look at the spectrum would add nothing to this reason."""


class _Tracked(NamedTuple):
    start: float
    span: range
    tones: list[Tone]
    laser: LaserPhase
    ratio: float
    beat_hz: float


class Receiver:
    """Handles one record at a time and remembers nothing between them."""

    def __init__(
        self,
        plan: FramePlan,
        sample_rate_hz: float,
        lo_offset_hz: float,
        beat_search_hz: float,
        linewidth_hz: float | None = None,
        has_codewords: bool = False,
    ) -> None:
        """Codewords have a mean, which makes lines in the band that are no spurs."""
        self.plan = plan
        self.demodulator = Demodulator(plan, lo_offset_hz, beat_search_hz, sample_rate_hz)
        self._tones = ToneSearch(plan, lo_offset_hz, beat_search_hz, sample_rate_hz)
        self._lo_offset_hz, self._beat_search_hz = lo_offset_hz, beat_search_hz
        self._linewidth_hz, self._has_codewords = linewidth_hz, has_codewords
        self._symbol = plan.symbol_s * sample_rate_hz
        self._length = plan.duration_s * sample_rate_hz
        low_hz, high_hz = sorted(abs(lo_offset_hz + hz) for hz in plan.tones_hz)
        margin_hz = beat_search_hz + _SPUR_MARGIN_HZ
        self._spur_band_hz = low_hz - margin_hz, high_hz + margin_hz

    def noise(self, traces: Sequence[Trace]) -> NoiseSpectrum:
        """Return the spectrum of a dark or shot-noise record, or raise `Rejected`."""
        return self.examine_noise(traces)[0]

    def examine_noise(self, traces: Sequence[Trace]) -> tuple[NoiseSpectrum, Findings]:
        for trace in traces:
            trace.check_levels()
        if self._tones.shows_tones(traces[0]):
            raise Rejected(
                "it holds the reference tones; block the signal for noise records, and check "
                "that signal and noise files are not swapped"
            )
        variance_v2 = sum(t.variance_v2(_VARIANCE_SAMPLES) for t in traces) / len(traces)
        traces, spurs = self._without_spurs(traces, range(traces[0].codes.size))
        return self.demodulator.noise_spectrum(traces), Findings(spurs, float(variance_v2))

    def frame(
        self, traces: Sequence[Trace], preamble: np.ndarray
    ) -> tuple[np.ndarray, Lock, np.ndarray]:
        """Return the first frame's quadratures in volts, its lock and its phase, or raise `Rejected`.

        The quadratures have shape (detectors, rows, subcarriers), all with one timing and phase.
        The phase is the lasers' about their mean beat, in radians, at `PHASE_POINTS` even times.
        """
        return self.examine_frame(traces, preamble)[:3]

    def examine_frame(
        self, traces: Sequence[Trace], preamble: np.ndarray
    ) -> tuple[np.ndarray, Lock, np.ndarray, Findings]:
        for trace in traces:
            trace.check_levels()
        try:
            traces, tracked, spurs = self._lock(traces, preamble)
        except _Explained:
            raise
        except Rejected:
            if seen := diagnose(traces[0], self.plan, self._lo_offset_hz, self._beat_search_hz):
                raise Rejected(seen) from None
            raise
        start, _, _, laser, ratio, beat_hz = tracked
        rate_hz = traces[0].sample_rate_hz
        lock = Lock(
            start_s=start / rate_hz,
            beat_hz=beat_hz,
            clock_ppm=(ratio - 1) * 1e6,
            linewidth_hz=float(laser.linewidth_hz),
            phase_error_rad=float(np.sqrt(laser.error_variance)),
            dither_hz=laser.dither_hz,
        )
        each = [self.demodulator.quadratures(t, start, ratio, beat_hz, laser.track) for t in traces]
        nodes = np.arange(PHASE_POINTS) * (laser.track.phase.size - 1) // (PHASE_POINTS - 1)
        steady = 2 * np.pi * laser.frequency_hz * laser.track.hop / rate_hz * nodes
        phase = laser.track.phase[nodes] - steady
        lost, stderr, variance_v2 = np.mean(
            [compression(t, laser, self.plan.phase_tone_hz / ratio) for t in traces], 0
        ).tolist()
        more = 1 + sum(spur.amplitude_v**2 / 2 for spur in spurs) / variance_v2
        return (
            each[0][np.newaxis] if len(each) == 1 else np.stack(each),
            lock,
            (phase - phase.mean()).astype(np.float32),
            Findings(
                spurs,
                variance_v2 * more,
                lost * more,
                stderr * more / len(traces) ** 0.5,
                self._is_looped(traces[0], tracked),
            ),
        )

    def _is_looped(self, trace: Trace, tracked: _Tracked) -> bool:
        """Return whether the phase tone is on just before the frame, or just after it."""
        tone, phase = tracked.tones[0], tracked.laser.track.phase
        hop, gap = int(_BESIDE_SYMBOLS * self._symbol), self._symbol / 2
        before = tracked.start - gap - hop
        after = tracked.start + self._length * tracked.ratio + gap + hop
        size = float(np.abs(tone.amplitude[:: max(phase.size // 256, 1)]).mean())
        span = min(max(hop // tone.hop, 1), phase.size - 1)
        for middle, turn in (
            (before, phase[span] - phase[0]),
            (after, phase[-1] - phase[-1 - span]),
        ):
            if hop <= middle < trace.codes.size - hop:
                hz = turn / (2 * np.pi * span * tone.hop) * trace.sample_rate_hz
                seen = abs(extract_tone(trace, hz, int(middle), hop, 1).amplitude[0])
                around = trace.codes[int(middle) - hop :][: 2 * hop]
                if (
                    seen > size / 2
                    and seen > 8 * around.std() * abs(trace.volts_per_code) / hop**0.5
                ):
                    return True
        return False

    def _without_spurs(
        self, traces: Sequence[Trace], span: range, spared: np.ndarray | None = None
    ) -> tuple[list[Trace], tuple[Spur, ...]]:
        cleaned = [without_spurs(trace, span, self._spur_band_hz, spared) for trace in traces]
        found = sorted((s for _, own in cleaned for s in own), key=lambda s: -s.amplitude_v)
        # Both detectors of a hybrid pick up the same lines.
        step_hz = traces[0].sample_rate_hz / spectrum.fitting_size(len(span), 2**18)
        spurs = [
            spur
            for place, spur in enumerate(found)
            if all(abs(spur.frequency_hz - s.frequency_hz) > step_hz for s in found[:place])
        ]
        return [trace for trace, _ in cleaned], tuple(spurs[:LISTED_SPURS])

    def _lock(
        self, traces: Sequence[Trace], preamble: np.ndarray
    ) -> tuple[Sequence[Trace], _Tracked, tuple[Spur, ...]]:
        """Only a lock tells the frame's own lines from spurs, and without those it is better."""
        try:
            tracked = self._track(traces, preamble)
        except _Explained:
            raise
        except Rejected:
            # A strong spur beside a tone may be what stands in the way.
            with contextlib.suppress(Rejected):
                start, probe = self._find(traces[0], preamble)
                span = range(
                    max(int(start), 0), min(int(start + self._length), traces[0].codes.size)
                )
                own = self._own_lines(probe.frequency_hz - self.plan.phase_tone_hz, _PROBE_HZ, 1.0)
                traces, spurs = self._without_spurs(traces, span, own)
                if spurs:
                    return traces, self._track(traces, preamble), spurs
            raise
        width_hz = tracked.laser.dither_hz + _LINEWIDTHS * tracked.laser.linewidth_hz
        own = self._own_lines(tracked.beat_hz, width_hz, tracked.ratio)
        traces, spurs = self._without_spurs(traces, tracked.span, own)
        return traces, self._track(traces, preamble) if spurs else tracked, spurs

    def _own_lines(self, beat_hz: float, width_hz: float, ratio: float) -> np.ndarray:
        plan = self.plan
        lines = signal_lines(plan, beat_hz, width_hz, ratio)
        if not self._has_codewords:
            return lines
        reach_hz = (plan.subcarriers / 2 + 8) * plan.spacing_hz
        return np.vstack([lines, (beat_hz + plan.centre_bin * plan.spacing_hz, reach_hz, reach_hz)])

    def _track(self, traces: Sequence[Trace], preamble: np.ndarray) -> _Tracked:
        trace = traces[0]
        plan, rate_hz = self.plan, trace.sample_rate_hz
        start, probe = self._find(trace, preamble)
        guard = plan.guard_symbols * self._symbol
        first, last = max(start + guard / 4, 0), start + self._length - guard / 2
        if last > trace.codes.size:
            raise _Explained(
                f"the frame is cut short: the trace holds {(trace.codes.size - start) / rate_hz:.4g}"
                f" s of its {plan.duration_s:.4g} s, since it begins {start / rate_hz:.4g} s into "
                "the record; record for longer (in a run, raise scope.max_delay_s past that)"
            )
        if probe.is_image:  # it would read as great loss
            raise _Explained(
                "the signal is on the other sideband; swap I and Q, find the bias with "
                "`labapp bias`, or put the LO below the signal laser"
            )
        span = range(int(first), int(last))
        tones, laser = self._follow(traces, probe, span)
        if laser.dither_hz > MAX_SWING_HZ:
            raise _Explained(too_wide(laser.dither_hz))
        ratio = clock_ratio(trace, plan, laser)
        start -= (ratio - 1) * guard  # it was the preamble that was found
        beat_hz = float(laser.frequency_hz - plan.phase_tone_hz / ratio)
        return _Tracked(start, span, tones, laser, ratio, beat_hz)

    def _follow(
        self, traces: Sequence[Trace], probe: Probe, span: range
    ) -> tuple[list[Tone], LaserPhase]:
        rate_hz, snr_per_s = traces[0].sample_rate_hz, probe.snr_per_s * len(traces)
        hop = min(tone_hop(self.plan, probe.snr_per_s, rate_hz), len(span) // (MIN_POINTS + 2))
        short_hop = tone_hop(self.plan, math.inf, rate_hz)

        def points(hop: int) -> tuple[int, int, int]:
            return span.start + hop, hop, len(span) // hop - 1

        def averaged(frequency_hz: float, hop: int) -> list[Tone]:
            return [extract_tone(trace, frequency_hz, *points(hop)) for trace in traces]

        def follow(tones: list[Tone], gap: int = DROPOUT_POINTS) -> tuple[list[Tone], LaserPhase]:
            return tones, track_phase(joined(tones), snr_per_s, self._linewidth_hz, gap)

        # Narrow lasers need fewer points. Whether these are narrow, only their phase can tell.
        if hop < (long_hop := _LONG_HOPS * short_hop) < len(span) / _LONG_POINTS:
            with contextlib.suppress(Rejected):
                gap = math.ceil(DROPOUT_POINTS * hop / long_hop)  # as short a time as otherwise
                tones, laser = follow(averaged(probe.frequency_hz, long_hop), gap)
                hop_s = long_hop / rate_hz
                memory_s = (4 * np.pi * laser.linewidth_hz * snr_per_s) ** -0.5
                if memory_s > _LEAST_MEMORY * hop_s and laser.dither_hz * hop_s < _MAX_TURNS / 4:
                    return tones, laser
        tones = averaged(probe.frequency_hz, hop)
        if hop >= 2 * short_hop:
            with contextlib.suppress(Rejected):
                if (plain := follow(tones))[1].dither_hz * hop / rate_hz < _MAX_TURNS:
                    return plain
            return follow(
                guided_tones(traces, probe.frequency_hz, short_hop, *points(hop)) or tones
            )
        tones, laser = follow(tones)
        # The probe saw one end of the swing, perhaps, and the other then lies twice as far.
        if laser.dither_hz * hop / rate_hz > _MAX_TURNS / 4:
            return follow(averaged(laser.frequency_hz, hop))
        return tones, laser

    def locate(self, trace: Trace, preamble: np.ndarray) -> float | None:
        """Return the sample at which the first frame begins, if there is one."""
        try:
            return self._find(trace, preamble)[0]
        except Rejected:
            return None

    def _find(self, trace: Trace, preamble: np.ndarray) -> tuple[float, Probe]:
        stride, size = self._tones.stride, trace.codes.size
        lit: list[int] = []
        searched = 0
        for probe in self._tones.scan(trace):
            lit.append(probe.position)
            span = range(max(searched, probe.position - stride), min(probe.position + stride, size))
            start = find_frame(trace, self.demodulator, preamble, probe, span)
            if start is not None:
                return start, probe
            searched = span.stop
            # A looped waveform would have shown its preamble by now.
            if len(lit) * stride > 2 * self._length:
                break
        if lit and (found := self._find_nearby(trace, preamble, lit[0])):
            return found
        if size < self._length:
            raise _Explained(
                f"the frame is cut short: the trace lasts {size / trace.sample_rate_hz:.4g} s and "
                f"a frame {self.plan.duration_s:.4g} s; record for longer"
            )
        if not lit:
            raise Rejected(
                f"no reference tones within {self._beat_search_hz / 1e6:g} MHz of the nominal "
                "beat: the trace is noise alone or another waveform; check the light, the LO's "
                f"frequency and the sample rate. {IF_FAINT}"
            )
        late = "the frame is cut short at its start, or " if lit[0] == 0 else ""
        raise Rejected(
            f"the tones are there, but not this frame's preamble: {late}the trace is of another "
            f"waveform; check the waveform file and the trigger. {IF_FAINT} or pilots.power_db"
        )

    def _find_nearby(
        self, trace: Trace, preamble: np.ndarray, lit: int
    ) -> tuple[float, Probe] | None:
        """A faint tone that swings is lost far from its probe, so probe where the light begins."""
        tones, tries = self._tones, 0
        for position in range(max(lit - tones.stride, 0), lit + tones.size, tones.size):
            if probe := tones.probe(trace, position):
                span = range(max(position - tones.size, 0), position + tones.size)
                start = find_frame(trace, self.demodulator, preamble, probe, span)
                if start is not None:
                    return start, tones.probe(trace, position + tones.size, probe) or probe
                if (tries := tries + 1) == _NEARBY_TRIES:
                    break
        return None
