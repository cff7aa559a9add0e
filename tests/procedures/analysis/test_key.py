"""Key rates, drift and attacks in whole runs on the simulated bench."""

import numpy as np
import pytest

from calibration.security.key_rate import Protocol
from procedures import open_capture, reprocess, run
from procedures.base import perform
from procedures.monitoring import Monitor
from tests.support import assert_safe, quick_bench

QUIET = {"simulation.noisy_band_excess": 0.0}
ATTACK = QUIET | {"simulation.attack": "intercept-resend"}


def test_every_overhead_is_counted(quick_run):
    with open_capture(quick_run.capture) as capture:
        plan = capture.setup.plan
        played = sum(capture.kind(number).is_frame for number in range(len(capture)))
    used = quick_run.column("selected")
    kept = 0.5 * plan.data_symbols * quick_run.frames
    bits = quick_run.column("key_rate")[used].sum() * kept
    assert quick_run.key_rate_bps == pytest.approx(bits / (played * plan.duration_s))
    assert 0 <= quick_run.finite_key_rate_bps < quick_run.key_rate_bps
    assert 0 < quick_run.wall_key_rate_bps < quick_run.key_rate_bps
    plain = Protocol(False, 0.7, quick_run.electronic_noise, 0.95).rate(
        quick_run.modulation_variance, quick_run.transmittance, max(quick_run.excess_noise, 0)
    )
    assert 0.7 * plain < quick_run.key_rate < plain


def test_security_settings_change_the_rate_and_not_the_estimates(quick_run):
    wary = reprocess(quick_run.capture, ["security.trusted_detector=false"])
    assert wary.excess_noise == quick_run.excess_noise
    assert wary.key_rate_bps < quick_run.key_rate_bps


def test_calibration_errors_enter_the_standard_error(quick_run):
    result = reprocess(quick_run.capture, ["power_meter.relative_error=0.03"])
    expected = np.hypot(quick_run.transmittance_stderr, 0.03 * quick_run.transmittance)
    assert result.transmittance_stderr == pytest.approx(expected)


def test_intercept_resend_reads_two_snu_and_gives_no_key(tmp_path):
    result = run(quick_bench(ATTACK), tmp_path / "run.h5", seed=2)
    assert result.excess_noise == pytest.approx(2.005, abs=4 * result.excess_noise_stderr)
    assert result.key_rate_bps == result.finite_key_rate_bps == 0
    assert [alarm.kind for alarm in result.alarms if alarm.active] == ["excess_noise"]


def test_a_partial_attack_drops_only_its_subchannels(tmp_path):
    bench = quick_bench(ATTACK | {"simulation.attack_band_hz": (100e6, 160e6)})
    result = run(bench, tmp_path / "run.h5", seed=3)
    frequency_hz = result.column("frequency_hz")
    attacked = (frequency_hz >= 100e6) & (frequency_hz <= 160e6)
    assert np.array_equal(result.column("selected"), ~attacked)
    assert result.key_rate_bps > 0
    assert "12-41" in result.alarms[0].message


def test_a_drifting_lo_does_not_pass_for_excess_noise(tmp_path):
    """Ten percent, to be seen in so short a run: against the first record it would add 0.3 SNU."""
    bench = quick_bench(QUIET | {"simulation.lo_drift_per_s": 0.07, "run.frames": 5})
    result = run(bench, tmp_path / "run.h5", seed=4)
    assert result.excess_noise == pytest.approx(0.0065, abs=3 * result.excess_noise_stderr)
    assert "lo_drift" in [alarm.kind for alarm in result.alarms]


def monitored(folder, frames, settings, change=lambda monitor: None):
    monitor = Monitor(quick_bench(QUIET | settings), folder, seed=5, frames=frames)
    follow = monitor.data_frame

    def data_frame(steps):
        change(monitor)
        return follow(steps)

    monitor.data_frame = data_frame
    perform(monitor)
    assert_safe(monitor.rig.simulated.world)
    return monitor


def after_one_frame(**truth):
    def change(monitor):
        world = monitor.rig.simulated.world
        if monitor.frames == 1:
            world.truth = world.truth.model_copy(update=truth)

    return change


def test_the_monitor_begins_new_files_that_stand_alone(tmp_path):
    monitor = monitored(tmp_path, 4, {"monitor.file_size_mb": 12.0})
    results = [reprocess(path) for path in monitor.captures]
    assert len(results) > 1
    assert sum(result.frames for result in results) == 4
    assert all(result.measured and result.status == "finished" for result in results)
    assert not monitor.alarms


def test_the_monitor_moves_away_from_an_attack_that_begins(tmp_path):
    attack = after_one_frame(attack="intercept-resend", attack_band_hz=(100e6, 160e6))
    monitor = monitored(tmp_path, 5, {}, attack)
    assert {alarm.kind for alarm in monitor.alarms} == {"excess_noise"}
    with open_capture(monitor.captures[-1]) as capture:
        variance = capture.record(len(capture) - 2).sent.variance
    assert np.flatnonzero(variance == 0).tolist() == list(range(12, 42))


@pytest.mark.parametrize(
    ("truth", "kind"),
    [({"beat_error_hz": 80e6}, "lost_lock"), ({"spur_v": 0.6}, "clipping")],
)
def test_the_monitor_raises_alarms_and_goes_on(tmp_path, truth, kind):
    monitor = monitored(tmp_path, 3, {}, after_one_frame(**truth))
    assert monitor.alarms[0].kind == kind
    assert monitor.frames == 3


def test_one_quadrature_alone_certifies_nothing(tmp_path):
    bench = quick_bench({"receiver.kind": "homodyne", "run.frames": 1, "simulation.loss_db": 0})
    result = run(bench, tmp_path / "run.h5", seed=1)
    assert result.finite_key_rate_bps == 0 < result.key_rate_bps
    assert any("one quadrature" in warning for warning in result.warnings)
