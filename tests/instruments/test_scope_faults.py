"""Scopes that were left in another state, are slow, or deliver other records than were asked."""

import time

import numpy as np
import pytest

from calibration.modem.trace import Clipped, Trace
from instruments import LinkError
from instruments.connection import Connection
from tests.instruments.scope_bench import (
    EMPTY_FRAME,
    MODELS,
    RATE_HZ,
    SAMPLES,
    connect_fixture,  # noqa: F401
    record,
)

DIALECTS = ["Infiniium", "MSO5", "MAUI", "RTO"]
# In the dark each input shows the detector's offset of 2 mV, and a line of 0.1 V.
LINE_HZ = 4e8
LINE = {
    "simulation.spur_v": 0.1,
    "simulation.spur_hz": LINE_HZ,
    "simulation.electronic_noise": 1e-3,
    "simulation.clock_ppm": 0,
    "receiver.kind": "heterodyne",
}


def triggered_record(scope, world):
    scope.arm(triggered=True)
    assert not scope.is_done()
    world.on_trigger(EMPTY_FRAME)
    assert scope.is_done()
    scope.is_done = lambda: True  # reading may have cleared the flag
    try:
        return scope.fetch()
    finally:
        del scope.is_done


def assert_shows_the_line(found, samples):
    """The offset gives the sign and the coupling; the line the gain, bandwidth and rate."""
    assert found.codes.shape == (samples,)
    angles = 2 * np.pi * LINE_HZ / found.sample_rate_hz * np.arange(samples)
    basis = np.column_stack([np.cos(angles), np.sin(angles), np.ones(samples)])
    volts = found.codes * found.volts_per_code + found.offset_v
    fit = np.linalg.lstsq(basis, volts)[0]
    assert fit[2] == pytest.approx(0.002, abs=1e-4)
    assert np.hypot(*fit[:2]) == pytest.approx(0.1, rel=2e-3)
    assert np.std(volts - basis @ fit) < 2e-3


def try_earlier_state(scope, twin, world, seed):
    scope.close()
    twin.reset()
    twin.leave_used(np.random.default_rng(seed))
    twin.unread.clear()  # those are the link's business
    _, samples = scope.configure((1, 2), RATE_HZ, 5000, (None, 3, 4)[seed % 3], 0.25)
    scope.set_range(0.3)
    for found in (*triggered_record(scope, world), *record(scope)):
        assert_shows_the_line(found, samples)
        Trace(**vars(found)).check_levels()
    assert twin.origin_s == 0


@pytest.mark.parametrize("model", MODELS)
def test_a_record_is_right_whatever_state_the_scope_was_left_in(connect, model):
    scope, twin, world = connect(model, LINE)
    for seed in range(10):
        try_earlier_state(scope, twin, world, 10 * MODELS.index(model) + seed)


@pytest.mark.parametrize(
    ("model", "name", "value", "channel"),
    [
        ("Infiniium", "type", "GLIT", None),
        ("Infiniium", "range", 0.008, 4),
        ("Infiniium", "offset", 3.0, 4),
        ("MSO5", "scale", 0.001, 4),
        ("MSO5", "fast_frame", True, None),
        ("MSO5", "sequence", 5, None),
        ("MSO5", "second_event", True, None),
        ("MAUI", "coupling", "GND", 4),
        ("MAUI", "scale", 0.001, 4),
        ("RTO", "range", 0.01, 4),
        ("RTO", "segmented", True, None),
    ],
)
def test_a_leftover_setting_does_not_block_the_trigger(connect, model, name, value, channel):
    scope, twin, world = connect(model)
    scope.configure((1,), RATE_HZ, 2000, 4, 0.25)
    twin.put(name, value, channel)
    scope.arm(triggered=True)
    world.on_trigger(EMPTY_FRAME)
    assert not scope.is_done()  # so the twin does act on it
    scope.configure((1,), RATE_HZ, 2000, 4, 0.25)
    triggered_record(scope, world)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        *[("Infiniium", "inverted", True), ("Infiniium", "limited", True)],
        *[("MSO5", "inverted", True), ("MSO5", "bandwidth", 2.5e8), ("MSO5", "probe", 0.1)],
        *[("MAUI", "inverted", "TRUE"), ("MAUI", "bandwidth", "200MHZ")],
        *[("RTO", "inverted", True), ("RTO", "filter", True), ("RTO", "probe", "MAN")],
    ],
)
def test_a_leftover_setting_does_not_distort_the_second_channel(connect, model, name, value):
    scope, twin, _ = connect(model, LINE)
    _, samples = scope.configure((1, 2), RATE_HZ, 5000, None, 0.25)
    scope.set_range(0.3)
    twin.put(name, value, 2)
    first, second = record(scope)
    assert_shows_the_line(first, samples)
    with pytest.raises(AssertionError):  # so the twin does act on it
        assert_shows_the_line(second, samples)
    scope.configure((1, 2), RATE_HZ, 5000, None, 0.25)
    assert_shows_the_line(record(scope)[1], samples)


