"""The Scope role on every model, and each dialect's commands on the wire."""

import contextlib
import re
import struct

import numpy as np
import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError, catalog
from instruments.lecroy.maui import MAUI
from instruments.rohde_schwarz.rto import RTO
from instruments.simulated import channel
from instruments.simulated.world import Drive
from instruments.tektronix.mso import MSO
from procedures.acquisition.simulation import simulate
from tests.instruments.wire import checked
from tests.support import QUICK, quick_bench, rms, set_flags

MODELS = catalog.models("scope")
DIALECTS = ["MSO5", "MAUI", "RTO"]
RATE_HZ, SAMPLES = 2.5e9, 30_001


@pytest.fixture
def connect():
    """Return a function that gives a model's driver, its twin and their world."""
    with contextlib.ExitStack() as stack:

        def connected(model, settings=None, driver=None):
            bench = quick_bench({"scope.model": model, "simulation.seed": 1} | (settings or {}))
            served = stack.enter_context(contextlib.closing(simulate(bench)))
            scope = catalog.driver_class("scope", driver or model)(
                served.addresses["scope"], "scope"
            )
            stack.callback(scope.close)
            scope.sleep = lambda _: None
            return scope, served.servers["scope"].twin, served.world

        yield connected


def record(scope):
    scope.arm(triggered=False)
    return scope.fetch()


@pytest.mark.parametrize(("channels", "trigger"), [((3,), None), ((2, 1), 4)])
@pytest.mark.parametrize("model", MODELS)
def test_the_scope_role(connect, model, channels, trigger):
    # In the dark each input shows the detector's offset of 2 mV, and this line at some phase.
    settings = {"simulation.spur_v": 0.1, "simulation.spur_hz": 1e7, "scope.channel": channels[0]}
    if len(channels) == 2:
        settings |= {"receiver.kind": "heterodyne", "scope.second_channel": channels[1]}
    settings |= {"simulation.electronic_noise": 1e-3, "simulation.clock_ppm": 0}
    scope, twin, world = connect(model, settings)
    assert scope.identify() == twin.identity
    rate_hz, samples = scope.configure(channels, RATE_HZ, SAMPLES, trigger, 0.25)
    assert RATE_HZ <= rate_hz <= 1.25 * RATE_HZ
    assert samples / rate_hz >= SAMPLES / RATE_HZ
    scope.set_range(0.3333)
    snapshot = scope.snapshot()
    assert snapshot["sample_rate_hz"] == rate_hz
    assert 0.3333 <= snapshot["range_v"] < 0.37

    first = record(scope)
    angles = 2 * np.pi * 1e7 / rate_hz * np.arange(samples)
    basis = np.column_stack([np.cos(angles), np.sin(angles), np.ones(samples)])
    for found in first:
        assert (found.codes.dtype, found.codes.shape) == (np.int16, (samples,))
        assert found.sample_rate_hz == pytest.approx(rate_hz, rel=1e-9)
        volts = found.codes * found.volts_per_code + found.offset_v
        fit = np.linalg.lstsq(basis, volts)[0]
        assert fit[2] == pytest.approx(0.002, abs=2e-5)
        assert np.hypot(*fit[:2]) == pytest.approx(0.1, rel=5e-4)
        assert np.std(volts - basis @ fit) < 2e-3
    for number, found in zip(channels, first, strict=True):
        assert np.array_equal(found.codes, twin.codes(number)[:samples])

    scope.arm(triggered=True)
    assert not scope.is_done()
    world.on_trigger(Drive(np.zeros((2, 64), np.float32), 1e9, looped=False))
    assert not np.array_equal(scope.fetch()[0].codes, first[0].codes)
    scope.make_safe()


