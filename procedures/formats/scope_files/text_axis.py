"""Telling a table's axes from its channels, and checking that its rows are evenly spaced."""

import numpy as np

from procedures.formats.scope_files.recording import MAX_SEGMENTS, FormatError
from procedures.formats.scope_files.text_header import Stated
from procedures.formats.scope_files.text_labels import Column
from procedures.formats.scope_files.text_store import Store

WORDS = {"time": "the time", "index": "a count of the rows"}
_COUNTERS = ("sample", "samples", "point", "row", "n", "no", "no.")
_PROBE = 4096
# In steps. A lost row moves a stamp by at least half a step; rounding must stay below that.
_TOLERANCE = 0.35
_MIN_SEGMENT = 8
_MAX_INTERVAL_ERROR = 1e-4


def roles(columns: list[Column], rows: Store, has_words: bool = False) -> list[str]:
    """Return "time", "index" or "channel" for each column."""
    head, found = rows.block(0, _PROBE), list[str]()
    for c, column in enumerate(columns):
        role, steps = column.role, np.diff(head[:, c])
        if steps.size >= _MIN_SEGMENT and np.sum(steps < 0) > np.sum(steps > 0):
            steps = -steps
        counts = steps.size > 0 and np.mean(steps == 1) >= 0.75 and head[0, c].is_integer()
        if not role and (c + 1 < len(columns) or has_words) and steps.size:
            rises = np.mean(steps > 0) >= 0.75 or (steps.min() >= 0 and np.sum(steps > 0) >= 8)
            if "channel" not in found and "time" not in found:
                role = "index" if counts else "time" if rises else ""
        if not role and steps.size and "channel" in found:
            if "time" in found and c + 1 < len(columns):
                own = np.abs(np.diff(head[:, found.index("time")]))
                role = "time" if np.mean(np.isclose(steps, own, 0.01, 0)) >= 0.75 else ""
            elif "time" not in found and steps.size >= _MIN_SEGMENT and steps.min() > 0:
                role = "time" if np.ptp(steps) < 0.01 * steps.min() and not counts else ""
        if not role and counts and "channel" in found and column.name.lower() in _COUNTERS:
            role = "index"
        found.append(role or "channel")
    return found


def falls(rows: Store, column: int) -> bool:
    steps = np.diff(rows.block(0, _PROBE)[:, column])
    return bool(np.sum(steps < 0) > np.sum(steps > 0))


def _last_digit(times: np.ndarray) -> float:
    """Return the worth of the last digit that the largest times use; 0 if they use over nine."""
    sizes = np.abs(times)
    if not 1e-30 < sizes.max() < 1e30:
        return 0.0
    decade = 10.0 ** np.floor(np.log10(sizes.max()))
    # Half a decade more, so that one round number at the end does not decide.
    largest = sizes[sizes >= decade / 2] / decade
    for digits in range(9):
        scaled = largest * 10.0**digits
        if (np.abs(scaled - np.rint(scaled)) < 1e-5).all():
            is_below = np.abs((top := scaled[largest >= 1] / 10) - np.rint(top)) < 1e-5
            # A fixed number of digits makes the last one worth ten times more above the decade.
            has_grown = digits and is_below.all() and (largest < 1).any()
            return float(decade / 10.0 ** (digits - bool(has_grown)))
    return 0.0


def follows(rows: Store, column: int, start: int, stop: int, step: float) -> bool:
    """Tell whether the times are t0 + n step, rounded to their last digit."""
    ends = [rows.block(at, min(at + _PROBE, stop)) for at in (start, max(stop - _PROBE, start))]
    digit = _last_digit(np.concatenate(ends)[:, column])
    if not 1e-30 < step < 1e30:
        return False
    # Steps of whole digits need no rounding, and a lost row must not pass for it.
    is_exact = digit and abs(step / digit - round(step / digit)) * (stop - start) < 0.5
    allowed = _TOLERANCE * digit if is_exact and step > digit / 2 else 1.02 * digit
    low, high = np.inf, -np.inf
    for at, block in rows.blocks(start, stop):
        astray = block[:, column] - step * (at - start + np.arange(len(block)))
        low, high = np.minimum(low, astray.min()), np.maximum(high, astray.max())
        if not high - low <= allowed:
            return False
    return True


