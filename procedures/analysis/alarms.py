"""Alarms: what has gone wrong lately, and what to check."""

import dataclasses
import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from calibration.estimation.channel import Measured
from procedures.analysis.result import Alarm
from procedures.bench.method import Monitor

_KEPT_ALARMS = 100
_WINDOW_FRAMES = 4
_SURE = 5.0  # standard errors


def ranges(indices: Iterable[int]) -> str:
    """Return "1-3, 7" for 1, 2, 3, 7."""
    runs = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    spans = ([index for _, index in run] for _, run in runs)
    return ", ".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans)


class AlarmKeeper:
    """An alarm is raised once, and stays active until its cause has gone."""

    def __init__(self, limits: Monitor, bands: Sequence[np.ndarray] = ()) -> None:
        """`bands` are the users' masks of sub-channels."""
        self._limits, self._bands = limits, bands
        self._raised: deque[Alarm] = deque(maxlen=_KEPT_ALARMS)
        self._window: deque[np.ndarray] = deque(maxlen=_WINDOW_FRAMES)
        self._now = 0, 0.0
        self.active: dict[str, Alarm] = {}
        self.count = 0

    def listed(self) -> tuple[Alarm, ...]:
        now = [(alarm.kind, alarm.record) for alarm in self.active.values()]
        past = [alarm for alarm in self._raised if (alarm.kind, alarm.record) not in now]
        return (*(dataclasses.replace(a, active=False) for a in past), *self.active.values())

    def latest(self, count: int) -> list[Alarm]:
        return list(self._raised)[len(self._raised) - min(count, len(self._raised)) :]

    def _set(
        self, kind: str, message: str, value: float = math.nan, subchannels: tuple[int, ...] = ()
    ) -> None:
        if not message:
            self.active.pop(kind, None)
        elif kind in self.active:
            self.active[kind] = dataclasses.replace(
                self.active[kind], message=message, value=value, subchannels=subchannels
            )
        else:
            self.active[kind] = Alarm(kind, *self._now, message, True, value, subchannels)
            self._raised.append(self.active[kind])
            self.count += 1

    def begin(self, record: int, time_s: float) -> None:
        self._now = record, time_s

    def judged(self, is_frame: bool, rejection: str, clipped: bool) -> None:
        if is_frame or clipped:
            self._set("clipping", f"The scope clips: {rejection}." * clipped)
        if is_frame:
            lost = bool(rejection) and not clipped
            self._set("lost_lock", f"The receiver has lost lock: {rejection}." * lost)

    def shot_noise(self, drift: float) -> None:
        message = f"The shot-noise unit has drifted by {drift:+.1%}; check the LO's power and polarisation."
        # Half the limit clears it, so that noise at the limit does not raise it again and again.
        limit = self._limits.max_lo_drift / (1 + ("lo_drift" in self.active))
        self._set("lo_drift", message * (abs(drift) > limit), drift)

    def loss(self, change_db: float) -> None:
        limit = self._limits.max_loss_change_db / (1 + ("loss" in self.active))
        message = (
            f"The loss has {'risen' if change_db > 0 else 'fallen'} by {abs(change_db):.2f} dB since "
            "the first frames; check the fibre, its connectors and the polarisation."
        )
        self._set("loss", message * (abs(change_db) > limit), change_db)

    def pilot_phase(self, each: Measured, noisy: np.ndarray) -> None:
        """Report the sub-channels that the pilots show to be noisy, and begin afresh."""
        self._window.clear()
        noisy = noisy > self._limits.max_excess_noise
        if noisy.any():
            self._set("excess_noise", "")
            self._set_noise(noisy, float(each.value[noisy].mean()))

    def data_frame(self, each: Measured, overall: Measured) -> None:
        both = [np.append(each.value, overall.value), np.append(each.stderr, overall.stderr) ** 2]
        self._window.append(np.array(both))
        value, variance = np.mean(self._window, axis=0)
        over = value - self._limits.max_excess_noise
        margin = (_SURE / 2 if "excess_noise" in self.active else _SURE) * np.sqrt(
            variance / len(self._window)
        )
        surely = over > _SURE * np.sqrt(variance / len(self._window))
        noisy, rest = surely[:-1], np.isfinite(each.value) & ~surely[:-1]
        for own in (rest, *(rest & band for band in self._bands)):
            above = each.value[own] - self._limits.max_excess_noise
            if above.sum() > _SURE * np.linalg.norm(each.stderr[own]):
                noisy = noisy | own
        if over[-1] > margin[-1] and not noisy.any():
            noisy = noisy | rest
        # The window would dilute noise that has only just begun.
        level = float(np.maximum(each.value[noisy].sum(), np.nansum(value[:-1][noisy])))
        self._set_noise(noisy, level / max(noisy.sum(), 1))

    def _set_noise(self, noisy: np.ndarray, level: float) -> None:
        message = _noise_message(noisy, level) if noisy.any() else ""
        self._set("excess_noise", message, level, tuple(np.flatnonzero(noisy).tolist()))


def _noise_message(noisy: np.ndarray, level: float) -> str:
    where = ranges(np.flatnonzero(noisy))
    where = f"sub-channels {where}" if len(where) < 60 else f"{noisy.sum()} sub-channels"
    return (
        f"The excess noise is {level:.2f} SNU on {where}; check for pickup, other light in the "
        "fibre, and the bias. An intercept-resend attack adds 2 SNU."
    )


Watch = AlarmKeeper  # its released name
