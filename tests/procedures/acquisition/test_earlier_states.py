"""Instruments as another user left them, and meters that are slow or stubborn."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

from instruments import InstrumentError
from instruments.settled_meter import SettledMeter
from instruments.simulated.watch import Watch
from procedures import RunError, load_bench, run
from procedures.acquisition.simulation import as_served, simulate
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.checking import CheckRun
from tests.instruments.served import first_error, served
from tests.support import BRIEF, QUICK, assert_right, assert_safe, quick_bench


@contextlib.contextmanager
def serving(settings):
    """Yield twins that a test may set before labapp connects, and the bench that reaches them."""
    bench = quick_bench(BRIEF | {"simulation.seed": 1} | settings)
    with contextlib.closing(simulate(bench)) as twins:
        yield twins, as_served(bench, twins)


def test_the_watch_lets_a_leftover_fall_but_not_rise():
    watch = Watch()
    watch.see("supply 4", 30)
    watch.begin([("supply 4", 8.0)])
    for volts in (30, 12, 0, 8):
        watch.see("supply 4", volts)
    assert not watch.excesses
    watch.see("supply 4", 8.1)
    assert list(watch.excesses) == ["supply 4 rose from 8 to 8.1, past 8"]


def test_a_stored_voltage_never_reaches_the_phase_shifter(tmp_path):
    with serving({"receiver.kind": "homodyne"}) as (twins, bench):
        left = "INST:NSEL 4", "VOLT 30", "OUTP:SEL 1"
        assert first_error(twins.servers["bias_supply"].twin, *left) == 0
        assert_right(run(bench, tmp_path / "run.h5", seed=1), bench)
        assert_safe(twins.world)


@pytest.mark.parametrize("master", [0, 1])
def test_a_channel_that_feeds_something_else_stays_as_it_is(master):
    with served("bias_supply", "HMP4040") as (supply, twin, world):
        first_error(twin, "INST:NSEL 4", "VOLT 30", "OUTP:SEL 1", f"OUTP:GEN {master}")
        supply.enable([1, 2, 3])
        assert world.supply_v[4] == 30 * master


def test_a_supply_whose_output_does_not_follow_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("instruments.modulator._CONFIRMING_S", 0.01)
    with serving({}) as (twins, bench):
        twins.servers["bias_supply"].twin.on("MEASure:VOLTage?", lambda _: 0.0)
        with pytest.raises(RunError, match=r"channel 1 puts out 0\.00 V instead of 4\.10 V"):
            run(bench, tmp_path / "run.h5")
        assert_safe(twins.world)


@pytest.mark.parametrize("lag", [0.2, 0.7])
def test_a_slow_meter_does_not_shift_the_transmittance(tmp_path, lag):
    bench = quick_bench({"simulation.meter_lag": lag, "lo_laser.power_step_db": 0})
    result = run(bench, tmp_path / "run.h5", seed=4)
    assert_right(result, bench)
    assert result.transmittance_stderr < 0.008
    assert not result.warnings


class Scripted:
    def __init__(self, readings):
        self.read_power_w, self.ranges = iter(readings).__next__, []
        self.hold_range = self.ranges.append


@pytest.mark.parametrize(
    "lagging", [[], [0.0], [0.0, 0.0, 0.0], [3.0, 0.5], 1 - 0.6 ** np.arange(40)]
)
def test_readings_from_before_the_meter_has_settled_do_not_count(lagging):
    meter = Scripted([*lagging, *np.random.default_rng(1).normal(1, 1e-4, 100)])
    mean_w, error_w = SettledMeter(meter).mean(8)
    assert mean_w == pytest.approx(1, abs=2e-4)
    assert error_w < 1e-4
    assert [held is None for held in meter.ranges] == [False, True]


def test_a_steady_drift_is_no_lag():
    assert SettledMeter(Scripted(range(99))).mean(8)[0] == 4.5


def test_a_meter_that_keeps_its_old_wavelength_is_refused():
    with served("power_meter", "PM100D") as (meter, twin, _):
        first_error(twin, "SENS:CORR:WAV 980")
        twin.on("SENSe:CORRection:WAVelength", lambda _: None)
        with pytest.raises(InstrumentError, match="stays at 980 nm instead of 1550 nm"):
            meter.configure(1550e-9)


def test_light_that_outgrows_a_held_range_is_still_read(rig):
    rig.simulated.world.meter_power_w = lambda: 2e-4
    rig.power_meter.hold_range(1e-9)
    assert rig.power_meter.read_power_w() == pytest.approx(2e-4, rel=1e-3)


def test_check_finds_a_missing_trigger_without_light():
    cut = {"visa.timeout_s": 0.2, "simulation.faults": [{"kind": "missing-trigger", "times": 99}]}
    perform(procedure := CheckRun(quick_bench(cut)))
    failed = {name: found.message for name, found in procedure.findings.items() if not found.ok}
    assert failed.keys() == {"scope"}
    assert "no trigger; check the cable" in failed["scope"]


@pytest.mark.parametrize(("example", "state"), [(None, 1), ("homodyne", 2), ("lip6", 4)])
def test_a_run_from_a_random_state_is_right(tmp_path, example, state):
    path = example and Path(__file__).parents[3] / "data" / f"{example}.toml"
    bench = load_bench(path, QUICK | BRIEF | {"simulation.earlier_state": state})
    perform(procedure := CalibrationRun(bench, tmp_path / "run.h5", seed=state))
    world = procedure.rig.simulated.world
    assert_right(procedure.result, bench, world.overlap())
    assert not world.watch.excesses
    assert [laser.power_w for laser in world.lasers.values()] == [0, 0]
    assert not any(world.supply_v[number] for _, number, _ in bench.supply_limits_v)