def segment_length(rows: Store, column: int) -> int:
    """Return the rows up to the axis's first jump, if the table is made of such segments."""
    steps = np.diff(rows.block(0, _PROBE)[:, column])
    if not (steps > 0).any():
        return rows.count
    usual = np.median(steps[steps > 0])
    for at, block in rows.blocks(0, rows.count, overlap=1):
        steps = np.diff(block[:, column])
        if (jumps := np.flatnonzero((steps < -1.5 * usual) | (steps > 20 * usual))).size:
            length = at + int(jumps[0]) + 1
            is_long = length >= _MIN_SEGMENT or (steps[jumps[0]] < 0 and length > 2)
            fits = is_long and rows.count % length == 0 and rows.count // length <= MAX_SEGMENTS
            return length if fits else rows.count
    return rows.count


def _rounding(rows: Store, column: int, start: int, stop: int) -> float:
    """Return the last digit's worth if stamps repeat for want of digits, else 0."""
    worth = 0.0
    for at in (start, max(stop - _PROBE, start)):
        steps = np.diff(rows.block(at, min(at + _PROBE, stop))[:, column])
        after_repeat = steps[1:][(steps[:-1] == 0) & (steps[1:] > 0)]
        if after_repeat.size >= 4:
            worth = max(worth, float(after_repeat.max()))
    return worth


def even_step(rows: Store, column: int, length: int, is_stated: bool) -> tuple[float, float]:
    """Return step = (last - first) / (length - 1), and the most that rounding may have moved it."""
    for _, block in rows.blocks(0, rows.count):
        if (lines := block[~np.isfinite(block[:, column]), -1]).size:
            raise FormatError(
                f"line {lines[0]:.0f} has NaN or infinity for its time or index; mend it"
            )
    step = error = 0.0
    for start in range(0, rows.count, length):
        stop = start + length
        first, last = rows.block(start, start + 1)[0], rows.block(stop - 1, stop)[0]
        own = float(last[column] - first[column]) / (length - 1)
        rounding = _rounding(rows, column, start, stop)
        slack = max(_TOLERANCE * own, 1.01 * rounding)
        if not start:
            step, error = own, slack / (length - 1)
        if rounding and not is_stated and not error < _MAX_INTERVAL_ERROR * step:
            raise FormatError(
                f"its times, from line {first[-1]:.0f} on, have too few digits to give the sample "
                "interval; use the scope's own file, or remove the time column"
            )
        # Steps first: a single bad one names the very line.
        for _, block in rows.blocks(start, stop, overlap=1):
            steps = np.diff(block[:, column])
            if not (np.abs(steps - own) <= slack).all() or not own > 0:
                raise _uneven(block[1 + np.argmax(np.abs(steps - np.median(steps))), -1])
        for at, block in rows.blocks(start, stop):
            expected = first[column] + step * (at - start + np.arange(len(block)))
            if (astray := np.abs(block[:, column] - expected) > slack * (1 + (start > 0))).any():
                raise _uneven(block[np.argmax(astray), -1])
    return step, error


def _uneven(line: float) -> FormatError:
    return FormatError(
        f"its time or index column steps unevenly at line {line:.0f}: rows are missing, repeated "
        "or not equally spaced, or the times have too few digits; export evenly spaced samples"
    )


def reconcile(measured: float, error: float, stated: Stated, has_unit: bool) -> float:
    """Return the interval in seconds from a time column and a setting, which must agree."""
    scales = (1.0,) if has_unit else (1.0, 1e-3, 1e-6, 1e-9, 1e-12)
    if any(abs(measured * scale - stated.value) <= error * scale for scale in scales):
        return stated.value
    for scale in scales:
        if abs(measured * scale / stated.value - 1) < 5e-3:  # the setting has fewer digits
            return measured * scale
    if not has_unit and measured == 1:  # the "time" counts the rows
        return stated.value
    raise FormatError(
        f"line {stated.line} states a sample interval of {stated.value:g} s, and its times step by "
        f"{measured:g} s; remove whichever is wrong"
    )
