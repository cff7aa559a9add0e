"""The commands on the wire, against the makers' documented ones."""

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.keysight.n77xx import N7711A, N7764A
from instruments.rohde_schwarz.hmp4040 import HMP4040
from instruments.thorlabs.pm100d import PM100D
from tests.instruments.wire import checked


def test_n7711a_tunes_in_grid_mode_with_every_digit():
    script = [
        *checked(":SOUR2:POW:STAT 0"),
        (":SOUR2:POW:STAT?", "0"),
        *checked(
            ":SOUR2:FREQ:AUTO 0",
            ":SOUR2:FREQ:REF 193414489000000",
            ":SOUR2:FREQ:CHAN 0",
            ":SOUR2:MODU:INT 0",
        ),
        (":SOUR2:FREQ:REF?", "+1.93414482E+014"),
        (":SOUR2:FREQ:OFFS? MIN", "-6.0E+009"),
        (":SOUR2:FREQ:OFFS? MAX", "+6.0E+009"),
        *checked(":SOUR2:FREQ:OFFS -250000000"),
        (":SOUR2:FREQ:OFFS?", "-2.5E+008"),
        (":SOUR2:POW? MIN", "+5.5E+000"),
        (":SOUR2:POW? MAX", "+1.5E+001"),
        *checked(":SOUR2:POW 9.000DBM"),
        (":SOUR2:POW?", "+9.0E+000"),
        (":SLOT2:OPC?", "0"),
        (":SLOT2:OPC?", "1"),
    ]
    with expected_protocol(N7711A, script, port=2) as laser:
        laser.configure(193.414489e12, -250e6, 9.0)


def test_too_much_power_never_reaches_the_laser():
    script = [(":SOUR1:POW? MIN", "5.5"), (":SOUR1:POW? MAX", "15")]
    with expected_protocol(N7711A, script) as laser, pytest.raises(InstrumentError, match="range"):
        laser.set_power(20)


def test_the_second_attenuator_is_slot_three():
    script = [*checked(":OUTP3:STAT 1"), (":SLOT3:OPC?", "+1")]
    with expected_protocol(N7764A, script, port=2) as attenuator:
        attenuator.set_shutter(True)


def test_hmp4040_selects_a_channel_before_setting_it():
    with expected_protocol(HMP4040, checked("INST:NSEL 3", "VOLT 5.25")) as supply:
        supply.set_voltage(3, 5.25)


def test_a_queued_error_raises_with_the_command():
    script = [
        (":OUTP1:STAT 1", None),
        (":SYST:ERR?", '-221,"Settings conflict"'),
        (":SYST:ERR?", "+0"),
    ]
    with (
        expected_protocol(N7764A, script) as attenuator,
        pytest.raises(InstrumentError, match=r"attenuator: :OUTP1:STAT 1: .*-221"),
    ):
        attenuator.set_shutter(True)


@pytest.mark.parametrize("reply", ["9.9E37", "-9.91E+37", "nan", "inf", "volts", ""])
def test_an_invalid_reading_raises(reply):
    with (
        expected_protocol(PM100D, [("MEAS:POW?", reply + "\n")]) as meter,
        pytest.raises(LinkError),
    ):
        meter.read_power_w()


def test_a_misspelt_setting_raises():
    with expected_protocol(N7711A, []) as laser, pytest.raises(AttributeError, match="powr"):
        laser.powr_dbm = 3
