"""Taking in records one by one, in constant memory."""

import math
from dataclasses import astuple

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.estimation.allan import Allan
from calibration.estimation.channel import ChannelEstimate, FrameSums, Level, Measured, Ratios
from calibration.estimation.moments import Moments
from calibration.estimation.noisy_bands import noise_above_floor
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.trace import Rejected
from calibration.theory.tally import Tally, count_errors
from procedures.analysis.account import Account
from procedures.analysis.adaptation import Adaptation
from procedures.analysis.corrections import Corrections, Doubt
from procedures.analysis.frame import Frame
from procedures.analysis.front_end import FrontEnd
from procedures.analysis.result import Rejection
from procedures.analysis.spur_list import Spoilt, Subtracted
from procedures.analysis.steps import Steps
from procedures.analysis.watch import Watch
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
        self.pilots, self.data = Account(count), Account(count)
        self.pilot_phase = Account(count)  # the latest run of pilot frames
        self.watch = Watch(setup.bench.monitor)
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
        self.steps = Steps()
        self.single = [SingleDetection() for _ in self.users]
        self.tallies = [Tally() for _ in self.users]
        self.records = self.samples = self.frames = self.frames_rejected = self.locked = 0
        self.rejected = 0
        self.rejections: list[Rejection] = []
        self.lock_sums = np.zeros(6)
        self.mismatch_sums = np.zeros(3)
        self.lo_phase_squares = 0.0
        self.lane_frames = [0, 0]
        self.variance_sums = np.zeros(count)
        self.corrections, self.subtracted = Corrections(setup), Subtracted()
        self._total_noise = 1.0  # of the latest frame, in shot-noise units
        self.dark_in_steps = np.inf
        self.unit_v2, self.unit_error = np.full((2, count), np.nan)  # the error is relative
        self._all_shot: NoiseSpectrum | None = None
        self._spoilt: Spoilt | None = None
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
        self._spoilt = None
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
        self._total_noise = float(np.median(frame.body.noise) / np.median(shot - dark))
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
        self.adaptation.add(frame, is_pilot_frame)
        if is_pilot_frame:
            if not self._in_pilot_phase:
                self.pilot_phase = Account(pilots.lit.size)
                self.pilot_phase.ledger.add_shot(self.shot, self.shot_times_s[-1])
            self.pilot_phase.add(pilots, pilots.lit, record.time_s, read, floor)
            self.latest_ratios = self._corrected(_alone(pilots, pilots.lit, levels))
            self._chosen, self._in_pilot_phase = None, True
            return
        if self._in_pilot_phase:
            ratios, self._in_pilot_phase = self._corrected(self.pilot_phase.ratios()), False
            self.watch.pilot_phase(self._frame_noise(ratios), self.noise_levels(ratios))

        if self._reselect and self._chosen is None:
            self._chosen = self.adaptation.select()
        variance = sent.variance if self._chosen is None else sent.variance * self._chosen
        ratios = self.latest_ratios = self._corrected(_alone(frame.body, variance > 0, levels))
        self.watch.data_frame(
            *(self._frame_noise(r) for r in (ratios, ratios.pooled(variance > 0)))
        )
        weight = self.data.add(frame.body, variance > 0, record.time_s, read, floor)
        self.variance_sums += weight * variance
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

    def _corrected(self, ratios: Ratios) -> Ratios:
        corrections = self.corrections
        error = corrections.response.error if corrections.response else 0.0
        return ratios.corrected(
            corrections.gain_loss, corrections.applied_intensity_noise[0], error
        )

    def _frame_noise(self, ratios: Ratios) -> Measured:
        """One frame has the whole scatter of the LO. Doubts that all frames share delay no alarm."""
        scatter = self.corrections.scatter.excess * 2**0.5 * bool(self.corrections.scatter_error)
        gain = self.setup.bench.detection_gain
        return ratios.estimate(gain, 0.0, noise_error=scatter).excess_noise

    def ratios(self, account: Account) -> Ratios:
        """Return an account's ratios, corrected, with the spoilt sub-channels set aside."""
        return self.spoilt.set_aside(self._corrected(account.ratios()))

    @property
    def spoilt(self) -> Spoilt:
        self._spoilt = self._spoilt or self._find_spoilt()
        return self._spoilt

    def _find_spoilt(self) -> Spoilt:
        accounts = [account for account in (self.pilots, self.data) if account.frames]
        shot, dark = self.pilots.ledger.levels()
        # A line in the dark records matters as far as it changes the unit.
        floor = np.nan_to_num(dark.mean) + np.median(np.nan_to_num(shot.mean - dark.mean))
        return Spoilt.of(
            [account.sums.residual() for account in accounts],
            [shot, Level(floor, dark.variance)],
            [user.band for user in self.users],
        )

    @property
    def doubts(self) -> list[Doubt]:
        total = self._total_noise * (1 + self.corrections.applied_intensity_noise[0])
        leak = self.spoilt.leak()
        return [*self.corrections.doubts(total), Doubt("spurs", gain=leak, noise=leak * total)]

    @property
    def calibration_errors(self) -> tuple[float, float]:
        """The relative standard errors of V_A, and of what else scales T alone."""
        doubts = self.doubts
        return math.hypot(*(d.scale for d in doubts)), math.hypot(*(d.gain for d in doubts))

    @property
    def noise_error(self) -> float:
        """The standard error that all sub-channels' noise shares, in Bob's shot-noise units."""
        return math.hypot(*(doubt.noise for doubt in self.doubts))

    def estimate(self, ratios: Ratios) -> ChannelEstimate:
        gain = self.setup.bench.detection_gain
        estimate = ratios.estimate(gain, *self.calibration_errors, self.noise_error)
        if not self.lacks_dark:
            return estimate
        unknown = np.full_like(ratios.gain, np.nan)
        return ChannelEstimate(Measured(unknown, unknown), estimate.excess_noise, unknown)

    def noise_levels(self, ratios: Ratios) -> np.ndarray:
        """Return each sub-channel's excess noise above that of its user's quiet ones."""
        each = ratios.estimate(1.0, 0.0).excess_noise
        return np.concatenate(
            [
                noise_above_floor(Measured(each.value[u.band], each.stderr[u.band]))
                for u in self.users
            ]
        )

    @property
    def modulation_variance(self) -> np.ndarray:
        """Each sub-channel's mean V_A in its data frames; NaN if it carried none."""
        symbols = self.data.sums.symbols
        return self.variance_sums / np.where(symbols > 0, symbols, np.nan)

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
