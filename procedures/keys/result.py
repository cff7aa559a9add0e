"""What a distillation reports. It holds no bit of the key."""

import math
from dataclasses import dataclass, field
from typing import Any

from calibration.distillation import length
from calibration.distillation.rotation import DIMENSION
from procedures.formats.json_values import plain
from procedures.keys.estimate import Estimate
from procedures.keys.messages import Transcript
from procedures.keys.plan import Plan


@dataclass(frozen=True)
class Distilled:
    """`key_bits` is 0 if there is no key, and `reason` then says why."""

    captures: tuple[str, ...]
    secret: bool
    why_not_secret: str | None
    key_bits: int = 0
    reason: str | None = None
    frames: int = 0
    frames_needed: int | None = None  # where these were too few
    frames_spent: bool = False  # whether the ledger now refuses them
    values: int = 0
    leak_bits: int = 0
    efficiency: float = math.nan
    epsilon: float = math.nan
    words: int = 0
    words_with_more_parity: int = 0
    words_published: int = 0
    authentication_bits: int = 0  # of the hash, which went to the stations' shared secret
    alice_key: str | None = None  # the file's name at her own station
    files: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = ()  # those of the captures' analyses
    length: dict[str, Any] | None = field(default=None, repr=False)

    def as_json(self) -> dict[str, Any]:
        return dict(plain(self))


def length_terms(plan: Plan, estimate: Estimate, transcript: Transcript) -> dict[str, Any]:
    """Return all that a checker needs, with the reference at the calibration's worst corner."""
    corner = length.corners(plan.doubts, plan.epsilon)[estimate.corner]
    reference = corner.applied(plan.reference)
    return {
        "length_bits": estimate.length_bits,
        "leak_ec_bits": transcript.correcting_bits,
        "leak_other_bits": transcript.other_bits,
        "holevo_bits": float(length.holevo_bits(reference)),
        "score_bits": estimate.score_bits,
        "sigma_bits": estimate.sigma_bits,
        "smoothing_bits": float(length.smoothing_bits(plan.values, plan.epsilon)),
        "each_epsilon": plan.epsilon,
        "dimension": DIMENSION,
        "doubts": plain(plan.doubts),
        "corner": plain(corner),
        "reference": plain(reference),
    }
