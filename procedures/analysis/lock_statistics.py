"""What the receiver found in the frames that locked, on average."""

import math
from dataclasses import astuple

import numpy as np

from procedures.analysis.frame import Frame
from procedures.analysis.result import HomodyneSummary, HybridSummary, LockSummary
from procedures.records import Kind, Record


class LockStatistics:
    def __init__(self, is_homodyne: bool) -> None:
        self._is_homodyne = is_homodyne
        self.frames = 0
        self.is_looped = False
        self._lock_sums, self._mismatch_sums = np.zeros(6), np.zeros(3)
        self._lane_frames, self._lo_phase_squares = [0, 0], 0.0

    def add(self, record: Record, frame: Frame, is_looped: bool) -> None:
        self.frames += 1
        self.is_looped |= is_looped
        self._lock_sums += astuple(frame.lock)
        if mismatch := frame.mismatch:
            self._mismatch_sums += mismatch.gain, mismatch.phase_error_rad, mismatch.delay_s
        if record.kind >= Kind.DATA:
            self._lane_frames[record.lane] += 1
            self._lo_phase_squares += frame.lo_phase_error_rad**2

    @property
    def lock(self) -> LockSummary | None:
        return LockSummary(*(self._lock_sums / self.frames).tolist()) if self.frames else None

    @property
    def hybrid(self) -> HybridSummary | None:
        if not self._mismatch_sums.any():
            return None
        return HybridSummary(*(self._mismatch_sums / self.frames).tolist())

    @property
    def homodyne(self) -> HomodyneSummary | None:
        x, p = self._lane_frames
        if not (self._is_homodyne and x + p):
            return None
        return HomodyneSummary(x, p, math.sqrt(self._lo_phase_squares / (x + p)))

    @property
    def phase_variance(self) -> float:
        """What tracking, or a locked LO's trim, leaves of the phase, in rad^2."""
        if self._is_homodyne:
            return self.homodyne.lo_phase_error_rad**2 if self.homodyne else 0.0
        return self.lock.phase_error_rad**2 if self.lock else 0.0
