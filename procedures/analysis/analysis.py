"""Taking in records one by one, in constant memory."""

import math
from dataclasses import astuple

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.estimation.allan import Allan
from calibration.estimation.channel import FrameSums, Level, Measured, Ratios
from calibration.estimation.moments import Moments
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.trace import Rejected
from calibration.theory.tally import Tally, count_errors
from procedures.analysis.adaptation import Adaptation
from procedures.analysis.adc_steps import AdcSteps
from procedures.analysis.alarms import AlarmKeeper
from procedures.analysis.corrections import Corrections
from procedures.analysis.frame import Frame
from procedures.analysis.front_end import FrontEnd
from procedures.analysis.result import Rejection
from procedures.analysis.running_estimate import RunningEstimate
from procedures.analysis.span import Span
from procedures.analysis.spur_list import Subtracted
from procedures.analysis.window import DataFrame, Window
from procedures.bench.users import groups_of, users_of
from procedures.records import Kind, Reception, Record, Sent, Setup

_LISTED_REJECTIONS = 100
# Shot noise must stand this far above dark noise, or the unit is a difference of two noises.
MIN_CLEARANCE = 1.1


class Analysis:
    def __init__(self, setup: Setup, reselect: bool = False) -> None:
        """With `reselect`, the selection rule also narrows the sub-channels that carried data."""
        self.setup = setup
        self.front_end = FrontEnd(setup)
        count = setup.plan.subcarriers
        self.pilots, self.data = RunningEstimate(count), RunningEstimate(count)
        self.pilot_phase = RunningEstimate(count)  # the latest run of pilot frames
        self.watch = AlarmKeeper(setup.bench.monitor)
        self.allan = Allan()
        self.shot_times_s: list[float] = []  # the first and the last
        self.shot_records = self.played = 0
        self.elapsed_s = math.nan
        self.image_ratio = 0.0
        self.latest_ratios: Ratios | None = None  # of the latest frame alone
        self._in_pilot_phase = False
        self._first_unit = math.nan
        self.users = users_of(setup.bench)
        self.adaptation = Adaptation(setup)
        self.latest: Frame | None = None
        self.dark: NoiseSpectrum | None = None
        self.shot: NoiseSpectrum | None = None
        # An import may come without dark records. One whose dark records are bad is at fault.
        self.lacks_dark = setup.origin == "import"
        self.steps = AdcSteps()
        self.single = [SingleDetection() for _ in self.users]
        self.tallies = [Tally() for _ in self.users]
        self.records = self.samples = self.frames = self.frames_rejected = self.locked = 0
        self.rejected = 0
        self.rejections: list[Rejection] = []
        self.lock_sums = np.zeros(6)
        self.mismatch_sums = np.zeros(3)
        self.lo_phase_squares = 0.0
        self.lane_frames = [0, 0]
        self.window, self._played_before = Window(setup.bench.monitor.window_frames), 0
        self.is_looped = False
        self.corrections, self.subtracted = Corrections(setup), Subtracted()
        self.dark_in_steps = np.inf
        self.unit_v2, self.unit_error = np.full((2, count), np.nan)  # the error is relative
        self._all_shot: NoiseSpectrum | None = None
        self._reselect = reselect
        self._chosen: np.ndarray | None = None

    def add(self, record: Record, reception: Reception, frame: Frame | None = None) -> str:
        """Take in a record, with its sums if they are ready; return why it was rejected, or nothing."""
        self.records += 1
        self.samples += record.samples * len(self.setup.bench.scope_channels)
        self.frames += record.kind >= Kind.DATA
        self.played += record.kind.is_frame
        self.elapsed_s = float(np.fmax(self.elapsed_s, record.elapsed_s))
        self.watch.begin(self.records - 1, record.time_s)
        self.lacks_dark &= record.kind is not Kind.DARK
        rejection = self._take(record, reception, frame)
        if rejection and record.kind.is_frame:
            self.window.add_lost()
        if self.setup.origin == "import" and not rejection:
            self.steps.add(record)
        self.watch.judged(record.kind.is_frame, rejection)
        return rejection

    def _take(self, record: Record, reception: Reception, frame: Frame | None) -> str:
        try:
            if reception.rejection:
                raise Rejected(reception.rejection)
            if record.sent is None:
                self._add_noise(record, reception)
            else:
                self._add_frame(record, record.sent, reception, frame)
        except Rejected as rejection:
            self.rejected += 1
            self.frames_rejected += record.kind >= Kind.DATA
            if len(self.rejections) < _LISTED_REJECTIONS:
                kind = record.kind.name.lower()
                self.rejections.append(Rejection(self.records - 1, kind, str(rejection)))
            return str(rejection)
        return ""

    def _add_noise(self, record: Record, reception: Reception) -> None:
        spectrum = reception.spectrum
        assert spectrum is not None
        if record.kind is Kind.DARK:
            self.dark = spectrum if self.dark is None else self.dark + spectrum
            self.dark_in_steps = min(self.dark_in_steps, reception.noise_in_steps)
            self.subtracted.add(reception.findings.spurs)
            return
        if self.dark is not None and spectrum.power.sum() < MIN_CLEARANCE * self.dark.power.sum():
            raise Rejected(
                "it shows no shot noise above the dark noise; check that the LO reaches the "
                "detector, and that shot and dark files are not swapped"
            )
        self.shot = spectrum
        self._all_shot = spectrum if self._all_shot is None else self._all_shot + spectrum
        for account in (self.pilots, self.pilot_phase, self.data):
            account.ledger.add_shot(spectrum, record.time_s)
        self.window.add_shot(spectrum, record.time_s)
        self.shot_records += 1
        self.shot_times_s = [*(self.shot_times_s[:1] or [record.time_s]), record.time_s]
        self.corrections.add(record, reception.findings)
        self.subtracted.add(reception.findings.spurs)
        band = np.arange(-self.setup.plan.subcarriers, self.setup.plan.subcarriers)
        power = spectrum.power[:, band]
        unit = float(power.sum() - (self.dark.power[:, band].sum() if self.dark else 0))
        self._first_unit = unit if math.isnan(self._first_unit) else self._first_unit
        # Bins at half the spacing are worth half as many independent ones.
        counting = 2 * float(np.sum((power / self._first_unit) ** 2)) / spectrum.symbols
        self.corrections.scatter.add(unit / self._first_unit, counting, record.time_s)
        if self.dark is not None:
            self.allan.add(unit / self._first_unit)
            self.watch.shot_noise(unit / self._first_unit - 1)

    def _add_frame(
        self, record: Record, sent: Sent, reception: Reception, frame: Frame | None
    ) -> None:
        if self.shot is None or self._all_shot is None or not (self.dark or self.lacks_dark):
            missing = "shot-noise" if self.shot is None else "dark"
            raise Rejected(f"there is no usable {missing} record to give it a unit")
        # The dark noise cancels in xi. What does depend on it is withheld, here and in `estimate`.
        floor = self.dark or NoiseSpectrum(np.zeros_like(self.shot.power), 1)
        frame = self.latest = frame or Frame.of(self.setup.plan, record, reception)
        read = self.front_end.receiver.demodulator.noise_reader(frame.lock.beat_hz, frame.weights)
        self.locked += 1
        self.lock_sums += astuple(frame.lock)
        if mismatch := frame.mismatch:
            self.mismatch_sums += mismatch.gain, mismatch.phase_error_rad, mismatch.delay_s
        self.corrections.add(record, reception.findings)
        self.subtracted.add(reception.findings.spurs)
        self.image_ratio = max(self.image_ratio, sent.image_ratio)
        shot, dark = read(self.shot), read(floor)
        self.is_looped |= reception.findings.is_looped
        if not self.lacks_dark:
            # The latest record gives the unit's level, and all of them its shape.
            mean = read(self._all_shot)
            self.unit_v2 = (mean - dark) * (np.sum(shot - dark) / np.sum(mean - dark))
            spread = np.hypot(mean / self._all_shot.symbols**0.5, dark / floor.symbols**0.5)
            self.unit_error = spread / np.where(mean > dark, mean - dark, np.nan)
        levels = Level(shot, shot**2 / self.shot.symbols), Level(dark, dark**2 / floor.symbols)
        is_pilot_frame = record.kind is Kind.PILOT
        pilots = frame.known + frame.body if is_pilot_frame else frame.known
        self.pilots.add(pilots, pilots.lit, record.time_s, read, floor)
        self.adaptation.add(frame, is_pilot_frame, is_pilot_frame and not self._in_pilot_phase)
        if is_pilot_frame:
            if not self._in_pilot_phase:
                self.pilot_phase = RunningEstimate(pilots.lit.size)
                self.pilot_phase.ledger.add_shot(self.shot, self.shot_times_s[-1])
            self.pilot_phase.add(pilots, pilots.lit, record.time_s, read, floor)
            self.latest_ratios = self.corrections.corrected(_alone(pilots, pilots.lit, levels))
            self.window.add_pilots()
            self._chosen, self._in_pilot_phase = None, True
            return
        if self._in_pilot_phase:
            ratios, self._in_pilot_phase = (
                self.corrections.corrected(self.pilot_phase.ratios()),
                False,
            )
            self.watch.pilot_phase(
                self._frame_noise(ratios), self.pilot_span().noise_levels(ratios)
            )

        if self._reselect and self._chosen is None:
            self._chosen = self.select()
        variance = sent.variance if self._chosen is None else sent.variance * self._chosen
        ratios = self.latest_ratios = self.corrections.corrected(
            _alone(frame.body, variance > 0, levels)
        )
        self.watch.data_frame(
            *(self._frame_noise(r) for r in (ratios, ratios.pooled(variance > 0)))
        )
        taken = frame.body, variance, record.time_s, read, floor
        self.data.add_data(*taken)
        alone = _alone(frame.body, variance > 0, levels), _alone(pilots, pilots.lit, levels)
        self.window.add(
            DataFrame(*taken, *alone, record.lane, self._played_before),
            self.corrections.likely_scatter,
        )
        self._played_before = self.played
        self.watch.loss(self.window.loss_change_db)
        self.lane_frames[record.lane] += 1
        self.lo_phase_squares += frame.lo_phase_error_rad**2
        if record.kind is Kind.CODEWORDS:
            self._count_codewords(frame, sent.variance)
            return
        for index, user in enumerate(self.users):
            if (own := sent.variance * user.band).any():
                self.single[index] += SingleDetection.of(frame.body, self.adaptation.gains, own)

    def _count_codewords(self, frame: Frame, variance: np.ndarray) -> None:
        setup, head = self.setup, self.setup.plan.known_symbols
        rng = np.random.default_rng(self.records)  # so that reprocessing repeats the prediction
        for group in groups_of(setup.bench, setup.codebooks, variance > 0):
            tallies = count_errors(
                group, frame.alice[head:], frame.bob[head:], self.adaptation.gains, variance, rng
            )
            for user, tally in zip(group.users, tallies, strict=True):
                self.tallies[user] += tally

    def _frame_noise(self, ratios: Ratios) -> Measured:
        """One frame has the whole scatter of the LO. Doubts that all frames share delay no alarm."""
        scatter, gain = self.corrections.scatter_error(1), self.setup.bench.detection_gain
        return ratios.estimate(gain, 0.0, noise_error=scatter).excess_noise

    def _span(
        self,
        pilots: RunningEstimate,
        data: RunningEstimate,
        played: int,
        change: tuple[float, float] | None = None,
    ) -> Span:
        bench, accounts = self.setup.bench, (pilots, data)
        return Span(bench, self.corrections, accounts, played, self.lacks_dark, change)

    def whole(self) -> Span:
        return self._span(self.pilots, self.data, self.played, self.window.change)

    def recent(self) -> Span:
        """Return the latest frames since the link changed."""
        if self.window.is_whole:
            return self.whole()
        frames = self.window.frames
        played = self.played - frames[0].played_before if frames else 0
        return self._span(
            self.pilot_phase, self.window.account(self.setup.plan.subcarriers), played
        )

    def pilot_span(self) -> Span:
        """Return the latest pilot phase alone; without one, the frames' own pilots."""
        pilots = self.pilot_phase if self.pilot_phase.frames else self.pilots
        return self._span(pilots, RunningEstimate(self.setup.plan.subcarriers), 0)

    def select(self) -> np.ndarray:
        """Return the mask of the sub-channels that are to carry data.

        A threshold that labapp chooses also drops what the pilots show to be a noisy stretch.
        """
        bench, span = self.setup.bench, self.pilot_span()
        chosen = self.adaptation.select() & ~span.spoilt.mask
        if bench.selection.rule in ("best", "all") or bench.selection.max_noise_to_gain:
            return chosen
        quiet = chosen & (span.noise_levels(span.pilots) <= bench.monitor.max_excess_noise)
        for user in self.users:
            if quiet[user.band].any():
                chosen[user.band] = quiet[user.band]
        return chosen

    @property
    def noise_has_changed(self) -> bool:
        """Whether the latest pilot phase no longer describes the link's noise."""
        span = self.pilot_span()
        # Like the window's own estimates, these lack the corrections, which change as frames come.
        return self.window.noise_has_changed or self.window.has_become_quieter(
            self.pilot_phase.ratios(), span.noise_levels(span.pilots)
        )

    @property
    def phase_variance(self) -> float:
        """What tracking, or a locked LO's trim, leaves of the phase, in rad^2."""
        if self.setup.bench.is_homodyne:
            return self.lo_phase_squares / max(self.data.frames, 1)
        return float(self.lock_sums[4] / max(self.locked, 1)) ** 2

    @property
    def gain_scale(self) -> np.ndarray:
        """What turns each sub-channel's gain in volts into sqrt(T)."""
        unit = np.where(self.unit_v2 > 0, self.unit_v2, np.nan)
        unit = unit / (1 + self.corrections.applied_intensity_noise[0])
        scale = np.sqrt(2 / unit / self.setup.bench.detection_gain)
        return np.asarray(scale / (1 - self.corrections.gain_loss))

    def to_snu(self, frame: Frame) -> np.ndarray:
        """Return what turns each sub-channel of a frame to Alice's phase and to shot-noise units."""
        turn = np.exp(-1j * np.angle((frame.known + frame.body).cross))
        return turn * self.gain_scale * np.sqrt(self.setup.bench.detection_gain)


def _alone(moments: Moments, used: np.ndarray, levels: tuple[Level, Level]) -> Ratios:
    sums = FrameSums(used.size)
    sums.add(moments, used)
    return Ratios.of(sums, *levels)
