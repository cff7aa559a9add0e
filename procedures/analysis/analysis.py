"""Taking in records one by one, in constant memory."""

import functools
from dataclasses import astuple

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.detection.tally import Tally, count_errors
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.trace import Rejected
from procedures.analysis.account import Account
from procedures.analysis.adaptation import Adaptation
from procedures.analysis.frame import Frame
from procedures.analysis.front_end import FrontEnd
from procedures.analysis.result import Rejection
from procedures.bench.users import groups_of, users_of
from procedures.records import Kind, Reception, Record, Sent, Setup

_LISTED_REJECTIONS = 100
# Shot noise must stand this far above dark noise, or the unit is a difference of two noises.
_MIN_CLEARANCE = 1.1


class Analysis:
    def __init__(self, setup: Setup, reselect: bool = False) -> None:
        """With `reselect`, the selection rule also narrows the sub-channels that carried data."""
        self.setup = setup
        self.front_end = FrontEnd(setup)
        count = setup.plan.subcarriers
        self.pilots, self.data = Account(count), Account(count)
        self.users = users_of(setup.bench)
        self.adaptation = Adaptation(setup)
        self.latest: Frame | None = None
        self.dark: NoiseSpectrum | None = None
        self.shot: NoiseSpectrum | None = None
        self.single = [SingleDetection() for _ in self.users]
        self.tallies = [Tally() for _ in self.users]
        self.records = self.samples = self.frames = self.frames_rejected = self.locked = 0
        self.rejected = 0
        self.rejections: list[Rejection] = []
        self.lock_sums = np.zeros(5)
        self.mismatch_sums = np.zeros(3)
        self.lo_phase_squares = 0.0
        self.lane_frames = [0, 0]
        self.variance_sums = np.zeros(count)
        self.variance_error = 0.0
        self.dark_in_steps = np.inf
        self.unit_v2 = np.full(count, np.nan)
        self._reselect = reselect
        self._chosen: np.ndarray | None = None

    def add(self, record: Record, reception: Reception) -> str:
        """Take in a record; return why it was rejected, or nothing."""
        self.records += 1
        self.samples += record.samples * len(self.setup.bench.scope_channels)
        self.frames += record.kind >= Kind.DATA
        try:
            if reception.rejection:
                raise Rejected(reception.rejection)
            if record.sent is None:
                self._add_noise(record, reception)
            else:
                self._add_frame(record, record.sent, reception)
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
            return
        if self.dark is not None and spectrum.power.sum() < _MIN_CLEARANCE * self.dark.power.sum():
            raise Rejected(
                "it shows no shot noise above the dark noise; check that the LO reaches the "
                "detector, and that shot and dark files are not swapped"
            )
        self.shot = spectrum
        for account in (self.pilots, self.data):
            account.ledger.add_shot(spectrum, record.time_s)

    def _add_frame(self, record: Record, sent: Sent, reception: Reception) -> None:
        if self.shot is None or self.dark is None:
            missing = "shot-noise" if self.shot is None else "dark"
            raise Rejected(f"there is no usable {missing} record to give it a unit")
        frame = self.latest = Frame.of(self.setup.plan, record, reception)
        read = functools.partial(
            self.front_end.receiver.demodulator.noise_variance,
            beat_hz=frame.lock.beat_hz,
            weights=frame.weights,
        )
        self.locked += 1
        self.lock_sums += astuple(frame.lock)
        if mismatch := frame.mismatch:
            self.mismatch_sums += mismatch.gain, mismatch.phase_error_rad, mismatch.delay_s
        self.variance_error = max(self.variance_error, sent.variance_error)
        self.unit_v2 = read(self.shot) - read(self.dark)
        is_pilot_frame = record.kind is Kind.PILOT
        pilots = frame.known + frame.body if is_pilot_frame else frame.known
        self.pilots.add(pilots, pilots.lit, record.time_s, read, self.dark)
        self.adaptation.add(frame, is_pilot_frame)
        if is_pilot_frame:
            self._chosen = None
            return

        if self._reselect and self._chosen is None:
            self._chosen = self.adaptation.select()
        variance = sent.variance if self._chosen is None else sent.variance * self._chosen
        weight = self.data.add(frame.body, variance > 0, record.time_s, read, self.dark)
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
