"""What all oscilloscopes share: arm, wait with a deadline, download."""

import abc
from collections.abc import Sequence

from instruments.driver import Driver
from instruments.errors import InstrumentError, LinkError
from instruments.roles import Acquisition


class Oscilloscope(Driver, abc.ABC):
    _channels: tuple[int, ...] = (1,)
    _samples = 0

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
        rate_hz, self._samples = self.set_up_timebase(sample_rate_hz, samples)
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

    def fetch(self) -> list[Acquisition]:
        self.wait_until(
            self.is_done,
            self.trigger_timeout_s,
            "there is no trigger; check the cable from the AWG's marker, scope.trigger_channel "
            "and scope.trigger_level_v",
            LinkError,
        )
        return [self.download(channel) for channel in self._channels]

    def check_scaling(self, samples: float, interval_s: float, volts_per_code: float) -> None:
        if samples != self._samples or not (interval_s > 0 and volts_per_code > 0):
            raise self.garbled(
                f"{self.name}: it describes {samples:.0f} samples {interval_s:g} s apart, where "
                f"{self._samples} were set; make sure that nobody else is using it"
            )

    @abc.abstractmethod
    def set_up_inputs(self) -> None:
        """Stop; choose 50 ohm inputs, and neither averaging nor interpolation."""

    @abc.abstractmethod
    def set_up_trigger(self, channel: int | None, level_v: float) -> None: ...

    @abc.abstractmethod
    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        """Put the trigger at the record's start; return the rate and length read back."""

    @abc.abstractmethod
    def is_done(self) -> bool: ...

    @abc.abstractmethod
    def download(self, channel: int) -> Acquisition: ...
