"""A word's rotations as a message's data."""

import struct

import numpy as np

from calibration.distillation.rotation import DIMENSION
from procedures.keys.messages import Garbled

_HEAD = struct.Struct("<dd")


def pack(published: np.ndarray, rate: float) -> bytes:
    """Return the code's rate, a step, and the rotations in steps as int16.

    At full precision, the last digits would show which signs lead back to a float32.
    """
    step = max(float(np.abs(published).max()), 1e-9) / 32767
    steps = np.rint(published * np.float32(1 / step)).clip(-32767, 32767)
    return _HEAD.pack(rate, step) + steps.astype("<i2").tobytes()


def unpack(data: bytes, values: int) -> tuple[np.ndarray, float]:
    rate, step = _HEAD.unpack_from(data) if len(data) == _HEAD.size + 2 * values else (0, 0)
    if not (0 < rate < 1 and 0 < step < 1e6):
        raise Garbled("the rotations")
    steps = np.frombuffer(data, "<i2", offset=_HEAD.size).reshape(-1, DIMENSION)
    return steps * np.float32(step), rate
