"""Every waveform generator: the role's contract, the wire commands, and a whole run."""

import itertools
import re

import numpy as np
import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError, catalog
from instruments.keysight.m8190a import M8190A
from instruments.keysight.trueform import Keysight33600A
from instruments.simulated import channel
from instruments.tektronix.awg import AWG5200, AWG70000
from procedures import InputError, load_bench, run
from procedures.bench.limits import check_bench
from tests.instruments.generators import (
    LENGTH,
    MODELS,
    assert_plays,
    generator_on,
    upload,
    waveform,
)
from tests.instruments.served import first_error, served
from tests.instruments.wire import checked
from tests.support import quick_bench, rms


def tektronix(*commands):
    return checked(*commands, reply='0,"No error"')


@pytest.fixture(params=MODELS)
def generator(request):
    with generator_on(request.param) as (awg, _, world, triggers):
        awg.configure(5e8, 0.4, external_clock=False)
        yield awg, world, triggers


@pytest.mark.parametrize("model", [model for model in MODELS if model != "M8195A"])
def test_a_generator_that_does_not_interpolate_plays_any_samples_up_to_full_scale(model):
    samples = np.random.default_rng(1).uniform(-1, 1, 2 * LENGTH).view(complex)
    samples[:2] = 1 - 1j, -1 + 1j
    with generator_on(model) as (awg, _, world, _):
        awg.configure(5e8, 0.4, external_clock=False)
        awg.load(samples)
        awg.play(loop=True)
        assert_plays(world.loop, samples, awg)


def test_a_generator_keeps_its_contract(generator):
    awg, world, triggers = generator
    found = awg.snapshot()
    assert (found["sample_rate_hz"], found["amplitude_v"], found["output_on"]) == (5e8, 0.4, False)
    for seed in (1, 2):
        awg.load(waveform(seed))
        assert world.loop is None
        assert not triggers
        awg.play(loop=False)
        (once,) = triggers
        assert world.loop is None
        assert not once.looped
        assert_plays(once, waveform(seed), awg)
        awg.play(loop=True)
        assert_plays(world.loop, waveform(seed), awg)
        assert len(triggers) == 2
        triggers.clear()
    awg.stop()
    assert world.loop is None
    awg.play(loop=True)
    awg.make_safe()
    assert world.loop is None
    assert not awg.snapshot()["output_on"]
    awg.play(loop=True)
    awg.configure(5e8, 0.4, external_clock=True)
    assert world.loop is None
    assert not awg.snapshot()["output_on"]


def test_what_a_generator_cannot_do_is_refused_before_it_stops_playing(generator):
    awg, world, _ = generator
    awg.load(waveform(1))
    awg.play(loop=True)
    for refused in (
        lambda: awg.configure(1.01 * awg.limits.sample_rates_hz[1], 0.4, False),
        lambda: awg.configure(5e8, 1.01 * awg.limits.amplitudes_v[1], False),
        lambda: awg.load(np.zeros(awg.limits.lengths[0] - awg.limits.length_multiple)),
        lambda: awg.load(np.full(LENGTH, 1.01j)),
        lambda: awg.load(np.full(LENGTH, np.nan)),
    ):
        with pytest.raises(InstrumentError):
            refused()
        assert_plays(world.loop, waveform(1), awg)


@pytest.mark.parametrize("step", ["configure", "load", "play", "stop"])
def test_a_step_can_be_repeated_wherever_the_link_dropped(generator, monkeypatch, step):
    awg, world, _ = generator
    steps = {
        "configure": lambda: awg.configure(5e8, 0.4, False),
        "load": lambda: awg.load(waveform(1)),
        "play": lambda: awg.play(loop=True),
        "stop": awg.stop,
    }
    raise_errors = awg.raise_errors

    def drop_after(commands):
        count = itertools.count()

        def check():
            raise_errors()
            if next(count) == commands:
                raise awg.garbled("dropped")

        return check

    for commands in itertools.count():
        awg.load(waveform(2))
        dropped = False
        for name, call in steps.items():
            if name == step:
                with monkeypatch.context() as patch:
                    patch.setattr(awg, "raise_errors", drop_after(commands))
                    try:
                        call()
                    except LinkError:
                        dropped = True
            call()
            if name == "play":
                assert_plays(world.loop, waveform(1), awg)
        assert world.loop is None
        if not dropped:
            break
    assert commands > 0


