"""Finding the stretches of the band whose excess noise stands above the rest."""

import numpy as np

from calibration.estimation.channel import Measured
from calibration.jit import kernel

_LEVELS = np.r_[0.0, 0.05 * 1.3 ** np.arange(40)]
# Half a chi-square: a stretch must stand about 5.3 standard errors above the floor.
_ENTRY_COST = 14.0


def noise_above_floor(excess_noise: Measured) -> np.ndarray:
    """Return each sub-channel's excess noise above the quiet ones', piecewise constant, or 0.

    One sub-channel's estimate is too noisy to act on, so neighbours vote: this is the least
    squares fit by steps, with a cost for each step that leaves the floor.
    """
    seen = np.isfinite(excess_noise.value) & (excess_noise.stderr > 0)
    found = np.zeros(seen.size)
    if not seen.any():
        return found
    value, stderr = excess_noise.value[seen], excess_noise.stderr[seen]
    # The second term finds the floor even where most of the band is noisy.
    floor = min(np.median(value), np.min(value + 4 * stderr))
    for _ in range(2):
        found[seen] = _LEVELS[_best_path((value - max(floor, 0)) / stderr, 1 / stderr, _LEVELS)]
        if (quiet := found[seen] == 0).any():
            floor = np.average(value[quiet], weights=stderr[quiet] ** -2)
    return found


def _best_path(scaled: np.ndarray, per_unit: np.ndarray, levels: np.ndarray) -> np.ndarray:
    path, source = np.empty(scaled.size, np.int64), np.empty((scaled.size, levels.size), np.int64)
    cost = np.full(levels.size, np.inf)
    cost[0] = 0.0
    _viterbi(scaled, per_unit, levels, cost, source, path)
    return path


@kernel
def _viterbi(
    scaled: np.ndarray,
    per_unit: np.ndarray,
    levels: np.ndarray,
    cost: np.ndarray,
    source: np.ndarray,
    path: np.ndarray,
) -> None:
    """Run Viterbi's algorithm over the levels, starting from the first."""
    state = np.int64(0)
    for index in range(scaled.size):
        best, least, lowest = state, cost[state], np.inf
        for level in range(levels.size):
            entering = least + (_ENTRY_COST if level else 0.0)
            stays = cost[level] <= entering
            source[index, level] = level if stays else best
            miss = scaled[index] - levels[level] * per_unit[index]
            cost[level] = (cost[level] if stays else entering) + miss * miss / 2
            if cost[level] < lowest:
                state, lowest = np.int64(level), cost[level]
    for index in range(scaled.size - 1, -1, -1):
        path[index] = state
        state = source[index, state]
