"""Every bias supply: the role's contract, the wire commands, and a whole run."""

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError
from instruments.keysight.e36312a import E36312A
from instruments.modulator import Electrodes
from instruments.simulated import channel
from procedures import run
from tests.instruments.served import driven_models, first_error, served
from tests.instruments.wire import checked
from tests.support import quick_bench


@pytest.mark.parametrize("model", driven_models("bias_supply"))
def test_a_supply_keeps_its_contract(model):
    with served("bias_supply", model) as (supply, _, world):
        supply.set_voltage(2, 9.0)
        assert supply.voltage(2) == 0
        supply.enable([1, 2, 3])
        assert not any(world.supply_v.values())  # the 9 V left over do not come out
        wanted = {1: 4.1, 2: 7.3, 3: 15.234}
        for number, volts in wanted.items():
            supply.set_voltage(number, volts)
        supply.close()
        supply.enable([1, 2, 3])
        for volts in (-0.1, 32.1, float("nan")):
            with pytest.raises(InstrumentError, match="range"):
                supply.set_voltage(2, volts)
        assert {number: supply.voltage(number) for number in wanted} == wanted
        assert {number: world.supply_v[number] for number in wanted} == wanted
        supply.disable([1, 2])
        assert [world.supply_v[number] for number in wanted] == [0, 0, 15.234]
        assert supply.voltage(2) == 0
        assert model in supply.snapshot()["identity"]


def test_e36312a_names_the_channel_in_every_command():
    script = [
        ("OUTP? (@2)", "0"),
        *checked("VOLT 0,(@2)", "CURR 0.01,(@2)", "OUTP 1,(@2)", "VOLT 17.325,(@2)"),
        ("OUTP? (@2)", "1"),
        ("VOLT? (@2)", "+1.73250000E+01"),
        *checked("OUTP 0,(@2)"),
    ]
    with expected_protocol(E36312A, script) as supply:
        supply.enable([2])
        supply.set_voltage(2, 17.325)
        assert supply.voltage(2) == 17.325
        supply.disable([2])


@pytest.mark.parametrize(("number", "volts"), [(1, 6.001), (2, 25.001), (3, -1), (4, 1)])
def test_a_voltage_beyond_a_channel_is_not_sent(number, volts):
    with (
        expected_protocol(E36312A, []) as supply,
        pytest.raises(InstrumentError, match=r"bias_supply\.channels"),
    ):
        supply.set_voltage(number, volts)


@pytest.mark.parametrize(("channels", "cure"), [((2, 1, 3), "needs least"), ((2, 3, 4), "not 4")])
def test_miswired_electrodes_are_refused_and_can_be_made_safe(channels, cure):
    with served("bias_supply", "E36312A") as (supply, twin, world):
        bias = Electrodes(supply, channels, limit_v=16, ramp_v_per_s=1e6)
        with pytest.raises(InstrumentError, match=cure):
            bias.ramp_to((4.1, 7.3, 5.2))
        bias.make_safe()
        assert not any(world.supply_v.values())
        assert not twin.errors


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("VOLT 6,(@1)", 0),
        ("VOLT 7,(@1)", -222),
        ("VOLT 7,(@2)", 0),
        ("VOLT 26,(@3)", -222),
        ("VOLT 1,(@4)", -222),
        ("CURR 2,(@2)", -222),
        ("OUTP:GEN 1", -113),
    ],
)
def test_the_e36312a_twin_enforces_each_channels_range(command, code):
    with served("bias_supply", "E36312A") as (_, twin, _):
        assert first_error(twin, command) == code


def test_a_run_on_the_e36312a_finds_the_transmittance(tmp_path):
    bench = quick_bench({"bias_supply.model": "E36312A"})
    result = run(bench, tmp_path / "run.h5", seed=7)
    truth = channel.transmittance(bench.simulation, result.column("frequency_hz"))
    overall = truth[result.column("selected")].mean()
    assert result.frames_rejected == 0
    assert abs(result.transmittance - overall) < 4 * result.transmittance_stderr < 0.05 * overall
