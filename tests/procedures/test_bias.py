import contextlib
import dataclasses
import time

import numpy as np
import pytest

from procedures import RunError, open_capture, run
from procedures.acquisition.bias_keeper import BiasKeeper
from procedures.acquisition.bias_points import find_bias, hold_bias
from procedures.acquisition.modulation import watts_per_flux
from procedures.acquisition.rig import Rig
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import measure_suppression
from procedures.base import perform
from procedures.bench.limits import check_bench
from procedures.bias import BiasRun
from procedures.monitoring import Monitor
from tests.support import QUICK, assert_safe, quick_bench, set_flags

AUTO = {"modulator.bias_control": "auto"}
MANUAL = {"modulator.bias_control": "manual"}
POINTS_V = np.array([4.12, 7.27, 5.24])
V_PI = np.array([6.0, 6.0, 9.5])
# With perfect arms, the darkest carrier is exactly at the nulls.
PERFECT = {"simulation.extinction_db": 200}


@contextlib.contextmanager
def lit(settings):
    bench = quick_bench({"simulation.seed": 1} | settings)
    with contextlib.closing(Rig(bench)) as rig:
        rig.connect(time.sleep)
        steps = Steps(rig, bench, check_bench(bench), 1)
        steps.configure()
        steps.light_on()
        yield steps, rig.simulated.world


def events(path, name):
    with open_capture(path) as capture:
        return [event for event in capture.events() if event["event"] == name]


def test_far_points_are_found_with_a_wrong_v_pi_within_the_limits_and_in_faint_light():
    points_v, v_pi = [8.5, 3.0, 8.0], (6.9, 5.3, 10.5)
    limit = {"modulator.max_bias_v": 14, "simulation.bias_points_v": points_v}
    with lit(PERFECT | limit) as (steps, world):
        world.hardware = dataclasses.replace(world.hardware, bias_v_pi=v_pi)
        seen, read = [], world.meter_power_w

        def spy():
            seen.append((read(), max(world.supply_v.values())))
            return seen[-1][0]

        world.meter_power_w = spy
        assert find_bias(steps) == pytest.approx(v_pi, rel=0.02)
        assert steps.rig.bias.volts() == pytest.approx(points_v, abs=0.003)
        brightest_w, highest_v = np.max(seen, axis=0)
        assert highest_v <= 14
        assert brightest_w < 0.25 * watts_per_flux(steps.bench) * steps.alice.peak_field**2
        assert not world.shutter_open


def test_the_wrong_sideband_is_swapped_even_when_its_image_is_strong():
    wrong = {"modulator.bias_v": [4.1, 7.3, 14.7], "simulation.iq_gain_error": 0.3}
    procedure = BiasRun(quick_bench(PERFECT | wrong), 1)
    perform(procedure)
    assert procedure.result.sideband_confirmed
    assert procedure.result.bias_v == pytest.approx(POINTS_V, abs=0.003)
    assert_safe(procedure.rig.simulated.world)


def test_a_wrong_sideband_that_cannot_be_changed_is_refused():
    with lit({"modulator.bias_v": [4.12, 7.27, 14.74]}) as (steps, _):
        steps.set_range()
        with pytest.raises(RunError, match="wrong sideband"):
            BiasKeeper(steps, search=False).calibrate()


def test_suppression_matches_the_closed_forms():
    off = {"modulator.bias_v": [4.22, 7.27, 5.54], "simulation.iq_gain_error": 0.05}
    off |= {"simulation.awg_hold": False, "simulation.driver_bandwidth_hz": 0}
    with lit(PERFECT | off | {"awg.amplitude_v": 0.35, "modulator.rf_v_pi": 20}) as (steps, _):
        steps.rig.attenuator.set_attenuation(5.0)
        found = measure_suppression(steps)
    turn = 1.05 * np.exp(1j * np.pi * 0.3 / 9.5)
    image_db = 20 * np.log10(abs(1 + turn) / abs(1 - turn))
    sideband = np.sin(np.pi / 2 * 0.35 * 10 / 2 / 20) * abs(1 + turn) / 2
    carrier_db = 20 * np.log10(sideband / np.sin(np.pi / 2 * 0.1 / 6))
    assert found.gain_ratio == pytest.approx(1.05, abs=1e-3)
    assert found.phase_error_rad == pytest.approx(-np.pi * 0.3 / 9.5, abs=1e-3)
    assert found.image_suppression_db == pytest.approx(image_db, abs=0.05)
    assert found.carrier_suppression_db == pytest.approx(carrier_db, abs=0.05)


def test_a_null_that_drifts_past_a_limit_is_exchanged_for_the_same_sideband():
    with lit(PERFECT | {"modulator.bias_v": [0.3, 7.27, 5.24]}) as (steps, world):
        world.truth = world.truth.model_copy(update={"bias_points_v": (-0.2, 7.27, 5.24)})
        steps.rig.attenuator.set_attenuation(15.0)
        attenuation_db = world.attenuation_db
        drift_rad = hold_bias(steps, V_PI)
        assert drift_rad * V_PI / np.pi == pytest.approx([-0.5, 0, 0], abs=0.005)
        assert steps.rig.bias.volts() == pytest.approx([11.8, 7.27, 14.74], abs=0.005)
        assert world.attenuation_db == attenuation_db


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"simulation.meter_noise_w": 1e-4}, "does not follow the I bias"),
        ({"modulator.max_bias_v": 7.4}, "Raise modulator.max_bias_v"),
    ],
)
def test_a_failed_search_names_its_cure_and_ends_safe(settings, words):
    procedure = BiasRun(quick_bench(settings), 1)
    with pytest.raises(RunError, match=words):
        perform(procedure)
    assert_safe(procedure.rig.simulated.world)


