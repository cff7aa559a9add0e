"""NKT's BASIK: the Interbus framing, the bytes on the wire, and what only this laser does."""

import contextlib
import socket
import struct
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymeasure.test import expected_protocol

from instruments import InstrumentError, LinkError
from instruments.detector import watts
from instruments.nkt import basik, interbus
from instruments.nkt.basik import Basik
from instruments.nkt.interbus import Kind, Telegram
from instruments.simulated.twins import nkt
from instruments.simulated.world import Emission
from tests.instruments.served import SERIAL_FAULTS, new_twin, served, server_of, strike

BYTES = st.sampled_from(b"\r\n^JM\x9e") | st.integers(0, 255)
TELEGRAMS = st.builds(Telegram, BYTES, BYTES, BYTES, BYTES, st.lists(BYTES).map(bytes))


@pytest.mark.parametrize(
    ("telegram", "frame"),
    [
        (Telegram(1, 0xA2, Kind.READ, 0x61), "0D 01 A2 04 61 15 0B 0A"),
        (Telegram(1, 0xA2, Kind.WRITE, 0x30, b"\1"), "0D 01 A2 05 30 01 53 0B 0A"),
        (Telegram(10, 0xA2, Kind.READ, 0x11), "0D 5E 4A A2 04 11 75 83 0A"),
    ],
)
def test_known_frames(telegram, frame):
    assert interbus.pack(telegram) == bytes.fromhex(frame)
    assert interbus.unpack(bytes.fromhex(frame)) == telegram


@given(TELEGRAMS, st.binary(max_size=8), st.integers(0, 999), st.integers(0, 7))
def test_a_frame_survives_noise_before_it_and_shows_damage(telegram, noise, place, bit):
    frame = interbus.pack(telegram)
    assert frame == nkt._framed(bytes(telegram[:4]) + telegram.data)
    assert not {0x0A, 0x0D} & {*frame[1:-1]}
    assert interbus.unpack(noise + frame) == telegram
    damaged = bytearray(frame)
    damaged[place % len(frame)] ^= 1 << bit
    assert interbus.unpack(bytes(damaged)) != telegram


def transcript(*exchanges):
    """Each is a register, the data written to it or None, and the reply's kind and data."""
    return [
        (
            interbus.pack(Telegram(1, host, 5 if data else 4, register, data or b"")),
            interbus.pack(Telegram(host, 1, kind, register, reply)),
        )
        for host, (register, data, kind, reply) in enumerate(exchanges, 0xA2)
    ]


def reads(register, form, value):
    return register, None, 8, struct.pack(f"<{form}", value)


def writes(register, form, value, kind=3):
    return register, struct.pack(f"<{form}", value), kind, b""


def test_the_commands_from_greeting_to_light():
    script = transcript(
        reads(0x61, "B", 0x33),
        (0x65, None, 8, b"1234\0\0"),
        *(writes(0x30, "B", 0, kind=2), writes(0x30, "B", 0), reads(0x30, "B", 0)),  # busy at first
        *(reads(0x31, "H", 0x11E), writes(0x31, "H", 0x0A), reads(0x31, "H", 0x0A)),
        *(reads(0x32, "I", 15_501_200), reads(0x2A, "h", 0)),
        *(writes(0x2A, "h", -19), reads(0x2A, "h", -19)),  # 1550.1181 nm
        *(writes(0x30, "B", 0), reads(0x30, "B", 0), reads(0xA0, "h", 1000)),
        *(reads(0xA0, "h", 1000), writes(0xA0, "h", 1700), reads(0xA0, "h", 1500)),
        *(reads(0xA0, "h", 1500), writes(0xA0, "h", -1000), reads(0xA0, "h", 500)),
        *(reads(0xA0, "h", 500), writes(0xA0, "h", 900), *[reads(0xA0, "h", 900)] * 2),
        reads(0x30, "B", 0),
        *(reads(0x31, "H", 0x0A), reads(0xA0, "h", 900), reads(0x66, "H", 0)),
        writes(0x30, "B", 1),
        *(reads(0x66, "H", 0), reads(0x30, "B", 1)),  # the emission is delayed
        *(reads(0x66, "H", 0x4001), reads(0x90, "h", 900), reads(0xA0, "h", 900)),
        *(reads(0x72, "i", -60), reads(0x2A, "h", -19)),  # it is called stable, but is not there
        *(reads(0x66, "H", 0x4001), reads(0x90, "h", 901), reads(0xA0, "h", 900)),
        *(reads(0x72, "i", -19), reads(0x2A, "h", -19)),
    )
    assert script[0][0] == bytes.fromhex("0D 01 A2 04 61 15 0B 0A")
    with expected_protocol(Basik, script) as laser:
        assert laser.identify() == "NKT Photonics,Koheras BASIK,1234"
        laser.configure(193.4e12, -250e6, 9.0)
        assert laser.power_range_dbm() == (5.0, 15.0)
        laser.set_output(True)


