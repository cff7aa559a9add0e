"""The kernels of phase tracking. Phases are in radians, one for each point of a tone."""

import cmath

import numpy as np

from calibration.jit import brief, inner, kernel
from calibration.lanes import item, multiply_add

DROPOUT_POINTS = 8
# The Taylor series of arctan, which is good to 2e-8 up to tan(pi / 8).
_ARCTAN = tuple(np.float32((-1) ** n / (2 * n + 1)) for n in range(7, -1, -1))


@kernel
def unwrapped_phase(amplitude: np.ndarray) -> np.ndarray:
    """Return the continuous angle of complex64 values. Unlike the library's, it vectorises."""
    f, parts = np.float32, amplitude.view(np.float32)
    angles = np.empty(amplitude.size, np.float32)
    for index in range(angles.size):
        x, y = parts[2 * index], parts[2 * index + 1]
        is_steep = abs(y) > abs(x)
        small, large = (abs(x), abs(y)) if is_steep else (abs(y), abs(x))
        is_far = small > f(0.41421356) * large
        above, below = (small - large, small + large) if is_far else (small, large)
        ratio, series = above / (below + f(1e-37)), f(0)
        for coefficient in _ARCTAN:
            series = series * ratio * ratio + coefficient
        angle = ratio * series + (f(np.pi / 4) if is_far else f(0))
        angle = f(np.pi / 2) - angle if is_steep else angle
        angle = f(np.pi) - angle if x < 0 else angle
        angles[index] = -angle if y < 0 else angle
    phase, turns, previous = np.empty(angles.size), np.int64(0), angles[0]
    for index in range(angles.size):
        step, previous = angles[index] - previous, angles[index]
        turns += np.int64(step < -f(np.pi)) - np.int64(step > f(np.pi))
        phase[index] = previous + 2 * np.pi * turns
    return phase


@brief
def with_ramp(phase: np.ndarray, first: float, step: float) -> np.ndarray:
    """Return phase[i] + first + step i."""
    total = np.empty(phase.size)
    for index in range(phase.size):
        total[index] = phase[index] + first + step * np.int32(index)
    return total


