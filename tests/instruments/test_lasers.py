"""Every model of laser: the role's contract, the commands on the wire, runs, and faults."""

import contextlib
import os

import numpy as np
import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError, catalog
from instruments.detector import watts
from instruments.keysight.n777xc import N777xC
from instruments.oif.itla import ITLA
from instruments.santec.tsl570 import TSL570
from instruments.simulated import channel
from procedures import RunError, run
from procedures.acquisition.rig import Rig
from tests.instruments.served import SERIAL_FAULTS, new_twin, served
from tests.instruments.wire import checked
from tests.support import QUICK, assert_safe, quick_bench, rms, set_flags

needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="there is no pseudo-terminal")
DRIVEN = [model for model in catalog.models("laser") if model != "manual"]
ON_SERIAL = {"ITLA", "BASIK", "OSW12", "OSW22"}
MODELS = [pytest.param(model, marks=[needs_pty] * (model in ON_SERIAL)) for model in DRIVEN]
SERIAL = pytest.param("ITLA", marks=needs_pty)
DIALECTS = ["N7711A", "N7778C", "TSL-570", SERIAL]
# Half a tuning step: of a 32-bit float, of 0.1 pm, of 10 MHz, of 1 MHz and of 0.1 pm.
TUNING_ERROR_HZ = {"N771": 8.4e6, "N777": 6.3e6, "TSL-": 5e6, "ITLA": 0.5e6, "BASI": 6.3e6}
SHORT = {"transmitter.response_groups": 4}


def lo_rig(model, settings=None):
    return contextlib.closing(Rig(quick_bench({"lo_laser.model": model} | (settings or {}))))


def fault(kind, after=0, times=1):
    faults = [{"kind": kind, "instrument": "lo_laser", "after": after, "times": times}]
    return {"simulation.faults": faults}


@pytest.fixture
def worlds(monkeypatch):
    """The simulated worlds of the runs in a test."""
    seen, close = [], Rig.close
    monkeypatch.setattr(Rig, "close", lambda rig: (seen.append(rig.simulated.world), close(rig)))
    return seen


