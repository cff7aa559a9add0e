"""Finding steady lines in a record, and subtracting them before it is demodulated.

A line leaks through the symbols' rectangular window onto every subcarrier, so it has to go first.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import fft

from calibration.jit import kernel
from calibration.modem import spectrum
from calibration.modem.frame import FramePlan
from calibration.modem.trace import Trace
from calibration.modem.tracking import extract_tone

LISTED_SPURS = 8  # of one record; more may be subtracted
_SEARCH_SAMPLES = 2**18
_MIN_SAMPLES = 2**13
_FLOOR_BINS = 256
# Power over the floor. The first only names candidates; noise passes the second with exp(-40).
_CANDIDATE, _SURE = 16.0, 40.0
_MAX_CANDIDATES = 64
_MAX_HOP = 2**12
_MAX_TERMS = 8
_TERM_THRESHOLD = 8.0
_CLEARANCE_HZ, _SKIRT_HZ = 3e4, 1.5e6
_LOPSIDED = 8.0
_ORDER = 3
_FULL_SCALE = 32000
# How often a line holds the beat and each tone.
_PRODUCTS = np.array(
    [
        (beats, m, n)
        for beats, m, n in itertools.product(range(_ORDER + 1), *[range(-_ORDER, _ORDER + 1)] * 2)
        if abs(m) + abs(n) + (beats > 1) * abs(beats - m - n) <= _ORDER
    ],
    float,
)
_MARGINS_HZ = np.array(
    [(0, _CLEARANCE_HZ, _CLEARANCE_HZ + _SKIRT_HZ * (n == 1)) for n in _PRODUCTS[:, 0]]
)


@dataclass(frozen=True)
class Spur:
    frequency_hz: float  # on the scope
    amplitude_v: float


@dataclass(frozen=True)
class _Line:
    """A line's complex amplitude in volts about its frequency, at every `hop` samples from 0."""

    spur: Spur
    envelope: np.ndarray
    hop: int


def signal_lines(plan: FramePlan, beat_hz: float, width_hz: float, ratio: float) -> np.ndarray:
    """Return the lines that a frame's own light makes, in the form of `spared` below.

    They are the tones, the carrier, and their products to third order in modulator and detector.
    The beat moves by about `width_hz`; `ratio` is the scope's true rate over its nominal one.
    """
    first_hz, second_hz = plan.tones_hz
    # Each line's frequency, clearance and skirt are sums over its three orders.
    weights = [
        (beat_hz, 2 * width_hz, 2 * width_hz),
        (first_hz / ratio, 0, 0),
        (second_hz / ratio, 0, 0),
    ]
    return np.asarray(np.einsum("ij,jk->ik", _PRODUCTS, weights) + _MARGINS_HZ)


def _is_one_sided(power: np.ndarray, peak: int, spared_bins: np.ndarray) -> bool:
    """Phase noise lies evenly on both sides of a line, and a spur on one."""
    apart = np.abs(peak - spared_bins[:, 0])
    mirrors = np.rint(2 * spared_bins[apart <= spared_bins[:, 2], 0] - peak).astype(int)
    others = (power[max(m - 4, 0) : max(m + 5, 0)].max(initial=0) for m in mirrors)
    return all(power[peak] > _LOPSIDED * other for other in others)