def test_a_reply_for_another_host_or_from_another_module_is_passed_over():
    ((request, reply),) = transcript(reads(0x30, "B", 0))
    others = [interbus.pack(Telegram(*ends, 8, 0x30, b"\1")) for ends in ((0xFF, 1), (0xA2, 2))]
    with expected_protocol(Basik, [(request, b"\x30\n" + b"".join(others) + reply)]) as laser:
        assert laser.output_on is False


@pytest.mark.parametrize(
    ("kind", "port", "message"),
    [
        (0x20, 1, "older ADJUSTIK"),
        (0x21, 1, "older BASIK"),
        (0x36, 1, "MIKRO"),
        (0x60, 1, "of type 0x60"),
        (0x33, 128, r"ADJUSTIK frame; set laser\.port"),
    ],
)
def test_nothing_is_written_to_another_type(kind, port, message):
    twin, world = new_twin("laser", "BASIK")
    twin.module.module_type, kinds, answer = kind, [], twin.answer
    twin.answer = lambda request: (kinds.append(interbus.unpack(request).kind), answer(request))[1]
    with server_of(twin, world, "laser") as server:
        laser = Basik(server.address, port=port)
        for action in (laser.identify, laser.make_safe, lambda: laser.configure(193.4e12, 0, 9)):
            with pytest.raises(InstrumentError, match=message):
                action()
    assert set(kinds) == {Kind.READ}


def test_an_empty_address_is_named():
    twin, world = new_twin("laser", "BASIK")
    with server_of(twin, world, "laser") as server:
        laser = Basik(server.address, port=2)
        laser.adapter.timeout_s = 0.03
        with pytest.raises(LinkError, match=r"laser\.port must be the module's address"):
            laser.identify()
    with pytest.raises(InstrumentError, match="1 to 160"):
        Basik(server.address, port=161)


def test_two_modules_take_turns_on_one_port():
    with served("laser", "BASIK", port=10) as (first, twin, world):
        twin.modules[13] = nkt.Module(world, "second")
        with contextlib.closing(Basik(first.adapter.address, "second", 13)) as second:
            first.configure(193.4e12, 0.0, 10.0)
            second.configure(193.4e12, -250e6, 6.0)
            for laser, other in ((first, second), (second, first)):
                laser.set_output(True)
                assert not other.adapter.is_open
                assert laser.adapter.connection.baud_rate == 115200
            first.make_safe()
        assert world.lasers["laser"].power_w == 0
        assert world.lasers["second"].power_w == pytest.approx(watts(6.0))


def test_an_ethernet_unit():
    twin, world = new_twin("laser", "BASIK")

    def serve():
        with listener.accept()[0] as link, link.makefile("rb") as requests:
            for request in requests:
                link.sendall(twin.answer(request))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        address = f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        with contextlib.closing(Basik(address)) as laser:
            laser.configure(193.4e12, 0.0, 9.0)
            laser.set_output(True)
    assert world.lasers["laser"].power_w == pytest.approx(watts(9.0))


