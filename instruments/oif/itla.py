"""Lasers with the OIF's ITLA interface: 16-bit registers behind a serial port at 9600 baud."""

import contextlib
import re
import time
from enum import IntEnum

from instruments.errors import InstrumentError, LinkError
from instruments.laser import VerifiedLaser, hundredths


class Register(IntEnum):
    NOP = 0x00
    TYPE = 0x01
    MAKER = 0x02
    MODEL = 0x03
    SERIAL = 0x04
    TEXT = 0x0B
    WARNINGS = 0x21
    CHANNEL = 0x30
    POWER = 0x31
    ENABLE = 0x32
    FIRST_THZ = 0x35
    FIRST_100_MHZ = 0x36
    FINE_RANGE = 0x4F
    LEAST_POWER = 0x50
    MOST_POWER = 0x51
    LEAST_THZ = 0x52
    LEAST_100_MHZ = 0x53
    MOST_THZ = 0x54
    MOST_100_MHZ = 0x55
    FINE_TUNING = 0x62
    FIRST_MHZ = 0x67
    NOISE_MODE = 0x90  # Pure Photonics only


_REFUSED, _TEXT_FOLLOWS, _PENDING = 1, 2, 3
_BAD_CHECKSUM = 8
_NO_REGISTER, _BUSY, _STARTING, _FAILED = 1, 4, 5, 8
_REASONS = {
    _NO_REGISTER: "it has no such register",
    2: "the register is read-only",
    3: "the value is out of range",
    _BUSY: "it is busy",
    _STARTING: "it is still starting",
    _FAILED: "the operation failed",
    9: "its output is on",
    10: "its configuration is invalid",
}
_LIGHT_ON, _WHISPER = 8, 2
_MAX_STALE_BYTES = 256
_MAX_TEXT_BYTES = 80
_QUIET_S = 0.2  # a line that is silent for this long has no more replies on it


class _RefusalError(InstrumentError):
    def __init__(self, subject: str, code: int) -> None:
        super().__init__(f"{subject}: refused, as {_REASONS.get(code, f'of error {code}')}")
        self.code = code


def _checksum(frame: bytes) -> int:
    parity = (frame[0] & 0x0F) ^ frame[1] ^ frame[2] ^ frame[3]
    return (parity >> 4) ^ (parity & 0x0F)


def _request(register: Register, value: int | None = None) -> bytes:
    body = bytes([value is not None, register]) + (value or 0).to_bytes(2, "big", signed=True)
    return bytes([_checksum(body) << 4 | body[0]]) + body[1:]


def _answers(reply: bytes, register: Register) -> bool:
    intact = len(reply) == 4 and reply[0] >> 4 == _checksum(reply)
    return intact and reply[1] == register and not reply[0] & _BAD_CHECKSUM


