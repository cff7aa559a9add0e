"""Whole runs on a simulated bench with the faults of a real one."""

from pathlib import Path

import numpy as np
import pytest

from instruments.simulated import channel
from procedures import RunError, load_bench, open_capture, reprocess, run
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.monitoring import Monitor
from tests.support import QUICK, assert_safe, quick_bench

ROUGH = Path(__file__).parents[2] / "data" / "rough.toml"
QUIET = {"simulation.noisy_band_excess": 0, "selection.rule": "all"}


def measured(tmp_path, settings, path=None):
    bench = load_bench(path, QUICK | {"simulation.seed": 2} | settings)
    result = run(bench, tmp_path / "run.h5", seed=2)
    return result, channel.transmittance(bench.simulation, result.column("frequency_hz"))


def assert_true(result, transmittance, excess_noise=0.006):
    true = transmittance[result.column("selected")].mean()
    assert abs(result.transmittance - true) < 3.5 * result.transmittance_stderr
    assert abs(result.excess_noise - excess_noise) < 3.5 * result.excess_noise_stderr
    assert result.frames_rejected == 0


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def events(path, name):
    with open_capture(path) as capture:
        return [event for event in capture.events() if event["event"] == name]


def test_a_clean_bench_raises_no_warning_and_its_budget_adds_up(quick_run):
    assert (quick_run.warnings, quick_run.spurs, quick_run.lock.dither_hz) == ((), (), 0)
    stated = {"detector.shot_noise_error": 0.004, "power_meter.relative_error": 0.02}
    result = reprocess(quick_run.capture, stated)
    budget, terms = result.error_budget, {term.name: term for term in result.systematics}
    for name in ("transmittance", "excess_noise"):
        parts = [
            getattr(budget, f"statistical_{name}"),
            *(getattr(t, name) for t in terms.values()),
        ]
        assert np.linalg.norm(parts) == pytest.approx(getattr(result, f"{name}_stderr"))
    expected = 0.004 * 2 / (0.7 * result.transmittance)
    assert terms["shot_noise_error"].excess_noise == pytest.approx(expected)
    assert budget.transmittance_limited_by == "power_meter"
    assert (budget.excess_noise_limited_by, budget.frames_needed) == ("statistics", None)
    wanted = quick_run.excess_noise_stderr / 3
    budget = reprocess(quick_run.capture, {"run.wanted_excess_noise_stderr": wanted}).error_budget
    assert budget.frames_needed == pytest.approx(9 * quick_run.frames, abs=1)


@pytest.mark.parametrize("store_raw", [True, False])
def test_the_rough_bench_runs_unattended_and_reprocesses_alike(tmp_path, store_raw):
    result, transmittance = measured(tmp_path, {"run.store_raw": store_raw}, ROUGH)
    assert_true(result, transmittance)
    assert warned(result, "433.92 MHz")
    assert result.lock.dither_hz > 1e5 > 300 * result.lock.linewidth_hz
    assert reprocess(result.capture).as_json() == result.as_json()


def test_ripple_and_a_pole_are_measured_and_made_up_for(tmp_path):
    uneven = {"simulation.driver_ripple_db": 1, "simulation.driver_bandwidth_hz": 5e8}
    result, transmittance = measured(tmp_path, QUIET | uneven | {"run.frames": 12})
    hz = result.column("frequency_hz")
    response = (
        np.sinc(hz / 2e9) ** 2 / (1 + (hz / 5e8) ** 2) * 10 ** (np.cos(2 * np.pi * hz / 150e6) / 10)
    )
    assert result.column("transmitter_response") == pytest.approx(response / response.mean(), 0.01)
    groups = (result.column("transmittance") / transmittance).reshape(-1, 8).mean(axis=1)
    assert groups == pytest.approx(1, abs=0.03)
    assert_true(result, transmittance)
    assert result.warnings == ()


def test_a_response_that_was_not_measured_is_warned_of(tmp_path):
    result, _ = measured(tmp_path, {"transmitter.response_groups": 0, "run.frames": 1})
    assert warned(result, "flat", "transmitter.response_groups")


def test_one_group_does_not_pass_for_a_measured_response(tmp_path):
    settings = {"transmitter.response_groups": 1, "simulation.driver_bandwidth_hz": 5e8}
    result, transmittance = measured(tmp_path, QUIET | settings)
    misses = (result.column("transmittance") - transmittance) / result.column(
        "transmittance_stderr"
    )
    assert np.abs(misses).max() < 3
    assert warned(result, "transmitter.response_groups")


def test_a_strong_tone_with_a_carrier_and_an_image_is_no_compression(tmp_path):
    leaky = {"simulation.extinction_db": 35, "simulation.iq_gain_error": 0.04}
    result, _ = measured(tmp_path, leaky | {"transmitter.phase_tone_db": 22})
    assert abs(result.imperfections.compression) < 3 * result.imperfections.compression_stderr


def test_a_broad_carrier_is_no_spur(tmp_path):
    assert measured(tmp_path, {"simulation.linewidth_hz": 1e5})[0].spurs == ()


