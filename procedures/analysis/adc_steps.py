"""Were saved traces taken on one vertical range? Few files say, but the ADC's step shows it."""

import math

import numpy as np

from calibration.modem.trace import Trace
from procedures.records import Record

# Samples that are not ADC codes are stored with their extremes this many codes apart.
SPREAD_CODES = 65000
_HEAD_SAMPLES = 2**14
_MIN_SPREAD_GAP = 4
_TOLERANCE = 1.03
# No scope has a step this large, in volts.
_CODE_STEP = 0.9


def adc_step(trace: Trace) -> float:
    """Return the distance between a trace's levels in volts; NaN if it shows none."""
    gaps = np.diff(np.unique(trace.codes[:_HEAD_SAMPLES]).astype(float))
    if not gaps.size:
        return math.nan
    if int(trace.codes.max()) - int(trace.codes.min()) != SPREAD_CODES:
        return float(gaps.min()) * abs(trace.volts_per_code)
    usual = np.median(gaps)
    if usual < _MIN_SPREAD_GAP:
        return math.nan
    return float(gaps[gaps < 1.5 * usual].mean()) * abs(trace.volts_per_code)


class AdcSteps:
    """Each detector's finest and coarsest step, with the kind of record that had it."""

    def __init__(self) -> None:
        self._extremes: dict[int, list[tuple[float, str]]] = {}

    def add(self, record: Record) -> None:
        kind = "signal" if record.kind.is_frame else record.kind.name.lower()
        for detector, step in enumerate(map(adc_step, record.traces)):
            if math.isfinite(step):
                known = [*self._extremes.get(detector, ()), (step, kind)]
                self._extremes[detector] = [min(known), max(known)]

    def warnings(self) -> list[str]:
        if any(finest >= _CODE_STEP for (finest, _), _ in self._extremes.values()):
            return [
                "The files hold bare ADC codes and no volts. The result holds only if signal, "
                "shot and dark records were all taken on the same vertical range."
            ]
        return [
            f"The vertical ranges differ: the ADC's step is {fine * 1e3:.3g} mV in a {first} "
            f"record and {coarse * 1e3:.3g} mV in a {second} record. The scope's gain and noise "
            "change with its range and bias the result; record all on one range."
            for (fine, first), (coarse, second) in self._extremes.values()
            if coarse > _TOLERANCE * fine
        ][:1]


Steps = AdcSteps  # its released name