def test_m8190a_is_reset_and_takes_rate_and_width_in_one_message():
    script = [
        *checked(":OUTP1:NORM OFF;:OUTP1:COMP OFF;:OUTP2:NORM OFF;:OUTP2:COMP OFF"),
        *checked(":ABOR1;:ABOR2", "*RST"),
        ("*OPC?", "1"),
        *checked(":ROSC:SOUR EXT;:ROSC:FREQ 10000000"),
        (":ROSC:SOUR:CHEC? EXT", "1"),
        *checked(
            ":INST:COUP:STAT 1",
            ":FREQ:RAST:SOUR1 INT;:FREQ:RAST:SOUR2 INT;"
            ":FREQ:RAST 2000000000;:TRAC1:DWID WPR;:TRAC2:DWID WPR",
        ),
        ("*OPC?", "1"),
        *checked(
            ":FUNC1:MODE ARB;:FUNC2:MODE ARB",
            ":OUTP1:ROUT DAC;:OUTP2:ROUT DAC",
            ":DAC1:VOLT:AMPL 0.4000;:DAC2:VOLT:AMPL 0.4000",
            ":DAC1:VOLT:OFFS 0;:DAC2:VOLT:OFFS 0",
            ":INIT:GATE1 OFF;:INIT:GATE2 OFF",
            ":TRIG:BEG1:HWD ON;:TRIG:BEG2:HWD ON",
            ":MARK1:SAMP:VOLT:AMPL 0.5;:MARK1:SAMP:VOLT:OFFS 0.25",
        ),
        (":FREQ:RAST?", "2E9"),
        (":DAC1:VOLT:AMPL?", "0.4"),
        (":DAC2:VOLT:AMPL?", "0.4"),
    ]
    with expected_protocol(M8190A, script) as awg:
        awg.configure(2e9, 0.4, external_clock=True)


def test_m8190a_shifts_its_words_past_the_markers_and_plays_them_once():
    words = {1: np.full(240, 8191 * 4, "<i2"), 2: np.full(240, -4096 * 4, "<i2")}
    words[1][:120] += 1
    script = checked(":ABOR")
    for c, data in words.items():
        script += [
            *checked(f":TRAC{c}:DEL:ALL", f":TRAC{c}:DEF 1,240"),
            *upload(f":TRAC{c}:DATA 1,0,", data),
            *checked(f":TRAC{c}:SEL 1;:TRAC{c}:COUN 1;:TRAC{c}:ADV AUTO;:TRAC{c}:MARK ON"),
        ]
    script += [
        *checked(":ABOR", ":OUTP1:NORM ON;:OUTP2:NORM ON"),
        *checked(":INIT:CONT1 OFF;:INIT:CONT2 OFF", ":INIT:IMM"),
        ("*OPC?", "1"),
        *checked(":TRIG:BEG1"),
    ]
    with expected_protocol(M8190A, script) as awg:
        awg.load(np.full(240, 1 - 0.5j))
        awg.play(loop=False)


@pytest.mark.parametrize(
    "samples", [np.zeros(250), np.zeros(48), np.full(240, 1.01), np.full(240, np.nan)]
)
def test_a_waveform_that_cannot_play_is_not_sent(samples):
    with expected_protocol(M8190A, []) as awg, pytest.raises(InstrumentError):
        awg.load(samples)


WITHOUT_RESET = [
    *("INST:MODE AWG", "INST:COUP:SOUR NONE", "SOUR:RCC 0"),
    *("OUTP1:PATH DCHB", "SOUR1:DDR 0", "SOUR1:DMOD NRZ", "SOUR1:VOLT:LEV:IMM:OFFS 0"),
    *("OUTP2:PATH DCHB", "SOUR2:DDR 0", "SOUR2:DMOD NRZ", "SOUR2:VOLT:LEV:IMM:OFFS 0"),
]