@pytest.mark.parametrize("manner", ["clamp", "refuse", "ignore"])
def test_limits_are_found_in_the_dark_however_the_module_keeps_them(manner):
    with served("laser", "BASIK") as (laser, twin, world):
        twin.module.beyond_limits = manner
        assert laser.power_range_dbm() == (3.0, 14.77)
        assert twin.module.registers[0xA0] == 300
        with pytest.raises(InstrumentError, match="configure"):
            laser.set_output(True)
        with pytest.raises(InstrumentError, match=r"signal_laser\.frequency_hz near 193\.3998e12"):
            laser.configure(193.5e12, -250e6, 9.0)
        laser.configure(193.3998e12, -250e6, 9.0)
        assert abs(twin.module.registers[0x2A]) <= 4
        laser.set_output(True)
        lit = world.lasers["laser"]
        with pytest.raises(InstrumentError, match="outside its range"):
            laser.tune(193.4e12, 60e9)
        assert world.lasers["laser"] == lit


def test_a_probe_that_is_cut_short_leaves_no_high_power_behind(monkeypatch):
    with served("laser", "BASIK") as (laser, twin, _):
        monkeypatch.setattr(basik, "_PROBED_POWERS", (10**6, 1700))  # which cannot be sent
        with pytest.raises(struct.error):
            laser.power_range_dbm()
        assert twin.module.registers[0xA0] == 1477
        laser.make_safe()
        assert twin.module.registers[0xA0] == 1400


def test_a_fixed_power_is_taken_only_if_it_is_the_one_wanted():
    with served("laser", "BASIK") as (laser, twin, world):
        twin.module.limits[0xA0] = (1400, 1400)
        for power_dbm in (9.0, 13.9, 14.3):
            with pytest.raises(InstrumentError, match=r"fixed at 14 dBm.*laser\.power_dbm = 14"):
                laser.configure(193.4e12, 0.0, power_dbm)
            with pytest.raises(InstrumentError, match="configure"):
                laser.set_output(True)
        laser.configure(193.4e12, 0.0, 14.2)
        laser.set_output(True)
        assert world.lasers["laser"].power_w == pytest.approx(watts(14.0))


def test_a_laser_that_emits_more_than_its_setting_is_switched_off():
    with served("laser", "BASIK") as (laser, twin, world):
        laser.configure(193.4e12, 0.0, 9.0)
        emit = twin.module._locking.emit
        twin.module._locking.emit = lambda light: emit(Emission(2 * light.power_w))
        with pytest.raises(InstrumentError, match=r"emits 12\.01 dBm for a setting of 9"):
            laser.set_output(True)
        assert world.lasers["laser"].power_w == 0


@pytest.mark.parametrize(
    ("bit", "message"), [(1, "interlock is open"), (4, "disabled"), (15, "stays off.*error code")]
)
def test_what_keeps_the_light_off_is_named(bit, message):
    with served("laser", "BASIK") as (laser, twin, _):
        laser.configure(193.4e12, 0.0, 9.0)
        twin.module.obstacles = 1 << bit
        with pytest.raises(InstrumentError, match=message):
            laser.set_output(True)


def test_a_model_that_never_reports_stability_settles_by_its_readings(monkeypatch):
    monkeypatch.setattr(basik, "_STEADY_S", 0.01)
    with served("laser", "BASIK", settling_s=0.05) as (laser, twin, world):
        twin.module.reports_stable = False
        laser.configure(193.4e12, 0.0, 9.0)
        laser.set_output(True)
        laser.tune(193.4e12, 1e9)
        assert world.lasers["laser"].frequency_hz == pytest.approx(193.401e12, abs=6.3e6)


@pytest.mark.parametrize("kind", SERIAL_FAULTS)
def test_one_silence_is_no_fault_and_under_a_lasting_one_the_light_goes_off(kind):
    with served("laser", "BASIK", timeout_s=0.1) as (laser, _, world):
        strike(world, kind, after=9)
        laser.configure(193.4e12, 0.0, 9.0)
        laser.set_output(True)
        assert world.faults.struck == {0: 1}
        assert world.lasers["laser"].power_w == pytest.approx(watts(9.0))
        laser.close()
        laser.adapter.timeout_s = 0.05
        strike(world, kind, times=1000)
        with pytest.raises(LinkError, match=r"^laser: "):
            laser.make_safe()
        assert world.lasers["laser"].power_w == 0