def test_a_transmitter_that_blocks_the_band_is_named(tmp_path):
    dull = {"simulation.driver_bandwidth_hz": 3e7, "transmitter.first_subcarrier_hz": 2e7}
    dull |= {"transmitter.clock_tone_hz": 8e6, "simulation.driver_ripple_db": 6}
    with pytest.raises(RunError, match="transmitter gives almost no light at"):
        measured(tmp_path, dull | {"transmitter.modulation_variance": 0.2})


def test_compression_is_corrected_and_lowers_the_advised_tone(tmp_path, quick_run):
    result, transmittance = measured(tmp_path, {"simulation.saturation_shot_rms": 12})
    assert_true(result, transmittance)
    # Left alone, a gain lower by g would have hidden far more than the error.
    hidden = 2 * result.imperfections.compression * 2 * 1.08 / (0.7 * 0.63)
    assert hidden > 4 * result.excess_noise_stderr
    assert warned(result, "compress", "corrected")
    advised = [each.noise_budget.recommended_phase_tone_db for each in (result, quick_run)]
    assert advised[0] < 12 < advised[1]


@pytest.mark.parametrize("rin_db_per_hz", [-145, None])
def test_intensity_noise_is_told_from_an_inexact_step_of_the_lo(tmp_path, rin_db_per_hz):
    noisy = {"simulation.rin_db_per_hz": rin_db_per_hz} if rin_db_per_hz else {}
    result, transmittance = measured(tmp_path, noisy | {"simulation.lo_step_error": 0.1})
    photons_per_s = 10**0.9 * 1e-3 / 1.2815e-19
    true = 10 ** ((rin_db_per_hz - 25) / 10) * 0.7 * photons_per_s / 2 if rin_db_per_hz else 0
    found = result.imperfections
    assert abs(found.intensity_noise - true) < 3.5 * found.intensity_noise_stderr < 0.06
    assert_true(result, transmittance)
    assert events(result.capture, "lo_noise")[0]["method"] == "tone"


def test_an_lo_that_scatters_widens_the_error(tmp_path):
    settings = {"simulation.lo_scatter": 0.02, "run.frames": 10, "lo_laser.power_step_db": 0}
    result, transmittance = measured(
        tmp_path, settings | {"monitor.max_lo_drift": 1, "simulation.seed": 3}
    )
    assert result.imperfections.shot_noise_scatter == pytest.approx(0.02, rel=0.7)
    assert result.error_budget.excess_noise_limited_by == "shot_noise_scatter"
    assert warned(result, "scatter", "LO")
    assert_true(result, transmittance)


@pytest.mark.parametrize(
    "settings",
    [
        {"simulation.beat_error_hz": 60e6},
        {"simulation.beat_error_hz": -500e6},
        {"simulation.beat_error_hz": 2e9},
        {"simulation.beat_error_hz": -1.93e9, "simulation.dither_hz": 3e6},
        {"simulation.beat_error_hz": 7e8, "receiver.kind": "heterodyne"},
        {"simulation.beat_error_hz": -500e6, "modulator.bias_control": "auto"},
    ],
    ids=str,
)
def test_the_beat_is_found_and_the_lo_stays_on(tmp_path, settings):
    bench = quick_bench(settings | {"simulation.seed": 2, "run.frames": 1})
    procedure = CalibrationRun(bench, tmp_path / "run.h5", 2)
    perform(procedure)
    result = procedure.result
    assert_true(result, channel.transmittance(bench.simulation, result.column("frequency_hz")))
    trim_hz = events(result.capture, "tune")[-1]["trim_hz"]
    assert trim_hz == pytest.approx(bench.simulation.beat_error_hz, abs=bench.beat_search_hz / 2)
    assert_safe(procedure.rig.simulated.world)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"simulation.dither_hz": 3e7, "frame.duration_s": 1e-3}, "swings by .* MHz.*dither"),
        ({"simulation.beat_error_hz": 4.9e9}, "no line at all.*lo_laser.trim_hz"),
        ({"simulation.trigger_delay_s": 6e-5}, "cut short.*scope.max_delay_s"),
        ({"modulator.bias_v": [4.1, 7.3, 14.7]}, "other sideband"),
    ],
    ids=str,
)
def test_a_failed_lock_says_what_the_spectrum_shows(tmp_path, settings, words):
    with pytest.raises(RunError, match=words):
        measured(tmp_path, settings)


def test_a_monitor_follows_200_mhz_and_never_darkens_the_tuned_lo(tmp_path):
    drifting = {"simulation.beat_drift_hz_per_s": 4e7, "monitor.recalibrate_s": 2.5}
    monitor = Monitor(quick_bench(drifting | {"simulation.seed": 3}), tmp_path, 3, frames=26)
    lit = []

    def checkpoint():
        lit.append(monitor.rig.simulated.world.lasers["lo_laser"].power_w > 0)

    monitor.checkpoint = checkpoint
    perform(monitor)
    results = [reprocess(path) for path in monitor.captures]
    assert len(results) > 1
    assert sum(result.frames for result in results) == 26
    assert all(result.rejections == () for result in results)
    trims = [event["trim_hz"] for path in monitor.captures for event in events(path, "tune")]
    assert trims[-1] - trims[0] > 2e8
    # On to set the range, off for the dark records, and on for good.
    assert np.count_nonzero(np.diff(lit)) == 2
