import time

import numpy as np
import pytest

from instruments import catalog
from procedures.acquisition.cue import Appointment, start_at
from tests.instruments import generators, scope_bench
from tests.instruments.scope_bench import connect_fixture  # noqa: F401


@pytest.mark.parametrize("delay_s", [0.0, 0.031, -0.022])
def test_an_appointment_finds_the_instruments_delays_and_then_holds(delay_s):
    """Her clock is 1000 s ahead, and a frame fits if it begins in the first 4 ms of the record."""
    rng, now = np.random.default_rng(1), [0.0]

    def her_clock():
        there, back = 0.02 + rng.exponential(1e-3, 2)
        now[0] += there + back
        return now[0] - back + 1000

    appointment, in_a_row, caught = Appointment(4e-3, lambda: now[0]), 0, []
    for _ in range(100):
        appointment.compare_clocks(her_clock)
        start_s = appointment.her_time(now[0]) - 1000 + delay_s - now[0]
        start_s += rng.normal(0, 3e-4)
        caught.append(0 < start_s < 4e-3)
        in_a_row = 0 if caught[-1] else in_a_row + 1
        appointment.found(start_s) if caught[-1] else appointment.missed(in_a_row)
    assert caught.index(True) < 30
    assert np.mean(caught[40:]) > 0.95


def test_a_row_of_chance_misses_does_not_lose_a_lag_that_has_worked():
    appointment, lags = Appointment(4e-3), []
    appointment.found(2e-3)
    for in_a_row in range(1, 40):
        appointment.missed(in_a_row)
        lags.append(appointment.lag_s)
    assert np.mean(np.array(lags) == 2e-3) > 0.6
    assert min(lags) < -0.01
    assert max(lags) > 0.01


def test_the_notice_grows_to_what_the_slower_station_needs():
    appointment = Appointment(4e-3)
    appointment.compare_clocks(time.monotonic)
    appointment.preparing_took(0.4)
    appointment.preparing_took(0.1)
    assert 0.4 < appointment.notice_s < 0.8


def sent_after_the_wait(driver, start, monkeypatch):
    """Return the first command that `start_at` lets go once the moment has come."""
    log, moment_s = [], time.monotonic() + 1000
    monkeypatch.setattr(time, "sleep", lambda seconds: log.append("cue") if seconds > 900 else None)
    driver.adapter.trace = log.append
    assert start_at(driver, start, moment_s) < moment_s
    assert (log.count("cue"), log.index("cue") > 0) == (1, True)
    return log[log.index("cue") + 1]


@pytest.mark.parametrize("model", generators.MODELS)
def test_a_generator_is_ready_before_its_moment_and_then_only_triggered(model, monkeypatch):
    with generators.generator_on(model) as (awg, _, _, triggers):
        awg.configure(generators.RATE_HZ, 0.4, False)
        awg.load(generators.waveform(1))
        assert "TR" in sent_after_the_wait(awg, lambda: awg.play(loop=False), monkeypatch)
        assert len(triggers) == 1


@pytest.mark.parametrize("model", catalog.models("scope"))
def test_a_scope_is_ready_before_its_moment_and_then_only_started(model, connect, monkeypatch):
    scope = connect(model)[0]
    scope.configure([1], scope_bench.RATE_HZ, scope_bench.SAMPLES, 4, 0.1)
    command = sent_after_the_wait(scope, lambda: scope.arm(triggered=False), monkeypatch)
    assert any(word in command for word in ("SING", "FORC", "FRTR"))


def test_a_stray_trigger_does_not_make_a_scope_lose_its_cue(connect, monkeypatch):
    scope = connect("MAUI")[0]
    scope.configure([1], scope_bench.RATE_HZ, scope_bench.SAMPLES, 4, 0.1)
    with monkeypatch.context() as stray:
        stray.setattr(type(scope), "is_done", lambda _: True)
        start_at(scope, lambda: scope.arm(triggered=False), 0)
    assert "FRTR" in sent_after_the_wait(scope, lambda: scope.arm(triggered=False), monkeypatch)


def test_a_driver_that_knows_no_cue_waits_before_it_starts():
    moment_s, started = time.monotonic() + 0.02, []
    start_at(object(), lambda: started.append(time.monotonic()), moment_s)
    assert started[0] >= moment_s
