"""The simulated instruments, as a plain VISA client meets them."""

import contextlib

import numpy as np
import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st

from instruments import InstrumentError
from instruments.keysight.n77xx import N7711A
from instruments.simulated import channel
from instruments.simulated.settings import Simulation


@pytest.fixture
def visa(rig):
    with contextlib.ExitStack() as stack:

        def open_(name):
            resource = pyvisa.ResourceManager("@py").open_resource(
                rig.simulated.addresses[name], read_termination="\n", write_termination="\n"
            )
            return stack.enter_context(resource)

        yield open_


def test_servers_listen_on_loopback_only(rig):
    assert all("::127.0.0.1::" in address for address in rig.simulated.addresses.values())


def test_long_short_and_compound_commands_are_one(visa):
    laser = visa("lo_laser")
    laser.write(":source1:power:unit 0;LEVel 7.5")
    assert float(laser.query("SOUR:POW?")) == 7.5
    assert laser.query("*IDN?;:SYST:ERR?").endswith(';+0,"No error"')


@pytest.mark.parametrize(
    ("name", "command", "code"),
    [
        ("lo_laser", ":SOUR1:POWE 7DBM", -113),
        ("lo_laser", ":SOUR2:POW 7DBM", -114),
        ("lo_laser", ":SOUR1:POW 17DBM", -222),
        ("lo_laser", ":SOUR1:FREQ:OFFS 1MHZ", -221),
        ("lo_laser", ":SOUR1:FREQ:AUTO 0;:SOUR1:POW:STAT 1;:SOUR1:FREQ:REF 193THZ", -221),
        ("awg", ":TRAC1:DWID WPR;:TRAC1:DEF 1,256", -224),
        ("awg", ":TRAC1:DWID WSP;:TRAC1:DEF 1,256", -222),
        ("awg", ":TRAC1:DWID WPR;:FREQ:RAST 9e9", -222),
        ("attenuator", ":INP1:ATT", -109),
        ("bias_supply", "VOLT 33", -222),
        ("scope", ":WAV:FORM LONGISH", -224),
    ],
)
def test_a_bad_command_lands_in_the_error_queue(visa, name, command, code):
    instrument = visa(name)
    instrument.write(command)
    assert int(instrument.query(":SYST:ERR?").split(",")[0]) == code
    assert int(instrument.query(":SYST:ERR?").split(",")[0]) == 0


@given(st.sampled_from(["lo_laser", "awg", "scope"]), st.text(max_size=12), st.text(max_size=8))
def test_no_parameter_breaks_a_twin(rig, name, first, second):
    twin = rig.simulated.servers[name].twin
    for header in ("SOUR:POW", "TRAC:DEF", "TRAC:DATA", "ACQ:SRAT", "TRIG:LEV"):
        assert twin.execute(header, [part for part in (first, second) if part]) is None


def test_the_wrong_model_is_sent_nothing_but_the_question(rig):
    laser = N7711A(rig.simulated.addresses["attenuator"], "lo_laser")
    with pytest.raises(InstrumentError, match=r"lo_laser: expected a N7711A.*N7764A"):
        laser.make_safe()
    assert not rig.simulated.servers["attenuator"].twin.errors


def test_shot_noise_grows_in_proportion_to_the_lo_power(rig):
    rig.scope.configure([1], 2.5e9, 200_000, None, 0.25)
    rig.scope.set_range(0.4)
    rig.lo_laser.configure(193.4e12, 0, 6.0)
    variances = []
    for on, power_dbm in ((False, 6.0), (True, 6.0), (True, 9.0)):
        rig.lo_laser.set_power(power_dbm)
        rig.lo_laser.set_output(on)
        rig.scope.arm(triggered=False)
        (found,) = rig.scope.fetch()
        assert not np.any(found.codes % 64)  # ten bits
        variances.append(np.var(found.codes * found.volts_per_code))
    dark, low, high = variances
    assert (high - dark) / (low - dark) == pytest.approx(
        10**0.3, rel=4 * 1.4 * np.sqrt(4 / 200_000)
    )


@given(st.floats(0, 3), st.floats(0, 6))
def test_the_channel_never_amplifies(loss_db, ripple_db):
    truth = Simulation(loss_db=loss_db, ripple_db=ripple_db)
    assert channel.transmittance(truth, np.linspace(0, 1e9, 500)).max() <= 1 + 1e-12


def test_the_bias_moves_in_steps_and_never_past_its_limit(rig):
    seen = []
    rig.bias.sleep = lambda _: seen.append(rig.simulated.world.supply_v[2])
    rig.bias.ramp_to((1.0, 3.0, 2.0))
    assert np.abs(np.diff([0, *seen, 3.0])).max() <= 0.2501
    with pytest.raises(InstrumentError, match="max_bias_v"):
        rig.bias.ramp_to((1.0, 16.1, 2.0))
    assert rig.simulated.world.supply_v[2] == 3.0
