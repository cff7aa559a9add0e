"""Finding the beat frequency and the start of a frame in a trace."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.jit import brief, inner
from calibration.lanes import LANES
from calibration.modem.demodulator import Demodulator
from calibration.modem.frame import FramePlan
from calibration.modem.mixer import hann_powers, mix_down
from calibration.modem.trace import Trace
from calibration.modem.tracking import MAX_CLOCK_ERROR, extract_tone, tone_hop
from calibration.modem.transmitter import ofdm_field

# Power over the noise floor. Noise passes the first with probability exp(-2 * 14), since both
# tones must, and the second with exp(-30).
_TONE_THRESHOLD = 14.0
_PREAMBLE_THRESHOLD = 30.0
_FLOOR_BINS = 200
_HEAD_VALUES = 1024
_BESIDE = np.arange(-5, 6)  # the bins that hold a line


@dataclass(frozen=True)
class Probe:
    """The phase tone as seen in a short stretch of the trace that begins at `position`."""

    position: int
    frequency_hz: float
    snr_per_s: float
    is_image: bool  # of stronger tones on the other sideband


class ToneSearch:
    """Looks for two lines that lie the tones' distance apart, whichever is the stronger."""

    def __init__(
        self, plan: FramePlan, lo_offset_hz: float, beat_search_hz: float, sample_rate_hz: float
    ) -> None:
        # More subcarriers make longer symbols, but no weaker tones.
        symbols = plan.preamble_symbols * min(1, 128 / plan.subcarriers)
        wanted = max(symbols * plan.symbol_s * sample_rate_hz, 8 * LANES)
        unit = 2 ** int(np.log2(wanted / 4))
        self.size = unit * min(int(wanted / unit), 6)
        self.stride = max(self.size, int(plan.duration_s * sample_rate_hz / 4))
        self._bin_hz = sample_rate_hz / self.size
        self._tones_hz = plan.phase_tone_hz, plan.clock_tone_hz
        spacing = (plan.clock_tone_hz - plan.phase_tone_hz) / self._bin_hz
        self._slack = 1 + round(abs(spacing) * MAX_CLOCK_ERROR)
        self._margin = _FLOOR_BINS + self._slack
        reach = int(beat_search_hz / self._bin_hz) + 3 + self._margin
        nominal = round((lo_offset_hz + plan.phase_tone_hz) / self._bin_hz)
        around = np.arange(nominal - reach, nominal + reach + 1)
        self._bins = np.r_[around, around + round(spacing)]
        self._places = self._folded(self._bins)

    def _folded(self, bins: np.ndarray) -> np.ndarray:
        return np.minimum(bins % self.size, -bins % self.size)

    def probe(self, trace: Trace, position: int, earlier: Probe | None = None) -> Probe | None:
        """With an `earlier` probe of the same tones, this one also looks at their mirror images."""
        if not 0 <= position <= trace.codes.size - self.size:
            return None
        power = hann_powers(trace, position, self.size)
        near_tones = power[self._places].astype(float).reshape(2, -1)
        line, snr = _strongest_pair(near_tones, self._margin, self._slack)
        if not snr > 0:
            return None
        is_image = False
        if earlier:
            beat_hz = earlier.frequency_hz - self._tones_hz[0]
            lines = [
                [round((beat_hz + side * hz) / self._bin_hz)]
                for side in (1, -1)
                for hz in self._tones_hz
            ]
            sums = power[self._folded(lines + _BESIDE)].sum(axis=1).tolist()
            is_image = all(other > 4 * own for own, other in zip(sums[:2], sums[2:], strict=True))
        frequency_hz = float(self._bins[0] + line) * self._bin_hz
        return Probe(position, frequency_hz, snr * self._bin_hz, is_image)

    def shows_tones(self, trace: Trace) -> bool:
        """Return whether the tones are on, by a probe in the middle of every half frame."""
        last = trace.codes.size - self.size
        count = max(1, round(trace.codes.size / (2 * self.stride)))
        return any(self.probe(trace, int((n + 0.5) / count * last)) for n in range(count))

    def scan(self, trace: Trace) -> Iterator[Probe]:
        """Yield a probe every quarter frame, wherever the tones are present."""
        for position in range(0, trace.codes.size, self.stride):
            if probe := self.probe(trace, position):
                # The tones may have begun inside this stretch; then the next sees them whole.
                if following := self.probe(trace, position + self.size, probe):
                    best = max(probe, following, key=lambda each: each.snr_per_s)
                    probe = Probe(position, best.frequency_hz, best.snr_per_s, following.is_image)
                yield probe


@inner
def _floor(power: np.ndarray) -> float:
    """Return the mean of noise powers from their median, which lines do not lift."""
    low, high = 1e-40, 1e40
    for _ in range(20):
        middle, below = np.sqrt(low * high), 0
        for index in range(power.size):
            below += power[index] < middle
        low, high = (middle, high) if 2 * below < power.size else (low, middle)
    return high / math.log(2)


@inner
def _highest(power: np.ndarray, first: int, last: int) -> int:
    best = first
    for index in range(first, last + 1):
        if power[index] > power[best]:
            best = index
    return best


