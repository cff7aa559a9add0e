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


class Span:
    """A snapshot of a capture's accounts, or of its latest frames'. Further records outdate it."""

    def __init__(
        self,
        bench: Bench,
        corrections: Corrections,
        accounts: tuple[RunningEstimate, RunningEstimate],
        played: int,
        lacks_dark: bool,
        change: tuple[float, float] | None = None,
    ) -> None:
        """`accounts` are those of pilots and data. `change` is the rms of a link that changed."""
        pilots, data = accounts
        self._gain, self._bands = bench.detection_gain, [user.band for user in users_of(bench)]
        self.frames, self.played, self.lacks_dark = data.frames, played, lacks_dark
        self.change = change
        self.spoilt = self._find_spoilt(accounts)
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
        leak, (of_gain, of_noise) = (
            math.hypot(self.spoilt.leak(), self.hidden),
            change or (0.0, 0.0),
        )
        self.doubts = [
            *corrections.doubts(total, data.frames),
            Doubt("spurs", gain=leak, noise=leak * total),
            Doubt("link_change", gain=of_gain, noise=of_noise),
        ]
        self.variance_error = math.hypot(*(doubt.scale for doubt in self.doubts))
        self.gain_error = math.hypot(*(doubt.gain for doubt in self.doubts))
        self.noise_error = math.hypot(*(doubt.noise for doubt in self.doubts))

    def _find_spoilt(self, accounts: tuple[RunningEstimate, RunningEstimate]) -> Spoilt:
        units = []
        for shot, dark in (account.ledger.levels() for account in accounts if account.frames):
            # A line in the dark records matters as far as it changes the unit.
            unit = shot.mean - dark.mean
            floor = dark.mean + np.median(unit[unit > 0] if np.any(unit > 0) else 0)
            units += [shot, Level(floor, dark.variance)]
        residuals = [account.sums.residual() for account in accounts if account.frames]
        return Spoilt.of(residuals, units, self._bands)

    def estimate(self, ratios: Ratios) -> ChannelEstimate:
        found = ratios.estimate(self._gain, self.variance_error, self.gain_error, self.noise_error)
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
