"""Giving each frame the shot-noise records around it, so that a drifting LO cancels."""

import copy
from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Level
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum


@dataclass(frozen=True)
class _Series:
    """Shot-noise records with no frame between them, at their mean time."""

    spectrum: NoiseSpectrum
    time_s: float

    def __add__(self, other: "_Series") -> "_Series":
        spectrum = self.spectrum + other.spectrum
        share = other.spectrum.symbols / spectrum.symbols
        return _Series(spectrum, self.time_s + share * (other.time_s - self.time_s))


class NoiseLedger:
    """Sums noise records with the weights of the frames that they calibrate.

    A frame's shot noise is interpolated in time between the series before and after it; until
    there is one after, the one before serves alone. Frames share records, so the variance comes
    from each series' total weight.
    """

    def __init__(self, subchannels: int) -> None:
        self._before: _Series | None = None
        self._after: _Series | None = None
        self._waiting: list[tuple[float, np.ndarray, NoiseReader]] = []
        self._weight, self._shot, self._dark = np.zeros((3, subchannels))
        self._dark_symbols = 1
        self._weight_on_before, self._squared_weights = np.zeros((2, subchannels))

    def add_shot(self, spectrum: NoiseSpectrum, time_s: float) -> None:
        series = _Series(spectrum, time_s)
        self._after = series if self._after is None else self._after + series

    def add_frame(
        self, weight: np.ndarray, time_s: float, read: NoiseReader, dark: NoiseSpectrum
    ) -> None:
        if self._after is not None:
            self._settle()
        if self._before is None:
            raise ValueError("A frame needs a shot-noise record before it.")
        self._waiting.append((time_s, weight, read))
        self._weight = self._weight + weight
        self._dark = self._dark + weight * read(dark)
        self._dark_symbols = dark.symbols

    def _settle(self) -> None:
        """Charge the waiting frames to their two series, and make the later one the earlier."""
        before, after = self._before, self._after
        on_before, on_after = self._weight_on_before, np.zeros_like(self._weight)
        if before is not None:
            for time_s, weight, read in self._waiting:
                level, share = read(before.spectrum), 0.0
                if after is not None:
                    span_s = after.time_s - before.time_s
                    share = np.clip((time_s - before.time_s) / span_s, 0, 1) if span_s > 0 else 0.5
                    level = level + share * (read(after.spectrum) - level)
                self._shot = self._shot + weight * level
                on_before, on_after = on_before + (1 - share) * weight, on_after + share * weight
            self._squared_weights = self._squared_weights + on_before**2 / before.spectrum.symbols
        self._before, self._after, self._waiting = after, None, []
        self._weight_on_before = on_after

    def levels(self) -> tuple[Level, Level]:
        """Return the shot-noise and the dark level, averaged as the frames were."""
        final = copy.copy(self)
        final._settle()
        final._settle()
        weight = np.where(final._weight > 0, final._weight, np.nan)
        shot, dark = final._shot / weight, final._dark / weight
        return (
            Level(shot, shot**2 * final._squared_weights / weight**2),
            Level(dark, dark**2 / final._dark_symbols),
        )
