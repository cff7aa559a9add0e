"""The Scope role on every model, and each dialect's commands on the wire."""

import re
import struct

import numpy as np
import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.keysight.infiniium import Infiniium
from instruments.lecroy.maui import MAUI
from instruments.rohde_schwarz.rto import RTO
from instruments.simulated import channel
from instruments.tektronix.mso import MSO
from tests.instruments.scope_bench import (
    EMPTY_FRAME,
    MODELS,
    RATE_HZ,
    SAMPLES,
    connect_fixture,  # noqa: F401
    record,
)
from tests.instruments.wire import checked
from tests.support import QUICK, quick_bench, rms, set_flags

DIALECTS = ["MSO5", "MAUI", "RTO"]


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
    world.on_trigger(EMPTY_FRAME)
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


@pytest.mark.parametrize("model", ["Infiniium", *DIALECTS])
def test_a_changed_time_base_is_noticed(connect, model):
    scope, twin, _ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    twin.put("rate", 2 * twin.get("rate"))
    with pytest.raises(LinkError, match="someone else"):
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
    settings = {"scope.model": model, "transmitter.response_groups": 4, "lo_laser.power_step_db": 0}
    outcome = cli("run", "--seed", 1, "--json", *set_flags(QUICK | settings))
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
    assert found.range_v == pytest.approx(0.8)
    assert found.is_overloaded == (driver in (MSO, RTO))  # the others have no such query
    return found.codes * found.volts_per_code + found.offset_v


CODES = np.array([-6400, 10, 0, 6400])  # 10 is the terminator's byte
WORDS = CODES.astype("<i2").tobytes()


@pytest.mark.parametrize(("trigger", "source"), [(None, "AUX"), (4, "CHAN4")])
def test_infiniium_transcript(trigger, source):
    def sent(*commands):
        return checked(*commands, query=":SYST:ERR? STR")

    def plain(name):
        return [
            *sent(f":{name}:PROB:EXT OFF", f":{name}:PROB 1", f":{name}:INV 0"),
            (f":{name}:BWL 0", None),  # which this model lacks
            *[(":SYST:ERR? STR", '-113,"Undefined header"'), (":SYST:ERR? STR", "0")],
            *sent(f":{name}:INP DC50", f":{name}:OFFS 0"),
        ]

    script = [
        ("*IDN?", "KEYSIGHT TECHNOLOGIES,DSO91304A,MY00000000,06.30.00701"),
        ("*CLS", None),
        *sent(":SYST:HEAD OFF", ":WAV:FORM WORD", ":WAV:BYT LSBF", ":WAV:STR OFF", ":WAV:VIEW ALL"),
        *sent(":STOP", ":ACQ:MODE RTIM", ":ACQ:AVER 0", ":ACQ:INT OFF", ":TIM:ROLL:ENABLE 0"),
        *sent(":ACQ:BAND AUTO", ":CHAN2:DISP 1"),
        *plain("CHAN2"),
        *([*plain("CHAN4"), *sent(":CHAN4:RANG 2")] if trigger else []),
        *sent(":TRIG:MODE EDGE", f":TRIG:EDGE:SOUR {source}", ":TRIG:EDGE:SLOP POS"),
        *sent(f":TRIG:LEV {source},0.25", ":ACQ:SRAT 1250000000", ":ACQ:POIN 104"),
        *sent(":TIM:RANG 8.32e-08", ":TIM:REF LEFT", ":TIM:POS 0"),
        *[(":ACQ:SRAT?", "1.25E+9"), (":ACQ:POIN?", "104")],
        *sent(":CHAN2:RANG 0.8", ":STOP", ":TRIG:SWE TRIG"),
        *[("*OPC?", "1"), (":ADER?", "+1"), (":AER?", "1")],  # the last record's flags
        *sent(":SING"),
        *[(":AER?", "0"), (":AER?", "1"), (":ADER?", "+0"), (":ADER?", "+1")],
        *sent(":WAV:SOUR CHAN2"),
        (":WAV:PRE?", "2,1,6,1,8E-10,-3E-10,0,1.25E-5,0.5" + ",0" * 15),
        (":CHAN2:RANG?", "8.0E-01"),
        (":WAV:DATA?", b"#212" + WORDS + b"more\n"),
    ]
    assert play(Infiniium, script, (2,), trigger) == pytest.approx(CODES * 12.5e-6 + 0.5)


