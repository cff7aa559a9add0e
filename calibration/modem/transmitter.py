"""From Alice's symbols to the optical field that carries them.

A symbol is a = x + jp in shot-noise units, so it holds |a|^2 / 4 photons without its prefix.
Fields are in sqrt(photons/s).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource

# A Gaussian quadrature passes this many standard deviations once in 4e11 samples.
_CREST = 7.0
_BATCH_SAMPLES = 2**15  # which stay in the cache from one pass to the next


@dataclass(frozen=True)
class Powers:
    """V_A, and the other parts of a frame as power ratios to the whole band at that V_A."""

    modulation_variance: float
    pilot: float
    phase_tone: float
    clock_tone: float

    def signal_flux(self, plan: FramePlan) -> float:
        """Return the photons per second of all subcarriers: n V_A / 2 * spacing."""
        return plan.subcarriers * self.modulation_variance / 2 * plan.spacing_hz

    def tone_fields(self, plan: FramePlan) -> dict[int, float]:
        """Return the field of each tone by its bin."""
        flux = self.signal_flux(plan)
        return {
            plan.phase_tone_bin: float(np.sqrt(flux * self.phase_tone)),
            plan.clock_tone_bin: float(np.sqrt(flux * self.clock_tone)),
        }

    def envelope(self, plan: FramePlan) -> tuple[float, float]:
        """Return the tones' peak field, and the greatest rms field of I or Q without them."""
        deviation = np.sqrt(self.signal_flux(plan) * max(self.pilot, 1.0) * plan.lanes / 2)
        return sum(self.tone_fields(plan).values()), float(deviation)

    def peak_field(self, plan: FramePlan) -> float:
        """Return the field that neither I nor Q of a frame exceeds."""
        tones, deviation = self.envelope(plan)
        return tones + _CREST * deviation


def pilot_symbols(plan: FramePlan, powers: Powers, source: SymbolSource, rows: int) -> np.ndarray:
    """Return fresh constant-modulus symbols, shape (rows, subcarriers)."""
    amplitude = np.float32(np.sqrt(powers.modulation_variance * powers.pilot))
    return amplitude * source.qpsk((rows, plan.subcarriers))


def spread(values: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """Return d = unitary IFFT of z on the selected subcarriers, and vacuum on the others.

    `values` is z with shape (rows, l) and `selected` a mask with l true entries.
    """
    symbols = np.zeros((len(values), selected.size), np.complex64)
    symbols[:, selected] = fft.ifft(values, axis=1, norm="ortho")
    return symbols


def ofdm_field(plan: FramePlan, symbols: np.ndarray) -> np.ndarray:
    """Return E(t) = sqrt(spacing) / 2 * sum_k a_k exp(j 2 pi f_k t), each symbol after its prefix.

    `symbols` has shape (rows, subcarriers); the result is flat, at the plan's sample rate.
    """
    spectrum = np.zeros((len(symbols), plan.fft_size), np.complex64)
    band = slice(plan.first_bin, plan.first_bin + plan.subcarriers)
    spectrum[:, band] = symbols * np.float32(np.sqrt(plan.spacing_hz) / 2)
    body = fft.ifft(spectrum, axis=1, norm="forward", overwrite_x=True)
    return np.hstack([body[:, plan.fft_size - plan.prefix_samples :], body]).ravel()


def band_field(plan: FramePlan, symbols: np.ndarray) -> np.ndarray:
    """Return the field of symbols of shape (lanes, rows, subcarriers).

    Two lanes u and v give E = sqrt(2) (Re ofdm(u) + j Re ofdm(v)): each subcarrier is then a
    cosine and a sine mode, whose x are Re u and -Im u, and whose p are Re v and -Im v.
    """
    fields = [ofdm_field(plan, lane) for lane in symbols]
    return fields[0] if len(fields) == 1 else math.sqrt(2) * (fields[0].real + 1j * fields[1].real)


def frame_field(plan: FramePlan, powers: Powers, symbols: np.ndarray) -> np.ndarray:
    """Return the field of a whole frame: guards, symbols and tones, shape (plan.samples,)."""
    turns = np.arange(plan.fft_size) / plan.fft_size
    tones = sum(
        field * np.exp(2j * np.pi * tone_bin * turns)
        for tone_bin, field in powers.tone_fields(plan).items()
    )
    periods = -(-plan.samples // plan.fft_size)
    field = np.tile(np.asarray(tones, np.complex64), periods)[: plan.samples]
    rows = max(_BATCH_SAMPLES // plan.fft_size, 8)
    for first in range(0, plan.rows, rows):
        band = band_field(plan, symbols[:, first : first + rows])
        field[(plan.guard_symbols + first) * plan.symbol_samples :][: band.size] += band
    return field


def symbols_of_field(plan: FramePlan, field: np.ndarray) -> np.ndarray:
    """Invert `frame_field`. The tones lie on other bins, so they drop out."""
    body = field.reshape(-1, plan.symbol_samples)[:, plan.prefix_samples :]
    body = body[plan.guard_symbols :][: plan.rows]
    lanes = body[np.newaxis] if plan.lanes == 1 else math.sqrt(2) * np.stack([body.real, body.imag])
    spectrum = fft.fft(lanes, axis=2, norm="forward")
    return (spectrum[:, :, plan.bins] * (2 / np.sqrt(plan.spacing_hz))).astype(np.complex64)