class ITLA(VerifiedLaser):
    """The channel is set to 100 MHz; fine tuning adds the rest and the offset, to 1 MHz."""

    identity_pattern = r"ITLA|CW"
    terminator = ""
    snapshot_of = ("output_on", "power_dbm", "channel_hz", "fine_tuning_hz", "whisper")

    def _transfer(self, register: Register, value: int | None = None) -> tuple[int, int]:
        """Send one frame; return the reply's status and its signed data."""
        subject = f"register {register:#04x} ({register.name.lower().replace('_', ' ')})"
        with self._exchange(subject):
            self.adapter.write_bytes(_request(register, value))
            for _ in range(_MAX_STALE_BYTES // 4):
                reply = bytes(self.adapter.read_bytes(4))
                if not _answers(reply, Register.WARNINGS):  # left by an earlier try to reconnect
                    break
            if not _answers(reply, register):
                raise self.garbled(
                    f"the reply {reply.hex(' ')} is damaged or out of step; check the cable, "
                    "and that the laser is set to 9600 baud"
                )
            status = reply[0] & 3
            if status == _REFUSED and register != Register.NOP:
                code = self._transfer(Register.NOP)[1] & 0x0F
                raise _RefusalError(f"{self.name}: {subject}", code)
            return status, int.from_bytes(reply[2:], "big", signed=True)

    def _get(self, register: Register) -> int:
        return self.retrying(lambda: self._transfer(register))[1]

    def _set(self, register: Register, value: int) -> None:
        def accepted() -> bool:
            try:
                self.retrying(lambda: self._transfer(register, value))
            except _RefusalError as refusal:
                if refusal.code not in (_BUSY, _STARTING):
                    raise
                return False
            return True

        self.wait_until(accepted, self.settling_s, "the laser is still busy; switch it off and on")

    def _skip_stale_replies(self) -> None:
        """Read up to the answer about a register that nothing else asks for.

        Unlike a new socket, a reopened serial port still delivers what was late. Replies come in
        order, so whatever follows this answer is fresh.

        Half a request in the laser's buffer shifts every frame. Zeros complete it with the least
        harm, and each further zero shifts the frames by one byte, until they fit again.
        """
        self.adapter.write_bytes(bytes(4))
        for _ in range(4):
            self.adapter.write_bytes(_request(Register.WARNINGS))
            seen = b""
            for _ in range(_MAX_STALE_BYTES):
                seen = seen[-3:] + self.adapter.read_bytes(1)
                if _answers(seen, Register.WARNINGS):
                    return
                if self._falls_quiet():
                    break
            self.adapter.write_bytes(bytes(1))
        raise self.garbled("the replies are not an ITLA's; check the address and the baud rate")

    def _falls_quiet(self) -> bool:
        """Wait for a byte without reading it, since a read that times out closes the link."""
        deadline = time.monotonic() + min(_QUIET_S, getattr(self.adapter, "timeout_s", 5.0) / 2)
        while time.monotonic() < deadline:
            try:
                if self.adapter.connection.bytes_in_buffer:
                    return False
            except Exception:  # it is no serial port, or has a fault that the next read names
                return False
            time.sleep(0.001)
        return True

    def _text(self, register: Register) -> str:
        """Each read moves on through the text, so a single one cannot be repeated."""
        status, length = self._transfer(register)
        if status != _TEXT_FOLLOWS or not 0 <= length <= _MAX_TEXT_BYTES:
            raise self.garbled(f"expected a text in register {register:#04x}")
        words = [self._transfer(Register.TEXT)[1] for _ in range(0, length, 2)]
        text = b"".join(word.to_bytes(2, "big", signed=True) for word in words)
        return text[:length].partition(b"\0")[0].decode("latin-1").strip()

    def read_identity(self) -> str:
        self._skip_stale_replies()
        fields = (Register.MAKER, Register.MODEL, Register.SERIAL, Register.TYPE)
        return ",".join(self._text(field) for field in fields)

    def clear_errors(self) -> None:
        self._transfer(Register.NOP)

    def is_settled(self) -> bool:
        status, flags = self.retrying(lambda: self._transfer(Register.NOP))
        if flags & 0x0F == _FAILED:
            raise InstrumentError(f"{self.name}: the laser failed to tune; switch it off and on")
        return status != _PENDING and not flags >> 8

    @property
    def output_on(self) -> bool:
        return bool(self._get(Register.ENABLE) & _LIGHT_ON)

    @output_on.setter
    def output_on(self, on: bool) -> None:
        self._set(Register.ENABLE, _LIGHT_ON if on else 0)

    @property
    def power_dbm(self) -> float:
        return self._get(Register.POWER) / 100

    @property
    def channel_hz(self) -> float:
        return self._frequency_hz(Register.FIRST_THZ, Register.FIRST_100_MHZ)

    @property
    def fine_tuning_hz(self) -> float:
        return self._get(Register.FINE_TUNING) * 1e6

    @property
    def whisper(self) -> bool | None:
        """Whether a Pure Photonics laser has stopped its dither and its control loops."""
        if not re.match(r"pure\s*photonics", self.identify(), re.IGNORECASE):
            return None
        return self._get(Register.NOISE_MODE) == _WHISPER

    def _set_whisper(self, on: bool) -> None:
        if self.whisper not in (None, on):
            self._set(Register.NOISE_MODE, _WHISPER if on else 0)

    def _frequency_hz(self, terahertz: Register, rest: Register) -> float:
        return self._get(terahertz) * 1e12 + self._get(rest) * 1e8

    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        self.set_output(False)
        self.check_only_output(self.port)
        # Some modules accept a frequency that they cannot reach.
        self.check_frequency(
            frequency_hz,
            self._frequency_hz(Register.LEAST_THZ, Register.LEAST_100_MHZ),
            self._frequency_hz(Register.MOST_THZ, Register.MOST_100_MHZ),
        )
        steps = round(frequency_hz / 1e8)
        self._set(Register.FIRST_THZ, steps // 10_000)
        self._set(Register.FIRST_100_MHZ, steps % 10_000)
        try:
            self._set(Register.FIRST_MHZ, 0)
        except _RefusalError as refusal:
            if refusal.code != _NO_REGISTER:  # as before version 1.3 of the agreement
                raise
        self._set(Register.CHANNEL, 1)
        # If the laser has taken another channel frequency, the fine tuning makes up for it.
        fine_mhz = self._fine_mhz(frequency_hz + offset_hz, self.channel_hz)
        self._set(Register.FINE_TUNING, fine_mhz)
        self.confirm_frequency(self.fine_tuning_hz, fine_mhz * 1e6, 1e6)
        self.set_power(power_dbm)

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        """Only the fine tuning moves, since a lit laser refuses a new channel frequency."""
        fine_mhz = self._fine_mhz(frequency_hz + offset_hz, self.channel_hz)
        self._adjust(Register.FINE_TUNING, fine_mhz, "the frequency has not settled")
        self.confirm_frequency(self.fine_tuning_hz, fine_mhz * 1e6, 1e6)

    def _fine_mhz(self, frequency_hz: float, channel_hz: float) -> int:
        fine_mhz = round(frequency_hz / 1e6) - round(channel_hz / 1e6)
        reach_mhz = min(self._get(Register.FINE_RANGE) & 0xFFFF, 0x7FFF)
        self.check_range("an offset", fine_mhz, (-reach_mhz, reach_mhz), "MHz")
        return fine_mhz

    def _adjust(self, register: Register, value: int, complaint: str) -> None:
        """Change a set point, which needs the control loops that whisper mode stops."""
        self._set_whisper(False)
        self._set(register, value)
        self.settle(complaint)
        if self.output_on:
            self._set_whisper(True)

    def power_range_dbm(self) -> tuple[float, float]:
        return self._get(Register.LEAST_POWER) / 100, self._get(Register.MOST_POWER) / 100

    def set_power(self, power_dbm: float) -> None:
        self.check_range("a power", power_dbm, self.power_range_dbm(), "dBm")
        self._adjust(Register.POWER, hundredths(power_dbm), "the power has not settled")
        self.confirm_power(power_dbm)

    def set_output(self, on: bool) -> None:
        if not on:
            self.switch_off()
            return
        self.confirm_before_light()
        if not self.output_on:
            self._set_whisper(False)
            self.output_on = True
        self.await_lock()
        self._set_whisper(True)

    def make_safe(self) -> None:
        try:
            self.switch_off()
        except LinkError:
            if self.identity:
                self._switch_off_unheard()
            raise

    def _switch_off_unheard(self) -> None:
        """A laser whose replies do not arrive may still listen, though it cannot be greeted."""
        with self._lock, contextlib.suppress(LinkError), contextlib.closing(self.adapter):
            self.adapter.close()
            self.adapter.open()
            # Once for each way in which the frames may be shifted; the others read as queries.
            requests = bytes(4) + (_request(Register.ENABLE, 0) + bytes(1)) * 4
            self.adapter.write_bytes(requests)
            self.adapter.read_bytes(len(requests))  # closing sooner could discard the last of them
