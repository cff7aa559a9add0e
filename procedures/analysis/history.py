"""What an analysis leaves behind frame by frame, for plots and tables."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calibration.theory.tally import Tally
from procedures.analysis.analysis import Analysis
from procedures.analysis.record_view import Curve, RecordView, look_at
from procedures.analysis.result import Result
from procedures.analysis.summary import channel_values, summarise
from procedures.records import Reception, Record

_WATERFALL_FRAMES = 300


class FrameRow(NamedTuple):
    """One frame alone, in the unit of the shot-noise record before it."""

    record: int
    kind: str
    time_s: float
    rejection: str
    transmittance: float = math.nan
    transmittance_stderr: float = math.nan
    excess_noise: float = math.nan
    excess_noise_stderr: float = math.nan
    subchannels: float = math.nan
    key_rate_bps_so_far: float = math.nan
    beat_hz: float = math.nan
    clock_ppm: float = math.nan
    linewidth_hz: float = math.nan
    phase_error_rad: float = math.nan


class Table(NamedTuple):
    """The rows of a user's own procedure."""

    columns: tuple[str, ...]
    rows: tuple[dict[str, object], ...]


@dataclass(frozen=True)
class View:
    """All that a display draws. It never changes, so any thread may read it."""

    result: Result | None = None
    frame: RecordView | None = None
    noise: dict[str, Curve] = field(default_factory=dict)  # the dark and the shot spectrum
    range_v: float = math.nan
    rows: tuple[FrameRow, ...] = ()
    waterfall: tuple[np.ndarray, ...] = ()  # each sub-channel's T, for the last rows
    statistic: np.ndarray | None = None  # the first user's histograms for codewords 0 and 1
    other: Result | None = None  # a run to compare with
    subchannel: int = 0
    table: Table | None = None
    column: str = ""  # of the table, to be plotted


class History:
    def __init__(self, frames: int | None = None) -> None:
        """Keep the rows of the last `frames`, or of all."""
        self.view = View()
        self.range_v = math.nan
        self.table: Table | None = None
        self.is_recent = False  # whether results are of the latest frames, as a monitor's are
        self.rows: deque[FrameRow] = deque(maxlen=frames)
        self._waterfall: deque[np.ndarray] = deque(maxlen=_WATERFALL_FRAMES)
        self._noise: dict[str, Curve] = {}
        self._frame: RecordView | None = None

    def add(self, analysis: Analysis, record: Record, reception: Reception, rejection: str) -> None:
        """Note the record that the analysis has just taken in."""
        locked = record.kind.is_frame and not rejection
        number, frame = analysis.counts.records - 1, analysis.latest if locked else None
        look = look_at(analysis, number, record, reception, rejection, frame)
        if not record.kind.is_frame:
            if look.spectrum is not None:
                self._noise[look.kind] = look.spectrum
            return
        self._frame = look
        row = FrameRow(number, look.kind, record.time_s, rejection)
        each = np.full(analysis.setup.plan.subcarriers, np.nan)
        if frame is not None and (ratios := analysis.estimates.latest):
            span = analysis.estimates.recent()
            ratios, so_far = span.spoilt.set_aside(ratios), summarise(analysis, self.is_recent)
            used, lock = ratios.symbols > 0, frame.lock
            each = span.estimate(ratios).transmittance.value
            row = row._replace(
                **channel_values(span.estimate(ratios.pooled(used))),
                subchannels=int(used.sum()),
                key_rate_bps_so_far=so_far.key_rate_bps,
                **{name: value for name, value in vars(lock).items() if name in row._fields},
            )
        self.rows.append(row)
        self._waterfall.append(each)

    def publish(self, analysis: Analysis, result: Result | None = None) -> View:
        tally: Tally = analysis.detection.tallies[0]
        self.view = View(
            result=result or summarise(analysis, self.is_recent),
            frame=self._frame,
            noise=dict(self._noise),
            range_v=self.range_v,
            rows=tuple(self.rows),
            waterfall=tuple(self._waterfall),
            table=self.table,
            statistic=tally.histogram if tally.blocks else None,
        )
        return self.view


Trail = History  # its released name
