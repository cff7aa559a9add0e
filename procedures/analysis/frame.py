"""One locked frame as y = h a + noise, whichever receiver took it."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.estimation.agreement import check_agreement
from calibration.estimation.hybrid import Mismatch
from calibration.estimation.lo_phase import angle_error, measured_angle
from calibration.estimation.moments import Moments, Spans
from calibration.modem.frame import FramePlan
from calibration.modem.receiver import Lock
from calibration.modem.trace import Rejected
from procedures.records import Reception, Record

_AGREEMENT_SEGMENTS = 8
# Smaller errors stay in the data, where they count as excess noise.
_MAX_LO_PHASE_ERROR = 0.3


def lo_angle(plan: FramePlan, record: Record, reception: Reception) -> float:
    """Return the quadrature that a homodyne frame measured, in radians from x; else NaN."""
    if plan.lanes == 1 or record.sent is None or reception.quadratures is None:
        return math.nan
    rows = slice(plan.preamble_symbols, plan.known_symbols)
    return measured_angle(record.sent.symbols[:, rows], reception.quadratures[0, rows])


@dataclass(frozen=True)
class Frame:
    alice: np.ndarray  # of the lane that Bob measured, shape (rows that he knows, subcarriers)
    bob: np.ndarray
    weights: np.ndarray  # of each detector in `bob`, shape (detectors, subcarriers)
    lock: Lock
    known: Moments  # of the preamble and the pilots
    body: Moments
    mismatch: Mismatch | None
    lo_phase_error_rad: float
    whole_bob: np.ndarray | None = None  # with the rows that Alice has not disclosed

    @classmethod
    def of(cls, plan: FramePlan, record: Record, reception: Reception) -> "Frame":
        """Sift, join the detectors and sum; or raise `Rejected`."""
        outputs, lock = reception.quadratures, reception.lock
        assert record.sent is not None
        assert outputs is not None
        assert lock is not None
        alice, head = record.sent.symbols[record.lane], plan.known_symbols
        lo_error = angle_error(lo_angle(plan, record, reception), record.lane)
        if abs(lo_error) > _MAX_LO_PHASE_ERROR:
            raise Rejected(
                f"the LO's phase is {math.degrees(lo_error):+.0f} degrees from {'xp'[record.lane]}; "
                "check its lock, and the size and sign of lo_phase.v_pi"
            )
        bob, weights, mismatch = outputs[0], np.ones((1, plan.subcarriers)), None
        if len(outputs) == 2:
            first, second = (Moments.of(alice[:head], output[:head]) for output in outputs)
            mismatch = Mismatch.measure(first, second, plan.frequencies_hz + lock.beat_hz)
            weights = mismatch.weights(plan.frequencies_hz + lock.beat_hz).astype(np.complex64)
            bob = outputs[0] * weights[0] + outputs[1] * weights[1]

        rows, whole_bob = record.sent.public_rows(plan), bob
        alice, bob = alice[rows], bob[rows]
        edges = [
            head + (len(bob) - head) * n // _AGREEMENT_SEGMENTS
            for n in range(_AGREEMENT_SEGMENTS + 1)
        ]
        spans = Spans.of(alice, bob, np.array([0, *edges]))
        check_agreement(spans)
        known, body = spans.total(slice(1)), spans.total(slice(1, None))
        return cls(alice, bob, weights, lock, known, body, mismatch, lo_error, whole_bob)
