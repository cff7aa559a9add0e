"""A record's range and overload flag reach the capture, its copy and the analysis."""

import math
from dataclasses import replace

import h5py
import pytest

from procedures.analysis.front_end import FrontEnd
from procedures.capture.reader import open_capture
from procedures.capture.writer import CaptureWriter
from procedures.offline.recovery import recover

CAUSES = ["", "", "overload", "range's end"]


@pytest.fixture
def written(quick_run, tmp_path):
    """Return a capture of one dark record with four kinds of limits, and the live rejections."""
    with open_capture(quick_run.capture) as capture:
        setup, record = capture.setup, capture.record(0)
    (trace,) = record.traces
    tight_v = 2 * abs(trace.mean_code) * trace.volts_per_code
    changes = [{}, {"range_v": math.nan}, {"is_overloaded": True}, {"range_v": tight_v}]
    writer, rejections = CaptureWriter(tmp_path / "run.h5", setup), []
    for change in changes:
        changed = replace(record, traces=(replace(trace, **change),))
        writer.append(changed, reception := FrontEnd(setup).receive(changed))
        rejections.append(reception.rejection)
    writer.close("finished")
    return writer.path, rejections


def rejections_from_codes(path):
    with open_capture(path) as capture:
        front_end = FrontEnd(capture.setup)
        return [front_end.receive(capture.record(n)).rejection for n in range(len(capture))]


def test_a_run_stores_the_range_that_it_set(quick_run):
    with open_capture(quick_run.capture) as capture:
        (trace,) = capture.record(len(capture) - 1).traces
        assert trace.range_v == pytest.approx(capture.last_event("range")["range_v"], rel=1e-3)


def test_a_capture_and_its_copy_reject_what_the_run_rejected(written, tmp_path):
    path, live = written
    assert [bool(text) for text in live] == [bool(cause) for cause in CAUSES]
    assert all(cause in text for cause, text in zip(CAUSES, live, strict=True))
    recover(path, tmp_path / "copy.h5")
    assert rejections_from_codes(path) == rejections_from_codes(tmp_path / "copy.h5") == live


def test_a_capture_without_limits_is_checked_from_its_codes(written):
    path, _ = written
    with h5py.File(path, "r+") as file:
        del file["adc/limits"]
    assert rejections_from_codes(path) == [""] * 4
