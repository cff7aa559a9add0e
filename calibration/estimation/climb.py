"""Finding the greatest reading on bounded axes, such as a polarisation controller's.

Nothing is assumed of the axes but that the reading is smooth, and makes at most about two swings
along each. Positions have shape (axes,) and lie between 0 and 1.
"""

from collections.abc import Callable, Sequence

import numpy as np

Reading = Callable[[np.ndarray], float]

_SURVEY_POINTS = 8  # for each axis
_STEP = 0.04  # which costs about a tenth of the light at a maximum
_LONGEST_MOVE = 0.15
_ROUNDS = 8
_CLIMBS, _APART = 3, 0.2
_WORTHWHILE = 0.003  # the share that a further round must promise
_FLAT = 10.0  # a relative curvature that keeps noise from moving an axis which does nothing


def survey(read: Reading, start: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Read at `start` and at evenly spread positions; return the pairs, the highest first."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Halton(start.size, scramble=False).fast_forward(1)  # it begins in a corner
    waiting, seen = list(sequence.random(_SURVEY_POINTS * start.size)), [(read(start), start)]
    while waiting:
        nearest = int(np.argmin(np.abs(np.array(waiting) - seen[-1][1]).max(axis=1)))
        position = waiting.pop(nearest)
        seen.append((read(position), position))
    return sorted(seen, key=lambda pair: -pair[0])


def _model(read: Reading, centre: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the reading at `centre`, and its gradient and Hessian from central differences."""
    steps, middle = _STEP * np.eye(centre.size), read(centre)
    up, down = np.array([[read(centre + step), read(centre - step)] for step in steps]).T
    hessian = np.diag(up + down - 2 * middle)
    for i, j in zip(*np.triu_indices(centre.size, 1), strict=True):
        both = read(centre + steps[i] + steps[j]) + read(centre - steps[i] - steps[j])
        hessian[i, j] = hessian[j, i] = (both - 2 * middle - hessian[i, i] - hessian[j, j]) / 2
    return middle, (up - down) / (2 * _STEP), hessian / _STEP**2


def climb(read: Reading, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Go uphill from `start` by Newton's steps; return the reading at the top, and its position.

    The differences span several percent of the reading, so noise of a percent does little harm.
    """
    from scipy.optimize import lsq_linear

    position, best = start, read(start)
    for _ in range(_ROUNDS):
        centre = position.clip(_STEP, 1 - _STEP)
        middle, gradient, hessian = _model(lambda x: read(x.clip(0, 1)), centre)
        if not middle > 0:
            break
        bends, directions = np.linalg.eigh(-hessian)
        roots = np.sqrt(np.maximum(np.abs(bends), _FLAT * middle))
        bounds = np.maximum(-centre, -_LONGEST_MOVE), np.minimum(1 - centre, _LONGEST_MOVE)
        wanted = directions.T @ gradient / roots
        move = lsq_linear(roots[:, None] * directions.T, wanted, bounds, "bvls").x
        before = best
        for share in (1.0, 0.5, 2.0):
            trial = (centre + share * move).clip(0, 1)
            if (reading := read(trial)) > best:
                best, position = reading, trial
        if best < before * (1 + _WORTHWHILE):
            break
    return best, position


def climb_best(read: Reading, starts: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
    """Climb from the first starts that lie apart: one climb alone may end at a bound or on a ridge.

    Of tops that are about as high, the one furthest from the bounds leaves most room for a drift.
    """
    tops: list[tuple[float, np.ndarray]] = []
    visited: list[np.ndarray] = []
    for start in starts:
        if len(tops) < _CLIMBS and all(np.abs(start - seen).max() > _APART for seen in visited):
            tops.append(climb(read, start))
            visited += [start, tops[-1][1]]
    least = (1 - _WORTHWHILE) * max(reading for reading, _ in tops)
    return min((top for top in tops if top[0] >= least), key=lambda top: np.abs(top[1] - 0.5).max())
