"""OFDM demodulation at any scope rate, for signal and noise records alike."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from calibration.modem.frame import FramePlan
from calibration.modem.mixer import PhaseTrack, mean_power, subcarriers, tap_times
from calibration.modem.trace import Rejected, Trace

# A Kaiser window for 70 dB. Its transition width times its length is _TRANSITION.
_KAISER_BETA = 6.76
_TRANSITION = 4.32
# The filter spans two thirds of the prefix. Its tails are small, so echoes may overlap them.
_FILTER_PREFIXES = 0.675
# The FFT window opens this early, which leaves three quarters of the prefix to echoes.
_ADVANCE_PREFIXES = 0.25
_FRACTIONS = 128
# The clock's error may slip the band's edge this far within a symbol, which adds 2e-6 V_A of noise.
_SLACK_TURNS = 1.3e-3
_MIN_NOISE_SYMBOLS = 64


def transition_hz(plan: FramePlan) -> float:
    """Return the width of the band filter's edges.

    The filter must fit the prefix. With a long prefix it stays shorter still, which is faster.
    """
    least_hz = _TRANSITION * plan.sample_rate_hz / (_FILTER_PREFIXES * plan.prefix_samples)
    return max(least_hz, min(0.8 * plan.subcarriers * plan.spacing_hz, 0.1 * plan.sample_rate_hz))


def baseband_size(plan: FramePlan, beat_search_hz: float) -> int:
    """Return the points per symbol at which nothing aliases onto the band, at any beat."""
    width_hz = plan.subcarriers * plan.spacing_hz + 2 * beat_search_hz + transition_hz(plan)
    return int(fft.next_fast_len(int(np.ceil(width_hz / plan.spacing_hz - 1e-6)), real=True))


def stop_band_hz(plan: FramePlan, beat_search_hz: float) -> float:
    """Return the distance from the band's centre beyond which the filter lets nothing pass."""
    return (baseband_size(plan, beat_search_hz) * plan.spacing_hz + transition_hz(plan)) / 2


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """Mean |FFT|^2 of a noise record in V^2, at half the subcarrier spacing, in FFT order.

    `power` has a row for each detector. Entry 0 is the band's centre at the nominal beat. The
    half spacing samples the spectrum fully, so it can be read at whatever beat a frame has.
    """

    power: np.ndarray
    symbols: int

    @functools.cached_property
    def correlation(self) -> np.ndarray:
        return fft.ifft(self.power)

    def __add__(self, other: "NoiseSpectrum") -> "NoiseSpectrum":
        symbols = self.symbols + other.symbols
        total = self.power * self.symbols + other.power * other.symbols
        return NoiseSpectrum(total / symbols, symbols)


# Reads a noise spectrum as one frame saw it: complex variance per sub-channel, in V^2.
NoiseReader = Callable[[NoiseSpectrum], np.ndarray]