@pytest.mark.parametrize("model", MODELS)
def test_what_a_scope_cannot_do_raises(connect, model, monkeypatch):
    scope, *_ = connect(model)
    with pytest.raises(InstrumentError, match=r"scope\.sample_rate_hz"):
        scope.configure((1,), 1e11, SAMPLES, None, 0.25)
    with pytest.raises(InstrumentError, match=r"frame\.duration_s|out of range"):
        scope.configure((1,), RATE_HZ, 500_000_000, None, 0.25)
    with pytest.raises(InstrumentError, match="refused"):
        scope.configure((7,), RATE_HZ, SAMPLES, None, 0.25)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    with pytest.raises(InstrumentError, match="range") as caught:
        scope.set_range(50.0)
    assert not isinstance(caught.value, LinkError)
    scope.arm(triggered=True)
    monkeypatch.setattr(type(scope), "trigger_timeout_s", 0.01)
    with pytest.raises(LinkError, match="no trigger"):
        scope.fetch()


@pytest.mark.parametrize("model", DIALECTS)
def test_a_range_is_never_smaller_than_asked(connect, model):
    scope, *_ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    for range_v in np.geomspace(0.011, 7.9, 40):
        scope.set_range(range_v)
        assert range_v <= scope.range_v <= 1.1 * range_v + 0.01


@pytest.mark.parametrize("model", DIALECTS)
def test_a_changed_time_base_is_noticed(connect, model):
    scope, twin, _ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    twin.put("rate", 2 * twin.get("rate"))
    with pytest.raises(LinkError, match="nobody else"):
        record(scope)


@pytest.mark.parametrize(
    ("model", "setting", "value"),
    [("MSO5", "header", True), ("MAUI", "header", "SHORT"), ("MAUI", "order", "HI")],
)
def test_a_changed_reply_format_is_mended_by_reconnecting(connect, model, setting, value):
    scope, twin, _ = connect(model)
    _, samples = scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    twin.put(setting, value)
    with pytest.raises(LinkError):
        record(scope)
    assert np.array_equal(record(scope)[0].codes, twin.codes(1)[:samples])


@pytest.mark.parametrize("model", DIALECTS)
def test_an_empty_description_is_a_passing_fault(connect, model, monkeypatch):
    scope, twin, _ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    execute = twin.execute

    def spoilt(header, *rest):
        # Long enough that a reader of blocks gives up without a timeout.
        return (
            "+" + "0" * 80 if re.fullmatch(twin.preamble_query, header) else execute(header, *rest)
        )

    monkeypatch.setattr(twin, "execute", spoilt)
    with pytest.raises(LinkError):
        record(scope)
    monkeypatch.undo()
    assert record(scope)[0].codes.std() > 0


@pytest.mark.parametrize("driver", DIALECTS)
def test_another_make_is_refused(connect, driver):
    scope, *_ = connect("Infiniium", driver=driver)
    with pytest.raises(InstrumentError, match="correct its model"):
        scope.identify()


@pytest.mark.parametrize("model", MODELS)
def test_a_run_gives_the_models_transmittance(cli, model):
    outcome = cli("run", "--seed", 1, "--json", *set_flags(QUICK | {"scope.model": model}))
    assert outcome.status == 0, outcome.err
    result = outcome.json
    frequency_hz, found, stderr, selected = (
        np.array([row[key] for row in result["subchannels"]])
        for key in ("frequency_hz", "transmittance", "transmittance_stderr", "selected")
    )
    truth = channel.transmittance(quick_bench().simulation, frequency_hz)
    assert result["frames_rejected"] == 0
    assert 0.7 < rms((found - truth) / stderr) < 1.3
    assert (
        abs(result["transmittance"] - truth[selected].mean()) < 4 * result["transmittance_stderr"]
    )


def by_status(*commands):
    return checked(*commands, query="*ESR?", reply="0")


def play(driver, script, channels, trigger):
    """Go from the greeting to one triggered record of four samples."""
    with expected_protocol(driver, script) as scope:
        scope.identify()
        scope.configure(channels, 1.25e9, 4, trigger, 0.25)
        scope.set_range(0.8)
        scope.arm(triggered=True)
        (found,) = scope.fetch()
    assert found.sample_rate_hz == 1.25e9
    return found.codes * found.volts_per_code + found.offset_v


CODES = np.array([-6400, 10, 0, 6400])  # 10 is the terminator's byte
WORDS = CODES.astype("<i2").tobytes()


