"""Tuning a lit laser: every model, the commands on the wire, and what an operator is told."""

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, manual
from instruments.keysight.n77xx import N7711A
from instruments.keysight.n777xc import N777xC
from instruments.laser import LaserDriver
from instruments.oif.itla import ITLA
from instruments.santec.tsl570 import TSL570
from tests.instruments.served import served
from tests.instruments.test_lasers import MODELS, TUNING_ERROR_HZ, frames, lo_rig, needs_pty
from tests.instruments.wire import checked

NOMINAL_HZ = 193.414489e12


class Watched(dict):
    """The world's lasers, with the least power that one of them has had."""

    least_w = 1.0

    def __setitem__(self, name, emission):
        self.least_w = min(self.least_w, emission.power_w)
        super().__setitem__(name, emission)


@pytest.mark.parametrize("model", MODELS)
def test_a_laser_tunes_either_way_and_stays_lit(model):
    with lo_rig(model) as rig:
        laser, world = rig.lo_laser, rig.simulated.world
        laser.configure(NOMINAL_HZ, -250e6, 9.0)
        laser.set_output(True)
        first = world.lasers["lo_laser"]
        world.lasers = Watched(world.lasers)
        for shift_hz, offset_hz in ((0, 2.2345e9), (0, -3.1e9), (1e9, 61.3e6), (0, -250e6)):
            laser.tune(NOMINAL_HZ + shift_hz, offset_hz)
            error_hz = world.lasers["lo_laser"].frequency_hz - NOMINAL_HZ - shift_hz - offset_hz
            assert abs(error_hz) <= TUNING_ERROR_HZ[model[:4]]
            assert laser.is_settled()
        assert world.lasers["lo_laser"] == first
        reach = r"since .* around 1550\.12" if model == "BASIK" else r"\S+ to \S+"
        with pytest.raises(InstrumentError, match=rf"lo_laser: .* outside its range, {reach}"):
            laser.tune(NOMINAL_HZ, 30e12 if model[:4] in ("N777", "TSL-", "BASI") else -6.2e9)
        assert world.lasers["lo_laser"] == first
        assert world.lasers.least_w == first.power_w


@pytest.mark.parametrize("model", MODELS)
def test_an_offset_outlasts_the_switch_but_not_a_new_configuration(model):
    with lo_rig(model) as rig:
        laser, lasers = rig.lo_laser, rig.simulated.world.lasers
        laser.configure(NOMINAL_HZ, 0.0, 9.0)
        laser.set_output(True)
        first = lasers["lo_laser"]
        laser.tune(NOMINAL_HZ, 1e9)
        tuned = lasers["lo_laser"]
        laser.set_output(False)
        laser.set_output(True)
        assert lasers["lo_laser"] == tuned != first
        laser.configure(NOMINAL_HZ, 0.0, 9.0)
        laser.set_output(True)
        assert lasers["lo_laser"] == first


def test_n7711a_moves_only_its_offset():
    script = [
        (":SOUR2:FREQ:OFFS? MIN", "-6.00000000E+009"),
        (":SOUR2:FREQ:OFFS? MAX", "+6.00000000E+009"),
        *checked(":SOUR2:FREQ:OFFS -1250000000"),
        (":SOUR2:FREQ:OFFS?", "-1.25000000E+009"),
        (":SLOT2:OPC?", "0"),
        (":SLOT2:OPC?", "1"),
    ]
    with expected_protocol(N7711A, script, port=2) as laser:
        with pytest.raises(InstrumentError, match="configure"):
            laser.tune(NOMINAL_HZ, 0.0)
        laser._nominal_hz = NOMINAL_HZ
        laser.tune(NOMINAL_HZ, -1.25e9)


def test_n777xc_moves_its_wavelength():
    script = [
        (":SOUR0:WAV? MIN", "+1.49000000E-006"),
        (":SOUR0:WAV? MAX", "+1.64000000E-006"),
        *checked(":SOUR0:WAV 1550.1181NM"),
        (":SOUR0:WAV?", "+1.55011810E-006"),
        ("*OPC?", "0"),
        ("*OPC?", "1"),
    ]
    with expected_protocol(N777xC, script) as laser:
        laser.tune(193.4e12, -250e6)


def test_tsl570_moves_its_frequency():
    script = [
        (":WAV? MIN", "+1.48000000E-006"),
        (":WAV? MAX", "+1.64000000E-006"),
        *checked(":FREQ 193.40125THZ"),
        (":FREQ?", "+1.93401250E+014"),
        ("*OPC?", "+0"),
        ("*OPC?", "+1"),
    ]
    with expected_protocol(TSL570, script) as laser:
        laser.tune(193.4e12, 1.25e9)


def test_itla_moves_its_fine_tuning():
    script = frames(
        "60 35 00 00 > B0 35 00 C1",  # the channel is at 193 THz
        "50 36 00 00 > 00 36 0F A0",  # and 400 GHz
        "B0 4F 00 00 > A0 4F 17 70",  # fine tuning within 6 GHz
        "E1 62 FF 38 > C3 62 FF 38",  # -200 MHz, which is pending
        "00 00 00 00 > 10 00 01 00",  # still
        "00 00 00 00 > 00 00 00 00",
        "10 32 00 00 > 90 32 00 08",  # it is on
        "40 62 00 00 > F0 62 FF 38",  # and has taken the offset
    )
    with expected_protocol(ITLA, script) as laser:
        laser.identity = "Maker,Model,0,CW ITLA"
        laser.tune(193.4e12, -200e6)


@needs_pty
def test_itla_whispers_again_once_tuned():
    with lo_rig("ITLA") as rig:
        rig.lo_laser.configure(193.4e12, 0.0, 9.0)
        rig.lo_laser.set_output(True)
        rig.lo_laser.tune(193.4e12, 61.3e6)
        assert rig.lo_laser.whisper is True
        assert rig.simulated.world.lasers["lo_laser"].frequency_hz == 193.4e12 + 61e6


def test_the_operator_is_told_how_far_and_which_way():
    told = []
    with served("laser", "N7711A") as (twin, _, world):
        laser = manual.Laser("lo_laser", told.append, twin)
        laser.configure(193.4e12, -250e6, 9.0)
        laser.set_output(True)
        first_hz = world.lasers["laser"].frequency_hz
        for offset_hz in (-190e6, -190e6, -2.19e9):
            laser.tune(193.4e12, offset_hz)
        assert world.lasers["laser"].frequency_hz - first_hz == pytest.approx(-1.94e9, abs=1e3)
        laser.configure(193.4e12, -250e6, 9.0)
    _, _, up, down, again = told
    assert "raise the frequency by 60 MHz (shorten the wavelength by 0.4809 pm)" in up
    assert "lower the frequency by 2 GHz (lengthen the wavelength by 16.03 pm)" in down
    assert "to 193.397810 THz" in down
    assert again == told[0]


def test_without_a_last_setting_the_operator_gets_the_frequency():
    told = []
    manual.Laser("lo_laser", told.append).tune(193.4e12, 1e9)
    assert "with the light on, tune to 193.401000 THz" in told[0]


def test_a_driver_need_not_tune():
    class Fixed(LaserDriver):
        def power_range_dbm(self):
            return 0.0, 10.0

    with expected_protocol(Fixed, []) as laser:
        assert not hasattr(laser, "tune")
