"""Key rates as series. A rate that is not resolved from 0 is a cross on the axis, never a value."""

import numpy as np

from labapp.charts.model import BLUE, RED, Series
from labapp.wording import NOT_RESOLVED


def rate_series(
    name: str, x: np.ndarray, rate: np.ndarray, stderr: np.ndarray, low: np.ndarray
) -> list[Series]:
    """`low` is the end of the 95% interval; it is NaN where no rate was measured."""
    series = []
    if (sure := low > 0).any():
        y, error = rate[sure], stderr[sure]
        series.append(Series(name, x[sure], y, BLUE, "points", (y - error).clip(0), y + error))
    if (open_ := low <= 0).any():
        series.append(Series(NOT_RESOLVED, x[open_], np.zeros(open_.sum()), RED, "crosses"))
    return series
