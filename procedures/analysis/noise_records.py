"""The dark and shot-noise records of a capture, and the unit that they give."""

import math

import numpy as np

from calibration.estimation.allan import Allan
from calibration.estimation.channel import Level
from calibration.estimation.shot_scatter import ShotScatter
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum
from calibration.modem.trace import Rejected
from procedures.records import Setup

# Shot noise must stand this far above dark noise, or the unit is a difference of two noises.
MIN_CLEARANCE = 1.1


class NoiseRecords:
    def __init__(self, setup: Setup, scatter: ShotScatter) -> None:
        count = setup.plan.subcarriers
        self._band, self._scatter = np.arange(-count, count), scatter
        self.dark: NoiseSpectrum | None = None
        self.shot: NoiseSpectrum | None = None  # the latest
        self._all_shot: NoiseSpectrum | None = None
        # An import may come without dark records. One whose dark records are bad is at fault.
        self.lacks_dark = setup.origin == "import"
        self.dark_in_steps = np.inf
        self.shot_records = 0
        self.shot_times_s: list[float] = []  # the first and the last
        self.allan = Allan()
        self._first_unit = math.nan
        self.unit_v2, self.unit_error = np.full((2, count), np.nan)  # the error is relative

    def add_dark(self, spectrum: NoiseSpectrum, noise_in_steps: float) -> None:
        self.dark = spectrum if self.dark is None else self.dark + spectrum
        self.dark_in_steps = min(self.dark_in_steps, noise_in_steps)

    def add_shot(self, spectrum: NoiseSpectrum, time_s: float) -> float:
        """Return the unit's relative drift since the first record, or raise `Rejected`."""
        if self.dark is not None and spectrum.power.sum() < MIN_CLEARANCE * self.dark.power.sum():
            raise Rejected(
                "it shows no shot noise above the dark noise; check that the LO reaches the "
                "detector, and that shot and dark files are not swapped"
            )
        self.shot = spectrum
        self._all_shot = spectrum if self._all_shot is None else self._all_shot + spectrum
        self.shot_records += 1
        self.shot_times_s = [*(self.shot_times_s[:1] or [time_s]), time_s]
        power = spectrum.power[:, self._band]
        unit = float(power.sum() - (self.dark.power[:, self._band].sum() if self.dark else 0))
        self._first_unit = unit if math.isnan(self._first_unit) else self._first_unit
        # Bins at half the spacing are worth half as many independent ones.
        counting = 2 * float(np.sum((power / self._first_unit) ** 2)) / spectrum.symbols
        self._scatter.add(unit / self._first_unit, counting, time_s)
        if self.dark is None:
            return 0.0
        self.allan.add(unit / self._first_unit)
        return unit / self._first_unit - 1

    def floor(self) -> NoiseSpectrum:
        """Return the dark spectrum for a frame, or raise `Rejected` if it cannot have a unit.

        The dark noise cancels in xi. Without it, whatever depends on it is withheld later.
        """
        if self.shot is None or not (self.dark or self.lacks_dark):
            missing = "shot-noise" if self.shot is None else "dark"
            raise Rejected(f"there is no usable {missing} record to give it a unit")
        return self.dark or NoiseSpectrum(np.zeros_like(self.shot.power), 1)

    def seen_by(self, read: NoiseReader) -> tuple[Level, Level]:
        """Return the latest shot noise and the dark noise at a frame's beat, and renew the unit."""
        floor = self.floor()
        assert self.shot is not None
        assert self._all_shot is not None
        shot, dark = read(self.shot), read(floor)
        if not self.lacks_dark:
            # The latest record gives the unit's level, and all of them its shape.
            mean = read(self._all_shot)
            self.unit_v2 = (mean - dark) * (np.sum(shot - dark) / np.sum(mean - dark))
            spread = np.hypot(mean / self._all_shot.symbols**0.5, dark / floor.symbols**0.5)
            self.unit_error = spread / np.where(mean > dark, mean - dark, np.nan)
        return Level(shot, shot**2 / self.shot.symbols), Level(dark, dark**2 / floor.symbols)