@brief
def _strongest_pair(power: np.ndarray, margin: int, slack: int) -> tuple[float, float]:
    """Return the phase tone's fractional bin and its power over the floor's, or zeros.

    `power` has a row for each tone, shifted so that a pair lies in one column.
    """
    phase_tone, clock_tone = power[0], power[1]
    phase_floor, clock_floor = _floor(phase_tone), _floor(clock_tone)
    best, best_score = 0, _TONE_THRESHOLD
    for index in range(margin, phase_tone.size - margin):
        if phase_tone[index] > best_score * phase_floor:
            partner = clock_tone[_highest(clock_tone, index - slack, index + slack)]
            score = min(phase_tone[index] / phase_floor, partner / clock_floor)
            if score > best_score:
                best, best_score = index, score
    if not best:
        return 0.0, 0.0
    peak = _highest(phase_tone, best - 2 - slack, best + 2 + slack)
    total = moment = 0.0
    for index in range(peak - 3, peak + 4):
        weight = max(phase_tone[index] / phase_floor - 1, 0.0)
        total, moment = total + weight, moment + weight * index
    return moment / total, total


@brief
def _peak(correlation: np.ndarray, symbol: int, last: int) -> float:
    """Return where a correlation peaks surely above its floor, up to index `last`; or NaN."""
    power = np.empty(correlation.size)
    for index in range(power.size):
        power[index] = correlation[index].real ** 2 + correlation[index].imag ** 2
    peak = _highest(power, 0, power.size - 1)
    # Where the light begins or ends, the quieter side would let a chance peak pass.
    earlier, later = power[max(peak - 4 * symbol, 0) : peak], power[peak : peak + 4 * symbol]
    floor = max(_floor(earlier) if earlier.size > symbol else 0.0, _floor(later))
    if not (0 < peak <= last and power[peak] > _PREAMBLE_THRESHOLD * floor):
        return np.nan
    before, at, after = power[peak - 1] ** 0.5, power[peak] ** 0.5, power[peak + 1] ** 0.5
    return peak + (after - before) / (2 * (2 * at - before - after))


def find_frame(
    trace: Trace, demodulator: Demodulator, preamble: np.ndarray, probe: Probe, span: range
) -> float | None:
    """Return the fractional sample at which the first frame with its preamble in `span` begins.

    The laser's phase is removed before correlating, so the linewidth does not matter. The
    preamble's head is enough unless the loss is great.
    """
    head = max(2, _HEAD_VALUES // preamble.shape[1])
    # A whole frame's preamble lies no earlier than its guard is long.
    guard = int(demodulator.plan.guard_symbols * demodulator.plan.symbol_s * trace.sample_rate_hz)
    start = _correlate(
        trace, demodulator, preamble[:head], probe, range(max(span.start, guard), span.stop)
    )
    return _correlate(trace, demodulator, preamble, probe, span) if start is None else start


@functools.lru_cache(maxsize=8)
def _turning(turns: float, size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * turns * np.arange(size)).astype(np.complex64)


def _template(plan: FramePlan, preamble: np.ndarray, decimation: int) -> np.ndarray:
    """Return every `decimation`th sample of the preamble's field, seen from the phase tone."""
    if plan.fft_size % decimation or plan.prefix_samples % decimation:
        field = ofdm_field(plan, preamble)[::decimation]
    else:  # a shorter FFT gives the same samples
        size, prefix = plan.fft_size // decimation, plan.prefix_samples // decimation
        spectrum = np.zeros((len(preamble), size), np.complex64)
        spectrum[:, plan.bins % size] = preamble * np.float32(plan.spacing_hz**0.5 / 2)
        body = fft.ifft(spectrum, norm="forward", overwrite_x=True)
        field = np.concatenate([body[:, size - prefix :], body], axis=1).ravel()
    return field * _turning(plan.phase_tone_bin * decimation / plan.fft_size, field.size)


def _correlate(
    trace: Trace, demodulator: Demodulator, preamble: np.ndarray, probe: Probe, span: range
) -> float | None:
    plan, rate_hz = demodulator.plan, trace.sample_rate_hz
    decimation = max(1, plan.fft_size // demodulator.size)
    step = decimation * rate_hz / plan.sample_rate_hz
    template = _template(plan, preamble, decimation)
    symbol = plan.symbol_samples // decimation
    size = fft.next_fast_len(template.size + max(template.size + 2 * symbol, 4000))
    matched = fft.fft(template, size).conj()
    # The prefixes put side peaks a symbol from the true one, which must lie in the same block.
    valid = size - template.size
    advance = valid - 2 * symbol
    centre_hz = demodulator.centre_hz(probe.frequency_hz - plan.phase_tone_hz)
    hop = tone_hop(plan, probe.snr_per_s, rate_hz)

    for first in np.arange(span.start - symbol * step, span.stop, advance * step):
        inside = min(valid, int((trace.codes.size - first) / step) - template.size)
        if inside <= 2 * symbol:
            break
        tone = extract_tone(trace, probe.frequency_hz, int(first), hop, int(size * step / hop) + 3)
        track = tone.track(tone.unwrapped_phase())
        baseband = mix_down(trace, demodulator.lowpass, centre_hz, track, first, step, size)
        spectrum = fft.fft(baseband, overwrite_x=True) * matched
        peak = _peak(fft.ifft(spectrum, overwrite_x=True)[:inside], symbol, inside - 2 * symbol)
        if not np.isnan(peak):
            return float(first + step * peak - plan.guard_symbols * plan.symbol_s * rate_hz)
    return None
