"""Every optical switch: the role's contract and the wire commands."""

import pytest
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.keysight.n773x import N773x
from tests.instruments.served import driven_models, first_error, served
from tests.instruments.wire import checked


@pytest.mark.parametrize(("port", "blocked"), [(1, 4), (3, 1)])
@pytest.mark.parametrize("model", driven_models("switch"))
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
