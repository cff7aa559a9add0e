"""The kernels of collective detection: distances from blocks of real numbers to whitened points.

`values` is (blocks, width), and (values - origin) * scale has white noise about one of `points`.
Nothing here checks its arguments; `collective` does.
"""

import numpy as np

from calibration.detection import narrow
from calibration.jit import inner, kernel

_TILE = 128  # blocks screened together; their values and scores stay in the first-level cache
_GROUP = narrow.GROUP  # codewords, and real dimensions, whose weights are held in registers at once


def screening_tables(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return m and -|m|^2 / 2 of the score m.y - |m|^2 / 2, padded to whole groups."""
    count, width = points.shape
    weights = np.zeros((count + -count % _GROUP, width + -width % _GROUP), np.float32)
    weights[:count, :width] = points
    bias = np.full(len(weights), -np.inf, np.float32)
    bias[:count] = -np.sum(points**2, axis=1) / 2
    return weights, bias


@kernel
def decide(
    values: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    labels: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Fill `indices` with the nearest point's label; return False at a value that is not finite."""
    width = values.shape[1]
    tile = np.zeros(weights.shape[1] * _TILE, np.float32)
    scores = np.empty(_GROUP * _TILE, np.float32)
    best, second = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    power, winner = np.empty(_TILE, np.float32), np.zeros(_TILE, np.int32)
    whitened = np.empty(width)
    # Each of two scores is off by at most (width + 3) 2^-24 (|m| |y| + |m|^2 / 2). Together that
    # is below half of rounding * (|m|^2 + |y|^2), with |m|^2 the largest of the codebook.
    rounding = (width + 4) * 2.0**-22
    reach = -2.0 * bias[: len(points)].min()
    for start in range(0, len(values), _TILE):
        rows = values[start : start + _TILE]
        _load(rows, origin, scale, tile, power)
        _screen(tile, weights, bias, scores, best, second, winner)
        for block in range(len(rows)):
            choice = winner[block]
            # NaN and infinity fail this test too, so the input needs no pass of its own.
            if not best[block] - second[block] > rounding * (reach + power[block]):
                for k in range(width):
                    whitened[k] = (rows[block, k] - origin[k]) * scale[k]
                    if not np.isfinite(whitened[k]):
                        return False
                choice = _nearest(whitened, points)
            indices[start + block] = labels[choice]
    return True


def decide_narrow(
    values: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    labels: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Do as `decide` does, with the blocking that suits sixteen registers of eight lanes."""
    width, reach = values.shape[1], -2.0 * float(bias[: len(points)].min())
    memory = np.zeros((weights.shape[1] + 1) * narrow.BLOCKS, np.float32)
    tile = memory[-memory.ctypes.data // 4 % narrow.BLOCKS :]  # no vector straddles a cache line
    power, lead = np.empty((2, narrow.BLOCKS), np.float32)
    work = tile, power, lead, np.empty(narrow.BLOCKS, np.int32), np.empty(width)
    return _decide_narrow(
        values, origin, scale, points, weights, bias, reach, work, labels, indices
    )


@kernel
def _decide_narrow(
    values: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    reach: float,
    work: tuple[np.ndarray, ...],
    labels: np.ndarray,
    indices: np.ndarray,
) -> bool:
    tile, power, lead, winner, whitened = work
    rounding = (whitened.size + 4) * 2.0**-22  # as in `decide`
    for start in range(0, len(values), narrow.BLOCKS):
        narrow.whiten(values, start, origin, scale, tile, power)
        narrow.screen(tile, weights, bias, lead, winner)
        for block in range(min(narrow.BLOCKS, len(values) - start)):
            choice = winner[block]
            if not lead[block] > rounding * (reach + power[block]):
                for k in range(whitened.size):
                    whitened[k] = (values[start + block, k] - origin[k]) * scale[k]
                    if not abs(whitened[k]) < np.inf:
                        return False
                choice = _nearest(whitened, points)
            indices[start + block] = labels[choice]
    return True


@kernel
def _load(
    rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, tile: np.ndarray, power: np.ndarray
) -> None:
    """Whiten and transpose, so that one vector instruction serves neighbouring blocks."""
    for block in range(_TILE):
        power[block] = 0
    for k in range(rows.shape[1]):
        line, centre, factor = tile[k * _TILE :], origin[k], scale[k]
        for block in range(len(rows)):
            line[block] = (rows[block, k] - centre) * factor
        for block in range(_TILE):
            power[block] += line[block] * line[block]


@kernel
def _screen(
    tile: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    scores: np.ndarray,
    best: np.ndarray,
    second: np.ndarray,
    winner: np.ndarray,
) -> None:
    """Find each block's two highest scores, and the codeword of the highest."""
    for block in range(_TILE):
        best[block] = second[block] = -np.inf
    for n in range(0, len(weights), _GROUP):
        for member in range(_GROUP):
            start = bias[n + member]
            for block in range(_TILE):
                scores[member * _TILE + block] = start
        for k in range(0, weights.shape[1], _GROUP):
            a, b = _four(weights, n, k), _four(weights, n + 1, k)
            c, d = _four(weights, n + 2, k), _four(weights, n + 3, k)
            lines = tile[k * _TILE :]
            for i in range(_TILE):
                y = lines[i], lines[_TILE + i], lines[2 * _TILE + i], lines[3 * _TILE + i]
                scores[i] = _add_products(scores[i], a, y)
                scores[_TILE + i] = _add_products(scores[_TILE + i], b, y)
                scores[2 * _TILE + i] = _add_products(scores[2 * _TILE + i], c, y)
                scores[3 * _TILE + i] = _add_products(scores[3 * _TILE + i], d, y)
        for block in range(_TILE):
            top, runner_up, leader = best[block], second[block], winner[block]
            for member in range(_GROUP):
                score = scores[member * _TILE + block]
                loser = score if score < top else top
                runner_up = loser if loser > runner_up else runner_up
                leader = np.int32(n + member) if score > top else leader
                top = score if score > top else top
            best[block], second[block], winner[block] = top, runner_up, leader


@kernel
def _four(table: np.ndarray, row: int, k: int) -> tuple[float, ...]:
    return table[row, k], table[row, k + 1], table[row, k + 2], table[row, k + 3]


@kernel
def _add_products(total: float, m: tuple[float, ...], y: tuple[float, ...]) -> float:
    return total + m[0] * y[0] + m[1] * y[1] + m[2] * y[2] + m[3] * y[3]


@inner
def _nearest(value: np.ndarray, points: np.ndarray) -> int:
    """Compare pairs about their midpoint, which keeps the digits that whole distances lose."""
    leader = 0
    for n in range(1, len(points)):
        lead = 0.0
        for k in range(len(value)):
            new, old = points[n, k], points[leader, k]
            lead += (new - old) * (value[k] - (new + old) / 2)
        if lead > 0:
            leader = n
    return leader


@kernel
def log_densities(
    values: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    columns: np.ndarray,
    peak: float,
    result: np.ndarray,
) -> None:
    """Fill `result` (blocks, N) with peak - |whitened value - point|^2 / 2."""
    for block in range(len(values)):
        row = result[block]
        for n in range(len(row)):
            row[n] = peak
        for k in range(values.shape[1]):
            value = (values[block, k] - origin[k]) * scale[k]
            for n in range(len(row)):
                row[n] -= 0.5 * (value - columns[k, n]) ** 2


@kernel
def along(values: np.ndarray, origin: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return (values - origin) . axis, with shape (blocks,)."""
    result = np.zeros(len(values))
    for block in range(len(values)):
        for k in range(len(axis)):
            result[block] += (values[block, k] - origin[k]) * axis[k]
    return result
