"""What all waveform generators share."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from instruments.driver import Driver
from instruments.errors import InstrumentError, LinkError
from instruments.roles import GeneratorLimits

_AMPLITUDE_TOLERANCE = 5e-3
_AMPLITUDE_DIGIT_V = 1e-4  # the last that is sent


class Generator(Driver):
    limits: ClassVar[GeneratorLimits]
    amplitude_queries: ClassVar[tuple[str, ...]] = ()  # for I and for Q
    _rate_and_amplitude: tuple[float, float] | None = None
    _faults_seen = 0

    def word(self, query: str, *choices: str) -> str:
        """Return which of the choices the reply is. Any other reply is a fault of the link."""

        def attempt() -> str:
            if (reply := self.ask(query)) not in choices:
                raise self.garbled(f"{self.name}: {query}: the reply {reply[:40]!r} makes no sense")
            return reply

        return self.retrying(attempt)

    def missing_reference(self) -> InstrumentError:
        return InstrumentError(
            f"{self.name}: it finds no 10 MHz at its reference input; connect it, or switch "
            "awg.external_clock off"
        )

    def check_settings(self, sample_rate_hz: float, amplitude_v: float) -> None:
        self.check_range("a sample rate", sample_rate_hz, self.limits.sample_rates_hz, "Sa/s")
        self.check_range("an amplitude", amplitude_v, self.limits.amplitudes_v, "V")

    def check_rate(self, found_hz: float, wanted_hz: float) -> None:
        if abs(found_hz / wanted_hz - 1) > 1e-7:
            raise InstrumentError(
                f"{self.name}: it plays {found_hz:.9g} Sa/s instead of {wanted_hz:.9g}; set "
                "awg.sample_rate_hz to a rate that it has"
            )

    def check_amplitudes(self, wanted_v: float) -> None:
        for found_v in map(self.number, self.amplitude_queries):
            if abs(found_v - wanted_v) > _AMPLITUDE_TOLERANCE * wanted_v + _AMPLITUDE_DIGIT_V:
                raise InstrumentError(
                    f"{self.name}: it puts out {found_v:.4g} V instead of {wanted_v:.4g}; set "
                    "awg.amplitude_v to an amplitude that it has"
                )

    def confirm(self, sample_rate_hz: float, amplitude_v: float) -> None:
        """Read both back. A unit may take the nearest value that it has, and report no error."""
        self._rate_and_amplitude = None
        self.check_rate(self.sample_rate_hz, sample_rate_hz)
        self.check_amplitudes(amplitude_v)
        self._rate_and_amplitude = sample_rate_hz, amplitude_v
        self._faults_seen = self.retrying.faults

    def confirmed(self) -> tuple[float, float]:
        """Return the rate and the amplitude."""
        if self._rate_and_amplitude is None:
            raise InstrumentError(f"{self.name}: configure it before loading a waveform")
        return self._rate_and_amplitude

    def has_settings(self, sample_rate_hz: float, amplitude_v: float) -> bool:
        try:
            self.check_rate(self.sample_rate_hz, sample_rate_hz)
            self.check_amplitudes(amplitude_v)
        except LinkError:
            raise
        except InstrumentError:
            return False
        return True

    def _check_not_restarted(self) -> None:
        """A link may have dropped because the unit restarted, and lost all that was set."""
        if self._rate_and_amplitude and self._faults_seen != self.retrying.faults:
            if not self.has_settings(*self._rate_and_amplitude):
                raise InstrumentError(
                    f"{self.name}: it came back from a fault with other settings; start again"
                )
            self._faults_seen = self.retrying.faults

    def launch(self, start: Callable[[], None], trigger: str | None) -> None:
        """Switch on with `start`, which may be repeated, and then send the trigger at most once.

        A trigger whose answer was lost may have played the frame, and a second copy leaks the key.
        """

        def attempt() -> None:
            self._check_not_restarted()
            self.stop()
            with self.patiently():
                start()

        self.retrying(attempt)
        if trigger:
            self.await_cue()
            with self.retrying.once():
                self.write(trigger)

    def stop(self) -> None:
        raise NotImplementedError

    def channels_of(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return I and Q, checked before a cast to integers could wrap them silently."""
        self.check_range("a length", samples.size, self.limits.lengths, "samples")
        if samples.size % self.limits.length_multiple:
            raise InstrumentError(
                f"{self.name}: a waveform's length must be a multiple of "
                f"{self.limits.length_multiple}, and {samples.size} is not"
            )
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if not -1 <= parts.min() <= parts.max() <= 1:
            raise InstrumentError(f"{self.name}: I and Q must lie within +-1")
        return parts[0::2], parts[1::2]
