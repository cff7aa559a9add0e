"""A capture's data frames as Bob needs them for a key: in shot-noise units, and in Alice's phase.

Phases and gains come from the pilots alone. A bad reference costs key, and never security.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from calibration.distillation.forecast import likely_noise
from calibration.distillation.length import Reference
from calibration.modem.demodulator import NoiseSpectrum
from procedures.analysis import key_forecast
from procedures.analysis.frame import Frame
from procedures.bench.layout import powers
from procedures.errors import InputError
from procedures.keys.messages import NoKey
from procedures.keys.plan import GROUP_SYMBOLS, frame_tag
from procedures.offline.reprocessing import Replay
from procedures.records import Kind, Record

# A segment ends where the gain moves by this share, and by so many of a frame's errors.
_MOVED, _SURE = 0.01, 4.5
_MOST_SEGMENTS = 400
_HOPE = 2.5  # standard errors by which the pilots may overstate the noise
_LEAST_GAIN = 1e-4
_JUMP = 0.05  # SNU rms, of the excess noise from frame to frame
# The compression and the hidden lines are measured on the data, each with its error.
_FIGURE_BITS = 4 * 64


@dataclass(frozen=True)
class _Seen:
    """What the pilots say of one data frame. Gains are in volts."""

    number: int
    tag: str
    name: str  # in the ledger
    time_s: float
    variance: np.ndarray
    smooth_gain: np.ndarray  # from all pilots so far
    own_gain: np.ndarray  # from this frame's, along the phase of the smooth one
    own_error: np.ndarray


@dataclass(frozen=True)
class Stretch:
    """Frames over which the link held still. `link` is that of their `subchannels`."""

    tags: list[str]
    symbols: int
    subchannels: np.ndarray
    link: Reference


class KeyFrames:
    def __init__(self, replay: Replay, user: str | None, progress: Callable[[float], None]) -> None:
        """Read the capture once. Raise `NoKey` if it cannot give one at any length."""
        self._replay, self._capture = replay, (capture := replay.capture)
        self.analysis = analysis = self._replay.analysis
        self.user = self._user_index(user)
        self._seen: list[_Seen] = []
        self._levels: list[tuple[float, float]] = []
        for number in range(len(capture)):
            self._take(number)
            progress(number / len(capture))
        self.span = span = analysis.estimates.whole()
        if reason := key_forecast.why_no_key(analysis, span, self.user):
            raise NoKey(reason)
        self._used = key_forecast.quiet_ones(span, analysis.users[self.user].band)
        self._seen = [each for each in self._seen if each.variance[self._used].any()]
        self.symbols = analysis.setup.key_symbols // GROUP_SYMBOLS * GROUP_SYMBOLS
        if not (self._seen and self.symbols):
            raise NoKey("no data symbol is left for it")
        self._find_units()
        self._find_noise()

    def _user_index(self, name: str | None) -> int:
        names = [user.name for user in self.analysis.users]
        if name in names or (name is None and len(names) == 1):
            return names.index(name) if name else 0
        raise InputError(
            f"Each user of {self._capture.path} has a key of its own; choose one with --user: "
            f"{', '.join(map(repr, names))}."
        )

    def _take(self, number: int) -> None:
        analysis, (record, reception) = self.analysis, self._replay.receive(number)
        if analysis.add(record, reception):
            return
        if record.kind is Kind.SHOT and reception.spectrum and analysis.noise.dark:
            self._levels.append((record.time_s, self._level(reception.spectrum)))
        elif record.kind is Kind.DATA and record.sent and (frame := analysis.latest):
            tag, smooth = frame_tag(analysis.setup.plan, record.sent.symbols), self._smooth_gain()
            own = (frame.known.gain * np.exp(-1j * np.angle(smooth))).real
            gains = smooth, own.astype(np.float32), (frame.known.gain_variance / 2).astype("f4")
            name = self._ledger_name(tag, frame)
            self._seen.append(_Seen(number, tag, name, record.time_s, record.sent.variance, *gains))

    def _smooth_gain(self) -> np.ndarray:
        return self.analysis.adaptation.recent_gains.gain.astype(np.complex64)

    def _ledger_name(self, tag: str, frame: Frame) -> str:
        """A seed repeats Alice's symbols on any link, so there Bob's values tell frames apart."""
        if self.analysis.setup.seeded:
            signs = np.packbits(frame.bob[: self.analysis.setup.plan.known_symbols].real > 0)
            tag = hashlib.sha256(tag.encode() + signs.tobytes()).hexdigest()[:32]
        return f"bob {tag} {self.user}"

    def _level(self, spectrum: NoiseSpectrum) -> float:
        """Return the LO's shot noise over the band, without its greatest values: they may be lines."""
        count = self.analysis.setup.plan.subcarriers
        unit = (spectrum.power - self.analysis.noise.floor().power).sum(axis=0)
        return float(np.sort(unit[np.arange(-count, count)])[: 2 * count - count // 8].mean())

    def _find_units(self) -> None:
        """A frame's unit has the shape of all shot-noise records, and the level of those beside it.

        Its mean over the frames is the unit of the run's own estimate.
        """
        corrections, (shot, dark) = self.analysis.corrections, self.analysis.estimates.data_levels()
        times_s, levels = np.array(sorted(self._levels)).T
        self._level_of = np.interp([each.time_s for each in self._seen], times_s, levels)
        weights, totals = np.zeros((2, self._used.size))
        for each, level in zip(self._seen, self._level_of, strict=True):
            weights, totals = weights + (each.variance > 0), totals + level * (each.variance > 0)
        self._used &= weights > 0
        per_level = np.where(self._used, (shot.mean - dark.mean) * weights, 1) / np.where(
            self._used, totals, 1
        )
        self._intensity = corrections.applied_intensity_noise[0]
        self._dark = np.where(self._used, dark.mean, 0) / per_level * (1 + self._intensity)
        self._scale = np.sqrt(2 * (1 + self._intensity) / per_level) / (1 - corrections.gain_loss)

    def _find_noise(self) -> None:
        span, analysis = self.span, self.analysis
        noise, stderr = key_forecast.mean_noise(span, span.pilots, self._used, self.user)
        if np.isnan(noise):
            raise NoKey("the pilots show too little light to measure; check the link's loss")
        # Pilots are brighter than data, and so have more of the phase tracker's noise.
        bench, phase = analysis.setup.bench, analysis.locks.phase_variance
        of_data = phase * float(span.modulation_variance[self._used].mean())
        of_pilots = phase * bench.transmitter.modulation_variance * powers(bench).pilot
        self.pilot_noise = noise - of_pilots + of_data, stderr
        self.least_noise = max(self.pilot_noise[0] - _HOPE * self.pilot_noise[1], of_data)
        self.data_noise = key_forecast.mean_noise(span, span.data, self._used, self.user)
        self.mean_variance = float(span.modulation_variance[self._used].mean())
        if analysis.setup.is_bobs:  # the disclosed symbols are as public as the pilots
            self.least_noise = max(
                self.least_noise, self.data_noise[0] - _HOPE * self.data_noise[1]
            )

    @property
    def has_noisy_frames(self) -> bool:
        """Whether the link's noise has changed, by more than a loss alone would make it."""
        change = self.span.doubts(self.user)[-1].noise
        gain = float(self.span.data.pooled(self._used).gain)
        return self.span.has_changed and change > _JUMP * gain

    @property
    def ledger_names(self) -> list[str]:
        return [each.name for each in self._seen]

    @property
    def leak_bits(self) -> int:
        """Which captures, frames and sub-channels were set aside depends on the data too."""
        return 1 + self.analysis.counts.frames + self._used.size + _FIGURE_BITS

    def stretches(self, is_hopeful: bool = False) -> list[Stretch]:
        """With `is_hopeful`, their noise is the least that the pilots allow."""
        noise = self.least_noise if is_hopeful else likely_noise(*self.pilot_noise)
        shots = key_forecast.shot_per_data(self.span, self.symbols * len(self._seen))
        return [self._stretch(places, noise, shots) for places in self._runs()]

    def _own_gain(self, place: int) -> tuple[float, float]:
        """Return a frame's mean gain in shot-noise units, and its standard error."""
        each = self._seen[place]
        own = self._used & (each.variance > 0)
        scale = self._scale[own] / np.sqrt(self._level_of[place]) / own.sum()
        return float(scale @ each.own_gain[own]), float(np.sqrt(scale**2 @ each.own_error[own]))

    def _runs(self) -> Iterator[range]:
        first, total, count = 0, 0.0, 0
        for place, each in enumerate(self._seen):
            gain, error = self._own_gain(place)
            mean = total / max(place - first, 1)
            has_moved = abs(gain - mean) > max(_MOVED * mean, _SURE * error * 2**0.5)
            is_same = np.array_equal(each.variance, self._seen[first].variance)
            if place > first and (not is_same or (has_moved and count < _MOST_SEGMENTS)):
                yield range(first, place)
                first, total, count = place, 0.0, count + 1
            total += gain
        yield range(first, len(self._seen))

    def _stretch(self, places: range, noise: float, shots: np.ndarray) -> Stretch:
        variance = self._seen[places.start].variance
        own = np.flatnonzero(self._used & (variance > 0))
        shape = self._scale[own] * sum(np.abs(self._seen[n].smooth_gain[own]) for n in places)
        mean = np.mean([self._own_gain(place)[0] for place in places])
        gain = (shape * mean / max(shape.mean(), 1e-300)).clip(_LEAST_GAIN)
        link = key_forecast.expected_link(
            self.analysis,
            np.full(own.size, self.symbols * len(places)),
            variance[own],
            gain,
            np.array(noise),
            self._dark[own] * np.mean(1 / self._level_of[places]) + self._intensity,
            shots[own],
        )
        return Stretch([self._seen[place].tag for place in places], self.symbols, own, link)

    def _again(self, number: int) -> tuple[Record, Frame]:
        record, reception = self._replay.receive(number)
        if (frame := self.analysis.front_end.sift(record, reception)) is None:
            raise NoKey(f"record {number} of {self._capture.path} could not be read a second time")
        return record, frame

    def bobs_symbols(self) -> Iterator[np.ndarray]:
        """Yield each frame's key symbols, shape (symbols, sub-channels)."""
        for each, level in zip(self._seen, self._level_of, strict=True):
            turn = np.exp(-1j * np.angle(each.smooth_gain)) * self._scale / np.sqrt(level)
            record, frame = self._again(each.number)
            assert record.sent is not None
            assert frame.whole_bob is not None
            rows = record.sent.key_rows(self.analysis.setup.plan)
            yield frame.whole_bob[rows] * turn.astype(np.complex64)

    @property
    def numbers(self) -> dict[str, int]:
        """Each frame's record, by its tag."""
        return {each.tag: each.number for each in self._seen}