def without_spurs(
    trace: Trace, span: range, band_hz: tuple[float, float], spared: np.ndarray | None = None
) -> tuple[Trace, list[Spur]]:
    """Return the trace less its steady lines within `band_hz`, and those lines, strongest first.

    The search looks in the middle of the samples `span`. `spared` has rows of a line's frequency,
    a clearance within which nothing is touched, and the reach of its skirt, all in Hz.
    """
    size = spectrum.fitting_size(len(span), _SEARCH_SAMPLES)
    if size < _MIN_SAMPLES:
        return trace, []
    bin_hz = trace.sample_rate_hz / size
    power = spectrum.powers(trace, span.start + (len(span) - size) // 2, size)
    first = max(int(band_hz[0] / bin_hz), 4)
    power = power[first : max(int(band_hz[1] / bin_hz), first + _FLOOR_BINS)][:-4]
    floor = spectrum.lines(power, _FLOOR_BINS, _CANDIDATE)
    peaks = np.fromiter(floor, int)
    if spared is not None:
        bins = spared / bin_hz
        bins[:, 0] = spectrum.folded(spared[:, 0], trace.sample_rate_hz) / bin_hz - first
        peaks = peaks[(np.abs(peaks[:, None] - bins[:, 0]) > bins[:, 1] + 3).all(axis=1)]
    tops = [p for p in peaks.tolist() if power[p] == power[max(p - 8, 0) : p + 9].max()]
    if spared is not None:
        tops = [peak for peak in tops if _is_one_sided(power, peak, bins)]

    lines, per_code = [], trace.volts_per_code**2
    for peak in sorted(tops, key=lambda p: -power[p])[:_MAX_CANDIDATES]:
        # The variance of an amplitude that is averaged over one sample.
        noise_v2 = floor[peak] * per_code * size / spectrum.LINE_BINS
        line = _fit(trace, (first + peak) * bin_hz, min(size // 32, _MAX_HOP), noise_v2)
        # A line that wanders leaves most of its power outside the fit, and is better left whole.
        if line and line.spur.amplitude_v**2 > power[peak] * per_code / 4:
            lines.append(line)
    return (_less(trace, lines) if lines else trace), [line.spur for line in lines]


@functools.lru_cache(maxsize=8)
def _slow_terms(count: int) -> np.ndarray:
    """Return polynomials at count + 3 nodes, orthonormal over all but the first and the last two."""
    terms = legendre.legvander((2 * np.arange(count + 3) - 1 - count) / count, _MAX_TERMS - 1)
    return np.asarray(terms @ np.linalg.inv(np.linalg.qr(terms[1:-2], mode="r")))


def _fit(trace: Trace, frequency_hz: float, hop: int, noise_v2: float) -> _Line | None:
    """Fit the whole record with one frequency, and as many slow terms as stand out of the noise.

    Each term takes the noise of one symbol of one sub-channel along.
    """
    count, hop_s = trace.codes.size // hop - 1, hop / trace.sample_rate_hz
    points = extract_tone(trace, frequency_hz, hop, hop, count).amplitude.astype(complex)
    padded = np.abs(fft.fft(points, 64 * count))
    turns = float(fft.fftfreq(padded.size)[padded.argmax()])
    nodes = np.arange(count + 3)
    ramp = np.exp(2j * np.pi * turns * nodes)
    terms = _slow_terms(count)
    # A matrix product would wake BLAS's threads, which then spin on the other cores.
    weights = np.einsum("nk,n->k", terms[1:-2], points / ramp[1:-2])
    heights = np.abs(weights) ** 2 / (noise_v2 / hop)
    kept = 1 + int(np.argmax(np.cumsum(heights - _TERM_THRESHOLD)))
    if heights[:kept].sum() < _SURE + _TERM_THRESHOLD * (kept - 1):
        return None
    shape = np.einsum("nk,k->n", terms[:, :kept], weights[:kept])
    shape /= np.sinc(2 * turns) / (1 - 4 * turns**2)  # the Hann window's droop off its centre
    spur = Spur(frequency_hz + turns / hop_s, float(np.sqrt(np.mean(np.abs(shape) ** 2))))
    return _Line(spur, shape * np.exp(2j * np.pi * spur.frequency_hz * hop_s * nodes), hop)


def _less(trace: Trace, lines: Sequence[_Line]) -> Trace:
    """Subtract lines. The rest is spread over 16 bits, so that rounding it adds no noise."""
    hop, left, right = lines[0].hop, [], []
    share = np.arange(hop) / hop
    for line in lines:
        turns = line.spur.frequency_hz / trace.sample_rate_hz * hop
        start = line.envelope[:-1] / trace.volts_per_code
        change = line.envelope[1:] / trace.volts_per_code * np.exp(-2j * np.pi * turns) - start
        wave = np.exp(2j * np.pi * turns * share)
        left += [start.real, start.imag, change.real, change.imag]
        right += [wave.real, -wave.imag, share * wave.real, -share * wave.imag]
    tables = np.array(left, np.float32), np.array(right, np.float32)
    rest = _subtract(trace.samples, np.float32(trace.mean_code), *tables)
    gain = _FULL_SCALE / max(float(rest.max()), -float(rest.min()))
    rest *= np.float32(gain)
    offset_v = trace.offset_v + trace.mean_code * trace.volts_per_code
    codes = np.rint(rest, out=rest).astype(np.int16)
    return Trace(codes, trace.volts_per_code / gain, offset_v, trace.sample_rate_hz)


@kernel
def _subtract(
    codes: np.ndarray, mean: np.float32, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Return codes[b hop + n] - mean - sum_i left[i, b] right[i, n]."""
    rest, hop = np.empty(codes.size, np.float32), right.shape[1]
    for first in range(0, codes.size, hop):
        own, out = codes[first : first + hop], rest[first : first + hop]
        for n in range(own.size):
            out[n] = own[n] - mean
        for term in range(len(left)):
            weight, wave = left[term, first // hop], right[term]
            for n in range(own.size):
                out[n] -= weight * wave[n]
    return rest