@pytest.mark.parametrize(
    ("trigger", "source", "level"), [(None, "AUX", "AUXLEVEL"), (4, "CH4", "A:LEVEL:CH4")]
)
def test_mso_transcript(trigger, source, level):
    def plain(name):
        settings = "TERM 50", "COUP DC", "OFFS 0", "POS 0", "PROBEF:EXTA 1", "INV OFF", "BAN FUL"
        return by_status(*(f"{name}:{setting}" for setting in settings))

    script = [
        ("*IDN?", "TEKTRONIX,MSO64B,C000000,CF:91.1CT FV:2.16.15-release.3490"),
        ("*CLS", None),
        *by_status("HEAD 0", "VERB OFF", "DAT:ENC SRI", "DAT:WID 2"),
        *by_status("ACQ:STATE OFF", "ACQ:FASTA:STATE OFF", "HOR:FAST:STATE OFF"),
        *by_status("HOR:HIST:STAT OFF", "ACQ:MOD SAM", "ACQ:STOPA SEQ", "ACQ:SEQ:NUMSEQ 1"),
        *by_status("DAT:RES 1", "DISP:GLOB:CH2:STATE 1"),
        *plain("CH2"),
        *([*plain("CH4"), *by_status("CH4:SCALE 0.2"), ("CH4:SCALE?", "0.2")] if trigger else []),
        *by_status("TRIG:A:TYP EDGE", "TRIG:A:MOD NORM", f"TRIG:A:EDGE:SOU {source}"),
        *by_status("TRIG:A:EDGE:SLO RIS", "TRIG:A:EDGE:COUP DC", "TRIG:B:STATE OFF"),
        *by_status(f"TRIG:{level} 0.25", "HOR:MODE MAN", "HOR:MODE:SAMPLER 1250000000"),
        ("HOR:MODE:SAMPLER?", "1.2500E+9"),
        *by_status("HOR:MODE:RECO 104", "HOR:DEL:MOD OFF", "HOR:POS 0"),
        ("HOR:MODE:SAMPLER?", "1.2500E+9"),
        ("HOR:MODE:RECO?", "104"),
        *by_status("CH2:SCALE 0.08"),
        ("CH2:SCALE?", "80.0000E-3"),
        *by_status("ACQ:STATE OFF", "ACQ:STATE ON"),
        *[("TRIG:STATE?", "SAV"), ("ACQ:STATE?", "1")],  # still the last record's state
        *[("TRIG:STATE?", "ARM"), ("ACQ:STATE?", "1"), ("TRIG:STATE?", "REA")],
        *[("ACQ:STATE?", "1"), ("ACQ:STATE?", "0"), ("TRIG:STATE?", "SAV")],
        *by_status("DAT:SOU CH2", "DAT:START 1", "DAT:STOP 2097168"),
        *[("WFMO:NR_P?", "1004"), ("WFMO:XINCR?", "800.0000E-12"), ("WFMO:XZERO?", "1.0E-10")],
        *[("WFMO:PT_OFF?", "1000"), ("WFMO:YMULT?", "12.5000E-6")],
        *[("WFMO:YOFF?", "100"), ("WFMO:YZERO?", "0.5")],
        *[("CH2:SCALE?", "80.0000E-3"), ("CH2:CLIP?", "1")],
        ("CURV?", b"#42008" + bytes(2000) + WORDS + b"\n"),
    ]
    assert play(MSO, script, (2,), trigger) == pytest.approx((CODES - 100) * 12.5e-6 + 0.5)


@pytest.mark.parametrize(("trigger", "source"), [(None, "EX"), (4, "C4")])
def test_maui_transcript(trigger, source):
    def assigned(*settings):
        return by_status(*(f"VBS 'app.Acquisition.{setting}'" for setting in settings))

    def asked(name, reply):
        return f"VBS? 'return=app.Acquisition.Horizontal.{name}'", reply

    def plain(name):
        return [
            *by_status(f"{name}:CPL D50", f"{name}:OFST 0", f"{name}:ATTN 1"),
            *assigned(f"{name}.Invert=False"),
            *by_status(f"BWL {name},OFF"),
        ]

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
        *by_status("C2:TRA ON"),
        *plain("C2"),
        *assigned("C2.AverageSweeps=1", 'C2.InterpolateType="Linear"'),
        *assigned('C2.EnhanceResType="None"', "C2.VerScaleVariable=True"),
        *([*plain("C4"), *by_status("C4:VDIV 0.25"), ("C4:VDIV?", "0.25")] if trigger else []),
        *by_status(f"TRSE EDGE,SR,{source},HT,OFF", f"{source}:TRCP DC"),
        *by_status(f"{source}:TRSL POS", f"{source}:TRLV 0.25"),
        *assigned('Horizontal.Maximize="FixedSampleRate"', "Horizontal.HorScale=8.32e-09"),
        asked("HorScale", "1E-8"),
        *assigned("Horizontal.SampleRate=1250000000", "Horizontal.HorOffsetOrigin=0"),
        *assigned("Horizontal.HorOffset=0"),
        asked("SampleRate", "1250000000"),
        asked("NumPoints", "125"),
        *by_status("C2:VDIV 0.1"),
        ("C2:VDIV?", "100E-3"),
        *by_status("STOP"),
        ("INR?", "1"),  # the last record's flag
        *by_status("TRMD SINGLE"),
        *[("INR?", "0"), ("INR?", "8192"), ("INR?", "0"), ("INR?", "1")],
        ("C2:WF? DESC", b"DESC,#9000000346" + descriptor + b"\n"),
        ("C2:VDIV?", "100E-3"),
        ("C2:WF? DAT1", b"DAT1,#9000000012" + WORDS + b"more\n"),
    ]
    assert play(MAUI, script, (2,), trigger) == pytest.approx(CODES * 12.5e-6 - 0.5)