class Demodulator:
    """Filters the band, resamples it to `size` points per symbol and takes the FFT."""

    def __init__(
        self, plan: FramePlan, lo_offset_hz: float, beat_search_hz: float, sample_rate_hz: float
    ) -> None:
        self.plan = plan
        self.lo_offset_hz = lo_offset_hz
        self.sample_rate_hz = sample_rate_hz
        self.size = baseband_size(plan, beat_search_hz)
        self._rate_hz = self.size * plan.spacing_hz
        self._span_s = _TRANSITION / transition_hz(plan)
        taps = 2 * int(np.ceil(self._span_s * sample_rate_hz / 2 - 1e-9))
        times_s = tap_times(taps, _FRACTIONS) / sample_rate_hz
        self.lowpass = self._impulse_response(times_s) / sample_rate_hz
        self._white = NoiseSpectrum(self._white_noise_power()[np.newaxis], 1)

    def _impulse_response(self, time_s: np.ndarray) -> np.ndarray:
        inside = np.clip(1 - (2 * time_s / self._span_s) ** 2, 0, None)
        # Less its pedestal, the window has no step for a fractional delay to slide across.
        window = (special.i0(_KAISER_BETA * np.sqrt(inside)) - 1) / (special.i0(_KAISER_BETA) - 1)
        return self._rate_hz * np.sinc(self._rate_hz * time_s) * window

    def _white_noise_power(self) -> np.ndarray:
        """Return the shape that white noise has in `noise_spectrum`."""
        time_s = np.linspace(-self._span_s / 2, self._span_s / 2, 512)
        lags = fft.fftfreq(2 * self.size, 1 / (2 * self.size))
        near = np.abs(lags) < self._span_s * self._rate_hz
        correlation = np.zeros(lags.size)
        shifted = self._impulse_response(time_s + lags[near, None] / self._rate_hz)
        correlation[near] = shifted @ self._impulse_response(time_s)
        return fft.fft(correlation * (1 - np.abs(lags) / self.size)).real

    def centre_hz(self, beat_hz: float) -> float:
        return beat_hz + self.plan.centre_bin * self.plan.spacing_hz

    def quadratures(
        self, trace: Trace, start: float, clock_ratio: float, beat_hz: float, tone: PhaseTrack
    ) -> np.ndarray:
        """Return x + jp of each subcarrier in volts, shape (plan.rows, subcarriers).

        `start` is the frame's first sample, `clock_ratio` the scope's true rate over its nominal
        one, and `tone` the phase of the phase tone, which becomes the phase reference.
        """
        plan = self.plan
        stretch = self.sample_rate_hz / plan.sample_rate_hz * clock_ratio
        advance = _ADVANCE_PREFIXES * plan.prefix_samples
        symbols = (plan.guard_symbols + np.arange(plan.rows)) * plan.symbol_samples
        opens = symbols + plan.prefix_samples - advance
        exact = start + stretch * opens
        starts = np.rint(exact)
        # A window that opens a fraction of a sample late turns each subcarrier a little.
        late = (starts - exact) / stretch
        first = plan.first_bin - plan.phase_tone_bin
        turns = plan.phase_tone_bin * opens + plan.first_bin * advance - first * late
        return subcarriers(
            trace,
            self.lowpass,
            self.centre_hz(beat_hz),
            tone,
            starts,
            stretch * plan.fft_size / self.size,
            self.size,
            range(first, first + plan.subcarriers),
            (turns / plan.fft_size, (advance - late) / plan.fft_size),
            # A longer window averages more noise away than the noise records' nominal one.
            gain=clock_ratio**0.5,
            slack=_SLACK_TURNS * self.sample_rate_hz / (plan.subcarriers * plan.spacing_hz / 2),
        )

    def noise_spectrum(self, traces: Sequence[Trace]) -> NoiseSpectrum:
        """Demodulate a record without signal, in windows that follow each other without gaps."""
        powers, symbols = zip(*map(self._noise_power, traces), strict=True)
        return NoiseSpectrum(np.array(powers), symbols[0])

    def _noise_power(self, trace: Trace) -> tuple[np.ndarray, int]:
        window = self.sample_rate_hz / self.plan.spacing_hz
        margin = self.lowpass.shape[1]
        symbols = int((trace.codes.size - 2 * margin) / window)
        if symbols < _MIN_NOISE_SYMBOLS:
            raise Rejected(
                f"the trace is too short; record at least "
                f"{int(_MIN_NOISE_SYMBOLS * window) + 2 * margin + 1} samples"
            )
        centre_hz, starts = (
            self.centre_hz(self.lo_offset_hz),
            np.rint(margin + window * np.arange(symbols)),
        )
        return mean_power(
            trace, self.lowpass, centre_hz, starts, window / self.size, self.size
        ), symbols

    def noise_reader(self, beat_hz: float, weights: np.ndarray) -> NoiseReader:
        """Return what gives each subcarrier's E|x + jp|^2 in V^2 from a spectrum, at this beat.

        The detectors are summed with `weights`, shape (detectors, subcarriers); their noises are
        independent.
        """
        shift = (beat_hz - self.lo_offset_hz) / self.plan.spacing_hz
        columns = 2 * (self.plan.bins - self.plan.centre_bin)
        ramp = np.exp(-4j * np.pi * fft.fftfreq(2 * self.size) * shift)

        def shifted(spectrum: NoiseSpectrum) -> np.ndarray:
            return fft.fft(spectrum.correlation * ramp).real[:, columns]

        # The filter follows the beat, so its own ripple must not move with the noise.
        scale = np.abs(weights) ** 2 * self._white.power[:, columns] / shifted(self._white)
        return functools.cache(lambda spectrum: np.sum(scale * shifted(spectrum), axis=0))