@pytest.mark.parametrize("model", DIALECTS)
def test_another_length_keeps_the_range(connect, model):
    scope, *_ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, 4, 0.25)
    scope.set_range(0.32)
    for asked in (130_000, SAMPLES):
        _, samples = scope.configure((1,), RATE_HZ, asked, 4, 0.25)
        (found,) = record(scope)
        assert found.codes.size == samples
        assert found.range_v == pytest.approx(0.32)


@pytest.mark.parametrize("extra", [2, 5000, -50])
@pytest.mark.parametrize("model", DIALECTS)
def test_a_record_of_another_length_is_trimmed(connect, model, extra):
    scope, twin, _ = connect(model, {"simulation.extra_samples": extra})
    _, samples = scope.configure((1,), RATE_HZ, 25_000, None, 0.25)
    (found,) = record(scope)
    assert found.codes.size == samples
    assert np.array_equal(found.codes, twin.codes(1)[:samples])


@pytest.mark.parametrize("model", DIALECTS)
def test_a_record_too_short_for_the_frame_is_refused_as_such(connect, model):
    scope, *_ = connect(model, {"simulation.extra_samples": -25_000})
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    with pytest.raises(LinkError, match=r"delivers only \d+ samples"):
        record(scope)


def test_an_infiniium_left_to_deliver_only_its_screen_gives_the_whole_record(connect):
    scope, twin, _ = connect("Infiniium")
    twin.put("view", "MAIN")
    twin.put("time", 2e-6)
    _, samples = scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    assert record(scope)[0].codes.size == samples == SAMPLES


@pytest.mark.parametrize("origin_s", [-110e-6, 2e-6])
@pytest.mark.parametrize("model", DIALECTS)
def test_a_record_that_misses_the_frame_in_time_is_refused(connect, model, origin_s):
    scope, twin, _ = connect(model)
    scope.configure((1,), RATE_HZ, SAMPLES, None, 0.25)
    twin.start_s = lambda: origin_s
    cause = "0.00011 s before" if origin_s < 0 else "2e-06 s after"
    with pytest.raises(LinkError, match=f"begins {cause} the trigger"):
        record(scope)


@pytest.mark.parametrize("model", DIALECTS)
def test_samples_from_before_the_trigger_are_dropped(connect, model):
    scope, twin, _ = connect(model, LINE | {"simulation.extra_samples": 10_000})
    rate_hz, samples = scope.configure((1, 2), RATE_HZ, SAMPLES, None, 0.25)
    twin.start_s = lambda: -5000 / rate_hz
    for channel, found in enumerate(record(scope), 1):
        assert np.array_equal(found.codes, twin.codes(channel)[5000:][:samples])


@pytest.mark.parametrize("model", DIALECTS)
def test_a_slow_time_base_and_preamble_are_waited_for(connect, model):
    scope, twin, _ = connect(model)
    twin.put("rate", 1e9)
    twin.settle = lambda: time.sleep(0.3)
    scope.adapter = Connection(scope.adapter.address, timeout_s=0.25)
    _, samples = scope.configure((1,), RATE_HZ, 2000, None, 0.25)
    assert record(scope)[0].codes.size == samples
    assert scope.adapter.timeout_s == 0.25


@pytest.mark.parametrize("model", DIALECTS)
def test_a_scope_left_running_is_not_taken_for_armed(connect, model):
    scope, twin, world = connect(model, {"simulation.settling_s": 0.15})
    twin.settle = lambda: None  # only arming is slow
    scope.sleep = time.sleep
    scope.identify()
    twin.leave_running()
    scope.configure((1,), RATE_HZ, 2000, None, 0.25)
    triggered_record(scope, world)


def test_an_rto_that_never_says_it_is_armed_gets_a_fixed_wait(connect, monkeypatch):
    scope, twin, world = connect("RTO")
    twin.on("STATus:OPERation:CONDition?", lambda _: 0)
    monkeypatch.setattr(type(scope), "trigger_timeout_s", 0.01)
    scope.configure((1,), RATE_HZ, 2000, None, 0.25)
    triggered_record(scope, world)
    waits = []
    scope.sleep = waits.append
    triggered_record(scope, world)
    assert waits == [0.1]


@pytest.mark.parametrize(
    ("model", "name", "value"), [("MSO5", "bandwidth", 2e7), ("RTO", "bandwidth", "B20")]
)
def test_the_scopes_own_word_shows_clipping_behind_its_filter(connect, model, name, value):
    scope, twin, _ = connect(model, LINE)
    scope.configure((1, 2), RATE_HZ, 5000, None, 0.25)
    twin.put(name, value, 1)
    scope.set_range(0.15)
    found = record(scope)[0]
    assert np.abs(found.codes).max() < 2**13
    with pytest.raises(Clipped, match="overload"):
        Trace(**vars(found)).check_levels()
    scope.set_range(0.3)
    Trace(**vars(record(scope)[0])).check_levels()