@pytest.mark.parametrize(
    ("trigger", "source", "kind", "level"), [(None, "EXT", "ANED", 5), (4, "CHAN4", "EDGE", 4)]
)
def test_rto_transcript(trigger, source, kind, level):
    def plain(number):
        extras = "GND OFF", "EATS LIN", "EATT 1", "INV OFF", "BAND FULL", "DIGF:STAT OFF"
        return checked(
            *(f"CHAN{number}:{setting}" for setting in ("COUP DC", "OFFS 0", "POS 0")),
            f"PROB{number}:SET:ATT:MODE AUTO",
            *(f"CHAN{number}:{setting}" for setting in extras),
        )

    script = [
        ("*IDN?", "Rohde&Schwarz,RTO,1329.7002k44/000000,3.60.1.0"),
        ("*CLS", None),
        *checked("FORM:DATA INT,16", "FORM:BORD LSBF", "EXP:WAV:INCX OFF", "EXP:WAV:MULT OFF"),
        *checked("STOP", "ACQ:SEGM:STAT OFF", "HDEF:STAT OFF", "EXP:WAV:DLOG OFF"),
        *checked("EXP:WAV:SCOP WFM", "ACQ:MODE RTIM", "ACQ:COUN 1", "CHAN2:STAT 1"),
        *checked("CHAN2:WAV1:TYPE SAMP", "CHAN2:WAV1:ARIT OFF"),
        *plain(2),
        *([*plain(4), *checked("CHAN4:RANG 2"), ("CHAN4:RANG?", "2")] if trigger else []),
        *checked(f"TRIG1:SOUR {source}", f"TRIG1:TYPE {kind}", f"TRIG1:{kind}:SLOP POS"),
        *([] if trigger else checked("TRIG1:ANED:COUP DC", "TRIG1:ANED:GND OFF")),
        *checked(f"TRIG1:LEV{level} 0.25", "ACQ:POIN:AUTO RES", "TIM:RANG 8.32e-08"),
        *checked("ACQ:SRAT 1250000000", "TIM:REF 0", "TIM:HOR:POS 0"),
        *[("ACQ:SRAT?", "1.25E+9"), ("ACQ:POIN?", "104")],
        *checked("CHAN2:RANG 0.8"),
        ("CHAN2:RANG?", "0.8"),
        *checked("STOP", "TRIG1:MODE NORM", "CHAN2:OVER OFF"),
        *[("*OPC?", "1"), ("*ESR?", "1")],  # the last record's flag
        *checked("SING", "*OPC"),
        *[("STAT:OPER:COND?", "16"), ("*ESR?", "0"), ("STAT:OPER:COND?", "24")],
        *[("*ESR?", "0"), ("*ESR?", "1"), ("ACQ:CURR?", "1")],
        ("CHAN2:DATA:HEAD?", "0,3.2E-009,4,1"),
        *[("CHAN2:RANG?", "0.8"), ("CHAN2:OFFS?", "0.5"), ("CHAN2:POS?", "2")],
        ("CHAN2:OVER?", "1"),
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


@pytest.mark.parametrize("model", MODELS)
def test_single_bytes_give_an_8_bit_scopes_volts_also_after_a_new_link(connect, model):
    scope, *_ = connect(model, {"simulation.adc_bits": 8, "simulation.spur_v": 0.1})
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    scope.set_range(0.3)
    (words,) = record(scope)
    scope.set_sample_bytes(1)
    for renew in (lambda: None, scope._greet):
        renew()
        (found,) = scope.download_record()
        assert np.array_equal(found.codes, words.codes)
        assert found.volts_per_code == pytest.approx(words.volts_per_code, rel=1e-6)
        assert found.offset_v == pytest.approx(words.offset_v, abs=1e-9)
