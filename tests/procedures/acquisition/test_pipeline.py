"""A run whose upload, downloads and analysis overlap keeps the guarantees of one that takes turns."""

import threading

import pytest

from instruments.errors import LinkError
from instruments.keysight.infiniium import Infiniium
from instruments.simulated.settings import Fault
from procedures import RunError, open_capture, reprocess
from procedures.acquisition.stopwatch import PARTS
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.errors import Aborted
from procedures.records import Kind
from tests.support import BRIEF, assert_right, assert_safe, quick_bench

SHORT = BRIEF | {"frame.duration_s": 1e-4, "run.frames": 3, "visa.timeout_s": 0.5}


def run_with(path, before_frame=lambda number, steps: None, settings=None):
    def data_frame(steps):
        numbers.append(len(numbers))
        before_frame(numbers[-1], steps)
        return working(steps)

    procedure = CalibrationRun(quick_bench(SHORT | (settings or {})), path, seed=1)
    numbers, working, procedure.data_frame = [], procedure.data_frame, data_frame
    return procedure


def frames_in(path):
    with open_capture(path) as capture:
        records = [capture.record(number) for number in range(len(capture))]
    return [record for record in records if record.kind is Kind.DATA]


def test_the_upload_overlaps_the_download_behind_a_closed_shutter(tmp_path):
    def watch(number, steps):
        rig = steps.rig
        if number != 1:
            return

        def load(drive):
            seen.append(rig.simulated.world.shutter_open)
            meeting.wait()  # breaks unless both are under way at once
            del rig.awg.load
            rig.awg.load(drive)

        def download():
            meeting.wait()
            del rig.scope.download_record
            return rig.scope.download_record()

        rig.awg.load, rig.scope.download_record = load, download

    seen, meeting = [], threading.Barrier(2, timeout=30)
    perform(procedure := run_with(tmp_path / "run.h5", watch))
    assert seen == [False]
    assert procedure.rig.scope._sample_bytes == 2  # for its 10 bits
    assert procedure.rig.modulator.loaded is None  # nothing was uploaded for a fourth frame
    assert_right(result := procedure.result, procedure.bench)
    assert list(result.wall_time_s) == [*PARTS, "other"]
    assert min(result.wall_time_s.values()) >= 0
    assert reprocess(result.capture).wall_time_s == result.wall_time_s


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "stalled-upload"},
        {"kind": "missing-trigger"},
        {"kind": "dropped-block", "instrument": "scope"},
        {"kind": "dropped-block", "instrument": "scope", "after": 1},  # of the noise record
    ],
    ids=["upload", "trigger", "frame", "noise"],
)
def test_no_waveform_is_played_twice_whatever_fails(tmp_path, fault):
    def plan(number, steps):
        world = steps.rig.simulated.world
        if number == 0:
            working = world.on_trigger
            world.on_trigger = lambda drive: played.append(drive.volts.tobytes()) or working(drive)
        if number == 1:
            world.faults.planned.append(Fault(**fault))

    played = []
    perform(procedure := run_with(tmp_path / "run.h5", plan))
    assert procedure.rig.simulated.world.faults.struck[0] == 1 <= procedure.rig.retrying.faults
    assert len(set(played)) == len(played) >= 3
    assert len(frames_in(procedure.result.capture)) == 3
    assert_right(procedure.result, procedure.bench)


def test_a_frame_is_kept_when_its_noise_record_never_comes(tmp_path):
    def spoil(number, steps):
        def arm(triggered):
            if not triggered:
                raise LinkError("scope: gone", "scope")
            working(triggered)

        if number == 1:
            working, steps.rig.scope.arm = steps.rig.scope.arm, arm

    procedure = run_with(tmp_path / "run.h5", spoil, {"visa.retries": 1})
    with pytest.raises(RunError, match="gone"):
        perform(procedure)
    assert len(frames_in(tmp_path / "run.h5")) == 2
    assert_safe(procedure.rig.simulated.world)


def test_an_abort_does_not_wait_for_a_stalled_upload(tmp_path):
    def stall(number, steps):
        def keep(record):
            if record.kind is Kind.SHOT:
                procedure.abort()
            return working(record)

        if number == 1:
            steps.rig.awg.adapter.timeout_s = 3600
            steps.rig.simulated.world.faults.planned.append(Fault(kind="stalled-upload"))
            working, procedure.keep = procedure.keep, keep

    procedure = run_with(tmp_path / "run.h5", stall)
    with pytest.raises(Aborted):
        perform(procedure)
    assert len(frames_in(tmp_path / "run.h5")) == 2
    assert_safe(procedure.rig.simulated.world)


def test_an_8_bit_scope_sends_single_bytes_if_it_can(tmp_path, monkeypatch):
    def one(name, bits):
        def note(_, steps):
            widths[name] = steps.rig.scope._sample_bytes

        settings = {"simulation.adc_bits": bits, "run.frames": 1}
        perform(procedure := run_with(tmp_path / f"{name}.h5", note, settings))
        return procedure

    widths = {}
    narrow = one("narrow", 8)
    monkeypatch.setattr(Infiniium, "width_commands", (":WAV:FORM NIBBLE", ":WAV:FORM WORD"))
    one("refused", 8)
    assert widths == {"narrow": 1, "refused": 2}
    assert_right(narrow.result, narrow.bench)