@pytest.mark.parametrize(
    ("trigger", "source", "level"), [(None, "AUX", "AUXLEVEL"), (4, "CH4", "A:LEVEL:CH4")]
)
def test_mso_transcript(trigger, source, level):
    script = [
        ("*IDN?", "TEKTRONIX,MSO64B,C000000,CF:91.1CT FV:2.16.15-release.3490"),
        ("*CLS", None),
        *by_status("HEAD 0", "VERB OFF", "DAT:ENC SRI", "DAT:WID 2"),
        *by_status("HOR:MODE MAN", "HOR:MODE:SAMPLER 1250000000"),
        ("HOR:MODE:SAMPLER?", "1.2500E+9"),
        *by_status("ACQ:STATE OFF", "ACQ:MOD SAM", "ACQ:STOPA SEQ", "DISP:GLOB:CH2:STATE 1"),
        *by_status("CH2:TERM 50", "CH2:COUP DC", "CH2:OFFS 0", "CH2:POS 0"),
        *by_status("TRIG:A:TYP EDGE", "TRIG:A:MOD NORM", f"TRIG:A:EDGE:SOU {source}"),
        *by_status("TRIG:A:EDGE:SLO RIS", f"TRIG:{level} 0.25"),
        *by_status("HOR:MODE:RECO 4", "HOR:DEL:MOD OFF", "HOR:POS 0"),
        ("HOR:MODE:SAMPLER?", "1.2500E+9"),
        ("HOR:MODE:RECO?", "4"),
        *by_status("CH2:SCALE 0.08"),
        ("CH2:SCALE?", "80.0000E-3"),
        *by_status("ACQ:STATE OFF", "ACQ:STATE ON"),
        *[("TRIG:STATE?", "SAV"), ("ACQ:STATE?", "1")],  # still the last record's state
        *[("TRIG:STATE?", "ARM"), ("ACQ:STATE?", "1"), ("TRIG:STATE?", "REA")],
        *[("ACQ:STATE?", "1"), ("ACQ:STATE?", "0"), ("TRIG:STATE?", "SAV")],
        *by_status("DAT:SOU CH2", "DAT:START 1", "DAT:STOP 4"),
        *[("WFMO:NR_P?", "4"), ("WFMO:XINCR?", "800.0000E-12"), ("WFMO:YMULT?", "12.5000E-6")],
        *[("WFMO:YOFF?", "100"), ("WFMO:YZERO?", "0.5")],
        ("CURV?", b"#18" + WORDS + b"\n"),
    ]
    assert play(MSO, script, (2,), trigger) == pytest.approx((CODES - 100) * 12.5e-6 + 0.5)


@pytest.mark.parametrize(("trigger", "source"), [(None, "EX"), (4, "C4")])
def test_maui_transcript(trigger, source):
    def assigned(*settings):
        return by_status(*(f"VBS 'app.Acquisition.{setting}'" for setting in settings))

    def asked(name, reply):
        return f"VBS? 'return=app.Acquisition.Horizontal.{name}'", reply

    descriptor = bytearray(b"WAVEDESC".ljust(346, b"\0"))
    for at, form, value in [
        *[(32, "<h", 1), (34, "<h", 1), (60, "<i", 12), (116, "<i", 6), (128, "<i", 5)],
        *[(156, "<f", 12.5e-6), (160, "<f", 0.5), (176, "<f", 8e-10)],
    ]:
        struct.pack_into(form, descriptor, at, value)
    script = [
        ("*IDN?", "*IDN LECROY,WP604HD,LCRY0000N00000,9.3.0"),
        ("*CLS", None),
        *by_status("CHDR OFF", "CFMT DEF9,WORD,BIN", "CORD LO", "WFSU SP,0,NP,0,FP,0,SN,0", "STOP"),
        *assigned('Horizontal.SampleMode="RealTime"'),
        *by_status("C2:TRA ON", "C2:CPL D50", "C2:OFST 0"),
        *assigned("C2.AverageSweeps=1", 'C2.InterpolateType="Linear"'),
        *assigned('C2.EnhanceResType="None"', "C2.VerScaleVariable=True"),
        *by_status(f"TRSE EDGE,SR,{source},HT,OFF", f"{source}:TRSL POS", f"{source}:TRLV 0.25"),
        *assigned('Horizontal.Maximize="FixedSampleRate"', "Horizontal.HorScale=3.2e-10"),
        asked("HorScale", "5E-10"),
        *assigned("Horizontal.SampleRate=1250000000", "Horizontal.HorOffsetOrigin=0"),
        *assigned("Horizontal.HorOffset=0"),
        asked("SampleRate", "1250000000"),
        asked("NumPoints", "6"),
        *by_status("C2:VDIV 0.1"),
        ("C2:VDIV?", "100E-3"),
        *by_status("STOP"),
        ("INR?", "1"),  # the last record's flag
        *by_status("TRMD SINGLE"),
        *[("INR?", "0"), ("INR?", "8192"), ("INR?", "0"), ("INR?", "1")],
        ("C2:WF? DESC", b"DESC,#9000000346" + descriptor + b"\n"),
        ("C2:WF? DAT1", b"DAT1,#9000000012" + WORDS + b"more\n"),
    ]
    assert play(MAUI, script, (2,), trigger) == pytest.approx(CODES * 12.5e-6 - 0.5)


