"""Transmittance and excess noise, unbiased and with standard errors.

Each frame is fitted with its own gains, so nothing depends on the phase between frames. With
complex variances in V^2 of the residual R, the shot-noise record S and the dark record D, and
H = |h|^2 less its own error:

    T = 2 m H / (eta (S - D))        xi = (R - S) / (2 H)        v_el = D / (S - D)

where m = 2 for heterodyne and 1 for homodyne. The LO's power cancels in T and xi.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.moments import Moments

# Below this many standard errors of gain, noise cannot be referred to the channel's input.
_SIGNIFICANT_GAIN = 3.0


@dataclass(frozen=True)
class Measured:
    """Values with standard errors; NaN where nothing was measured."""

    value: np.ndarray
    stderr: np.ndarray


@dataclass(frozen=True)
class ChannelEstimate:
    transmittance: Measured
    excess_noise: Measured
    electronic_noise: np.ndarray


@dataclass(frozen=True)
class Level:
    """A power per sub-channel, and the variance of that estimate."""

    mean: np.ndarray
    variance: np.ndarray


class FrameSums:
    """Running sums over frames, each weighted by its symbols."""

    def __init__(self, subchannels: int) -> None:
        self.symbols = np.zeros(subchannels)
        self._gain, self._noise = np.zeros((2, subchannels))
        self._error, self._error_squared, self._freedom = np.zeros((3, subchannels))

    def add(self, moments: Moments, used: np.ndarray) -> np.ndarray:
        """Add a frame on the sub-channels of the mask `used`; return the weight it got."""
        used = used & moments.lit
        weight = np.where(used, float(moments.count), 0.0)
        error = np.where(used, moments.gain_variance, 0.0)
        self.symbols += weight
        self._gain += weight * (np.abs(moments.gain) ** 2 - error)
        self._noise += weight * moments.noise
        self._error += weight**2 * error
        self._error_squared += (weight * error) ** 2
        self._freedom += weight**2 / (moments.count - 1)
        return weight

    def _mean(self, total: np.ndarray, power: int = 1) -> np.ndarray:
        return total / np.where(self.symbols > 0, self.symbols, np.nan) ** power

    def gain(self) -> Level:
        """Return H, and its variance 2 H e + e^2 for a gain error e."""
        mean = self._mean(self._gain)
        variance = 2 * np.clip(mean, 0, None) * self._error + self._error_squared
        return Level(mean, self._mean(variance, 2))

    def residual(self) -> Level:
        mean = self._mean(self._noise)
        return Level(mean, mean**2 * self._mean(self._freedom, 2))


@dataclass(frozen=True)
class Ratios:
    """Gain and added noise in Bob's shot-noise units, which can be averaged over sub-channels."""

    symbols: np.ndarray
    gain: np.ndarray  # eta T / m
    fit_variance: np.ndarray  # of the gain, from the fit alone
    unit_variance: np.ndarray  # of the gain, from the shot-noise unit
    excess: np.ndarray  # eta T xi / m
    excess_variance: np.ndarray
    shot_variance: np.ndarray  # the part of that from the shot-noise records
    electronic: np.ndarray

    @classmethod
    def of(cls, sums: FrameSums, shot: Level, dark: Level) -> "Ratios":
        gain, residual = sums.gain(), sums.residual()
        unit = np.where(shot.mean > dark.mean, shot.mean - dark.mean, np.nan)
        unit_error = (shot.variance + dark.variance) / unit**2
        # Dividing by a noisy unit biases a ratio; the second-order terms take that out.
        per_unit = 1 / unit / (1 + unit_error)
        return cls(
            symbols=np.where(np.isfinite(unit), sums.symbols, 0),
            gain=2 * gain.mean * per_unit,
            fit_variance=4 * gain.variance / unit**2,
            unit_variance=(2 * gain.mean * per_unit) ** 2 * unit_error,
            excess=(residual.mean - shot.mean - shot.variance / unit) * per_unit,
            excess_variance=(residual.variance + shot.variance) / unit**2,
            shot_variance=shot.variance / unit**2,
            electronic=(dark.mean - dark.variance / unit) * per_unit,
        )

    def corrected(
        self, gain_loss: float, intensity_noise: float, response_error: np.ndarray | float = 0.0
    ) -> "Ratios":
        """Undo a receiver's compression, and take the LO's intensity noise out of the unit.

        Frames were seen with the gain 1 - g, so H and R grow by 1 / (1 - g)^2. The unit held
        1 + rho times the shot noise, and that rho is a noise of the detector. `response_error` is
        the relative error of each sub-channel's own V_A.
        """
        load, unit = (1 - gain_loss) ** -2, 1 + intensity_noise
        gain = self.gain * load * unit
        return replace(
            self,
            gain=gain,
            fit_variance=self.fit_variance * (load * unit) ** 2,
            unit_variance=self.unit_variance * (load * unit) ** 2 + (gain * response_error) ** 2,
            excess=(self.excess + (load - 1) * (1 + self.electronic + self.excess)) * unit,
            excess_variance=self.excess_variance * unit**2,
            shot_variance=self.shot_variance * unit**2,
            electronic=self.electronic * unit + intensity_noise,
        )

    def pooled(self, chosen: np.ndarray) -> "Ratios":
        """Average over a mask of sub-channels: the mean T, and the T-weighted mean of xi."""
        chosen = chosen & (self.symbols > 0)
        weight = self.symbols[chosen] / self.symbols[chosen].sum()

        def mean(values: np.ndarray, power: int = 1) -> np.ndarray:
            return np.asarray(weight**power @ values[chosen] if chosen.any() else np.nan)

        return Ratios(
            symbols=np.asarray(self.symbols[chosen].sum()),
            gain=mean(self.gain),
            fit_variance=mean(self.fit_variance, 2),
            unit_variance=mean(self.unit_variance, 2),
            excess=mean(self.excess),
            excess_variance=mean(self.excess_variance, 2),
            shot_variance=mean(self.shot_variance, 2),
            electronic=mean(self.electronic),
        )

    def estimate(
        self,
        detection_gain: float,
        variance_error: float,
        efficiency_error: float = 0.0,
        noise_error: float = 0.0,
    ) -> ChannelEstimate:
        """`detection_gain` is eta / m. The errors are the relative ones of V_A and of eta, and that
        of the noise in Bob's shot-noise units.
        """
        significant = self.gain > _SIGNIFICANT_GAIN * np.sqrt(self.fit_variance)
        divisor = np.where(significant, self.gain, np.nan)
        fit_error = self.fit_variance / divisor**2
        xi = self.excess / divisor / (1 + fit_error)
        xi_variance = (self.excess_variance + noise_error**2) / divisor**2
        xi_variance = xi_variance + xi**2 * (fit_error + variance_error**2)
        common = self.gain**2 * (variance_error**2 + efficiency_error**2)
        gain_variance = self.fit_variance + self.unit_variance + common
        return ChannelEstimate(
            Measured(self.gain / detection_gain, np.sqrt(gain_variance) / detection_gain),
            Measured(xi, np.sqrt(xi_variance)),
            self.electronic,
        )
