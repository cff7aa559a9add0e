"""Taking in records one by one, in constant memory, and handing each to the parts that need it."""

import numpy as np

from calibration.estimation.channel import Measured, Ratios
from calibration.modem.trace import Rejected
from procedures.analysis.adaptation import Adaptation
from procedures.analysis.adc_steps import AdcSteps
from procedures.analysis.alarms import AlarmKeeper
from procedures.analysis.corrections import Corrections
from procedures.analysis.counts import Counts
from procedures.analysis.detection_scores import DetectionScores
from procedures.analysis.estimates import Estimates
from procedures.analysis.frame import Frame
from procedures.analysis.front_end import FrontEnd
from procedures.analysis.lock_statistics import LockStatistics
from procedures.analysis.noise_records import MIN_CLEARANCE, NoiseRecords
from procedures.analysis.spur_list import Subtracted
from procedures.bench.users import users_of
from procedures.records import Kind, Reception, Record, Sent, Setup

__all__ = ["MIN_CLEARANCE", "Analysis"]


class Analysis:
    def __init__(self, setup: Setup, reselect: bool = False) -> None:
        """With `reselect`, the selection rule also narrows the sub-channels that carried data."""
        bench = setup.bench
        self.setup, self.users = setup, users_of(bench)
        self.front_end = FrontEnd(setup)
        self.counts = Counts(len(bench.scope_channels))
        self.corrections = Corrections(setup)
        self.noise = NoiseRecords(setup, self.corrections.scatter)
        self.estimates = Estimates(setup, self.counts, self.noise, self.corrections)
        self.adaptation = Adaptation(setup)
        self.locks = LockStatistics(bench.is_homodyne)
        self.detection = DetectionScores(setup)
        self.alarms = AlarmKeeper(bench.monitor, [user.band for user in self.users])
        self.spurs, self.adc_steps = Subtracted(), AdcSteps()
        self.latest: Frame | None = None
        self._reselect = reselect
        self._chosen: np.ndarray | None = None

    def add(self, record: Record, reception: Reception, frame: Frame | None = None) -> str:
        """Take in a record, with its sums if they are ready; return why it was rejected, or nothing."""
        self.counts.add(record)
        self.alarms.begin(self.counts.records - 1, record.time_s)
        self.noise.lacks_dark &= record.kind is not Kind.DARK
        rejection = reception.rejection or self._take(record, reception, frame)
        if rejection:
            self.counts.reject(record, rejection)
            if record.kind.is_frame:
                self.estimates.window.add_lost()
        else:
            self.spurs.add(reception.findings.spurs)
            if self.setup.origin == "import":
                self.adc_steps.add(record)
        self.alarms.judged(record.kind.is_frame, rejection, reception.is_clipped)
        return rejection

    def _take(self, record: Record, reception: Reception, frame: Frame | None) -> str:
        try:
            if record.sent is None:
                self._add_noise(record, reception)
            else:
                self.noise.floor()
                self.latest = frame or Frame.of(self.setup.plan, record, reception)
                self._add_frame(record, record.sent, reception, self.latest)
        except Rejected as rejection:
            return str(rejection)
        return ""

    def _add_noise(self, record: Record, reception: Reception) -> None:
        assert reception.spectrum is not None
        if record.kind is Kind.DARK:
            self.noise.add_dark(reception.spectrum, reception.noise_in_steps)
            return
        self.alarms.shot_noise(self.noise.add_shot(reception.spectrum, record.time_s))
        self.estimates.add_shot(reception.spectrum, record.time_s)
        self.corrections.add(record, reception.findings)

    def _add_frame(self, record: Record, sent: Sent, reception: Reception, frame: Frame) -> None:
        estimates, is_pilot_frame = self.estimates, record.kind is Kind.PILOT
        read = self.front_end.receiver.demodulator.noise_reader(frame.lock.beat_hz, frame.weights)
        self.locks.add(record, frame, reception.findings.is_looped)
        self.corrections.add(record, reception.findings)
        self.adaptation.add(frame, is_pilot_frame, is_pilot_frame and not estimates.in_pilot_phase)
        if is_pilot_frame:
            estimates.add_pilot_frame(record, frame, read)
            self._chosen = None
            return
        if estimates.in_pilot_phase:
            span = estimates.pilot_phase()
            self.alarms.pilot_phase(self._frame_noise(span.pilots), span.noise_levels(span.pilots))
        if self._reselect and self._chosen is None:
            self._chosen = self.select()
        variance = sent.variance if self._chosen is None else sent.variance * self._chosen
        ratios = estimates.add_data_frame(record, frame, variance, read)
        self.alarms.data_frame(*map(self._frame_noise, (ratios, ratios.pooled(variance > 0))))
        self.alarms.loss(estimates.window.loss_change_db)
        gains = self.adaptation.recent_gains
        if record.kind is Kind.CODEWORDS:
            self.detection.add_codewords(frame, sent.variance, gains, self.counts.records)
        else:
            self.detection.add_values(frame, sent.variance, gains)

    def _frame_noise(self, ratios: Ratios) -> Measured:
        """One frame has the whole scatter of the LO. Doubts that all frames share delay no alarm."""
        scatter, gain = self.corrections.scatter_error(1), self.setup.bench.detection_gain
        return ratios.estimate(gain, 0.0, noise_error=scatter).excess_noise

    def select(self) -> np.ndarray:
        """Return the mask of the sub-channels that are to carry data.

        A threshold that labapp chooses also drops what the pilots show to be a noisy stretch.
        """
        bench, span = self.setup.bench, self.estimates.pilot_phase()
        chosen = self.adaptation.select() & ~span.spoilt.mask
        if bench.selection.rule in ("best", "all") or bench.selection.max_noise_to_gain:
            return chosen
        quiet = chosen & (span.noise_levels(span.pilots) <= bench.monitor.max_excess_noise)
        for user in self.users:
            if quiet[user.band].any():
                chosen[user.band] = quiet[user.band]
        return chosen

    @property
    def gain_scale(self) -> np.ndarray:
        """What turns each sub-channel's gain in volts into sqrt(T)."""
        unit = np.where(self.noise.unit_v2 > 0, self.noise.unit_v2, np.nan)
        unit = unit / (1 + self.corrections.applied_intensity_noise[0])
        scale = np.sqrt(2 / unit / self.setup.bench.detection_gain)
        return np.asarray(scale / (1 - self.corrections.gain_loss))

    def to_snu(self, frame: Frame) -> np.ndarray:
        """Return what turns each sub-channel of a frame to Alice's phase and to shot-noise units."""
        turn = np.exp(-1j * np.angle((frame.known + frame.body).cross))
        return turn * self.gain_scale * np.sqrt(self.setup.bench.detection_gain)