@pytest.mark.parametrize(
    ("model", "bits", "first"), [(AWG70000, 9, ["*RST"]), (AWG5200, 15, WITHOUT_RESET)]
)
def test_tektronix_is_configured_with_a_bit_to_spare_for_the_marker(model, bits, first):
    script = [
        *tektronix("OUTP1:STAT 0", "OUTP2:STAT 0", "AWGC:STOP"),
        ("OUTP:OFF?", "0"),
        *tektronix(*first, "CLOC:SOUR EFIX", "CLOC:SRAT 2000000000"),
        ("*OPC?", "1"),
    ]
    for c in (1, 2):
        script += tektronix(f"SOUR{c}:DAC:RES {bits}", f"SOUR{c}:VOLT 0.4000", f"SOUR{c}:SKEW 0")
        script += tektronix(f"SOUR{c}:TINP ATR", f"OUTP{c}:WVAL:ANAL:STAT ZERO")
    script += tektronix("TRIG:LEV -5,ATR", "SOUR1:MARK1:VOLT:LEV:IMM:HIGH 1;LOW 0")
    script += [*tektronix("OUTP1:WVAL:MARK1 LOW"), ("CLOC:SRAT?", "2.0000000000E+9")]
    script += [("SOUR1:VOLT?", "0.4"), ("SOUR2:VOLT?", "0.4")]
    with expected_protocol(model, script) as awg:
        awg.configure(2e9, 0.4, external_clock=True)


def length_rule(multiple):
    return [("WLIS:WAV:GRAN?", multiple), ("WLIS:WAV:LMIN?", "2400"), ("WLIS:WAV:LMAX?", "2E9")]


@pytest.mark.parametrize(("model", "marker"), [(AWG70000, 0xC0), (AWG5200, 0xF0)])
def test_tektronix_takes_floats_and_separate_markers_and_waits_for_its_trigger(model, marker):
    script = [
        *length_rule("1"),
        *tektronix("AWGC:STOP", "WLIS:WAV:DEL ALL", 'WLIS:WAV:NEW "labapp_i",2400'),
        *upload('WLIS:WAV:DATA "labapp_i",0,2400,', np.full(2400, 1, "<f4")),
        *tektronix('WLIS:WAV:NEW "labapp_q",2400'),
        *upload('WLIS:WAV:DATA "labapp_q",0,2400,', np.full(2400, -0.5, "<f4")),
        *upload('WLIS:WAV:MARK:DATA "labapp_i",0,2400,', np.repeat(np.uint8([marker, 0]), 1200)),
        *tektronix('SOUR1:CASS:WAV "labapp_i"', 'SOUR2:CASS:WAV "labapp_q"'),
        ("*OPC?", "1"),
        *tektronix("AWGC:STOP", "SOUR1:RMOD TRIG", "OUTP1:STAT 1"),
        *tektronix("SOUR2:RMOD TRIG", "OUTP2:STAT 1", "AWGC:RUN"),
        ("AWGC:RSTAT?", "0"),
        ("AWGC:RSTAT?", "1"),
        *tektronix("TRIG:IMM ATR"),
    ]
    with expected_protocol(model, script) as awg:
        awg.load(np.full(2400, 1 - 0.5j))
        awg.play(loop=False)


def test_tektronix_obeys_the_length_rule_of_the_unit():
    with (
        expected_protocol(AWG5200, length_rule("2")) as awg,
        pytest.raises(InstrumentError, match=r"multiples of 2.*frame.duration_s"),
    ):
        awg.load(np.zeros(2401))


def test_tektronix_uploads_in_pieces(monkeypatch):
    monkeypatch.setattr("instruments.tektronix.awg._UPLOAD_SAMPLES", 1000)
    with served("awg", "AWG5200") as (awg, _, world):
        awg.configure(5e8, 0.4, False)
        awg.load(waveform(1))
        awg.play(loop=True)
        assert_plays(world.loop, waveform(1), awg)


def test_a_muted_tektronix_is_named_and_stays_muted():
    with served("awg", "AWG70000") as (awg, twin, _):
        awg.write("OUTP:OFF 1")
        with pytest.raises(InstrumentError, match="All Outputs Off"):
            awg.configure(2e9, 0.4, False)
        assert twin.get("muted")


