"""What an analysis leaves behind frame by frame, for plots and tables."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    key_rate_bps_stderr_so_far: float = math.nan
    key_rate_low_bps_so_far: float = math.nan  # 0 while the rate is not resolved
    finite_key_rate_bps_so_far: float = math.nan


class Adjusted(NamedTuple):
    """One adjustment of the polarisation."""

    record: int  # the next one after it
    gain_db: float  # NaN if the tone did not show before or after
    position: tuple[float, ...]  # of each axis, from 0 to 1; none for hands

    @classmethod
    def of(cls, event: Mapping[str, object]) -> "Adjusted":
        """Read a capture's `polarisation` event. A file may hold anything there."""
        record, gain_db, axes = (event.get(name) for name in cls._fields)
        axes = axes if isinstance(axes, list | tuple) else ()
        return cls(
            record if isinstance(record, int) else 0,
            gain_db if isinstance(gain_db, int | float) else math.nan,
            tuple(axis for axis in axes if isinstance(axis, int | float)),
        )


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
    adjustments: tuple[Adjusted, ...] = ()


def rates_so_far(result: Result) -> dict[str, Any]:
    """Return those fields of a `FrameRow`."""
    names = "key_rate_bps", "key_rate_bps_stderr", "key_rate_low_bps", "finite_key_rate_bps"
    return {f"{name}_so_far": getattr(result, name) for name in names}


def frame_row(
    analysis: Analysis, record: Record, rejection: str, is_recent: bool
) -> tuple[FrameRow, np.ndarray, Result | None]:
    """Return the row of the frame just analysed, each sub-channel's T, and the result so far."""
    row = FrameRow(analysis.counts.records - 1, record.kind.name.lower(), record.time_s, rejection)
    if rejection or (frame := analysis.latest) is None or not (ratios := analysis.estimates.latest):
        return row, np.full(analysis.setup.plan.subcarriers, np.nan), None
    span = analysis.estimates.recent()
    ratios, so_far = span.spoilt.set_aside(ratios), summarise(analysis, is_recent)
    used = ratios.symbols > 0
    row = row._replace(
        **channel_values(span.estimate(ratios.pooled(used))),
        subchannels=int(used.sum()),
        **rates_so_far(so_far),
        **{name: value for name, value in vars(frame.lock).items() if name in row._fields},
    )
    return row, span.estimate(ratios).transmittance.value, so_far


class History:
    def __init__(self, frames: int | None = None) -> None:
        """Keep the rows of the last `frames`, or of all."""
        self.view = View()
        self.range_v = math.nan
        self.table: Table | None = None
        self.is_recent = False  # whether results are of the latest frames, as a monitor's are
        self.rows: deque[FrameRow] = deque(maxlen=frames)
        self.adjustments: deque[Adjusted] = deque(maxlen=frames)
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
        row, each, _ = frame_row(analysis, record, rejection, self.is_recent)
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
            adjustments=tuple(self.adjustments),
            statistic=tally.histogram if tally.blocks else None,
        )
        return self.view


Trail = History  # its released name
