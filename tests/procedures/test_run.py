import hashlib
import os
import stat
from pathlib import Path

import h5py
import numpy as np
import pytest

from instruments.simulated import channel
from procedures import InputError, RunError, open_capture, reprocess, run
from procedures.acquisition.steps import Steps
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.errors import Aborted
from procedures.records import Kind
from tests.support import assert_safe, quick_bench, rms


@pytest.mark.parametrize("loss_db", [0, 5, 10, 15])
def test_each_transmittance_agrees_with_the_model_within_its_error(tmp_path, loss_db):
    bench = quick_bench({"simulation.loss_db": loss_db, "frame.duration_s": 5e-4})
    result = run(bench, tmp_path / "run.h5", seed=loss_db)
    truth = channel.transmittance(bench.simulation, result.column("frequency_hz"))
    errors = (result.column("transmittance") - truth) / result.column("transmittance_stderr")
    assert 0.7 < rms(errors) < 1.3
    gain_errors = (result.column("gain") - np.sqrt(truth)) / result.column("gain_stderr")
    assert 0.7 < rms(gain_errors) < 1.3
    overall = truth[result.column("selected")].mean()
    assert abs(result.transmittance - overall) < 4 * result.transmittance_stderr


def test_the_noisy_band_is_dropped(quick_run):
    frequency_hz = quick_run.column("frequency_hz")
    noisy = (frequency_hz >= 200e6) & (frequency_hz <= 230e6)
    assert not quick_run.column("selected")[noisy].any()
    assert quick_run.column("selected")[~noisy].mean() > 0.9
    assert set(quick_run.column("source")[noisy]) == {"pilots"}


def test_excess_noise_and_v_a_are_measured_in_shot_noise_units(tmp_path):
    settings = {
        "simulation.excess_noise": 1.0,
        "transmitter.modulation_variance": 20,
        "run.frames": 4,
    }
    result = run(quick_bench(settings | {"simulation.noisy_band_excess": 0}), tmp_path / "r.h5", 3)
    assert abs(result.excess_noise - 1.0) < 4 * result.excess_noise_stderr < 0.15
    assert result.modulation_variance == pytest.approx(20)


def test_reprocessing_gives_the_live_result_and_changes_nothing(quick_run):
    before = hashlib.sha256(Path(quick_run.capture).read_bytes()).digest()
    assert reprocess(quick_run.capture).as_json() == quick_run.as_json()
    assert hashlib.sha256(Path(quick_run.capture).read_bytes()).digest() == before


def test_a_capture_without_codes_reprocesses_from_its_quadratures(tmp_path, quick_run):
    result = run(quick_bench({"run.store_raw": False}), tmp_path / "small.h5", seed=1)
    assert result.as_json() == reprocess(result.capture).as_json()
    assert result.as_json()["subchannels"] == quick_run.as_json()["subchannels"]
    with pytest.raises(InputError, match="needs ADC codes"):
        reprocess(result.capture, ["receiver.linewidth_hz=100"])


def test_reprocessing_takes_analysis_settings_only(quick_run):
    halved = reprocess(quick_run.capture, ["detector.efficiency=0.35"])
    assert halved.transmittance == pytest.approx(2 * quick_run.transmittance)
    assert "above 1" in " ".join(halved.warnings)
    with pytest.raises(InputError, match="was fixed"):
        reprocess(quick_run.capture, ["transmitter.subcarriers=64"])


def test_plain_h5py_reads_a_capture(quick_run):
    with h5py.File(quick_run.capture) as file:
        records = file["records"][:]
        row = np.flatnonzero(records["kind"] == 4)[0]
        alice, bob = file["alice/symbols"][row, 0], file["bob/quadratures"][row, 0]
        volts = file["adc/codes"][row, 0] * records["volts_per_code"][row, 0]
        assert file["status"][0] == b"finished"
    correlation = abs(np.vdot(alice[:, 5], bob[:, 5])) / rms(abs(alice[:, 5])) / rms(abs(bob[:, 5]))
    assert correlation / len(alice) > 0.6
    assert 0.02 < volts.std() < 0.2


def test_symbols_are_fresh_in_every_frame(quick_run):
    with open_capture(quick_run.capture) as capture:
        numbers = [n for n in range(len(capture)) if capture.kind(n) is Kind.DATA]
        first, second = (capture.record(n, raw=False).sent.symbols for n in numbers)
        assert {event["event"] for event in capture.events()} >= {"snapshot", "modulation", "end"}
    assert abs(np.vdot(first, second)) / np.vdot(first, first).real < 4 / np.sqrt(first.size)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no owner-only mode bits")
def test_only_the_owner_can_read_a_capture(quick_run):
    assert stat.S_IMODE(Path(quick_run.capture).stat().st_mode) == 0o600


def test_an_existing_file_is_never_overwritten(tmp_path):
    (tmp_path / "run.h5").write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        run(quick_bench(), tmp_path / "run.h5")
    assert (tmp_path / "run.h5").read_text() == "mine"


@pytest.mark.parametrize(
    ("fault", "status"), [(None, "finished"), (ZeroDivisionError, "failed"), (Aborted, "aborted")]
)
def test_the_bench_ends_safe_whatever_happens(tmp_path, monkeypatch, fault, status):
    procedure = CalibrationRun(quick_bench(), tmp_path / "run.h5", seed=1)
    frame = Steps.frame

    def failing(steps, kind, sent, played=lambda: None):
        record = frame(steps, kind, sent, (lambda: None) if fault else played)
        if fault and kind is Kind.DATA:
            assert procedure.rig.simulated.world.shutter_open
            raise fault
        return record

    monkeypatch.setattr(Steps, "frame", failing)
    if fault:
        with pytest.raises(fault):
            perform(procedure)
    else:
        perform(procedure)
    assert_safe(procedure.rig.simulated.world)
    assert reprocess(procedure.output).status == status


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulation.loss_db": 70}, "no reference tones"),
        ({"simulation.beat_error_hz": 60e6, "lo_laser.tuning_range_hz": 0}, "beat is 310 MHz"),
        ({"scope.range_v": 0.3}, "clipped"),
        ({"transmitter.modulation_variance": 5000}, "out of reach"),
        ({"scope.sample_rate_hz": 2.4e9}, "scope.sample_rate_hz"),
    ],
)
def test_a_bench_that_cannot_work_says_why(tmp_path, settings, message):
    with pytest.raises(RunError, match=message):
        run(quick_bench(settings), tmp_path / "run.h5", seed=1)


def test_a_capture_can_be_open_twice(quick_run):
    with open_capture(quick_run.capture) as first:
        first.refresh()
        assert reprocess(quick_run.capture).as_json() == quick_run.as_json()
        with open_capture(quick_run.capture) as second:
            second.refresh()
            assert second.record(6).time_s == first.record(6).time_s > 0


def test_the_result_does_not_depend_on_the_threads(quick_run):
    for threads in (1, 2, 5):
        assert reprocess(quick_run.capture, threads=threads).as_json() == quick_run.as_json()


def test_the_wrong_sideband_is_not_taken_for_loss(tmp_path):
    """A phase bias one V_pi off, and an image strong enough to lock to."""
    settings = {"modulator.bias_v": (4.1, 7.3, 14.7), "simulation.iq_gain_error": 0.3}
    with pytest.raises(RunError, match="other sideband"):
        run(quick_bench(settings), tmp_path / "run.h5", seed=1)
