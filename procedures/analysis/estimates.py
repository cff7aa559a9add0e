"""The running estimates of T and xi: from all pilots, the latest pilot phase, and the data."""

import numpy as np

from calibration.estimation.changes import Reading, Spread
from calibration.estimation.channel import FrameSums, Level, Ratios
from calibration.estimation.moments import Moments
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum
from procedures.analysis.corrections import Corrections
from procedures.analysis.counts import Counts
from procedures.analysis.frame import Frame
from procedures.analysis.noise_records import NoiseRecords
from procedures.analysis.running_estimate import RunningEstimate
from procedures.analysis.span import Span
from procedures.analysis.window import DataFrame, Window
from procedures.bench.users import users_of
from procedures.records import Record, Setup


class Estimates:
    def __init__(
        self, setup: Setup, counts: Counts, noise: NoiseRecords, corrections: Corrections
    ) -> None:
        self._bench, self._size = setup.bench, setup.plan.subcarriers
        self._counts, self._noise, self._corrections = counts, noise, corrections
        self._pilots, self._phase, self._data = (RunningEstimate(self._size) for _ in range(3))
        self._played_before = 0
        self._bands = [user.band for user in users_of(setup.bench)]
        self.window = Window(setup.bench.monitor.window_frames, self._bands)
        self.in_pilot_phase = False
        self.latest: Ratios | None = None  # of the latest frame alone

    def add_shot(self, spectrum: NoiseSpectrum, time_s: float) -> None:
        for estimate in (self._pilots, self._phase, self._data):
            estimate.ledger.add_shot(spectrum, time_s)
        self.window.add_shot(spectrum, time_s)

    def add_pilot_frame(self, record: Record, frame: Frame, read: NoiseReader) -> None:
        noise, pilots = self._noise, frame.known + frame.body
        if not self.in_pilot_phase:
            assert noise.shot is not None
            self._phase, self.in_pilot_phase = RunningEstimate(self._size), True
            self._phase.ledger.add_shot(noise.shot, noise.shot_times_s[-1])
        for estimate in (self._pilots, self._phase):
            estimate.add(pilots, pilots.lit, record.time_s, read, noise.floor())
        self.latest = self._corrections.corrected(_alone(pilots, pilots.lit, noise.seen_by(read)))
        self.window.add_pilots()

    def add_data_frame(
        self, record: Record, frame: Frame, variance: np.ndarray, read: NoiseReader
    ) -> Ratios:
        """Take in the data on the sub-channels that have a `variance`; return their estimates."""
        floor, levels, known = self._noise.floor(), self._noise.seen_by(read), frame.known
        self._pilots.add(known, known.lit, record.time_s, read, floor)
        taken = frame.body, variance, record.time_s, read, floor
        self._data.add_data(*taken)
        alone = _alone(frame.body, variance > 0, levels)
        readings = Reading.of(alone, record.lane, 2), Reading.of(_alone(known, known.lit, levels))
        by_user = tuple(Spread.row(alone.pooled(band)) for band in self._bands)
        latest = DataFrame(*taken, *readings, by_user, record.lane, self._played_before)
        self.window.add(latest, self._corrections.likely_scatter)
        self._played_before, self.in_pilot_phase = self._counts.played, False
        self.latest = self._corrections.corrected(alone)
        return self.latest

    def data_levels(self) -> tuple[Level, Level]:
        """Return the shot noise and the dark noise in V^2, averaged as the data frames were."""
        return self._data.ledger.levels()

    def begin_afresh(self, frames: int) -> None:
        """Make `recent` give the coming data frames alone."""
        self.window.begin_afresh(frames)

    def _span(
        self,
        estimates: tuple[RunningEstimate, RunningEstimate],
        played: int,
        variation: np.ndarray | None = None,
        has_changed: bool = False,
    ) -> Span:
        lacks_dark = self._noise.lacks_dark
        return Span(
            self._bench, self._corrections, estimates, played, lacks_dark, variation, has_changed
        )

    def whole(self) -> Span:
        change = self.window.change
        return self._span(
            (self._pilots, self._data), self._counts.played, change, change is not None
        )

    def recent(self) -> Span:
        """Return the latest frames since the link changed."""
        if self.window.is_whole:
            return self._span((self._pilots, self._data), self._counts.played, self.window.lag())
        frames = self.window.frames
        played = self._counts.played - frames[0].played_before if frames else 0
        return self._span(
            (self._latest_pilots, self.window.estimate(self._size)), played, self.window.lag()
        )

    @property
    def _latest_pilots(self) -> RunningEstimate:
        """Without a pilot phase, as in an import, the data frames' own pilots serve."""
        return self._phase if self._phase.frames else self._pilots

    def pilot_phase(self) -> Span:
        return self._span((self._latest_pilots, RunningEstimate(self._size)), 0)

    @property
    def noise_has_changed(self) -> bool:
        """Whether the latest pilot phase no longer describes the link's noise."""
        span = self.pilot_phase()
        # Like the window's own estimates, these lack the corrections, which change as frames come.
        return self.window.noise_has_changed or self.window.has_become_quieter(
            self._phase.ratios(), span.noise_levels(span.pilots)
        )


def _alone(moments: Moments, used: np.ndarray, levels: tuple[Level, Level]) -> Ratios:
    sums = FrameSums(used.size)
    sums.add(moments, used)
    return Ratios.of(sums, *levels)
