"""How many records an analysis has taken in, and which it rejected."""

import math

import numpy as np

from procedures.analysis.result import Rejection
from procedures.records import Kind, Record

_LISTED_REJECTIONS = 100


class Counts:
    def __init__(self, detectors: int) -> None:
        self._detectors = detectors
        self.records = self.rejected = self.samples = 0
        self.frames = self.frames_rejected = 0  # of data
        self.missed = self.given_up = 0  # frames, and rows of them that ended in a rejected record
        self.played = 0  # frames of any kind
        self.elapsed_s = math.nan
        self.rejections: list[Rejection] = []

    def add(self, record: Record) -> None:
        self.records += 1
        self.samples += record.samples * self._detectors
        self.frames += record.kind >= Kind.DATA
        self.played += record.kind.is_frame + record.missed
        self.missed += record.missed
        self.elapsed_s = float(np.fmax(self.elapsed_s, record.elapsed_s))

    def reject(self, record: Record, reason: str) -> None:
        """Mark the latest record as rejected."""
        self.rejected += 1
        self.given_up += record.missed > 1
        self.frames_rejected += record.kind >= Kind.DATA
        if len(self.rejections) < _LISTED_REJECTIONS:
            self.rejections.append(Rejection(self.records - 1, record.kind.name.lower(), reason))
