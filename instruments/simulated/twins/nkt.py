"""A simulated Koheras BASIK X15 in an ADJUSTIK frame."""

from typing import Literal

import numpy as np

from instruments.detector import LIGHT_SPEED, watts
from instruments.simulated.serial_server import SerialTwin
from instruments.simulated.twins.lasers import Locking
from instruments.simulated.world import Emission, World

_NACK, _CRC_ERROR, _BUSY, _ACK, _READ, _WRITE, _DATA = 0, 1, 2, 3, 4, 5, 8
_OFFSET, _EMISSION, _SETUP, _POWER = 0x2A, 0x30, 0x31, 0xA0
_SIZES = {_OFFSET: 2, _EMISSION: 1, _SETUP: 2, _POWER: 2}
_STANDARD = 15_501_200  # in 0.1 pm; 0.9 GHz from 193.4 THz
_FRAME_ADDRESS = 0x80
_MODULATION, _CONSTANT_CURRENT = 0x14, 0x100
_MODULATED_HZ = 3e8


def _crc(message: bytes) -> int:
    remainder = 0
    for byte in message:
        remainder ^= byte << 8
        for _ in range(8):
            remainder = (remainder << 1) ^ (0x11021 if remainder & 0x8000 else 0)
    return remainder


def _framed(message: bytes) -> bytes:
    message += _crc(message).to_bytes(2, "big")
    for special in (0x5E, 0x0A, 0x0D):
        message = message.replace(bytes([special]), bytes([0x5E, special + 0x40]))
    return b"\x0d" + message + b"\x0a"


def _number(value: int, size: int) -> bytes:
    return value.to_bytes(size, "little", signed=value < 0)


class Module:
    """Its limits are made up, and so is what it does with a setting beyond them."""

    def __init__(self, world: World, name: str) -> None:
        self._world, self._name = world, name
        self._locking = Locking(world, name)
        self.registers = {_OFFSET: 0, _EMISSION: 0, _SETUP: 0x0A, _POWER: 1400}
        self.limits = {_OFFSET: (-3500, 3500), _EMISSION: (0, 1), _POWER: (300, 1477)}
        self.beyond_limits: Literal["clamp", "refuse", "ignore"] = "clamp"
        self.module_type, self.reports_stable = 0x33, True
        self.obstacles = 0  # status bits, such as 2 for an open interlock
        self.busy_for = 0  # requests

    def leave_used(self, rng: np.random.Generator) -> None:
        self.registers = {key: int(rng.integers(a, b + 1)) for key, (a, b) in self.limits.items()}
        self.registers[_SETUP] = int(rng.integers(0x400)) & 0x33E
        self.beyond_limits = ("clamp", "refuse", "ignore")[rng.integers(3)]
        self.busy_for = int(rng.integers(3))
        self._emit()
        self._locking.arrive()

    def answer(self, kind: int, register: int, data: bytes) -> tuple[int, bytes]:
        if self.busy_for:
            self.busy_for -= 1
            return _BUSY, b""
        if kind == _READ and (value := self._read(register)):
            return _DATA, value
        if kind == _WRITE and len(data) == _SIZES.get(register):
            return self._write(register, int.from_bytes(data, "little", signed=True)), b""
        return _NACK, b""

    def _read(self, register: int) -> bytes | None:
        if register in self.registers:
            return _number(self.registers[register], _SIZES[register])
        light = self._world.lasers.get(self._name, Emission())
        if register == 0x66:
            is_stable = self._locking.poll() and self.reports_stable
            return _number(bool(light.power_w) | self.obstacles | is_stable << 14, 2)
        offset = round(LIGHT_SPEED / light.frequency_hz * 1e13) - _STANDARD
        return {
            0x32: _number(_STANDARD, 4),
            0x61: _number(self.module_type, 1),
            0x65: b"SIMULATED",
            0x67: b"\0",
            0x72: _number(offset + 50 * self._locking.is_stuck, 4),
            0x90: _number(round(1000 * np.log10(max(light.power_w, 1e-8) * 1e3)), 2),
        }.get(register)

    def _write(self, register: int, value: int) -> int:
        least, most = self.limits.get(register, (value, value))
        if not least <= value <= most and self.beyond_limits != "clamp":
            return _NACK if self.beyond_limits == "refuse" else _ACK
        value = min(max(value, least), most)
        if register == _EMISSION:
            was_on = bool(self.registers[_EMISSION])
            value = int(self._locking.switch(was_on, bool(value) and not self.obstacles))
        self._locking.disturb()
        self.registers[register] = value
        self._emit()
        return _ACK

    def _emit(self) -> None:
        values = self.registers
        power = self.limits[_POWER][1] if values[_SETUP] & _CONSTANT_CURRENT else values[_POWER]
        hertz = LIGHT_SPEED / ((_STANDARD + values[_OFFSET]) * 1e-13)
        hertz += _MODULATED_HZ * bool(values[_SETUP] & _MODULATION)
        self._locking.emit(Emission(watts(power / 100) * values[_EMISSION], hertz))


class Basik(SerialTwin):
    """The bus, with the module at the address `port`. Nothing answers at an empty address."""

    fragile_byte = -2

    def __init__(self, world: World, name: str, port: int) -> None:
        self.module = Module(world, name)
        self.modules = {port: self.module}
        self._port = port

    def leave_used(self, rng: np.random.Generator) -> None:
        self.module.leave_used(rng)
        old = (_framed(bytes([rng.integers(161, 256), self._port, _DATA, r, 1])) for r in (48, 102))
        switch_on = _framed(bytes([self._port, 0xA2, _WRITE, _EMISSION, 1]))
        self.leave_traffic(rng, switch_on, b"".join(old))

    def request_length(self, received: bytes) -> int:
        return received.find(b"\x0a") + 1

    def answer(self, request: bytes) -> bytes:
        first, *escaped = request[:-1].rpartition(b"\x0d")[2].split(b"\x5e")
        message = first + b"".join(bytes([(p[0] - 0x40) % 256]) + p[1:] for p in escaped if p)
        if len(message) < 6 or message[0] not in (*self.modules, _FRAME_ADDRESS):
            return b""
        address, host, kind, register = message[:4]
        if _crc(message):
            kind, data = _CRC_ERROR, b""
        elif address in self.modules:
            kind, data = self.modules[address].answer(kind, register, message[4:-2])
        else:
            kind, data = (_DATA, b"\x34") if (kind, register) == (_READ, 0x61) else (_NACK, b"")
        return _framed(bytes([host, address, kind, register]) + data)
