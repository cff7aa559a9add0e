"""From one or more captures to Bob's plan, or to the reason why they would give no key."""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace

import numpy as np

from calibration.distillation.forecast import Forecast
from calibration.distillation.length import Doubts, Reference
from procedures.analysis.key_forecast import doubts_of, frames_for_key
from procedures.errors import InputError
from procedures.keys.key_frames import KeyFrames, Stretch
from procedures.keys.messages import NoKey
from procedures.keys.plan import Plan, Segment

_COLUMNS = "variance", "gain", "added_noise", "electronic_noise", "shot_per_data"
_LEAST_KEY_BITS = 2048
_BEST_LUCK = -6.0  # standard errors


class Planning:
    def __init__(self, captures: Sequence[KeyFrames]) -> None:
        self.captures = captures
        self._check_one_link()
        each = [astuple(doubts_of(c.analysis, c.span, c.user)) for c in captures]
        self._doubts = Doubts(*np.max(each, axis=0).tolist())
        self._epsilon = min(c.analysis.setup.bench.security.failure_probability for c in captures)
        self._stretches = self._all_stretches(is_hopeful=False)
        self.expected = self._forecast(self._stretches)
        self._hoped = self._forecast(self._all_stretches(is_hopeful=True))
        self.frames = sum(len(stretch.tags) for stretch in self._stretches)
        if len({tag for stretch in self._stretches for tag in stretch.tags}) < self.frames:
            raise NoKey(
                "the same waveform occurs more than once, and an eavesdropper gets every copy; "
                "give each capture once, and record without --seed"
            )

    def _check_one_link(self) -> None:
        benches = [capture.analysis.setup.bench for capture in self.captures]
        for key in ("receiver.kind", "detector.efficiency", "security.trusted_detector"):
            section, name = key.split(".")
            if len({getattr(getattr(bench, section), name) for bench in benches}) > 1:
                raise InputError(
                    f"The captures differ in {key}; distil those of one link together."
                )

    def _all_stretches(self, is_hopeful: bool) -> list[Stretch]:
        return [stretch for capture in self.captures for stretch in capture.stretches(is_hopeful)]

    def _forecast(self, stretches: list[Stretch]) -> Forecast:
        links = [stretch.link for stretch in stretches]
        columns = {
            name: np.concatenate([getattr(link, name) for link in links])
            for name in ("symbols", *_COLUMNS)
        }
        link = replace(links[0], leak=max(link.leak for link in links), **columns)
        return Forecast(link, self._doubts, self._epsilon)

    @property
    def has_hope(self) -> bool:
        """False if the pilots already show that there will be no key."""
        return bool(self._hoped.key_bits() >= _LEAST_KEY_BITS)

    @property
    def most_key_bits(self) -> float:
        return float(self._hoped.key_bits(_BEST_LUCK))

    @property
    def frames_needed(self) -> int | None:
        """By the longest capture, and more than there are."""
        longest = max(self.captures, key=lambda capture: capture.span.frames)
        noise = max(capture.least_noise for capture in self.captures)
        needed = frames_for_key(longest.analysis, longest.span, longest.user, noise)
        return needed and max(needed, math.ceil(1.25 * self.frames))

    def why_too_little(self) -> str:
        if needed := self.frames_needed:
            count = f"{self.frames} data frame{'s are' if self.frames > 1 else ' is'}"
            return f"{count} too few for this link; about {needed} would do"
        if not all(c.analysis.setup.bench.security.trusted_detector for c in self.captures):
            return (
                "the link is too noisy for any number of frames, with the detector's loss and "
                "noise given to the eavesdropper (security.trusted_detector = false)"
            )
        figures = []
        for each in self.captures:
            used = each.analysis.users[each.user].band & (each.span.data.symbols > 0)
            found = each.span.estimate(each.span.data.pooled(used), each.user)
            noise = max(float(found.excess_noise.value), each.least_noise)
            figures.append((noise, float(found.transmittance.value)))
        noise, passed = max(figures)
        return (
            f"no number of frames would do, with an excess noise of {noise:.2g} SNU at a "
            f"transmittance of {passed:.2g}; the link is too noisy or under attack, or the stated "
            "errors of its calibration are too wide"
        )

    def plan(self) -> Plan:
        reference = self.expected.reference()
        return Plan(
            epsilon=self._epsilon,
            efficiency=float(reference.efficiency),
            leak=reference.leak,
            errors=astuple(self._doubts),
            code_seed=secrets.randbits(63),
            segments=tuple(self._segments(reference)),
        )

    def _segments(self, reference: Reference) -> Iterator[Segment]:
        link, first = self.expected.link, 0
        snr = 2 ** link.information(link.added_noise) - 1
        for stretch in self._stretches:
            own = slice(first, first := first + stretch.subchannels.size)
            yield Segment(
                frames=tuple(stretch.tags),
                symbols=stretch.symbols,
                subchannels=stretch.subchannels.tolist(),
                snr=snr[own].tolist(),
                **{name: getattr(reference, name)[own].tolist() for name in _COLUMNS},
            )

    @property
    def ledger_names(self) -> list[str]:
        return [name for capture in self.captures for name in capture.ledger_names]

    @property
    def leak_bits(self) -> int:
        return sum(capture.leak_bits for capture in self.captures)

    def bobs_symbols(self) -> Iterator[np.ndarray]:
        for capture in self.captures:
            yield from capture.bobs_symbols()
