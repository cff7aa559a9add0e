"""Which quadrature a homodyne receiver really measured."""

import numpy as np

from calibration.estimation.moments import Moments


def measured_angle(pilots: np.ndarray, received: np.ndarray) -> float:
    """Return the angle a of y = h (u cos a + v sin a), between -pi/2 and pi/2, in radians.

    `pilots` holds the lanes u and v, shape (2, rows, subcarriers). The angle is known only up to
    pi, because h has an unknown phase.
    """
    lanes = [Moments.of(lane, received) for lane in pilots]
    # Over few rows the lanes are not quite orthogonal, so solve for both gains at once.
    overlap = Moments.of(pilots[0], pilots[1]).cross
    x = lanes[1].energy * lanes[0].cross - overlap * lanes[1].cross
    p = lanes[0].energy * lanes[1].cross - overlap.conj() * lanes[0].cross
    return float(np.arctan2(2 * np.vdot(x, p).real, np.vdot(x, x).real - np.vdot(p, p).real) / 2)


def angle_error(angle: float, lane: int) -> float:
    """Return how far `angle` lies past x (lane 0) or p (lane 1), between -pi/2 and pi/2."""
    return float((angle - lane * np.pi / 2 + np.pi / 2) % np.pi - np.pi / 2)
