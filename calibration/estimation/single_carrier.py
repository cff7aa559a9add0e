"""The one gain that a single-carrier symbol sees across its sub-channels."""

from dataclasses import dataclass

import numpy as np

from calibration.estimation.moments import Moments


@dataclass(frozen=True)
class SingleCarrier:
    """The estimate of the mean gain A, its mean squared error and its signal-to-noise ratio."""

    gain: complex
    error: float
    snr: float


def single_carrier(moments: Moments, prior: float | None = None) -> SingleCarrier:
    """Return the MMSE estimate s2 q'y / (s2 |q|^2 + N0) of A, equations (38) to (43).

    The pilot vector q holds every pilot on every lit sub-channel, so A is the mean of their gains
    weighted by pilot energy, as (34) when the energies are equal. N0 is the complex noise variance
    under the same weights; the spread of the gains about A is not noise. The error is
    s2 N0 / (s2 |q|^2 + N0), and `snr` is s2 |q|^2 / N0, the greatest value of (44).
    `prior` is s2 = E|A|^2; without it, |S|^2 - N0 / |q|^2 is used.
    """
    if prior is not None and not 0 <= prior < np.inf:
        raise ValueError(f"The prior E|A|^2 must be finite and at least 0, not {prior}.")
    if not np.isfinite([moments.energy, moments.cross, moments.power]).all():
        raise ValueError("The pilots' sums hold NaN or infinity.")
    if not moments.lit.any():
        raise ValueError("No sub-channel carried a pilot, so there is nothing to estimate from.")
    if moments.count < 2:
        raise ValueError("The noise cannot be measured from one symbol; send at least 2.")
    energy = float(moments.energy.sum())
    statistic = complex(moments.cross.sum()) / energy
    variance = float(moments.energy @ moments.noise) / energy**2
    if prior is None:
        prior = max(abs(statistic) ** 2 - variance, variance)  # lost in noise is not known to be 0
    if prior == 0:
        return SingleCarrier(0j, 0.0, 0.0)
    shrink = prior / (prior + variance)
    snr = prior / variance if variance > 0 else np.inf
    return SingleCarrier(shrink * statistic, shrink * variance, snr)
