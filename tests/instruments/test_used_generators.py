"""Generators that an earlier user left in any state, that are slow, or that lose their link."""

import contextlib
import re
import time

import numpy as np
import pytest

from instruments import InstrumentError, LinkError
from instruments.retry import Retrier
from tests.instruments.generators import MODELS, RATE_HZ, assert_plays, generator_on, waveform
from tests.instruments.served import first_error

SAMPLES = waveform(1)


def check_earlier_state(model, seed):
    """Return whether the generator played, which only its mute may prevent."""
    with generator_on(model) as (awg, twin, world, triggers):
        twin.leave_used(np.random.default_rng(seed))
        awg.close()
        awg.make_safe()
        assert world.loop is None
        put, switched_on_v = twin.put, []

        def watch(name, value, index=None):
            put(name, value, index)
            if name == "on" and value and index in (1, 2):
                switched_on_v.append(twin.get("amplitude", index))

        twin.put = watch
        triggers.clear()
        if model.startswith("AWG") and twin.get("muted"):
            with pytest.raises(InstrumentError, match="All Outputs Off"):
                awg.configure(RATE_HZ, 0.4, external_clock=False)
            return False
        awg.configure(RATE_HZ, 0.4, external_clock=bool(seed % 2))
        awg.load(SAMPLES)
        assert (world.loop, triggers, switched_on_v) == (None, [], [])
        awg.play(loop=False)
        (once,) = triggers
        assert world.loop is None
        assert not once.looped
        assert_plays(once, SAMPLES, awg)
        awg.play(loop=True)
        assert_plays(world.loop, SAMPLES, awg)
        assert set(switched_on_v) == {0.4}
        awg.make_safe()
        assert world.loop is None
        return True


@pytest.mark.parametrize("model", MODELS)
def test_a_frame_is_played_once_and_exactly_whatever_an_earlier_user_left(model):
    assert sum(check_earlier_state(model, seed) for seed in range(10)) >= 8


@pytest.mark.parametrize(
    ("model", "command"),
    [
        ("M8190A", ":TRAC1:COUN 2"),
        ("M8190A", ":TRAC1:ADV COND"),
        ("M8190A", ":FUNC1:MODE STS"),
        ("M8190A", ":TRIG:BEG1:HWD OFF"),
        ("M8190A", ":FREQ:RAST:SOUR1 EXT"),
        ("M8190A", ":DAC2:VOLT:OFFS 0.001"),
        ("M8190A", ":ARM:DEL2 1e-10"),
        ("M8190A", ":MARK1:SAMP:VOLT:OFFS -0.1"),
        ("M8195A", ":TRIG:BEG:HWD OFF"),
        ("M8195A", ":OUTP2:FILT:QRAT:SCAL 0.9"),
        ("M8195A", ":INST:MEM:EXT:RDIV DIV2"),
        ("M8195A", ":VOLT3:OFFS -0.1"),
        ("AWG70000", "SOUR1:TINP ITR"),
        ("AWG70000", "TRIG:LEV 1.4,ATR"),
        ("AWG70000", "SOUR2:SKEW 1e-10"),
        ("AWG70000", "SOUR1:MARK1:VOLT:HIGH 0.2"),
        ("AWG70000", "OUTP1:WVAL:MARK1 HIGH"),
        ("AWG5200", "SOUR1:VOLT:OFFS 0.001"),
        ("AWG5200", "INST:MODE FGEN"),
        ("33600A", "SOUR1:BURS:NCYC 2"),
        ("33600A", "TRIG2:SOUR EXT"),
        ("33600A", "SOUR1:TRAC ON"),
        ("33600A", "SOUR2:AM:STAT ON"),
        ("33600A", "OUTP2:POL INV"),
    ],
)
def test_a_twin_acts_on_a_setting_that_was_left(model, command):
    with generator_on(model) as (awg, twin, world, triggers):
        twin.has_trigger_pulses = True
        awg.configure(RATE_HZ, 0.4, external_clock=False)
        awg.load(SAMPLES)
        awg.play(loop=False)
        right = triggers.pop().volts
        awg.stop()
        assert first_error(twin, command) == 0
        with contextlib.suppress(InstrumentError), pytest.MonkeyPatch.context() as patch:
            patch.setattr("instruments.tektronix.awg._START_S", 0.0)
            awg.play(loop=False)
        assert world.loop or [np.array_equal(each.volts, right) for each in triggers] != [True]


