"""From one or more captures to Bob's plan, or to the reason why they would give no key."""

import functools
import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace

import numpy as np

from calibration.distillation.forecast import Forecast
from calibration.distillation.length import Doubts, Reference
from calibration.estimation.shot_scatter import ShotScatter
from procedures.analysis.corrections import SURE
from procedures.analysis.key_forecast import doubts_of, frames_for_key, gain_errors, noise_errors
from procedures.errors import InputError
from procedures.keys.key_frames import KeyFrames, Stretch
from procedures.keys.messages import NoKey
from procedures.keys.plan import Plan, Segment

_COLUMNS = "variance", "gain", "added_noise", "electronic_noise", "shot_per_data"
_LEAST_KEY_BITS = 2048
_USUAL_VARIANCE, _USUAL_NOISE = 4.0, 0.02
_ROUNDS = 3
_SUSPECT = 0.05  # the chance of a capture's scatter from counting alone
_BEST_LUCK = -6.0  # standard errors


def _joint(errors: Sequence[tuple[float, np.ndarray | float]], weights: np.ndarray) -> float:
    """Return the error of a weighted mean, from each value's shared and own error."""
    shared, own = np.array(errors).T * weights / weights.sum()
    return float(np.hypot(shared.sum(), np.linalg.norm(own)))


class Planning:
    def __init__(self, captures: Sequence[KeyFrames]) -> None:
        self.captures = captures
        self._check_one_link()
        self._epsilon = min(c.analysis.setup.bench.security.failure_probability for c in captures)
        self._stretches = self._all_stretches(is_hopeful=False)
        self._doubts = self._joint_doubts()
        self.expected = self._forecast(self._stretches, self._doubts)
        self._hoped = self._forecast(self._all_stretches(is_hopeful=True), self._doubts)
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
        """Imports may all rest on one shot-noise record, which then counts once."""
        each = [
            (c.analysis.setup.origin == "import", c.stretches(is_hopeful)) for c in self.captures
        ]
        symbols = [sum(s.symbols * len(s.tags) for s in own) for _, own in each]
        imported = sum(
            count for count, (is_import, _) in zip(symbols, each, strict=True) if is_import
        )
        return [
            replace(s, link=replace(s.link, shot_per_data=s.link.shot_per_data * count / imported))
            if is_import
            else s
            for count, (is_import, own) in zip(symbols, each, strict=True)
            for s in own
        ]

    def _joint_doubts(self) -> Doubts:
        """The captures may share every error, except those that average out over frames.

        Each capture's error counts as far as it moves the pool's Holevo bound. That depends a
        little on the errors themselves, through the reference's margin.
        """
        each = [(c.analysis, c.span, c.user) for c in self.captures]
        doubts = Doubts(*np.max([astuple(doubts_of(*own)) for own in each], axis=0).tolist())
        scatters = (ShotScatter.joined(own) if own[1:] else None for own in self._alike)
        noises = [noise_errors(*own, scatter=s) for own, s in zip(each, scatters, strict=True)]
        gains = [gain_errors(*own) for own in each]
        parts = [sum(s.subchannels.size for s in c.stretches()) for c in self.captures]
        owners = np.repeat(np.arange(len(parts)), parts)
        for _ in range(_ROUNDS):
            link = self._forecast(self._stretches, doubts).reference()
            by_noise, by_gain = link.symbols * np.abs(link.slopes())
            doubts = replace(
                doubts,
                noise=_joint(noises, np.bincount(owners, by_noise)),
                gain=_joint(gains, np.bincount(owners, by_gain * link.gain)),
            )
        return doubts

    @functools.cached_property
    def _alike(self) -> list[list[ShotScatter]]:
        """For each capture, the runs that bound its LO's scatter: of one LO, and with no sign of any."""

        def kind(each: KeyFrames) -> object:
            setup, scatter = each.analysis.setup, each.analysis.corrections.scatter
            is_alone = setup.origin == "import" or scatter.chance < _SUSPECT
            return id(each) if is_alone else (setup.plan, setup.samples, setup.bench.lo_laser)

        each = [(kind(c), c.analysis.corrections.scatter) for c in self.captures]
        return [[scatter for other, scatter in each if other == own] for own, _ in each]

    @property
    def assumptions(self) -> list[str]:
        is_joined = any(own[1:] for own in self._alike)
        return ["The LO's power was as steady in each capture as in the others."] * is_joined

    def _forecast(self, stretches: list[Stretch], doubts: Doubts) -> Forecast:
        links = [stretch.link for stretch in stretches]
        columns = {
            name: np.concatenate([getattr(link, name) for link in links])
            for name in ("symbols", *_COLUMNS)
        }
        link = replace(links[0], leak=max(link.leak for link in links), **columns)
        return Forecast(link, doubts, self._epsilon)

    @property
    def has_hope(self) -> bool:
        """False if the pilots already show that there will be no key."""
        return bool(self._hoped.key_bits() >= _LEAST_KEY_BITS)

    @property
    def most_key_bits(self) -> float:
        return float(self._hoped.key_bits(_BEST_LUCK))

    @property
    def frames_needed(self) -> int | None:
        """By the longest capture, unless another is hopeless; and more than there are."""
        each = [frames_for_key(c.analysis, c.span, c.user, c.least_noise) for c in self.captures]
        needed = each[int(np.argmax([capture.span.frames for capture in self.captures]))]
        return max(needed, math.ceil(1.25 * self.frames)) if needed and all(each) else None

    def why_too_little(self, are_spent: bool = False) -> str:
        worst = max(self.captures, key=lambda each: each.data_noise[0])
        noise = "an excess noise of {:.3f} ± {:.3f} SNU".format(*worst.data_noise)
        if needed := self.frames_needed:
            count = f"{self.frames} data frame{'s are' if self.frames > 1 else ' is'}"
            which = "new ones" if are_spent else "in all"
            reason = f"{count} too few for this link; about {needed} {which} would do"
            if any(capture.has_noisy_frames for capture in self.captures):
                cause = "some frames are much noisier than the others, which may be an attack"
                return f"{cause}. With {noise} in the mean, {reason}"
            is_noisy = worst.data_noise[0] > _USUAL_NOISE + SURE * worst.data_noise[1]
            return f"with {noise}, {reason}" if is_noisy else reason
        if not all(c.analysis.setup.bench.security.trusted_detector for c in self.captures):
            return (
                "the link is too noisy for any number of frames, with the detector's loss and "
                "noise given to the eavesdropper (security.trusted_detector = false)"
            )
        dimming = _USUAL_VARIANCE / worst.mean_variance
        if dimming < 1 and frames_for_key(
            worst.analysis, worst.span, worst.user, worst.least_noise, dimming
        ):
            return (
                f"a V_A of {worst.mean_variance:.3g} is too large for this link, since each value "
                f"carries only one bit; set transmitter.modulation_variance to about {_USUAL_VARIANCE:g}"
            )
        return (
            f"no number of frames would do, with {noise}; the link is too "
            "noisy or under attack, or the errors of its calibration are too wide"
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
