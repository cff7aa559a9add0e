"""The frames behind one result, and the estimates that they give."""

import math

import numpy as np

from calibration.estimation.channel import ChannelEstimate, Level, Measured, Ratios
from calibration.estimation.noisy_bands import noise_above_floor
from calibration.estimation.spoilt import hidden_lines
from procedures.analysis.corrections import Corrections, Doubt
from procedures.analysis.running_estimate import RunningEstimate
from procedures.analysis.spur_list import Spoilt
from procedures.bench.model import Bench
from procedures.bench.users import users_of

_USUAL_ERROR = 0.002  # of T, from the calibrations that a run makes itself


class Span:
    """A snapshot of a capture's estimates, or of its latest frames'. Further records outdate it."""

    def __init__(
        self,
        bench: Bench,
        corrections: Corrections,
        estimates: tuple[RunningEstimate, RunningEstimate],
        played: int,
        lacks_dark: bool,
        variation: np.ndarray | None = None,
        has_changed: bool = False,
    ) -> None:
        """`estimates` are those of pilots and data.

        `variation` is how far each user's gain and noise have strayed, shape (users, 2).
        """
        pilots, data = estimates
        self._gain, self._bands = bench.detection_gain, [user.band for user in users_of(bench)]
        self.frames, self.played, self.lacks_dark = data.frames, played, lacks_dark
        self.has_changed = has_changed
        self.spoilt = self._find_spoilt(estimates)
        self.pilots, self.data = (
            self.spoilt.set_aside(corrections.corrected(each.ratios())) for each in (pilots, data)
        )
        self.modulation_variance = data.modulation_variance
        seen = (self.data if data.frames else self.pilots).pooled(
            np.ones(self._bands[0].size, bool)
        )
        total = float(np.nan_to_num(1 + seen.electronic + seen.excess))
        self.hidden = hidden_lines(
            data.ledger.levels()[0], data.sums.residual(), self.data.symbols > 0
        )
        leak = math.hypot(self.spoilt.leak(), self.hidden)
        self._common = [
            *corrections.doubts(total, data.frames),
            Doubt("spurs", gain=leak, noise=leak * total),
        ]
        self.variance_error = math.hypot(*(doubt.scale for doubt in self._common))
        self._variation = np.zeros((len(self._bands), 2)) if variation is None else variation
        # Stated errors play no part: a greater doubt must not turn no rate into a rate.
        passed = seen.estimate(self._gain, _USUAL_ERROR).transmittance
        self.is_above_one = not lacks_dark and bool(passed.value > 1 + 4 * passed.stderr)

    def doubts(self, user: int | None = None) -> list[Doubt]:
        """Return the doubts of one user's link, or of all together."""
        if user is None:
            symbols = np.array([self.data.symbols[band].sum() for band in self._bands])
            of_gain, of_noise = (symbols @ self._variation / max(symbols.sum(), 1)).tolist()
        else:
            of_gain, of_noise = self._variation[user].tolist()
        return [*self._common, Doubt("link_change", gain=of_gain, noise=of_noise)]

    def errors(self, user: int | None = None) -> tuple[float, float]:
        """Return the relative error of T alone, and that of the noise in Bob's shot-noise units."""
        doubts = self.doubts(user)
        return math.hypot(*(d.gain for d in doubts)), math.hypot(*(d.noise for d in doubts))

    def _find_spoilt(self, estimates: tuple[RunningEstimate, RunningEstimate]) -> Spoilt:
        units = []
        for shot, dark in (each.ledger.levels() for each in estimates if each.frames):
            # A line in the dark records matters as far as it changes the unit.
            unit = shot.mean - dark.mean
            floor = dark.mean + np.median(unit[unit > 0] if np.any(unit > 0) else 0)
            units += [shot, Level(floor, dark.variance)]
        residuals = [each.sums.residual() for each in estimates if each.frames]
        return Spoilt.of(residuals, units, self._bands)

    def estimate(self, ratios: Ratios, user: int | None = None) -> ChannelEstimate:
        found = ratios.estimate(self._gain, self.variance_error, *self.errors(user))
        if not self.lacks_dark:
            return found
        unknown = np.full_like(ratios.gain, np.nan)
        return ChannelEstimate(Measured(unknown, unknown), found.excess_noise, unknown)

    def noise_levels(self, ratios: Ratios) -> np.ndarray:
        """Return each sub-channel's excess noise above that of its user's quiet ones."""
        each = ratios.estimate(1.0, 0.0).excess_noise
        return np.concatenate(
            [noise_above_floor(Measured(each.value[b], each.stderr[b])) for b in self._bands]
        )
