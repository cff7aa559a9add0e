"""What all oscilloscopes share: arm, wait with a deadline, download."""

import abc
import math
import time
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from instruments.driver import Driver
from instruments.errors import InstrumentError, LinkError
from instruments.roles import Acquisition

# Scopes round a record's length either way, so each is asked for a few samples more.
_SPARE_SAMPLES, _SPARE_SHARE = 100, 1e-3
# A channel's deskew may move its record by this much.
_SKEW_S = 2.5e-7
_POLL_S = 0.002
_ARMING_PATIENCE = 3  # times the wait for a trigger


def with_margin(samples: int) -> int:
    return samples + _SPARE_SAMPLES + int(_SPARE_SHARE * samples)


def marker_range_v(level_v: float) -> float:
    """Return a range for the trigger's channel: an edge twice the level fills half of one side."""
    return min(max(8 * abs(level_v), 1.0), 8.0)


class Oscilloscope(Driver, abc.ABC):
    width_commands: ClassVar[tuple[str, ...]] = ()  # for samples of one byte, and of two
    _sample_bytes = 2
    _channels: tuple[int, ...] = (1,)
    _samples = 0
    _rate_hz = 1.0
    _start: int | None = None  # the trigger's place in the record that is being fetched

    @property
    def trigger_timeout_s(self) -> float:
        return 2 * float(getattr(self.adapter, "timeout_s", 5.0))

    def configure(
        self,
        channels: Sequence[int],
        sample_rate_hz: float,
        samples: int,
        trigger_channel: int | None,
        trigger_level_v: float,
    ) -> tuple[float, int]:
        self._channels = tuple(channels)
        self.set_up_inputs()
        self.set_up_trigger(trigger_channel, trigger_level_v)
        with self.patiently():
            if (rate_hz := self.choose_rate(sample_rate_hz)) > sample_rate_hz:
                sample_rate_hz, samples = rate_hz, math.ceil(samples * rate_hz / sample_rate_hz)
            rate_hz, self._samples = self.set_up_timebase(sample_rate_hz, samples)
        self._rate_hz = rate_hz
        if abs(rate_hz / sample_rate_hz - 1) > 1e-6:
            raise InstrumentError(
                f"{self.name}: it samples at {rate_hz:.9g} Sa/s instead of {sample_rate_hz:.9g}; "
                "set scope.sample_rate_hz to a rate that it has"
            )
        if self._samples < samples:
            raise InstrumentError(
                f"{self.name}: it records {self._samples} samples of the {samples} that a frame "
                "needs; shorten frame.duration_s"
            )
        return rate_hz, self._samples

    def choose_rate(self, sample_rate_hz: float) -> float:
        """Return the rate to record at: a faster one, on a model that lacks the usual rates."""
        return sample_rate_hz

    def write_if_able(self, *commands: str) -> None:
        """Switch off features that a model may lack, and whose commands it then refuses."""
        for command in commands:
            try:
                self.write(command)
            except LinkError:
                raise
            except InstrumentError:
                if not getattr(self.adapter, "is_open", True):
                    raise  # not this command, but the greeting on a new link

    def wait_until_armed(
        self, is_armed: Callable[[], object], error: type[InstrumentError] = LinkError
    ) -> None:
        timeout_s = _ARMING_PATIENCE * self.trigger_timeout_s
        self.wait_until(is_armed, timeout_s, "it has not armed; raise visa.timeout_s", error)

    def fetch(self) -> list[Acquisition]:
        self.wait_for_record()
        return self.download_record()

    def wait_for_record(self) -> None:
        self.wait_until(
            self.is_done,
            self.trigger_timeout_s,
            "there is no trigger; check the cable from the AWG's marker, scope.trigger_channel "
            "and scope.trigger_level_v",
            LinkError,
        )

    def has_record_within(self, timeout_s: float) -> bool:
        """Wait for a trigger that may well not come."""
        deadline = time.monotonic() + timeout_s
        while not self.is_done():
            if time.monotonic() > deadline:
                return False
            self.sleep(_POLL_S)
        return True

    def download_record(self) -> list[Acquisition]:
        self._start = None
        return [self.download(channel) for channel in self._channels]

    def set_sample_bytes(self, count: int) -> None:
        """Transfer each sample as 1 or 2 bytes. A model without `width_commands` stays at 2."""
        if self.width_commands and count != self._sample_bytes:
            self._sample_bytes = count
            self.write(self.width_commands[count - 1])

    def _greet(self) -> None:
        super()._greet()
        if self._sample_bytes == 1:
            self.write(self.width_commands[0])

    def ask_codes(self, query: str, samples: int, scale: float) -> tuple[np.ndarray, float]:
        """Return int16 codes and their volts, given the volts of one code as it is transferred."""
        data = self.ask_block(query, self._sample_bytes * samples)
        if self._sample_bytes == 2:
            return np.frombuffer(data, "<i2"), scale
        return np.left_shift(np.frombuffer(data, np.int8), 8, dtype=np.int16), scale / 256

    @property
    def longest_record(self) -> int:
        """A length beyond this is a damaged reply, and gets no memory."""
        return 4 * self._samples + 2**21

    def check_scaling(self, samples: float, interval_s: float, volts_per_code: float) -> None:
        if not (0 < samples <= self.longest_record and interval_s > 0 and volts_per_code > 0):
            raise self.garbled(
                f"{self.name}: it describes {samples:.0f} samples {interval_s:g} s apart, where "
                f"{self._samples} were set; it has restarted, or someone else is using it"
            )
        if samples < self._samples:
            raise self.garbled(
                f"{self.name}: it delivers only {samples:.0f} samples of the {self._samples} that "
                "are needed; shorten frame.duration_s, or free memory by switching channels off"
            )

    def check_interval(self, interval_s: float) -> None:
        """A record's own interval has too few digits to use, but shows a changed time base."""
        if not abs(interval_s * self._rate_hz - 1) < 2e-3:
            raise self.garbled(
                f"{self.name}: its samples are {interval_s:g} s apart, where {1 / self._rate_hz:g} "
                "s was set; it has restarted, or someone else is using it"
            )

    def locate(
        self, samples: float, interval_s: float, origin_s: float, volts_per_code: float
    ) -> slice:
        """Return the part of a described record that runs from the trigger for the length set.

        `origin_s` is the time of the first sample, from the trigger.
        """
        if samples > 0:
            self.check_interval(interval_s)
        self.check_scaling(samples, interval_s, volts_per_code)
        early, slack = -origin_s * self._rate_hz, _SKEW_S * self._rate_hz + 2
        # One cut for all channels: rounding each by itself could shift them against each other.
        if self._start is None:
            self._start = round(early) if slack < early < math.inf else 0
        stop = self._start + self._samples
        if not abs(early - self._start) <= slack or stop > samples:
            raise self.garbled(
                f"{self.name}: its record begins {abs(origin_s):.3g} s "
                f"{'before' if origin_s < 0 else 'after'} the trigger, and so misses part of the "
                "frame; check its horizontal position and delay"
            )
        return slice(self._start, stop)

    @abc.abstractmethod
    def set_up_inputs(self) -> None:
        """Stop; choose plain 50 ohm inputs and single records, and leave the range as it is."""

    @abc.abstractmethod
    def set_up_trigger(self, channel: int | None, level_v: float) -> None: ...

    @abc.abstractmethod
    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        """Put the trigger at the record's start; return the rate and the length of a download."""

    @abc.abstractmethod
    def is_done(self) -> bool: ...

    @abc.abstractmethod
    def download(self, channel: int) -> Acquisition: ...
