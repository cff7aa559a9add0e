"""Thorlabs' paddles: the role's contract, the bytes against another library's, and faults."""

import io
import math
import struct
import time

import numpy as np
import pytest
import thorlabs_apt_protocol as reference
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.retry import Retrier
from instruments.thorlabs import apt, mpc
from instruments.thorlabs.mpc import MPC220, MPC320
from tests.instruments.served import SERIAL_FAULTS, new_twin, served, strike

ENDS = {"dest": 0x50, "source": 0x01}
READY = 0x8000_0400
KEEP_ALIVE = reference.mot_ack_dcstatusupdate(**ENDS)


def parsed(stream):
    return list(reference.Unpacker(io.BytesIO(stream), on_error="raise"))


def status(mask, counts, bits=READY):
    message = bytes.fromhex("91 04 0E 00 81 50") + struct.pack("<HiHhI", mask, counts, 0, 0, bits)
    (seen,) = parsed(message)
    assert (seen.chan_ident, seen.position, seen.homed) == (mask, counts, bool(bits & 0x400))
    return message


def poll(*states, before=b""):
    parameters = bytes.fromhex("32 05 0C 00 81 50") + bytes(12)
    return [
        (KEEP_ALIVE + reference.pol_req_params(**ENDS), before + parameters),
        *((reference.mot_req_dcstatusupdate(chan_ident=s[0], **ENDS), status(*s)) for s in states),
    ]


def assert_at(world, position):
    assert np.degrees(world.paddles_rad) == pytest.approx(170 * np.array(position), abs=0.063)


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(mpc, "_ENABLING_S", 0.0)


def test_one_paddle_moves_and_unasked_messages_are_passed_over():
    move = bytes.fromhex("53 04 06 00 D0 01 02 00 AD 02 00 00")
    assert move == reference.mot_move_absolute(chan_ident=2, position=685, **ENDS)
    short_end = bytes.fromhex("64 04 02 00 01 50")
    long_end = b"\x64" + status(2, 685)[1:]
    script = [
        *poll((1, 0), (2, 100), (4, 1370)),
        (move, None),
        *poll((2, 100), before=b"\x00\x50" + short_end + status(2, 685)),  # it has yet to start
        *poll((2, 685, READY | 0x10)),
        *poll((2, 685), before=long_end),
    ]
    with expected_protocol(MPC320, script) as paddles:
        paddles.move_to(np.array([0, 0.5, 1]))


def test_configuring_enables_once_and_homes_only_what_is_not_homed(hasty):
    script = [
        *poll((1, 5, READY), (2, 0, 0)),
        (reference.mod_set_chanenablestate(chan_ident=3, enable_state=1, **ENDS), None),
        *poll((1, 5), (2, 0, 0x8000_0000)) * 2,
        (reference.mot_move_home(chan_ident=2, **ENDS), None),
        *poll((2, 0, 0x8000_0200)),
        *poll((2, 685), before=bytes.fromhex("44 04 02 00 01 50")),
        *poll((1, 5), (2, 685)) * 3,
    ]
    with expected_protocol(MPC220, script) as paddles:
        paddles.configure()
        paddles.configure()


def test_another_model_is_refused():
    request = reference.hw_req_info(**ENDS)
    identity = new_twin("polarisation", "MPC220")[0].answer(request)
    script = [(KEEP_ALIVE * 2 + reference.hw_stop_updatemsgs(**ENDS) + request, identity)]
    with (
        expected_protocol(MPC320, script) as paddles,
        pytest.raises(InstrumentError, match=r"expected a MPC320.*MPC220,38000001,1\.0\.3"),
    ):
        paddles.identify()


def test_the_twin_talks_with_another_library():
    twin, world = new_twin("polarisation", "MPC320")
    assert world.paddles_rad == pytest.approx([math.radians(85)] * 3)
    (info,) = parsed(twin.answer(reference.hw_req_info(**ENDS)))
    assert (info.model_number, info.firmware_version, info.nchs) == (b"MPC320\0\0", [1, 0, 3], 3)
    move = reference.mot_move_absolute(chan_ident=4, position=137, **ENDS)
    assert twin.answer(move) == b""  # it is disabled
    twin.answer(reference.mod_set_chanenablestate(chan_ident=4, enable_state=1, **ENDS))
    assert len(ending := twin.answer(move)) == 6
    assert [(m.msg, m.chan_ident) for m in parsed(ending)] == [("mot_move_completed", 4)]
    assert_at(world, [0.5, 0.5, 0.1])
    ask = reference.mot_req_dcstatusupdate(chan_ident=4, **ENDS)
    (state,) = parsed(twin.answer(ask))
    assert (state.position, state.homed, state.channel_enabled) == (137, True, True)
    (homed,) = parsed(twin.answer(reference.mot_move_home(chan_ident=4, **ENDS)))
    assert homed.msg == "mot_move_homed"
    assert parsed(twin.answer(reference.pol_req_params(**ENDS)))[0].home_position == 685
    assert not [twin.answer(ask) for _ in range(50)][-1]
    twin.answer(KEEP_ALIVE)
    assert twin.answer(ask)


