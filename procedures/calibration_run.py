"""The calibration run: units, pilots, selection, data."""

from pathlib import Path

from pymeasure.experiment import IntegerParameter

from procedures.acquisition.steps import Steps
from procedures.analysis.result import Result
from procedures.base import perform
from procedures.bench.layout import record_samples
from procedures.bench.loading import with_settings
from procedures.bench.model import Bench
from procedures.capture.writer import capture_bytes, check_space
from procedures.recording import RecordingProcedure
from procedures.records import Setup


class CalibrationRun(RecordingProcedure):
    roles = "both", "bob"
    frames = IntegerParameter("Data frames", minimum=1, description="as in run.frames")

    def __init__(
        self, bench: Bench, output: Path, seed: int | None = None, frames: int | None = None
    ) -> None:
        if frames is not None:
            bench = with_settings(bench, {"run.frames": frames})
        super().__init__(bench, output, seed)
        self.frames = bench.run.frames
        frames, noise_records = self.frames + bench.pilots.frames, self.frames + 4
        self.expected_records = frames + noise_records
        samples = record_samples(bench, self.plan)
        planned = Setup(bench, self.plan, bench.scope.sample_rate_hz, samples, "")
        check_space(output, capture_bytes(planned, frames, noise_records))

    def measure(self, steps: Steps) -> None:
        self.open_capture(steps.configure(), self.output)
        self.calibrate_units(steps)
        for frame in range(self.frames):
            if not frame or self.needs_pilots:
                self.expected_records += bool(frame) * (self.bench.pilots.frames + 1)
                self.pilot_phase(steps)
            self.report(f"Data frame {frame + 1} of {self.frames}")
            self.is_last_frame = frame + 1 == self.frames
            self.data_frame(steps)


def run(bench: Bench, output: str | Path, seed: int | None = None) -> Result:
    """Do a calibration run, store it in a new capture, and return its result."""
    procedure = CalibrationRun(bench, Path(output), seed)
    perform(procedure)
    assert procedure.result is not None
    return procedure.result
