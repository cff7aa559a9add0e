"""Taking in records one by one, in constant memory."""

import functools
import itertools
import operator
from dataclasses import astuple

import numpy as np
from scipy import fft

from calibration.detection.single import SingleDetection, detect_single
from calibration.estimation import selection
from calibration.estimation.agreement import check_agreement
from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.estimation.moments import Moments
from calibration.estimation.tracker import GainTracker
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.trace import Rejected
from procedures.analysis.account import Account
from procedures.analysis.front_end import FrontEnd
from procedures.analysis.result import Rejection
from procedures.records import Kind, Reception, Record, Sent, Setup

_LISTED_REJECTIONS = 100
_AGREEMENT_SEGMENTS = 8
_MEDIAN_MARGIN = 1.4
# Shot noise must stand this far above dark noise, or the unit is a difference of two noises.
_MIN_CLEARANCE = 1.1


class Analysis:
    def __init__(self, setup: Setup, reselect: bool = False) -> None:
        """With `reselect`, the selection rule also narrows the sub-channels that carried data."""
        self.setup = setup
        self.front_end = FrontEnd(setup)
        count = setup.plan.subcarriers
        self.pilots, self.data = Account(count), Account(count)
        self.tracker: GainTracker | None = None
        self.dark: NoiseSpectrum | None = None
        self.shot: NoiseSpectrum | None = None
        self.single = SingleDetection()
        self.records = self.samples = self.frames = self.frames_rejected = self.locked = 0
        self.rejected = 0
        self.rejections: list[Rejection] = []
        self.lock_sums = np.zeros(5)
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
        plan, lock = self.setup.plan, reception.lock
        assert lock is not None
        assert reception.quadratures is not None
        if self.shot is None or self.dark is None:
            missing = "shot-noise" if self.shot is None else "dark"
            raise Rejected(f"there is no usable {missing} record to give it a unit")
        alice, bob = sent.symbols[0], reception.quadratures[0]
        read = functools.partial(
            self.front_end.receiver.demodulator.noise_variance, beat_hz=lock.beat_hz
        )

        head = plan.known_symbols
        edges = np.linspace(head, plan.rows, _AGREEMENT_SEGMENTS + 1).astype(int)
        known = Moments.of(alice[:head], bob[:head])
        segments = [Moments.of(alice[a:b], bob[a:b]) for a, b in itertools.pairwise(edges)]
        check_agreement(known, segments)
        body = functools.reduce(operator.add, segments)
        if record.kind is Kind.PILOT:
            known += body

        self.locked += 1
        self.lock_sums += astuple(lock)
        self.variance_error = max(self.variance_error, sent.variance_error)
        self.unit_v2 = read(self.shot) - read(self.dark)
        self.pilots.add(known, known.lit, record.time_s, read, self.dark)
        measured = Gains(known.gain, known.gain_variance, known.noise)
        if self.tracker is None:
            self.tracker = GainTracker(measured, known.count)
        else:
            self.tracker.update(measured, known.count)
        if record.kind is Kind.PILOT:
            self._chosen = None
            return

        carried = sent.variance > 0
        if self._reselect and self._chosen is None:
            self._chosen = self.select()
        used = carried if self._chosen is None else carried & self._chosen
        weight = self.data.add(body, used, record.time_s, read, self.dark)
        self.variance_sums += weight * sent.variance
        gains = self.gains()
        gains = Gains(gains.gain[carried], gains.error[carried], gains.noise[carried])
        values = fft.fft(alice[head:, carried], axis=1, norm="ortho")
        self.single += SingleDetection.of(
            values, detect_single(bob[head:, carried], gains.gain), gains
        )

    def gains(self) -> Gains:
        """Return the MMSE estimate of each sub-channel's gain, in volts per shot-noise amplitude."""
        assert self.tracker is not None
        return mmse(self.tracker.state, learn_prior(self.tracker.state))

    def select(self) -> np.ndarray:
        """Return the mask of sub-channels that the bench's rule finds good, from the pilots."""
        rule = self.setup.bench.selection
        ratio = selection.noise_to_gain(self.gains())
        if rule.rule == "all":
            return np.ones(ratio.size, bool)
        threshold = rule.max_noise_to_gain or _MEDIAN_MARGIN * np.median(ratio)
        return selection.below_threshold(ratio, threshold)