def test_the_twin_hangs_when_it_is_toggled_quickly():
    twin, _ = new_twin("polarisation", "MPC320")
    for mask in (1, 0):
        twin.answer(reference.mod_set_chanenablestate(chan_ident=mask, enable_state=1, **ENDS))
    assert twin.answer(reference.hw_req_info(**ENDS)) == b""


def test_endless_noise_is_no_message():
    with pytest.raises(ValueError, match="not APT"):
        apt.receive(bytes)


@pytest.mark.parametrize(("model", "axes"), [("MPC320", 3), ("MPC220", 2)])
def test_a_search_moves_without_waiting(model, axes):
    with served("polarisation", model) as (paddles, twin, world):
        assert paddles.axes == axes
        assert "SIMULATED" in paddles.identify()
        line = paddles.adapter.connection
        assert (line.baud_rate, line.flow_control) == (115200, 2)
        with pytest.raises(InstrumentError, match="configure"):
            paddles.move_to(np.zeros(axes))
        waits = []
        paddles.sleep = waits.append
        paddles.configure()
        for position in (*np.random.default_rng(1).random((15, axes)), np.eye(axes)[0]):
            paddles.move_to(position)
            assert_at(world, position)
        assert sum(waits) == 0.2
        for wrong in (np.full(axes, 1.01), np.full(axes, np.nan), np.zeros(4), -np.ones(axes)):
            with pytest.raises(InstrumentError, match=f"{axes} numbers from 0 to 1"):
                paddles.move_to(wrong)
        paddles.make_safe()
        assert paddles.position().tolist() == position.tolist()
        assert paddles.snapshot()["paddle_1_degrees"] == 170
        assert twin.enabled == 2**axes - 1


@pytest.mark.parametrize("state", range(10))
def test_slow_paddles_in_any_earlier_state(hasty, state):
    truth = {"earlier_state": state, "settling_s": 0.01}
    with served("polarisation", ("MPC320", "MPC220")[state % 2], **truth) as (paddles, twin, world):
        time.sleep(0.02)  # greeting it may complete half a move
        homed, before = [p.is_homed for p in twin.paddles.values()], np.array(world.paddles_rad)
        paddles.configure()
        assert np.array(world.paddles_rad)[homed].tolist() == before[homed].tolist()
        assert_at(world, paddles.position())
        paddles.move_to(position := np.random.default_rng(state).random(paddles.axes))
        assert_at(world, position)


def test_a_paddle_may_stop_just_short_but_not_far(hasty, monkeypatch):
    monkeypatch.setattr(mpc, "_REST_S", 0.01)
    with served("polarisation", "MPC220") as (paddles, twin, _):
        paddles.configure()
        moves, move = [], twin._move
        twin._move = lambda mask, to, end: (moves.append(to), move(mask, min(to, 1368), end))
        for _ in range(2):
            paddles.move_to(np.array([1, 0.5]))
        assert moves == [1370]
        twin._move = lambda *_: None
        monkeypatch.setattr(mpc, "_TIMEOUT_S", 0.03)
        with pytest.raises(InstrumentError, match=r"paddle 2 has not reached 17\.0 degrees"):
            paddles.move_to(np.array([1, 0.1]))


@pytest.mark.parametrize("kind", SERIAL_FAULTS)
def test_a_move_outlives_a_passing_fault(hasty, kind):
    with served("polarisation", "MPC220", timeout_s=0.1) as (paddles, _, world):
        paddles.retrying = Retrier(3)
        paddles.configure()
        strike(world, kind, after=5)
        paddles.move_to(np.array([0.2, 0.9]))
        assert paddles.retrying.faults
        assert_at(world, [0.2, 0.9])
        assert_at(world, paddles.position())
        paddles.retrying = Retrier()
        strike(world, kind)
        with pytest.raises(LinkError, match=r"^polarisation: reading the paddles"):
            paddles.position()