def test_33600a_takes_swapped_words_and_plays_a_burst_of_one():
    def both(*commands):
        return checked(*(command.format(c) for c in (1, 2) for command in commands))

    stop = checked("OUTP1 OFF", "OUTP2 OFF", "OUTP:SYNC OFF")
    shape = both(
        "SOUR{}:FUNC ARB",
        "SOUR{}:FUNC:ARB:FILT NORM",
        "SOUR{}:FUNC:ARB:SRAT 1000000000",
        "SOUR{}:VOLT 0.4000",
        "SOUR{}:VOLT:OFFS 0",
    )
    script = [
        *stop,
        *checked("*RST;:OUTP:SYNC OFF", "ROSC:SOUR:AUTO OFF", "ROSC:SOUR INT"),
        ("*OPC?", "1"),
        *both("OUTP{}:LOAD 50", "OUTP{}:POL NORM", "SOUR{}:VOLT:UNIT VPP"),
        *shape,
        *both(
            "SOUR{}:BURS:MODE TRIG", "SOUR{}:BURS:NCYC 1", "SOUR{}:BURS:PHAS 0", "TRIG{}:SOUR BUS"
        ),
        *checked("OUTP:SYNC:SOUR CH1", "OUTP1:SYNC:MODE NORM", "OUTP1:SYNC:POL NORM"),
        ("SOUR2:FUNC:ARB:SRAT?", "+1.0E+09"),
        ("SOUR1:FUNC:ARB:SRAT?", "+1.0E+09"),
        ("SOUR1:VOLT?", "+4.0E-01"),
        ("SOUR2:VOLT?", "+4.0E-01"),
        *stop,
        *checked("FORM:BORD SWAP", "SOUR1:DATA:VOL:CLE"),
        *upload("SOUR1:DATA:ARB:DAC LABAPP_I,", np.full(32, -32767, "<i2")),
        *checked("SOUR1:FUNC:ARB LABAPP_I", "SOUR2:DATA:VOL:CLE"),
        *upload("SOUR2:DATA:ARB:DAC LABAPP_Q,", np.full(32, 8192, "<i2")),
        *checked("SOUR2:FUNC:ARB LABAPP_Q"),
        *shape,
        ("SOUR1:FUNC:ARB:SRAT?", "+1.0E+09"),
        *stop,
        *both("SOUR{}:BURS:STAT 1", "OUTP{} ON"),
        *checked("FUNC:ARB:SYNC", "OUTP:SYNC ON"),
        ("*OPC?", "1"),
        *checked("*TRG"),
    ]
    with expected_protocol(Keysight33600A, script) as awg:
        awg.configure(1e9, 0.4, external_clock=False)
        awg.load(np.full(32, -1 + 0.25j))
        awg.play(loop=False)


def test_the_slower_33612a_names_the_key_to_change():
    with served("awg", "33600A") as (awg, twin, _):
        twin.identity = twin.identity.replace("33622A", "33612A")
        awg.close()
        with pytest.raises(InstrumentError, match=r"6.6e\+08 Sa/s; lower awg.sample_rate_hz"):
            awg.configure(1e9, 0.4, False)


DCM = [":INST:DACM DCM", ":INST:MEM:EXT:RDIV DIV4", ":TRAC1:MMOD EXT", ":TRAC2:MMOD EXT"]
NEW = 'WLIS:WAV:NEW "a",2400'