def test_a_clock_change_may_outlast_the_usual_timeout():
    with generator_on("M8190A") as (awg, twin, world, _):
        world.truth = world.truth.model_copy(update={"settling_s": 0.7})
        twin.slow_commands = re.compile("FREQ:RAST$")
        awg.close()
        awg.adapter.timeout_s = 0.5
        began_s = time.monotonic()
        awg.configure(RATE_HZ, 0.4, external_clock=False)
        assert time.monotonic() - began_s > 0.7


@pytest.mark.parametrize("model", MODELS)
def test_clock_changes_uploads_and_starts_get_the_long_deadline(model):
    slow = r"RST|ROSC|RAST|CLOC|SRAT|DEL|DEF|NEW|DATA|CASS|INIT:IMM|RUN|ARB:SYNC"
    with generator_on(model) as (awg, twin, _, _):
        usual_s, execute, deadlines_s = awg.adapter.timeout_s, twin.execute, {}

        def note(header, parameters, data=b""):
            if re.search(slow, header) and "?" not in header:
                deadlines_s[header] = min(deadlines_s.get(header, np.inf), awg.adapter.timeout_s)
            return execute(header, parameters, data)

        twin.execute = note
        awg.configure(RATE_HZ, 0.4, external_clock=False)
        awg.load(SAMPLES)
        awg.play(loop=False)
        assert len(deadlines_s) > 5
        assert [header for header, each_s in deadlines_s.items() if each_s <= usual_s] == []
        assert awg.adapter.timeout_s == usual_s


@pytest.mark.parametrize(
    ("model", "command"),
    [("M8195A", ":FREQ:RAST 56e9"), ("AWG5200", "CLOC:SRAT 1e9"), ("33600A", "ROSC:SOUR EXT")],
)
def test_a_twin_is_busy_after_a_clock_change(model, command):
    with generator_on(model) as (awg, _, world, _):
        world.truth = world.truth.model_copy(update={"settling_s": 0.03})
        began_s = time.monotonic()
        awg.write(command)
        assert time.monotonic() - began_s >= 0.03


@pytest.mark.parametrize("model", MODELS)
def test_a_trigger_whose_answer_is_lost_is_not_sent_again(model, monkeypatch):
    with generator_on(model) as (awg, _, _, triggers):
        awg.retrying = Retrier(retries=2)
        awg.configure(RATE_HZ, 0.4, external_clock=False)
        awg.load(SAMPLES)
        raise_errors = awg.raise_errors

        def lose_the_first_answer():
            raise_errors()
            if len(triggers) == 1:
                raise awg.garbled("lost")

        monkeypatch.setattr(awg, "raise_errors", lose_the_first_answer)
        with contextlib.suppress(LinkError):
            awg.play(loop=False)
        assert len(triggers) == 1


@pytest.mark.parametrize("model", MODELS)
def test_a_generator_that_restarted_is_not_switched_on(model):
    with generator_on(model) as (awg, twin, world, _):
        awg.configure(RATE_HZ, 0.4, external_clock=False)
        awg.load(SAMPLES)
        awg.retrying.faults += 1
        awg.play(loop=True)
        twin.reset()
        awg.retrying.faults += 1
        with pytest.raises(InstrumentError, match="came back from a fault"):
            awg.play(loop=True)
        assert not awg.output_on
        assert world.loop is None


@pytest.mark.parametrize("model", MODELS)
def test_a_missing_reference_clock_is_named(model, monkeypatch):
    monkeypatch.setattr("instruments.tektronix.awg._START_S", 0.0)
    with generator_on(model) as (awg, twin, _, triggers):
        twin.has_reference = False

        def play():
            awg.configure(RATE_HZ, 0.4, external_clock=True)
            awg.load(SAMPLES)
            awg.play(loop=False)

        with pytest.raises(InstrumentError, match=r"awg\.external_clock"):
            play()
        assert not triggers


@pytest.mark.parametrize(
    ("name", "key"), [("rate", "sample_rate_hz"), ("amplitude", "amplitude_v")]
)
@pytest.mark.parametrize("model", MODELS)
def test_a_setting_that_reads_back_otherwise_is_refused(model, name, key):
    with generator_on(model) as (awg, twin, _, _):
        put = twin.put

        def put_another(setting, value, index=None):
            is_off = setting == name and (name == "rate" or index == 2)
            put(setting, value * 1.01 if is_off else value, index)

        twin.put = put_another
        with pytest.raises(InstrumentError, match=f"set awg.{key}"):
            awg.configure(RATE_HZ, 0.4, external_clock=False)