@kernel
def _block_sizes(parts: np.ndarray, points: int) -> tuple[np.ndarray, float, float]:
    """Return the summed sizes of each few points, and the least and the greatest of those."""
    sizes = np.empty(parts.size // 2, np.float32)
    for index in range(sizes.size):
        sizes[index] = np.sqrt(parts[2 * index] ** 2 + parts[2 * index + 1] ** 2)
    blocks, low, high = np.zeros(sizes.size // points, np.float32), np.inf, 0.0
    for block in range(blocks.size):
        for point in range(points):
            blocks[block] += sizes[block * points + point]
        low, high = min(low, blocks[block]), max(high, blocks[block])
    return blocks, low, high


def first_dropout(amplitude: np.ndarray, points: int = DROPOUT_POINTS) -> float:
    """Return the share of the points before a few `points` first fall under half the top; or -1."""
    blocks, low, high = _block_sizes(amplitude.view(np.float32), points)
    if low >= 0.45 * high:
        return -1.0
    weak = blocks < 0.45 * np.quantile(blocks, 0.98)
    return float(weak.argmax() / weak.size) if weak.any() else -1.0


@inner
def _spread(sums: np.ndarray, span: int) -> float:
    """Return the mean square step between the means of adjoining spans, from running sums."""
    total, count = 0.0, 0
    for index in range(0, sums.size - 2 * span, max(span // 4, 2)):
        step = item(sums, index + 2 * span) - 2 * item(sums, index + span) + item(sums, index)
        total, count = total + step * step, count + 1
    return total / (count * span * span)


@inner
def _walk(phase: np.ndarray, reading: float, sums: np.ndarray) -> float:
    """Return the walk q per point. Spans of m points have the spread 2 r / m + 2 q m / 3.

    Two spans eliminate r. The shortest at which the walk stands out gives the most samples of it.
    """
    total = 0.0
    for index in range(phase.size):
        total += phase[index]
        sums[index] = total
    span, spread = 2, _spread(sums, 2)
    while True:
        wider = _spread(sums, 2 * span)
        walk, resolved = (wider - spread / 2) / span, reading / span**2
        if walk > 2 * resolved or 32 * span > phase.size:
            # Smoothing too much costs far more than smoothing too little.
            return max(walk, resolved / 4)
        span, spread = 2 * span, wider


@inner
def _add_parabola(phase: np.ndarray, middle: float, slope: float, curve: float) -> None:
    third = phase.size // 3
    for index in range(phase.size):
        x = (np.int32(index) - (3 * third - 1) / 2) * (1 / third)
        phase[index] += middle + x * (slope + x * curve)


@inner
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for index in range(values.size):
        total += values[index]
    return total / values.size


@inner
def _follow(phase: np.ndarray, first: int, count: int, way: int, keep: float) -> None:
    """Set x[i] = keep x[i - way] + (1 - keep) x[i] for `count` points from `first` on.

    Each pair of points starts from the pair before, which halves the wait for the last result.
    """
    estimate, at = item(phase, first - way), first
    for _ in range(count // 2):
        one = (1 - keep) * item(phase, at)
        two = (1 - keep) * item(phase, at + way) + keep * one
        phase[np.uint64(at)] = multiply_add(keep, estimate, one)
        estimate = multiply_add(keep * keep, estimate, two)
        phase[np.uint64(at + way)], at = estimate, at + 2 * way
    if count % 2:
        phase[at] = keep * estimate + (1 - keep) * phase[at]


@kernel
def smooth(phase: np.ndarray, reading: float, walk: float) -> tuple[float, float]:
    """Run a Kalman filter for a random walk forwards, and its Rauch smoother backwards, in place.

    `reading` is each point's variance, and `walk` the variance that a step adds, or NaN to measure
    it. Return the mean slope per point, and the walk.
    """
    # A steady or drifting beat is no random walk: take out the parabola through the three thirds.
    third, size = phase.size // 3, phase.size
    early, middle = _mean(phase[:third]), _mean(phase[third : 2 * third])
    late = _mean(phase[2 * third : 3 * third])
    slope, curve = (late - early) / 2, (late + early) / 2 - middle
    _add_parabola(phase, -middle, -slope, -curve)
    gains, settled = np.empty(size), 0
    if np.isnan(walk):
        walk = _walk(phase, reading, gains)

    # The gains soon settle, and then need no division.
    gains[0] = 1.0
    while settled < size - 1 and not (
        settled and gains[settled] > gains[settled - 1] * (1 - 1e-12)
    ):
        prior = gains[settled] * reading + walk
        settled += 1
        gains[settled] = prior / (prior + reading)
    for index in range(1, settled + 1):
        phase[index] += (1 - gains[index]) * (phase[index - 1] - phase[index])
    _follow(phase, settled + 1, size - 1 - settled, 1, 1 - gains[settled])
    for index in range(settled + 1):
        gains[index] = gains[index] * reading / (gains[index] * reading + walk)
    _follow(phase, size - 2, size - 1 - settled, -1, gains[settled])
    for index in range(settled - 1, -1, -1):
        phase[index] += gains[index] * (phase[index + 1] - phase[index])
    _add_parabola(phase, middle, slope, curve)
    return (slope + curve * (size - 3 * third) / third) / third, walk


@brief
def group_means(values: np.ndarray, group: int, count: int) -> np.ndarray:
    means = np.zeros(count, np.complex128)
    for index in range(count):
        for member in range(group):
            means[index] += values[index * group + member] * (1 / group)
    return means


@brief
def steady_turn(
    points: np.ndarray, spectrum: np.ndarray, reach: float, segments: int
) -> tuple[float, float, float]:
    """Return a tone's turns per point, within +-reach, from its padded spectrum and a fitted line.

    Also return the standard error of a segment's angle, and the furthest one from the line.
    """
    size, best, length = spectrum.size, 0, points.size // segments
    furthest = min(int(reach * size), size // 2 - 1)
    for line in range(-furthest, furthest + 1):
        new, old = spectrum[line], spectrum[best]
        if new.real**2 + new.imag**2 > old.real**2 + old.imag**2:
            best = line
    means, step = np.zeros(segments, np.complex128), cmath.rect(1.0, -2 * np.pi * best / size)
    turn, total, previous, noise = 1 + 0j, 0j, points[0], 0.0
    for index in range(points.size):
        value = points[index] * turn
        means[index // length] += value
        # Differences of neighbours see the noise, but not a drift of the tone itself.
        noise += ((value - previous) * (value - previous).conjugate()).real / (2 * points.size - 2)
        turn, total, previous = turn * step, total + value, value
    angles, middle, mean, slope = np.empty(segments), (segments - 1) / 2, 0.0, 0.0
    for segment in range(segments):
        angles[segment] = cmath.phase(means[segment] * total.conjugate())
        mean += angles[segment] / segments
        slope += angles[segment] * (segment - middle) * 12 / (segments**3 - segments)
    wander = 0.0
    for segment in range(segments):
        wander = max(wander, abs(angles[segment] - mean - slope * (segment - middle)))
    stderr = (noise / (2 * length)) ** 0.5 * points.size / abs(total)
    return best / size + slope / (2 * np.pi * length), stderr, wander