@pytest.mark.parametrize(
    ("model", "commands", "block", "code"),
    [
        ("AWG70000", ['WLIS:WAV:NEW "a",2399'], b"", -222),
        ("AWG70000", [NEW, NEW], b"", -221),
        ("AWG70000", ["CLOC:SRAT 26e9"], b"", -222),
        ("AWG70000", ["SOUR1:VOLT 0.2"], b"", -222),
        ("AWG70000", ["AWGC:RUN"], b"", -221),
        ("AWG70000", [NEW, 'WLIS:WAV:DATA "a",0,2'], bytes(4), -224),
        ("AWG70000", [NEW, 'WLIS:WAV:DATA "a",2399,2'], bytes(8), -222),
        ("AWG70000", [NEW, 'WLIS:WAV:DATA "a",0,1'], np.float32(1.5).tobytes(), -222),
        ("AWG5200", ["CLOC:SRAT 6e9"], b"", -222),
        ("AWG5200", ["SOUR1:DAC:RES 10"], b"", -222),
        ("AWG5200", [":FREQ:RAST 2e9"], b"", -113),
        ("33600A", ["SOUR1:FUNC:ARB:SRAT 1.1e9"], b"", -222),
        ("33600A", ["FUNC:ARB:FILT OFF", "FUNC:ARB:SRAT 3e8"], b"", -222),
        ("33600A", ["DATA:ARB:DAC a"], bytes(62), -222),
        ("33600A", ["DATA:ARB:DAC a"], bytes(8_000_002), -222),
        ("33600A", ["DATA:ARB:DAC a", "DATA:ARB:DAC a"], bytes(64), -221),
        ("33600A", ["DATA:ARB:DAC thirteenchars"], bytes(64), -224),
        ("33600A", ["*TRG"], b"", -221),
        ("M8190A", [":FREQ:RAST 9e9", ":TRAC1:DWID WPR"], b"", -221),
        ("M8195A", [":FREQ:RAST 53e9"], b"", -222),
        ("M8195A", [":INST:DACM DCM", ":TRAC1:MMOD EXT", ":TRAC2:MMOD EXT"], b"", -221),
        ("M8195A", [*DCM, ":TRAC1:DEF 1,1024"], b"", -222),
        ("M8195A", [*DCM, ":TRAC1:DEF 1,1408"], b"", -224),
        ("M8195A", [*DCM, ":TRAC1:DEF 1,1280", ":TRAC2:DEF 1,1280"], b"", -221),
        ("M8195A", [*DCM, ":TRAC1:DEF 1,1280", ":TRAC1:DATA 1,0"], bytes(1280), -224),
        ("M8195A", [*DCM, ":TRAC1:DEF 1,1280", ":TRAC2:DATA 1,0"], bytes(2560), -222),
    ],
    ids=lambda value: f"{len(value)}B" if isinstance(value, bytes) else None,
)
def test_a_twin_enforces_its_rules(model, commands, block, code):
    with served("awg", model) as (_, twin, _):
        assert first_error(twin, *commands, block=block) == code


@pytest.mark.parametrize("kind", ["rf-heterodyne", "heterodyne", "homodyne"])
@pytest.mark.parametrize("model", MODELS)
def test_the_default_frame_fits_every_generator(model, kind):
    plan = check_bench(load_bench(None, {"awg.model": model, "receiver.kind": kind}))
    limits = catalog.driver_class("awg", model).limits
    assert limits.lengths[0] <= plan.samples <= limits.lengths[1]
    assert plan.samples % limits.length_multiple == 0
    assert plan.phase_tone_hz <= limits.bandwidth_hz


def test_the_longest_frame_that_an_error_offers_fits():
    with pytest.raises(InputError, match="less than") as refusal:
        check_bench(quick_bench({"awg.model": "33600A", "frame.duration_s": 3.99e-3}))
    offered_s = float(re.search(r"less than ([\d.]+\d)", str(refusal.value))[1])
    plan = check_bench(quick_bench({"awg.model": "33600A", "frame.duration_s": offered_s}))
    assert 3.9e6 < plan.samples <= 4e6


@pytest.mark.parametrize(
    ("model", "kind"), [*((model, "rf-heterodyne") for model in MODELS), ("33600A", "heterodyne")]
)
def test_a_run_on_any_generator_finds_the_transmittance(tmp_path, model, kind):
    # The 33600A's symbols are four to eight times as long, so it gets the default frame.
    duration_s = 1e-3 if model == "33600A" else 2e-4
    settings = {"awg.model": model, "receiver.kind": kind, "frame.duration_s": duration_s}
    bench = quick_bench(settings | {"transmitter.response_groups": 4, "lo_laser.power_step_db": 0})
    result = run(bench, tmp_path / "run.h5", seed=6)
    truth = channel.transmittance(bench.simulation, result.column("frequency_hz"))
    errors = (result.column("transmittance") - truth) / result.column("transmittance_stderr")
    assert result.frames_rejected == 0
    assert 0.7 < rms(errors) < 1.3
    overall = truth[result.column("selected")].mean()
    assert abs(result.transmittance - overall) < 4 * result.transmittance_stderr < 0.05 * overall
