"""Finding the beat frequency and the start of a frame in a trace."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.modem.demodulator import Demodulator
from calibration.modem.frame import FramePlan
from calibration.modem.mixer import mix_down_evenly
from calibration.modem.trace import Trace
from calibration.modem.tracking import MAX_CLOCK_ERROR, extract_tone, tone_hop
from calibration.modem.transmitter import ofdm_field

# Power over the noise floor. Noise passes the first with probability exp(-2 * 14), since both
# tones must, and the second with exp(-30).
_TONE_THRESHOLD = 14.0
_PREAMBLE_THRESHOLD = 30.0


@dataclass(frozen=True)
class Probe:
    """The phase tone as seen in a short stretch of the trace that begins at `position`."""

    position: int
    frequency_hz: float
    snr_per_s: float


class ToneSearch:
    """Looks for two lines that lie the tones' distance apart, whichever is the stronger."""

    def __init__(
        self, plan: FramePlan, lo_offset_hz: float, beat_search_hz: float, sample_rate_hz: float
    ) -> None:
        wanted = int(plan.preamble_symbols * plan.symbol_s * sample_rate_hz)
        self.size = int(fft.next_fast_len(wanted, real=True))
        self.stride = max(self.size, int(plan.duration_s * sample_rate_hz / 4))
        self._window = np.hanning(self.size).astype(np.float32)
        self._bin_hz = sample_rate_hz / self.size
        reach = int(beat_search_hz / self._bin_hz)
        nominal = round((lo_offset_hz + plan.phase_tone_hz) / self._bin_hz)
        self._bins = np.arange(nominal - reach - 3, nominal + reach + 4)
        spacing = (plan.clock_tone_hz - plan.phase_tone_hz) / self._bin_hz
        self._spacing = round(spacing)
        self._slack = 1 + round(abs(spacing) * MAX_CLOCK_ERROR)

    def probe(self, trace: Trace, position: int) -> Probe | None:
        stretch = trace.codes[position : position + self.size]
        if stretch.size < self.size:
            return None
        power = np.abs(fft.rfft((stretch - np.float32(trace.mean_code)) * self._window)) ** 2
        phase_tone, clock_bins = power[self._bins], self._bins + self._spacing
        shifts = range(-self._slack, self._slack + 1)
        clock_tone = np.max([power[clock_bins + shift] for shift in shifts], axis=0)
        floors = [
            max(_noise_floor(power, bins), np.finfo(np.float32).tiny)
            for bins in (self._bins, clock_bins)
        ]
        score = np.minimum(phase_tone / floors[0], clock_tone / floors[1])
        best = int(np.argmax(score))
        if not score[best] > _TONE_THRESHOLD:
            return None
        near = self._bins[best] + np.arange(-2 - self._slack, 3 + self._slack)
        line = near[np.argmax(power[near])] + np.arange(-3, 4)
        weights = np.clip(power[line].astype(float) / floors[0] - 1, 0, None)
        frequency_hz = np.average(line, weights=weights) * self._bin_hz
        return Probe(position, float(frequency_hz), float(weights.sum() * self._bin_hz))

    def scan(self, trace: Trace) -> Iterator[Probe]:
        """Yield a probe every quarter frame, wherever the tones are present."""
        for position in range(0, trace.codes.size, self.stride):
            if probe := self.probe(trace, position):
                # The tones may have begun inside this stretch; then the next sees them whole.
                following = self.probe(trace, position + self.size)
                if following and following.snr_per_s > probe.snr_per_s:
                    probe = Probe(position, following.frequency_hz, following.snr_per_s)
                yield probe


def _noise_floor(power: np.ndarray, bins: np.ndarray) -> float:
    around = power[max(bins[0] - 200, 0) : bins[-1] + 200]
    return float(np.median(around) / np.log(2))


def find_frame(
    trace: Trace, demodulator: Demodulator, preamble: np.ndarray, probe: Probe, span: range
) -> float | None:
    """Return the fractional sample at which the first frame with its preamble in `span` begins.

    The laser's phase is removed before correlating, so the linewidth does not matter.
    """
    plan, rate_hz = demodulator.plan, trace.sample_rate_hz
    decimation = max(1, plan.fft_size // demodulator.size)
    step = decimation * rate_hz / plan.sample_rate_hz
    field = ofdm_field(plan, preamble)[::decimation]
    turns = plan.phase_tone_bin * decimation / plan.fft_size * np.arange(field.size)
    template = (field * np.exp(-2j * np.pi * turns)).astype(np.complex64)
    size = fft.next_fast_len(3 * template.size)
    matched = fft.fft(template, size).conj()
    symbol = plan.symbol_samples // decimation
    # The prefixes put side peaks a symbol from the true one, which must lie in the same block.
    valid = size - template.size
    advance = valid - 2 * symbol
    centre_hz = demodulator.centre_hz(probe.frequency_hz - plan.phase_tone_hz)
    hop = tone_hop(plan, probe.snr_per_s, rate_hz)

    for first in np.arange(span.start - symbol * step, span.stop, advance * step):
        tone = extract_tone(trace, probe.frequency_hz, int(first), hop, int(size * step / hop) + 3)
        track = tone.track(tone.unwrapped_phase())
        baseband = mix_down_evenly(trace, demodulator.lowpass, centre_hz, track, first, step, size)
        power = np.abs(fft.ifft(fft.fft(baseband) * matched)[:valid]) ** 2
        peak = int(np.argmax(power))
        floor = np.median(power[max(peak - 4 * symbol, 0) : peak + 4 * symbol]) / np.log(2)
        if 0 < peak <= advance and power[peak] > _PREAMBLE_THRESHOLD * floor:
            before, at, after = np.sqrt(power[peak - 1 : peak + 2].astype(float))
            position = first + step * (peak + (after - before) / (2 * (2 * at - before - after)))
            return float(position - plan.guard_symbols * plan.symbol_s * rate_hz)
    return None
