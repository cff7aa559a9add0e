"""The receiver: from ADC codes and nominal settings to quadratures, or to a reason why not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.modem.demodulator import Demodulator, NoiseSpectrum
from calibration.modem.frame import FramePlan
from calibration.modem.search import Probe, ToneSearch, find_frame
from calibration.modem.trace import Rejected, Trace
from calibration.modem.tracking import (
    MIN_POINTS,
    clock_ratio,
    extract_tone,
    joined,
    tone_hop,
    track_phase,
)

PHASE_POINTS = 256
_IF_FAINT = "If the signal is faint, raise frame.preamble_symbols"


@dataclass(frozen=True)
class Lock:
    """What the receiver found out about one frame."""

    start_s: float
    beat_hz: float
    clock_ppm: float
    linewidth_hz: float
    phase_error_rad: float  # predicted rms of the tracked phase


class Receiver:
    """Handles one record at a time and remembers nothing between them."""

    def __init__(
        self,
        plan: FramePlan,
        sample_rate_hz: float,
        lo_offset_hz: float,
        beat_search_hz: float,
        linewidth_hz: float | None = None,
    ) -> None:
        self.plan = plan
        self.demodulator = Demodulator(plan, lo_offset_hz, beat_search_hz, sample_rate_hz)
        self._tones = ToneSearch(plan, lo_offset_hz, beat_search_hz, sample_rate_hz)
        self._beat_search_hz = beat_search_hz
        self._linewidth_hz = linewidth_hz
        self._symbol = plan.symbol_s * sample_rate_hz
        self._length = plan.duration_s * sample_rate_hz

    def noise(self, traces: Sequence[Trace]) -> NoiseSpectrum:
        """Return the spectrum of a dark or shot-noise record, or raise `Rejected`."""
        for trace in traces:
            trace.check_levels()
        if self._tones.shows_tones(traces[0]):
            raise Rejected(
                "it holds the reference tones; block the signal for noise records, and check "
                "that signal and noise files are not swapped"
            )
        return self.demodulator.noise_spectrum(traces)

    def frame(
        self, traces: Sequence[Trace], preamble: np.ndarray
    ) -> tuple[np.ndarray, Lock, np.ndarray]:
        """Return the first frame's quadratures in volts, its lock and its phase, or raise `Rejected`.

        The quadratures have shape (detectors, rows, subcarriers), all with one timing and phase.
        The phase is the lasers' about their mean beat, in radians, at `PHASE_POINTS` even times.
        """
        for trace in traces:
            trace.check_levels()
        trace = traces[0]
        plan, rate_hz = self.plan, trace.sample_rate_hz
        start, probe = self._find(trace, preamble)
        guard = plan.guard_symbols * self._symbol
        first, last = max(start + guard / 4, 0), start + self._length - guard / 2
        if last > trace.codes.size:
            raise Rejected(
                f"the frame is cut short: the trace holds {(trace.codes.size - start) / rate_hz:.4g}"
                f" s of its {plan.duration_s:.4g} s; record for longer"
            )
        if probe.is_image:  # it would read as great loss
            raise Rejected(
                "the signal is on the other sideband; swap I and Q, find the bias with "
                "`labapp bias`, or put the LO below the signal laser"
            )
        hop = min(tone_hop(plan, probe.snr_per_s, rate_hz), int((last - first) / (MIN_POINTS + 2)))
        count = int((last - first) / hop) - 1
        tones = [extract_tone(t, probe.frequency_hz, int(first) + hop, hop, count) for t in traces]
        laser = track_phase(joined(tones), probe.snr_per_s * len(tones), self._linewidth_hz)
        ratio = clock_ratio(trace, plan, laser)
        start -= (ratio - 1) * guard  # it was the preamble that was found
        beat_hz = float(laser.frequency_hz - plan.phase_tone_hz / ratio)
        lock = Lock(
            start_s=start / rate_hz,
            beat_hz=beat_hz,
            clock_ppm=(ratio - 1) * 1e6,
            linewidth_hz=float(laser.linewidth_hz),
            phase_error_rad=float(np.sqrt(laser.error_variance)),
        )
        each = [self.demodulator.quadratures(t, start, ratio, beat_hz, laser.track) for t in traces]
        nodes = np.arange(PHASE_POINTS) * (laser.track.phase.size - 1) // (PHASE_POINTS - 1)
        steady = 2 * np.pi * laser.frequency_hz * hop / rate_hz * nodes
        phase = laser.track.phase[nodes] - steady
        return (
            each[0][np.newaxis] if len(each) == 1 else np.stack(each),
            lock,
            (phase - phase.mean()).astype(np.float32),
        )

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
        if size < self._length:
            raise Rejected(
                f"the frame is cut short: the trace lasts {size / trace.sample_rate_hz:.4g} s and "
                f"a frame {self.plan.duration_s:.4g} s; record for longer"
            )
        if not lit:
            raise Rejected(
                f"no reference tones within {self._beat_search_hz / 1e6:g} MHz of the nominal "
                "beat: the trace is noise alone or another waveform; check the light, the LO's "
                f"frequency and the sample rate. {_IF_FAINT}"
            )
        late = "the frame is cut short at its start, or " if lit[0] == 0 else ""
        raise Rejected(
            f"the tones are there, but not this frame's preamble: {late}the trace is of another "
            f"waveform; check the waveform file and the trigger. {_IF_FAINT} or pilots.power_db"
        )
