"""What the pilots say: each sub-channel's gain, and whether it should carry data."""

from dataclasses import replace

import numpy as np

from calibration.estimation import selection
from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.estimation.single_carrier import SingleCarrier, single_carrier
from calibration.estimation.spreading import window_gains
from calibration.estimation.tracker import GainTracker
from procedures.analysis.frame import Frame
from procedures.bench.layout import pilot_window
from procedures.bench.users import users_of
from procedures.records import Setup

_MEDIAN_MARGIN = 1.4
_REFIT_SHARE = 0.87  # of the gains' squared error at the last fit


class Adaptation:
    """Gains are in volts per shot-noise amplitude, with the phase of the latest frame."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._tracker: GainTracker | None = None
        self._gains: Gains | None = None
        self._recent: Gains | None = None
        self._recent_error = 0.0
        self.symbols = 0
        self.moved = False  # since the last pilot frame
        self.moves = 0
        self.single_carrier: SingleCarrier | None = None
        self.window: Gains | None = None

    @property
    def has_gains(self) -> bool:
        return self._tracker is not None

    def add(self, frame: Frame, is_pilot_frame: bool, begins_phase: bool = False) -> None:
        bench, head = self._setup.bench, self._setup.plan.known_symbols
        pilots = frame.known + frame.body if is_pilot_frame else frame.known
        measured = Gains(pilots.gain, pilots.gain_variance, pilots.noise)
        self._gains = None
        self.symbols += pilots.count
        if is_pilot_frame or self._tracker is None:
            self.single_carrier = single_carrier(pilots)
        if is_pilot_frame and bench.pilots.scheme == "window":
            self.window = window_gains(frame.alice[head:], frame.bob[head:], pilot_window(bench))
        # Pilots are repeated because the link has changed, so the old ones describe another.
        if self._tracker is None or begins_phase or (is_pilot_frame and self.moved):
            self._tracker, self.symbols = GainTracker(measured, pilots.count), pilots.count
            self._recent = None
        elif self._tracker.update(measured, pilots.count):
            self.moves += not is_pilot_frame
            self.moved, self._recent = True, None
        elif self._recent and self._error > _REFIT_SHARE * self._recent_error:
            self._recent = replace(self._recent, gain=self._recent.gain * self._tracker.turn)
        else:
            self._recent = None
        self.moved &= not is_pilot_frame

    @property
    def gains(self) -> Gains:
        assert self._tracker is not None
        if self._gains is None:
            state, estimator = self._tracker.state, self._setup.bench.pilots.estimator
            if estimator == "delay":
                self._gains = delay_domain(state).gains
            else:
                self._gains = mmse(state, learn_prior(state)) if estimator == "mmse" else state
        return self._gains

    @property
    def _error(self) -> float:
        assert self._tracker is not None
        return float(self._tracker.state.error.mean())

    @property
    def recent_gains(self) -> Gains:
        """`gains` as last fitted, turned to the latest frame. A few more pilots would change little."""
        if self._recent is None:
            self._recent, self._recent_error = self.gains, self._error
        return self._recent

    def select(self) -> np.ndarray:
        """Return the mask of the sub-channels that the rule finds good, user by user."""
        bench, ratios = self._setup.bench, selection.noise_to_gain(self.gains)
        rule, chosen = bench.selection, np.ones(ratios.size, bool)
        for user in users_of(bench):
            ratio = ratios[user.band]
            if rule.rule == "best":
                chosen[user.band] = selection.best(ratio, rule.best or -(-3 * ratio.size // 4))
            elif rule.rule != "all":
                threshold = rule.max_noise_to_gain or _MEDIAN_MARGIN * np.median(ratio)
                chosen[user.band] = selection.below_threshold(ratio, threshold)
        return chosen
