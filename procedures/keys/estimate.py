"""What Alice publishes of her estimate on the key symbols, and the length that follows from it."""

import math
import struct
from dataclasses import dataclass

from calibration.distillation import length
from procedures.keys.messages import Garbled, Message
from procedures.keys.plan import Plan

_LAYOUT = struct.Struct("<Hddq")
ESTIMATE_BITS = 8 * _LAYOUT.size + 1  # and that the check has passed


@dataclass(frozen=True)
class Estimate:
    corner: int  # of the calibration's intervals, at which the key is shortest
    score_bits: float
    sigma_bits: float
    length_bits: int

    @classmethod
    def of(cls, plan: Plan, corner: int, score: float, sigma: float, leak_bits: int) -> "Estimate":
        reference = length.corners(plan.doubts, plan.epsilon)[corner].applied(plan.reference)
        bits = float(length.key_length(reference, score, sigma, leak_bits, plan.epsilon))
        return cls(corner, score, sigma, math.floor(bits) if 0 < bits < plan.values else 0)

    @classmethod
    def checked(cls, message: Message, plan: Plan, leak_bits: int) -> "Estimate":
        """Return Alice's estimate, if its length is the one that Bob computes too."""
        try:
            hers = cls(*_LAYOUT.unpack(message.data))
            his = cls.of(plan, hers.corner, hers.score_bits, hers.sigma_bits, leak_bits)
        except (struct.error, IndexError):
            raise Garbled("the estimate") from None
        # Two computers may round a last bit differently.
        if message.leak_bits != ESTIMATE_BITS or abs(hers.length_bits - his.length_bits) > 1:
            raise Garbled("the key's length")
        return hers

    def message(self) -> Message:
        return Message("alice", "estimate", _LAYOUT.pack(*vars(self).values()), ESTIMATE_BITS)

    @property
    def hashed_bits(self) -> int:
        """The length in whole bytes' worth of bits."""
        return max(self.length_bits, 0) // 8 * 8
