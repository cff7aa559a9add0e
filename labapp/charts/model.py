"""A plot as data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from procedures.analysis.result_table import Row, csv_bytes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
GREY = "#777777"


@dataclass(frozen=True)
class Series:
    """`low` and `high` are a band about a line, or bars on points. A guide is a dashed line."""

    name: str
    x: np.ndarray
    y: np.ndarray
    colour: str = BLUE
    style: Literal["line", "points", "crosses", "guide"] = "line"
    low: np.ndarray | None = None
    high: np.ndarray | None = None


@dataclass(frozen=True)
class Image:
    name: str
    values: np.ndarray  # shape (x, y)
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    is_density: bool = False  # drawn from white, so that lines show on it

    @property
    def levels(self) -> tuple[float, float]:
        known = self.values[np.isfinite(self.values)]
        low, high = np.quantile(known, [0.002, 0.998]) if known.size else (0.0, 1.0)
        return float(low), float(high if high > low else low + 1)


@dataclass(frozen=True)
class Chart:
    """Labels carry their units. An empty chart says why in its title."""

    title: str
    x_label: str = ""
    y_label: str = ""
    series: tuple[Series, ...] = ()
    image: Image | None = None
    square: bool = False
    ticks: tuple[str, ...] = ()  # names at x = 0, 1, 2...
    y_ticks: tuple[str, ...] = ()  # the same upwards; the legend tells them apart too

    @property
    def is_empty(self) -> bool:
        return not self.series and self.image is None

    def csv(self) -> bytes:
        columns = "series", self.x_label, self.y_label, "low", "high", "value"
        rows: list[Row] = []
        for series in self.series:
            bounds = [] if series.low is None else [series.low, series.high]
            points = zip(series.x, series.y, *bounds, strict=True)
            rows += [dict(zip(columns, (series.name, *point), strict=False)) for point in points]
        if image := self.image:
            x, y = (
                np.linspace(image.extent[2 * axis], image.extent[2 * axis + 1], 2 * size + 1)[1::2]
                for axis, size in enumerate(image.values.shape)
            )
            rows += [
                dict(zip(columns, (image.name, x[i], y[j], None, None, value), strict=True))
                for (i, j), value in np.ndenumerate(image.values)
            ]
        return csv_bytes(columns, rows)


def measured(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    stderr: np.ndarray,
    colour: str = BLUE,
    style: Literal["line", "points"] = "line",
) -> Series:
    return Series(name, x, y, colour, style, y - stderr, y + stderr)


def vertical(name: str, x: float, low: float, high: float, colour: str = GREY) -> Series:
    return Series(name, np.array([x, x]), np.array([low, high]), colour, "guide")
