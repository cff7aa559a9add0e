"""A simulated ITLA module, with the whisper mode of Pure Photonics."""

from functools import reduce
from operator import xor

import numpy as np

from instruments.detector import watts
from instruments.simulated.serial_server import SerialTwin
from instruments.simulated.twins.lasers import Locking
from instruments.simulated.world import Emission, World

_DONE, _ERROR, _EXTENDED, _PENDING, _BAD_CHECKSUM = 0, 1, 2, 3, 8
_UNKNOWN, _READ_ONLY, _RANGE, _BUSY, _PAST_END, _WHILE_ON, _VENDOR = 1, 2, 3, 4, 6, 9, 15
_TEXTS = {0x01: b"CW ITLA", 0x02: b"Pure Photonics", 0x03: b"PPCL", 0x04: b"SIMULATED"}
_FIXED = {
    0x20: 0,
    0x21: 0,
    0x4F: 6000,
    0x50: 600,
    0x51: 1350,
    0x52: 191,
    0x53: 5000,
    0x54: 196,
    0x55: 2500,
}
_CHANNEL, _POWER, _ENABLE, _FINE, _MODE = 0x30, 0x31, 0x32, 0x62, 0x90
_FIRST_HZ = {0x35: 1e12, 0x36: 1e8, 0x67: 1e6}
_GRID_HZ = 50e9
# Like some real modules, it takes a frequency outside its band.
_ALLOWED = {
    _CHANNEL: range(1, 100),
    _POWER: range(_FIXED[0x50], _FIXED[0x51] + 1),
    _ENABLE: (0, 8),
    0x35: range(1000),
    0x36: range(10_000),
    0x67: range(100),
    _FINE: range(-_FIXED[0x4F], _FIXED[0x4F] + 1),
    _MODE: (0, 2),
}


def _folded(frame: bytes) -> int:
    """Return the XOR of all nibbles, which is zero in a sound frame."""
    return reduce(xor, (nibble for byte in frame for nibble in divmod(byte, 16)))


class ITLA(SerialTwin):
    """It starts off channel 1, as another user may have left it."""

    request_bytes = 4

    def __init__(self, world: World, name: str, port: int) -> None:
        self._world, self._name = world, name
        self._locking = Locking(world, name)
        self.registers = {0x35: 193, 0x36: 1000, 0x67: 70, _CHANNEL: 2, _POWER: 1000}
        self.registers |= {_ENABLE: 0, _FINE: 0, _MODE: 0}
        self._error = 0
        self._text = b""

    def leave_used(self, rng: np.random.Generator) -> None:
        self.registers = {key: int(rng.choice(allowed)) for key, allowed in _ALLOWED.items()}
        self.registers[_MODE] *= bool(self.registers[_ENABLE])
        self.registers[0x35] = int(rng.integers(192, 196))
        self._emit()
        self._locking.arrive()
        old = b"".join(self.answer(bytes.fromhex(r)) for r in ("20310000", "10320000", "30210000"))
        self.leave_traffic(rng, bytes.fromhex("81320008"), old[: rng.choice([8, 12])])

    def answer(self, request: bytes) -> bytes:
        register, value = request[1], int.from_bytes(request[2:], "big", signed=True)
        if _folded(request):
            status, data = _BAD_CHECKSUM, 0
        elif request[0] & 1:
            status, data = self._write(register, value)
        else:
            status, data = self._read(register)
        body = bytes([register]) + (data & 0xFFFF).to_bytes(2, "big")
        return bytes([_folded(bytes([status]) + body) << 4 | status]) + body

    def _refuse(self, reason: int) -> tuple[int, int]:
        self._error = reason
        return _ERROR, 0

    def _read(self, register: int) -> tuple[int, int]:
        if register == 0x00:
            error, self._error = self._error, 0
            return _DONE, error | (0 if self._locking.poll() else 0x100)
        if register in _TEXTS:
            self._text = _TEXTS[register] + b"\0"
            return _EXTENDED, len(self._text)
        if register == 0x0B:
            pair, self._text = self._text[:2], self._text[2:]
            if not pair:
                return self._refuse(_PAST_END)
            return _DONE, int.from_bytes(pair.ljust(2, b"\0"), "big")
        values = _FIXED | self.registers
        return (_DONE, values[register]) if register in values else self._refuse(_UNKNOWN)

    def _write(self, register: int, value: int) -> tuple[int, int]:
        is_on = bool(self.registers[_ENABLE])
        if register not in self.registers:
            return self._refuse(_READ_ONLY if register in _FIXED | _TEXTS else _UNKNOWN)
        if value not in _ALLOWED[register]:
            return self._refuse(_RANGE)
        if is_on and register in _FIRST_HZ:
            return self._refuse(_WHILE_ON)
        if is_on and self._locking.is_busy and (register, value) != (_ENABLE, 0):
            return self._refuse(_BUSY)
        if register == _MODE and value and not is_on:
            return self._refuse(_VENDOR)
        self.registers[register] = value
        if register == _ENABLE:
            is_on = self._locking.switch(is_on, bool(value))
        elif is_on and register != _MODE:
            self._locking.disturb()
        # With its control loops stopped, the light follows nothing but the switch.
        if register == _ENABLE or not self.registers[_MODE]:
            self._emit()
        return _PENDING if is_on and self._locking.is_busy else _DONE, value

    def _emit(self) -> None:
        values = self.registers
        hertz = sum(values[register] * unit for register, unit in _FIRST_HZ.items())
        hertz += (values[_CHANNEL] - 1) * _GRID_HZ + values[_FINE] * 1e6
        power_w = watts(values[_POWER] / 100) * bool(values[_ENABLE])
        self._locking.emit(Emission(power_w, hertz))
