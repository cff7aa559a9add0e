"""An attenuator that is transparent without its voltage."""

import contextlib

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError
from instruments.keysight.e36312a import E36312A
from instruments.modulator import Electrodes
from instruments.simulated.settings import Fault
from instruments.simulated.world import World
from instruments.thorlabs.v1550a import V1550A
from procedures import InputError, RunError
from procedures.acquisition.rig import Rig
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.checking import CheckRun
from tests.instruments.wire import checked
from tests.support import BRIEF, assert_right, assert_safe, quick_bench

DRIVEN = BRIEF | {"attenuator.model": "V1550A", "switch.model": "N7731A"}


def test_it_is_ramped_and_never_past_its_limit():
    script = [
        ("OUTP? (@1)", "1"),
        ("VOLT? (@1)", "4.5"),
        *checked("VOLT 4.75,(@1)", "VOLT 5,(@1)"),
        ("MEAS:VOLT? (@1)", "4.99"),
    ]
    with expected_protocol(E36312A, script) as supply:
        attenuator = V1550A(electrode := Electrodes(supply, [1], 5.0, 1e6))
        electrode.is_on = True
        attenuator.set_attenuation(23.5)
        with pytest.raises(InstrumentError, match="outside its range"):
            attenuator.set_attenuation(23.6)


def test_it_is_calibrated_and_has_its_voltage_while_the_laser_is_on(tmp_path, monkeypatch):
    def supply(world, name, volts):
        working(world, name, volts)
        if world.lasers["signal_laser"].power_w:
            lit_db.append(world.alice_loss_db())

    def data_frame(steps):
        attenuator, set_db = steps.rig.attenuator, procedure.instruments["attenuator"]
        for extra_db in (9, 3, 0):
            attenuator.set_attenuation(set_db["attenuation_db"] + extra_db)
            true_db.append(steps.rig.simulated.world.alice_loss_db() - extra_db)
        return sending(steps)

    lit_db, true_db, working = [], [], World.supply
    monkeypatch.setattr(World, "supply", supply)
    procedure = CalibrationRun(bench := quick_bench(DRIVEN), tmp_path / "run.h5", seed=2)
    sending, procedure.data_frame = procedure.data_frame, data_frame
    perform(procedure)
    assert true_db == pytest.approx([true_db[-1]] * 3, abs=0.05)
    assert min(lit_db) > true_db[-1] - 8
    assert_right(procedure.result, bench)
    assert_safe(procedure.rig.simulated.world)


@pytest.mark.parametrize(
    ("mishap", "message"),
    [("loose lead", "power has changed by"), ("restart", "channel 4 puts out 0.00 V")],
)
def test_a_lost_voltage_gives_no_frame(tmp_path, mishap, message):
    def data_frame(steps):
        served = steps.rig.simulated
        if mishap == "restart":
            served.servers["bias_supply"].twin.reset()
        else:
            served.world.alice_loss_db = lambda: 0.8
        return sending(steps)

    procedure = CalibrationRun(quick_bench(DRIVEN), tmp_path / "run.h5", seed=2)
    sending, procedure.data_frame = procedure.data_frame, data_frame
    with pytest.raises(RunError, match=message):
        perform(procedure)
    assert not procedure.result.frames
    assert_safe(procedure.rig.simulated.world)


def test_light_that_it_cannot_dim_enough_is_named(tmp_path):
    with pytest.raises(RunError, match=r"too strong .* raise attenuator\.max_v"):
        perform(CalibrationRun(quick_bench(DRIVEN | {"attenuator.max_v": 3}), tmp_path / "run.h5"))


def test_it_stays_dark_while_the_laser_cannot_be_switched_off():
    with contextlib.closing(Rig(quick_bench(DRIVEN | {"visa.retries": 0}))) as rig:
        world = rig.simulated.world
        rig.attenuator.set_attenuation(10)
        rig.signal_laser.set_output(True)
        world.faults.planned.append(Fault(kind="dropped-link", instrument="signal_laser", times=99))
        laser, attenuator = rig.make_safe()
        assert laser.startswith("signal_laser")
        assert "switch off the laser first" in attenuator
        assert world.supply_v[4] == 5


def test_check_gives_it_no_voltage(monkeypatch):
    seen = []
    monkeypatch.setattr(World, "supply", lambda _world, _name, volts: seen.extend(volts.values()))
    perform(procedure := CheckRun(quick_bench(DRIVEN)))
    assert all(finding.ok for finding in procedure.findings.values())
    assert set(seen) == {0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"switch.model": "none"}, "cannot block the signal"),
        ({"attenuator.channel": 2}, "attenuator.channel and bias_supply.channels both name"),
        ({"receiver.kind": "homodyne"}, "attenuator.channel and lo_phase.channel both name"),
        ({"bias_supply.model": "manual"}, "needs a remote supply"),
        ({"attenuator.channel": 5}, "attenuator.channel names channel 5"),
        ({"bias_supply.model": "E36312A"}, "attenuator.channel names channel 4"),
        ({"attenuator.max_v": 30}, "attenuator.max_v"),
    ],
)
def test_it_needs_a_switch_and_a_channel_of_its_own(changes, message):
    with pytest.raises(InputError, match=message):
        CheckRun(quick_bench(DRIVEN | changes))