def test_a_monitor_holds_a_drifting_bias_and_v_a_with_it(tmp_path):
    drifting = {
        "modulator.bias_v": [2, 9, 3],
        "simulation.bias_drift_v_per_s": 0.05,
        "simulation.ripple_db": 0,
        "simulation.echoes": [],
    }
    monitor = Monitor(quick_bench(AUTO | PERFECT | drifting), tmp_path, seed=1, frames=4)
    perform(monitor)
    result, (path,) = monitor.result, monitor.captures
    assert result.frames_rejected == 0
    assert abs(result.transmittance - 10**-0.2) < 3 * result.transmittance_stderr
    holds = events(path, "bias_hold")
    assert len(holds) >= 4
    followed_v = events(path, "bias")[0]["bias_v"] + np.sum([h["drift_v"] for h in holds], axis=0)
    drifted_v = 0.05 * monitor.rig.simulated.world.clock()
    # The last frame and its shot-noise record come after the last hold.
    assert followed_v == pytest.approx(POINTS_V + drifted_v, abs=0.03)


def test_a_manual_bench_measures_the_image_and_keeps_it_out_of_v_a(tmp_path):
    flat = {"simulation.iq_gain_error": -0.3, "simulation.ripple_db": 0, "simulation.echoes": []}
    linear = {"modulator.rf_v_pi": 20, "signal_laser.power_dbm": 12}
    result = run(quick_bench(MANUAL | flat | linear), tmp_path / "manual.h5", seed=1)
    (logged,) = events(result.capture, "bias")
    assert logged["bias_v"] is None
    with open_capture(result.capture) as capture:
        sent = capture.record(len(capture) - 2).sent
    assert sent.image_ratio == pytest.approx((0.3 / 1.7) ** 2, rel=0.01)
    assert abs(result.transmittance - 10**-0.2) < 3 * result.transmittance_stderr


@pytest.mark.parametrize("locks_s", [0.8, np.inf])
def test_a_manual_bench_waits_in_faint_light_for_its_controller(locks_s, monkeypatch):
    monkeypatch.setattr("procedures.acquisition.bias_points._LOCK_WAIT_S", 2.0)
    with lit(MANUAL) as (steps, world):
        locked, attenuations_db = world._transmission, []

        def transmission(volts):
            if world.clock() >= locks_s:
                return locked(volts)
            attenuations_db.append(world.attenuation_db)
            return locked(volts + np.float32(0.3))

        world._transmission = transmission
        keeper = BiasKeeper(steps, search=False)
        if np.isfinite(locks_s):
            assert keeper.calibrate().suppression.carrier_suppression_db > 30
        else:
            with pytest.raises(RunError, match="bias controller"):
                keeper.calibrate()
        assert min(attenuations_db) >= 45


def test_a_fixed_bias_is_not_measured(quick_run):
    assert not events(quick_run.capture, "bias") + events(quick_run.capture, "bias_hold")


def test_the_command_prints_settings_for_the_bench_file(cli):
    outcome = cli("bias", "--seed", 1, *set_flags(QUICK | PERFECT))
    assert outcome.status == 0
    assert "bias_v = [4.12, 7.27, 5.24]" in outcome.out


def test_the_command_says_when_the_sideband_is_unknown(cli):
    dark = MANUAL | {"simulation.loss_db": 80}
    outcome = cli("bias", "--json", "--seed", 1, *set_flags(QUICK | dark))
    assert outcome.json["sideband_confirmed"] is False
    assert "not confirmed" in outcome.err
    image = (0.01 / 2.01) ** 2 + (np.pi * 0.01 / 9.5 / 2) ** 2
    found_db = outcome.json["suppression"]["image_suppression_db"]
    assert found_db == pytest.approx(-10 * np.log10(image), abs=0.3)


@pytest.mark.parametrize(("depth_rad", "rate_hz"), [(0.0, 1e3), (0.06, 4e3)])
def test_an_outside_controllers_dither_is_measured_and_counts_as_image(depth_rad, rate_hz):
    dithering = {
        "modulator.bias_control": "manual",
        "simulation.controller_dither_rad": depth_rad,
        "simulation.controller_dither_hz": rate_hz,
    }
    perform(procedure := BiasRun(quick_bench(dithering), seed=5))
    assert "bias_supply" not in procedure.rig.instruments
    dither, suppression = procedure.result.dither, procedure.result.suppression
    # Each arm passes the field b / 4, and a full-scale tone sin(0.2 pi) / 2. A phase d has the
    # image d^2 / 4. Twelve records of most of a period each know a power to about 3%.
    assert dither.carrier == pytest.approx(depth_rad**2 / 4 / np.sin(0.2 * np.pi) ** 2, rel=0.12)
    assert dither.image == pytest.approx(depth_rad**2 / 8, rel=0.12)
    assert 10 ** (-suppression.image_suppression_db / 10) > dither.image
    assert dither.rate_hz == pytest.approx(
        1.05 * rate_hz if depth_rad else np.nan, 0.1, nan_ok=True
    )


def test_a_dither_too_faint_for_bob_to_see_is_bounded():
    faint = {"simulation.controller_dither_rad": 0.04, "simulation.loss_db": 20}
    perform(procedure := BiasRun(quick_bench(faint | {"modulator.bias_control": "manual"}), seed=5))
    assert 10 ** (-procedure.result.suppression.image_suppression_db / 10) > 0.04**2 / 8