def assert_true_transmittance(result):
    bands = result["subchannels"]
    frequency_hz, found, stderr, selected = (
        np.array([band[key] for band in bands])
        for key in ("frequency_hz", "transmittance", "transmittance_stderr", "selected")
    )
    truth = channel.transmittance(quick_bench().simulation, frequency_hz)
    assert result["frames_rejected"] == 0
    assert 0.7 < rms((found - truth) / stderr) < 1.3
    assert abs(result["transmittance"] - truth[selected].mean()) < (
        4 * result["transmittance_stderr"]
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_laser_role(model):
    with lo_rig(model) as rig:
        laser, lasers = rig.lo_laser, rig.simulated.world.lasers
        assert "SIMULATED" in laser.identify()
        laser.make_safe()  # in whatever state it was found
        far_hz = 193.37997e12 if model == "BASIK" else 191.99997e12
        for frequency_hz, offset_hz in ((193.414489e12, -253.4e6), (far_hz, 1.2345e9)):
            laser.configure(frequency_hz, offset_hz, 9.0)
            assert lasers["lo_laser"].power_w == 0
            laser.set_output(True)
            laser.set_output(True)
            error_hz = lasers["lo_laser"].frequency_hz - frequency_hz - offset_hz
            assert abs(error_hz) <= TUNING_ERROR_HZ[model[:4]]
            assert lasers["lo_laser"].power_w == pytest.approx(10**0.9 / 1e3)
        low, high = laser.power_range_dbm()
        for power_dbm in (low, high, 7.25):
            laser.set_power(power_dbm)
            assert lasers["lo_laser"].power_w == pytest.approx(10 ** (power_dbm / 10) / 1e3)
        with pytest.raises(InstrumentError, match=r"lo_laser: a power .* outside its range"):
            laser.set_power(high + 0.1)
        assert laser.snapshot().items() >= {"output_on": True, "power_dbm": 7.25}.items()
        for switch_off in (lambda: laser.set_output(False), laser.make_safe):
            laser.set_output(True)
            laser.close()  # it reconnects by itself
            switch_off()
            assert lasers["lo_laser"].power_w == 0
            assert laser.snapshot()["output_on"] is False
        with pytest.raises(InstrumentError, match=r"lo_laser: .*range"):
            laser.configure(229e12, 0.0, 9.0)


@pytest.mark.parametrize("model", DIALECTS[1:])
def test_a_second_port_is_refused_on_a_laser_with_one(model):
    with lo_rig(model, {"lo_laser.port": 2}) as rig:
        with pytest.raises(InstrumentError, match="one output"):
            rig.lo_laser.configure(193.4e12, 0.0, 9.0)
        assert rig.make_safe() == []


def test_n777xc_tunes_slot_zero_and_unlocks_only_for_light():
    script = [
        (":LOCK?", "1"),
        (":SOUR0:POW:STAT?", "0"),
        (":SOUR0:WAV:SWE?", "+1"),
        *checked(":SOUR0:WAV:SWE 0"),
        (":SOUR0:WAV? MIN", "+1.49000000E-006"),
        (":SOUR0:WAV? MAX", "+1.64000000E-006"),
        *checked(":SOUR0:WAV 1550.1181NM"),
        (":SOUR0:WAV?", "+1.55011810E-006"),
        (":SOUR0:POW? MIN", "-10"),
        (":SOUR0:POW? MAX", "+13"),
        *checked(":SOUR0:POW 9.000DBM"),
        (":SOUR0:POW?", "+9.00000000E+000"),
        ("*OPC?", "1"),
        (":LOCK?", "1"),
        *checked(":LOCK 0,1234"),
        (":SOUR0:POW?", "+9.00000000E+000"),
        *checked(":SOUR0:POW:STAT 1"),
        ("*OPC?", "0"),
        ("*OPC?", "1"),
        (":SOUR0:POW:STAT?", "1"),
    ]
    with expected_protocol(N777xC, script) as laser:
        laser.configure(193.4e12, -250e6, 9.0)
        laser.set_output(True)


def test_n777xc_with_another_password_says_what_to_do():
    script = [
        (":LOCK?", "1"),
        *checked(":LOCK 0,1234", reply='-224,"Illegal parameter value"'),
        (":SYST:ERR?", "+0"),
    ]
    with (
        expected_protocol(N777xC, script) as laser,
        pytest.raises(InstrumentError, match="your own password"),
    ):
        laser.set_output(True)


def test_tsl570_chooses_its_units_and_tunes_to_10_mhz():
    script = [
        ("*IDN?", "SANTEC,TSL-570,00000000,0001.0000.0001"),
        ("*CLS", None),
        *checked(":SYST:COMM:COD 1", ":POW:UNIT 0", ":POW:STAT 0"),
        (":POW:STAT?", "+0"),
        (":WAV? MIN", "+1.48000000E-006"),
        (":WAV? MAX", "+1.64000000E-006"),
        (":WAV:SWE?", "+1"),
        *checked(":WAV:SWE 0", ":AM:STAT 0", ":COHC 0", ":WAV:FIN:DIS", ":POW:ATT:AUT 1"),
        *checked(":FREQ 193.41209THZ"),
        (":FREQ?", "+1.93412090E+014"),
        (":POW? MIN", "-1.50000000E+001"),
        (":POW? MAX", "+1.30000000E+001"),
        *checked(":POW 9.00DBM"),
        (":POW?", "+9.00000000E+000"),
        ("*OPC?", "+1"),
        (":POW?", "+9.00000000E+000"),
        *checked(":POW:STAT 1", ":POW:SHUT 0"),
        ("*OPC?", "+1"),
        (":POW:STAT?", "+0"),
    ]
    with expected_protocol(TSL570, script) as laser:
        laser.identify()
        laser.configure(193.41234e12, -250e6, 9.0)
        with pytest.raises(InstrumentError, match=r"stays off.*interlock"):
            laser.set_output(True)


def frames(*exchanges):
    return [tuple(bytes.fromhex(frame) for frame in pair.split(">")) for pair in exchanges]


def test_itla_of_an_older_agreement_and_another_maker():
    script = frames(
        "01 32 00 00 > 10 32 00 00",  # off
        "10 32 00 00 > 10 32 00 00",  # as it reads back
        "70 52 00 00 > 30 52 00 BF",  # from 191 THz
        "60 53 00 00 > 40 53 13 88",  # and 500 GHz
        "10 54 00 00 > 90 54 00 C4",  # to 196 THz
        "00 55 00 00 > 10 55 09 C4",  # and 250 GHz
        "A1 35 00 C1 > B0 35 00 C1",  # 193 THz
        "11 36 0F A0 > 00 36 0F A0",  # and 400 GHz
        "01 67 00 00 > 01 67 00 00",  # and 0 MHz, which is refused
        "00 00 00 00 > 10 00 00 01",  # for want of the register
        "31 30 00 01 > 20 30 00 01",  # channel 1
        "60 35 00 00 > B0 35 00 C1",  # the channel reads back
        "50 36 00 00 > 00 36 0F A0",
        "B0 4F 00 00 > A0 4F 17 70",  # fine tuning within 6 GHz
        "E1 62 FF 38 > F0 62 FF 38",  # -200 MHz
        "40 62 00 00 > F0 62 FF 38",  # as it reads back
        "50 50 00 00 > A0 50 02 58",  # from 6 dBm
        "40 51 00 00 > 30 51 05 46",  # to 13.5 dBm
        "61 31 03 E8 > 70 31 03 E8",  # 10 dBm
        "00 00 00 00 > 00 00 00 00",
        "10 32 00 00 > 10 32 00 00",  # it is off
        "20 31 00 00 > 70 31 03 E8",  # the power reads back
        "20 31 00 00 > 70 31 03 E8",  # and again before the light goes on
        "10 32 00 00 > 10 32 00 00",
        "81 32 00 08 > A3 32 00 08",  # on, which is pending
        "00 00 00 00 > 10 00 01 00",  # still
        "00 00 00 00 > 00 00 00 00",
        "10 32 00 00 > 90 32 00 08",  # it is on
    )
    with expected_protocol(ITLA, script) as laser:
        laser.identity = "Maker,Model,0,CW ITLA"
        laser.configure(193.4e12, -200e6, 10.0)
        laser.set_output(True)


@pytest.mark.parametrize(
    ("exchanges", "message"),
    [
        (("01 32 00 00 > 01 32 00 00", "00 00 00 00 > 30 00 00 03"), r"0x32.*out of range"),
        (("01 32 00 00 > 01 32 00 00", "00 00 00 00 > F0 00 00 0F"), r"0x32.*error 15"),
    ],
)
def test_itla_names_the_reason_for_a_refusal(exchanges, message):
    with (
        expected_protocol(ITLA, frames(*exchanges)) as laser,
        pytest.raises(InstrumentError, match=message),
    ):
        laser.make_safe()


@needs_pty
def test_itla_whispers_once_locked_and_passes_every_byte():
    with lo_rig("ITLA") as rig:
        for fine_mhz in (0x0A0D, 0x110A, 0x1303):  # line ends, flow control, Ctrl-C
            rig.lo_laser.configure(193.4e12, fine_mhz * 1e6, 9.0)
            assert rig.lo_laser.fine_tuning_hz == fine_mhz * 1e6
        assert rig.lo_laser.whisper is False
        rig.lo_laser.set_output(True)
        assert rig.lo_laser.whisper is True
        with pytest.raises(InstrumentError, match=r"an offset .* outside its range"):
            rig.lo_laser.configure(193.4e12, 7e9, 9.0)


def test_without_pseudo_terminals_the_error_is_clear(cli, monkeypatch):
    monkeypatch.delattr(os, "openpty", raising=False)
    outcome = cli("run", *set_flags(QUICK | {"lo_laser.model": "ITLA"}))
    assert outcome.status == 1
    assert "pseudo-terminal" in outcome.err


@pytest.mark.parametrize(
    ("signal", "lo", "switch"),
    [
        ("N7714A", "N7778C", None),
        ("N7776C", "N7714A", None),
        ("ITLA", "TSL-570", None),
        ("TSL-570", "ITLA", None),
        ("BASIK", "BASIK", None),
        ("BASIK", "N7711A", "OSW12"),
        ("N7711A", "BASIK", "OSW22"),
    ],
)
def test_a_run_finds_the_transmittance(cli, worlds, signal, lo, switch):
    if {signal, lo} & ON_SERIAL and not hasattr(os, "openpty"):
        pytest.skip("there is no pseudo-terminal")
    models = {"signal_laser.model": signal, "lo_laser.model": lo} | SHORT
    models |= {"switch.model": switch} if switch else {}
    outcome = cli("run", "--seed", 1, "--json", *set_flags(QUICK | models))
    assert outcome.status == 0, outcome.err
    assert_true_transmittance(outcome.json)
    assert worlds[0].switch_open == (not switch)
    assert_safe(*worlds)


@pytest.mark.parametrize("model", [*DIALECTS, pytest.param("BASIK", marks=needs_pty)])
def test_a_laser_that_never_locks_ends_the_run_dark(tmp_path, monkeypatch, worlds, model):
    monkeypatch.setattr(catalog.driver_class("laser", model), "settling_s", 0.1)
    bench = quick_bench({"lo_laser.model": model} | fault("no-lock"))
    with pytest.raises(RunError, match=r"^lo_laser: after 0.1 s, the laser has not locked"):
        run(bench, tmp_path / "run.h5", seed=1)
    assert_safe(*worlds)


@needs_pty
def test_a_run_outlives_passing_serial_faults(tmp_path, worlds):
    faults = [
        {"kind": kind, "instrument": "lo_laser", "after": after}
        for kind, after in zip(SERIAL_FAULTS, (60, 100, 140), strict=True)
    ]
    settings = SHORT | {
        "lo_laser.model": "ITLA",
        "visa.timeout_s": 0.5,
        "simulation.faults": faults,
    }
    result = run(quick_bench(settings), tmp_path / "run.h5", seed=1)
    assert worlds[0].faults.struck == {0: 1, 1: 1, 2: 1}
    assert_true_transmittance(result.as_json())
    assert_safe(*worlds)


@needs_pty
@pytest.mark.parametrize("kind", SERIAL_FAULTS)
def test_a_lasting_serial_fault_is_named_and_the_light_still_goes_off(kind):
    settings = {"lo_laser.model": "ITLA", "visa.timeout_s": 0.1, "visa.retries": 1}
    with lo_rig("ITLA", settings) as rig:
        rig.lo_laser.set_output(True)
        world = rig.simulated.world
        world.faults.strikes = lambda asked, name: (asked, name) == (kind, "lo_laser")
        with pytest.raises(LinkError, match=r"^lo_laser: "):
            rig.lo_laser.set_power(9.0)
        with pytest.raises(LinkError, match=r"^lo_laser: "):
            rig.lo_laser.make_safe()
        assert world.lasers["lo_laser"].power_w == 0


@needs_pty
@pytest.mark.parametrize("times", [1, 2])
def test_a_late_reply_is_never_taken_for_the_next_answer(times):
    with lo_rig("ITLA", {"visa.timeout_s": 0.1}) as rig:
        laser, late = rig.lo_laser, [True] * times
        laser.set_power(7.0)
        twin = rig.simulated.servers["lo_laser"].twin

        def strikes(kind, _):
            if kind == "late-reply" and late:
                twin.registers[0x31] = 800  # so that the late reply is out of date
                return late.pop()
            return False

        rig.simulated.world.faults.strikes = strikes
        assert laser.power_dbm == 8.0
        assert laser.power_range_dbm() == (6.0, 13.5)


def check_from_an_earlier_state(model, state):
    """Each laser is slow, and is asked for a power between two of its steps."""
    truth = {"earlier_state": state, "settling_s": 0.005}
    with served("laser", model, retries=3, **truth) as (laser, _, world):
        world.lasers = seen = Recorded(world.lasers)
        laser.configure(193.41e12, -250e6, 7.006)
        assert seen["laser"].power_w == 0
        laser.set_output(True)
        assert abs(seen["laser"].frequency_hz - 193.40975e12) <= TUNING_ERROR_HZ[model[:4]]
        assert seen["laser"].power_w == pytest.approx(watts(7.0))
        laser.tune(193.41e12, 1e9)
        assert abs(seen["laser"].frequency_hz - 193.411e12) <= TUNING_ERROR_HZ[model[:4]]
        laser.set_power(6.0)
        assert seen["laser"].power_w == pytest.approx(watts(6.0))
        laser.make_safe()
        assert seen["laser"].power_w == 0
        assert max(seen.powers_w) <= watts(7.006)


class Recorded(dict):
    """The world's lasers, with every power that one of them has changed to."""

    powers_w = ()

    def __setitem__(self, name, emission):
        self.powers_w += (emission.power_w,)
        super().__setitem__(name, emission)


@pytest.mark.parametrize("model", [*DIALECTS, "BASIK"])
def test_a_laser_is_right_from_any_earlier_state(model, monkeypatch):
    monkeypatch.setattr("instruments.oif.itla._QUIET_S", 0.03)
    found = [
        new_twin("laser", model, earlier_state=state)[1].lasers["laser"] for state in range(10)
    ]
    assert any(emission.power_w > watts(7.006) for emission in found)
    for state in range(10):
        check_from_an_earlier_state(model, state)


@pytest.mark.parametrize("length", [1, 2, 3])
def test_half_a_request_in_an_itla_is_overcome(length, monkeypatch):
    monkeypatch.setattr("instruments.oif.itla._QUIET_S", 0.03)
    half = bytes.fromhex("81 32 00 08")[:length]
    monkeypatch.setattr("instruments.simulated.twins.itla.ITLA.half_request", half)
    with served("laser", "ITLA") as (laser, _, _):
        assert laser.output_on is False
        assert laser.power_range_dbm() == (6.0, 13.5)


@pytest.mark.parametrize("model", [*DIALECTS, "BASIK"])
def test_a_power_that_has_changed_since_configuring_is_not_switched_on(model):
    with served("laser", model) as (laser, twin, world):
        laser.configure(193.4e12, 0.0, 7.0)
        if model == "ITLA":
            twin.registers[0x31] = 1200
        elif model == "BASIK":
            twin.module.registers[0xA0] = 1200
        else:
            twin.put("dbm", 12.0)
        world.lasers = seen = Recorded(world.lasers)
        with pytest.raises(InstrumentError, match="set to 12 dBm instead of 7 dBm"):
            laser.set_output(True)
        assert not any(seen.powers_w)


@pytest.mark.parametrize(
    ("model", "ignored", "message"),
    [
        ("N7711A", "SOURce#:POWer", "set to 10 dBm instead of 7 dBm"),
        ("N7711A", "SOURce#:FREQuency:OFFSet", r"set \+250 MHz from"),
        ("N7711A", "SOURce#:FREQuency:REFerence", "an offset .* outside its range"),
        ("N7778C", "SOURce#:WAVelength", r"set \+14739 MHz from"),
        ("TSL-570", "FREQuency", "set -299750 MHz from"),
        ("TSL-570", "POWer", "set to 0 dBm instead of 7 dBm"),
    ],
)
def test_a_setting_that_is_silently_ignored_is_refused(model, ignored, message):
    with served("laser", model) as (laser, twin, _):
        twin.on(ignored, lambda _: None)
        with pytest.raises(InstrumentError, match=message):
            laser.configure(193.4e12, -250e6, 7.0)


def test_a_laser_that_stays_on_is_not_called_safe(monkeypatch):
    monkeypatch.setattr("instruments.laser._SWITCHING_OFF_S", 0.01)
    with served("laser", "N7711A") as (laser, twin, _):
        laser.set_output(True)
        twin.on("SOURce#:POWer:STATe", lambda _: None)
        with pytest.raises(InstrumentError, match="still on"):
            laser.make_safe()


def test_an_n7711a_makes_up_for_a_coarse_reference():
    with served("laser", "N7711A") as (laser, twin, world):
        twin.on("SOURce#:FREQuency:REFerence", lambda _: twin.put("reference", 193.4e12))
        laser.configure(193.40004e12, -250e6, 7.0)
        assert world.lasers["laser"].frequency_hz == 193.40004e12 - 250e6


@pytest.mark.parametrize(
    ("query", "reply", "message"),
    [
        ("INPut#:ATTenuation?", 3.0, "attenuation is 3 dB instead of 45 dB"),
        ("INPut#:WAVelength?", 1.31e-6, "wavelength is 1310 nm instead of 1550 nm"),
        ("OUTPut#:STATe?", True, "shutter stays open"),
    ],
)
def test_the_attenuator_reads_its_settings_back(query, reply, message):
    with served("attenuator", "N7764A") as (attenuator, twin, _):
        twin.on(query, lambda asked: asked.number(0, 45) if asked.parameters else reply)
        with pytest.raises(InstrumentError, match=message):
            attenuator.configure(1550e-9)
