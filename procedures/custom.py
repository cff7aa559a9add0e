"""Users' own procedures: their base class, their steps, and the run that keeps the bench safe."""

import contextlib
import copy
import dataclasses
import functools
import math
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pymeasure.experiment
from pymeasure.units import ureg

from instruments.errors import InstrumentError
from procedures.acquisition.modulation import mean_power
from procedures.acquisition.steps import Steps
from procedures.analysis.history import Table
from procedures.analysis.result import Result
from procedures.analysis.result_table import csv_cell
from procedures.analysis.summary import summarise
from procedures.base import perform
from procedures.bench.model import Bench
from procedures.capture.writer import capture_bytes, check_space
from procedures.errors import Aborted, InputError, RunError
from procedures.formats.files import check_new
from procedures.formats.state_files import free_name
from procedures.parameters import converted
from procedures.recording import RecordingProcedure

_Method = TypeVar("_Method", bound=Callable[..., Any])
_PLOTTED_ROWS = 10_000
_MAX_FRAMES = 10_000
# pymeasure takes what a column's name has in brackets for a unit.
ureg.define("SNU = []")


class Procedure(pymeasure.experiment.Procedure):
    """Declare Parameters and `DATA_COLUMNS`, and write `measure`."""

    DATA_COLUMNS: ClassVar[Any] = ()

    def measure(self, steps: "BenchSteps") -> None:
        """Use the steps, and call `self.emit("results", row)` for each row."""
        raise InputError(f"{type(self).__name__} must define measure(self, steps).")


@dataclass(frozen=True)
class NoiseRecord:
    volts: np.ndarray  # shape (detectors, samples)
    sample_rate_hz: float


class _Stop(BaseException):
    """An abort on its way through a user's code, whose `except Exception` must not hold it up."""


def _step(method: _Method) -> _Method:
    @functools.wraps(method)
    def guarded(self: "BenchSteps", *arguments: Any, **named: Any) -> Any:
        with self._run.stopping():
            return method(self, *arguments, **named)

    return cast(_Method, guarded)


class BenchSteps:
    """What a user's procedure can do. The first step that needs it calibrates the bench."""

    def __init__(self, run: "CustomRun", steps: Steps) -> None:
        self.bench = run.bench
        self._run, self._steps = run, steps
        self._calibrated_db = math.nan
        self._needs_pilots = True

    def _calibrated(self) -> Steps:
        run, steps = self._run, self._steps
        run.checkpoint()
        if math.isnan(self._calibrated_db):
            run.open_capture(steps.configure(), run.output)
            run.calibrate_units(steps)
            self._calibrated_db = float(run.instruments["attenuator"]["attenuation_db"])  # type: ignore[arg-type]
        return steps

    @_step
    def wait(self, seconds: float) -> None:
        """Sleep, unless the procedure is aborted meanwhile."""
        self._run.sleep(seconds)

    @_step
    def set_attenuation(self, extra_db: float) -> None:
        """Attenuate by this much more than V_A needs. The analysis counts it as the channel's loss."""
        rig = self._calibrated().rig
        most_db = rig.attenuator.range_db()[1] - self._calibrated_db
        if not 0 <= extra_db <= most_db:
            raise RunError(
                f"set_attenuation({extra_db:g}) is out of reach; give 0 to {most_db:.1f} dB on top "
                "of the attenuation that sets V_A. For more light, raise "
                "transmitter.modulation_variance."
            )
        rig.retrying(lambda: rig.attenuator.set_attenuation(self._calibrated_db + extra_db))
        rig.hold_to(self._run.read_instruments())
        self._steps.guard_level()
        self._run.log("attenuation", extra_db=extra_db)
        self._needs_pilots = True

    @_step
    def read_power(self) -> float:
        """Return the watts at Alice's power meter while she loops her subcarriers at V_A."""
        steps = self._calibrated()

        def read() -> float:
            steps.loop_band()
            steps.rig.attenuator.set_shutter(True)
            power_w = mean_power(steps.rig, self.bench.power_meter.readings)[0]
            steps.rig.attenuator.set_shutter(False)
            steps.rig.awg.stop()
            return power_w

        return steps.rig.retrying(read)

    @_step
    def take_noise_record(self) -> NoiseRecord:
        """Record the detectors with the LO on and the signal blocked."""
        record = self._calibrated().noise()
        self._check_space(0)
        self._run.keep_noise(record)
        volts = np.array([t.codes * t.volts_per_code + t.offset_v for t in record.traces])
        return NoiseRecord(volts, record.traces[0].sample_rate_hz)

    @_step
    def take_frames(self, count: int = 1) -> Result:
        """Send data frames, after pilots where they are due; return the result of these alone."""
        if not (isinstance(count, int | np.integer) and 1 <= count <= _MAX_FRAMES):
            raise RunError(f"take_frames({count}) needs a whole number from 1 to {_MAX_FRAMES}.")
        run, steps = self._run, self._calibrated()
        self._check_space(count)
        run.analysis.estimates.begin_afresh(count)
        before = copy.copy(counts := run.analysis.counts)
        if self._needs_pilots or run.needs_pilots:
            run.pilot_phase(steps)
            self._needs_pilots = False
        for frame in range(count):
            run.report(f"Data frame {frame + 1} of {count}")
            run.data_frame(steps)
        return dataclasses.replace(
            summarise(run.analysis, recent=True),
            frames=counts.frames - before.frames,
            frames_rejected=counts.frames_rejected - before.frames_rejected,
            samples=counts.samples - before.samples,
            rejections=tuple(each for each in counts.rejections if each.record >= before.records),
        )

    def _check_space(self, frames: int) -> None:
        frames += self.bench.pilots.frames
        check_space(self._run.output, capture_bytes(self._run.analysis.setup, frames, frames))


