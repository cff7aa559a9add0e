"""Thorlabs' V1550A, an attenuator that closes as its voltage rises.

It is transparent at 0 V, so it must have its voltage for as long as the laser may be on.
"""

import numpy as np

from instruments.errors import InstrumentError
from instruments.modulator import Electrodes
from instruments.on_supply import OnSupply
from instruments.roles import Snapshot

# This power law passes within 0.7 dB of one unit's 0.5, 3.1, 10.8 and 23.5 dB at 2, 3, 4 and 5 V.
_MOST_DB, _MOST_V, _EXPONENT = 23.5, 5.0, 3.8
_POINTS = 501


class V1550A(OnSupply):
    """It has no shutter, so a switch must block the signal. Units differ, hence `calibrate`."""

    def __init__(self, electrode: Electrodes, name: str = "attenuator") -> None:
        super().__init__(electrode)
        self.name = name
        self._volts = np.linspace(0, electrode.limit_v, _POINTS)
        self._loss_db = _MOST_DB * (self._volts / _MOST_V) ** _EXPONENT

    def configure(self, wavelength_m: float) -> None:
        self.darken()

    def darken(self) -> None:
        self.set_voltage(self.electrodes.limit_v)

    def set_voltage(self, volts: float) -> None:
        self.electrodes.ramp_to([volts])
        self.electrodes.settle()
        self.electrodes.confirm()

    def calibrate(self, volts: np.ndarray, loss_db: np.ndarray) -> None:
        """Take losses, up to a constant, at rising voltages. Beyond them the usual curve goes on."""
        from scipy.interpolate import PchipInterpolator

        surplus_db = loss_db - np.interp(volts, self._volts, self._loss_db)
        within = self._volts.clip(volts[0], volts[-1])
        curve_db = self._loss_db + PchipInterpolator(volts, surplus_db - surplus_db[0])(within)
        self._loss_db = np.maximum.accumulate(curve_db)

    def range_db(self) -> tuple[float, float]:
        return 0.0, float(self._loss_db[-1])

    def set_attenuation(self, attenuation_db: float) -> None:
        if not 0 <= attenuation_db <= self.range_db()[1]:
            raise InstrumentError(
                f"{self.name}: {attenuation_db:g} dB is outside its range, 0 to "
                f"{self.range_db()[1]:.3g} dB"
            )
        self.set_voltage(float(np.interp(attenuation_db, self._loss_db, self._volts)))

    def set_shutter(self, is_open: bool) -> None:
        """Light may pass only while it has its voltage."""
        self.electrodes.confirm()
        if not is_open:
            raise InstrumentError(f"{self.name}: it has no shutter; give the bench a switch")

    def snapshot(self) -> Snapshot:
        loss_db = np.interp(self.electrodes.volts()[0], self._volts, self._loss_db)
        return super().snapshot() | {"attenuation_db": float(loss_db)}