@pytest.mark.parametrize(
    ("trigger", "source", "kind", "level"), [(None, "EXT", "ANED", 5), (4, "CHAN4", "EDGE", 4)]
)
def test_rto_transcript(trigger, source, kind, level):
    script = [
        ("*IDN?", "Rohde&Schwarz,RTO,1329.7002k44/000000,3.60.1.0"),
        ("*CLS", None),
        *checked("FORM:DATA INT,16", "FORM:BORD LSBF", "EXP:WAV:INCX OFF", "EXP:WAV:MULT OFF"),
        *checked("STOP", "ACQ:MODE RTIM", "ACQ:COUN 1", "CHAN2:STAT 1", "CHAN2:COUP DC"),
        *checked("CHAN2:OFFS 0", "CHAN2:POS 0", "CHAN2:WAV1:TYPE SAMP", "CHAN2:WAV1:ARIT OFF"),
        *checked(f"TRIG1:SOUR {source}", f"TRIG1:TYPE {kind}", f"TRIG1:{kind}:SLOP POS"),
        *checked(f"TRIG1:LEV{level} 0.25", "ACQ:POIN:AUTO RES", "TIM:RANG 3.2e-09"),
        *checked("ACQ:SRAT 1250000000", "TIM:REF 0", "TIM:HOR:POS 0"),
        *[("ACQ:SRAT?", "1.25E+9"), ("ACQ:POIN?", "4")],
        *checked("CHAN2:RANG 0.8"),
        ("CHAN2:RANG?", "0.8"),
        *checked("STOP", "TRIG1:MODE NORM"),
        *[("*OPC?", "1"), ("*ESR?", "1")],  # the last record's flag
        *checked("SING", "*OPC"),
        *[("*ESR?", "0"), ("*ESR?", "1"), ("ACQ:CURR?", "1")],
        ("CHAN2:DATA:HEAD?", "0,3.2E-009,4,1"),
        *[("CHAN2:RANG?", "0.8"), ("CHAN2:OFFS?", "0.5"), ("CHAN2:POS?", "2")],
        ("CHAN2:DATA?", b"#18" + WORDS + b"\n"),
    ]
    volts = CODES * 0.08 * 10 / (253 * 256) + 0.5 - 0.08 * 2
    assert play(RTO, script, (2,), trigger) == pytest.approx(volts)


@pytest.mark.parametrize(
    ("driver", "replies", "cause"),
    [
        (MSO, [("ALLEV?", '113,"Undefined header"')], "113"),
        (MAUI, [("CMR?", "1"), ("EXR?", "0"), ("DDR?", "0")], "CMR code 1"),
    ],
)
def test_a_status_bit_leads_to_the_errors_cause(driver, replies, cause):
    script = [("WRONG 1", None), ("*ESR?", "32"), *replies]
    with expected_protocol(driver, script) as scope, pytest.raises(InstrumentError, match=cause):
        scope.write("WRONG 1")