class CustomRun(RecordingProcedure):
    """Runs a user's procedure. That is a separate object, so none of its names can clash with ours."""

    shows_recent = True

    def __init__(
        self,
        kind: type[Procedure],
        bench: Bench,
        table: Path,
        parameters: Mapping[str, object] | None = None,
        seed: int | None = None,
    ) -> None:
        self.own = instance_of(kind, parameters or {})
        check_new(table)
        if table.suffix.lower() == ".h5":
            raise InputError(f"The rows are written as CSV, so name {table} with .csv.")
        super().__init__(bench, free_name(table.with_suffix(".h5")), seed)
        self.table, self.columns = table, tuple(kind.DATA_COLUMNS)
        self.row_count = 0
        self._rows: deque[dict[str, object]] = deque(maxlen=_PLOTTED_ROWS)
        self._progress = 0.0

    def report(self, stage: str, fraction: float | None = None) -> None:
        super().report(stage, self._progress)

    def measure(self, steps: Steps) -> None:
        own = self.own
        check_new(self.table)
        pymeasure.experiment.Results(own, str(self.table))  # writes the header
        own.emit, own.should_stop = self._receive, self._should_stop
        self._show_rows()
        try:
            own.measure(BenchSteps(self, steps))
        except _Stop:
            raise Aborted from None
        except (Aborted, InputError, RunError, InstrumentError):
            raise
        except BaseException as error:  # sys.exit() too, which would pass for a finished run
            raise RunError(_where(type(own), error)) from error
        self.sleep(0)  # a loop may have left on `should_stop`

    @contextlib.contextmanager
    def stopping(self) -> Iterator[None]:
        """On an abort, make the bench safe at once: a bare `except` may keep the user's loop going."""
        try:
            yield
        except Aborted:
            if self.rig and not self._is_ending:
                self._is_ending = True
                self.unsafe = self.rig.make_safe()
            raise _Stop from None

    def _should_stop(self) -> bool:
        try:
            self.checkpoint()
        except Aborted:
            return True
        return False

    def _receive(self, topic: str, value: Any) -> None:
        if topic == "progress":
            self._progress = min(max(float(value) / 100, 0.0), 1.0)
            self.report(self.stage)
        elif topic == "results":
            self._add_row(value)
        with self.stopping():
            self.checkpoint()

    def _add_row(self, row: object) -> None:
        if not isinstance(row, Mapping) or not row.keys() <= set(self.columns):
            given = list(row) if isinstance(row, Mapping) else f"a {type(row).__name__}"
            raise RunError(
                f"A row must be a dict with keys from DATA_COLUMNS, {list(self.columns)}, but "
                f"emit got {given}."
            )
        cells = (csv_cell(row.get(column)) for column in self.columns)
        # A bare # would begin a comment, and an empty line would be skipped.
        quoted = ('"' + c.replace('"', '""') + '"' if set(c) & set(',"#\n') else c for c in cells)
        line = (",".join(quoted) or '""').encode(errors="replace")
        with self.table.open("ab") as file:
            file.write(line + b"\n")
        self.row_count += 1
        self._rows.append(dict(row))
        self._show_rows()

    def _show_rows(self) -> None:
        if self.history:
            self.history.table = table = Table(self.columns, tuple(self._rows))
            self.history.view = dataclasses.replace(self.history.view, table=table)


def instance_of(kind: type[Procedure], parameters: Mapping[str, object]) -> Procedure:
    """Return a procedure with its Parameters set, or raise `InputError` if it cannot run."""
    name, columns = kind.__name__, kind.DATA_COLUMNS
    are_names = isinstance(columns, list | tuple) and all(
        isinstance(column, str) and column.isprintable() and not set(column) & set(',"#')
        for column in columns
    )
    if not (are_names and 0 < len(columns) == len(set(columns))):
        raise InputError(
            f"{name}.DATA_COLUMNS must be a list of different names without commas, quotes or #."
        )
    for method in ("startup", "execute", "shutdown"):
        if getattr(kind, method) is not getattr(Procedure, method):
            raise InputError(
                f"{name} defines {method}(), which labapp does not call: it connects the bench and "
                "makes it safe itself. Put your code into measure(self, steps)."
            )
    values = converted(kind, parameters)
    try:
        own = kind()
    except Exception as error:
        raise InputError(_where(kind, error)) from error
    own.set_parameters(values)
    if unset := [key for key, value in own.parameter_values().items() if value is None]:
        raise InputError(f"{name} has no default for {', '.join(unset)}; give a value.")
    return own


def _where(kind: type[Procedure], error: BaseException) -> str:
    """Return an error with the last line of the user's own file that it passed."""
    file = getattr(kind.measure, "__code__", Procedure.measure.__code__).co_filename
    lines = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == file]
    place = f"{file}, line {lines[-1].lineno}" if lines else kind.__name__
    return f"{place}: {type(error).__name__}: {error}"


def run_procedure(
    procedure: type[Procedure],
    bench: Bench,
    output: str | Path,
    parameters: Mapping[str, object] | None = None,
    seed: int | None = None,
) -> None:
    """Run your own procedure, and write its rows to a new CSV file as they come."""
    perform(CustomRun(procedure, bench, Path(output), parameters, seed))
