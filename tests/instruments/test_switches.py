"""Every optical switch: the role's contract and the wire commands."""

import time

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.keysight.n773x import N773x
from instruments.retry import Retrier
from instruments.thorlabs.osw import OSW
from tests.instruments.served import SERIAL_FAULTS, driven_models, first_error, served, strike
from tests.instruments.wire import checked


@pytest.mark.parametrize(
    ("model", "port", "blocked"),
    [
        (model, *ports)
        for model in driven_models("switch")
        for ports in ([(1, 2), (2, 1)] if model.startswith("OSW") else [(1, 4), (3, 1)])
    ],
)
def test_a_switch_keeps_its_contract(model, port, blocked):
    with served("switch", model, port) as (switch, _, world):
        assert world.switch_open == (port == 1)
        switch.configure(blocked)
        assert not world.switch_open
        for is_open in (True, True, False, True):
            switch.set_shutter(is_open)
            assert world.switch_open == is_open
            assert switch.snapshot()["route"] == (port if is_open else blocked)
        switch.close()
        switch.make_safe()
        assert not world.switch_open
        assert switch.route == blocked


def test_n773x_waits_until_the_route_reads_back():
    script = [
        (":ROUT1:CONF?", "A,A;1,4"),
        (":ROUT1?", "A,2"),
        *checked(":ROUT1 A,4"),
        ("*OPC?", "0"),
        ("*OPC?", "1"),
        (":ROUT1?", "A,2"),
        ("*OPC?", "1"),
        (":ROUT1?", "A,4\r"),
    ]
    with expected_protocol(N773x, script, port=2) as switch:
        switch.configure(4)


@pytest.mark.parametrize(
    ("port", "blocked", "key"), [(2, 2, "blocked_port"), (1, 5, "blocked_port"), (5, 2, "port")]
)
def test_impossible_ports_are_refused_without_a_move(port, blocked, key):
    with served("switch", "N7731A", port) as (switch, _, _):
        with pytest.raises(InstrumentError, match=rf"switch\.{key}"):
            switch.configure(blocked)
        with pytest.raises(InstrumentError, match="configure"):
            switch.set_shutter(True)
        switch.make_safe()
        assert switch.route == 1


def test_a_switch_that_sticks_is_an_error(monkeypatch):
    monkeypatch.setattr("instruments.keysight.n773x._TIMEOUT_S", 0.02)
    with served("switch", "N7731A") as (switch, twin, _):
        twin.on("ROUTe#", lambda _: None)
        with pytest.raises(InstrumentError, match="has not moved to port 2"):
            switch.configure(2)


def test_a_garbled_route_is_a_passing_fault():
    with expected_protocol(N773x, [(":ROUT1?", "1")]) as switch, pytest.raises(LinkError):
        _ = switch.route


@pytest.mark.parametrize(
    ("model", "route", "code"),
    [
        ("N7731A", "A,5", -222),
        ("N7734A", "A,13", 0),
        ("N7734A", "A,14", -222),
        ("N7731A", "B,1", -224),
    ],
)
def test_a_twin_knows_its_ports(model, route, code):
    with served("switch", model) as (_, twin, _):
        assert first_error(twin, f":ROUT1 {route}") == code


def test_osw_skips_stale_lines_and_waits_for_its_state():
    name = "Any name, 1.0\r\n"
    script = [
        ("", None),
        ("I?", name),  # an earlier client's
        ("I?", "1\r\n"),  # likewise
        ("S?", name),
        ("S?", name),
        ("I?", "2\r\n"),
        (None, "2\r\n"),
        (None, name),
        ("S?", "2\r\n"),
        ("S 1", None),
        ("S?", "2\r\n"),
        ("S?", "1\r\n"),
    ]
    with expected_protocol(OSW, script, port=2) as switch:
        assert switch.identify() == "Any name, 1.0"
        switch.configure(1)


@pytest.mark.parametrize(("port", "blocked"), [(1, 1), (1, 3), (4, 2)])
def test_osw_sends_nothing_for_impossible_states(port, blocked):
    with expected_protocol(OSW, [], port=port) as switch:
        with pytest.raises(InstrumentError, match=r"switch\.port .* switch\.blocked_port"):
            switch.configure(blocked)
        with pytest.raises(InstrumentError, match="configure"):
            switch.set_shutter(True)
        switch.make_safe()


def test_what_answers_everything_alike_is_no_osw():
    with served("switch", "OSW12") as (switch, twin, _):
        twin.answer = lambda _: b"Error\r\n" * 20
        switch.close()
        with pytest.raises(LinkError, match="not an OSW's"):
            switch.configure(2)


@pytest.mark.parametrize("state", range(10))
def test_a_slow_osw_in_any_earlier_state(state):
    port, truth = 1 + state % 2, {"earlier_state": state, "settling_s": 0.015}
    with served("switch", "OSW22", port, **truth) as (switch, _, world):
        assert switch.identify() == "OSW22-1310E SIMULATED V1.0"
        switch.configure(3 - port)
        assert not world.switch_open
        switch.set_shutter(True)
        assert world.switch_open
        assert switch.route == port


@pytest.mark.parametrize("kind", SERIAL_FAULTS)
def test_osw_outlives_a_passing_fault_and_blocks_under_a_lasting_one(kind):
    with served("switch", "OSW12", timeout_s=0.1) as (switch, _, world):
        switch.retrying = Retrier(3)
        switch.configure(2)
        strike(world, kind)
        switch.set_shutter(True)
        assert switch.retrying.faults
        assert world.switch_open
        assert switch.route == 1
        switch.retrying = Retrier()
        strike(world, kind, times=1000)
        with pytest.raises(LinkError, match=r"^switch: "):
            switch.make_safe()
        # The command goes unanswered, and the twin may still be busy with a late reply.
        deadline_s = time.monotonic() + 30
        while world.switch_open and time.monotonic() < deadline_s:
            time.sleep(0.01)
        assert not world.switch_open
