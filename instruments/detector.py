"""A balanced detector. It is passive, so this holds its data sheet and what follows from it."""

import math
from dataclasses import dataclass

from instruments.errors import InstrumentError

PLANCK = 6.62607015e-34
ELECTRON = 1.602176634e-19
LIGHT_SPEED = 299792458.0
# Real splitters are uneven, so one diode may get this share of a detector's light.
_WORST_SPLIT = 0.55


@dataclass(frozen=True)
class BalancedDetector:
    """One detector, or the two equal ones behind a hybrid (`count`)."""

    efficiency: float
    gain_v_per_a: float
    bandwidth_hz: float
    damage_power_w: float  # of each diode
    count: int = 1

    @property
    def max_lo_power_w(self) -> float:
        return self.damage_power_w * self.count / _WORST_SPLIT

    def check_lo_power(self, power_w: float) -> None:
        if not power_w <= self.max_lo_power_w:
            raise InstrumentError(
                f"an LO of {power_w * 1e3:.3g} mW could put more than {self.damage_power_w * 1e3:g}"
                f" mW (detector.damage_power_w) on a diode; keep it at or under "
                f"{math.floor(100 * math.log10(self.max_lo_power_w * 1e3)) / 10:g} dBm"
            )

    def shot_noise_v(self, lo_power_w: float, frequency_hz: float, sample_rate_hz: float) -> float:
        """Return the rms shot noise of a sample before roll-off: G e sqrt(eta F_LO rate)."""
        flux = lo_power_w / self.count / (PLANCK * frequency_hz)
        return self.gain_v_per_a * ELECTRON * math.sqrt(self.efficiency * flux * sample_rate_hz)


def watts(power_dbm: float) -> float:
    return float(1e-3 * 10 ** (power_dbm / 10))
