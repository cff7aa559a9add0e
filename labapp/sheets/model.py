"""A procedure's outcome as figures, plots and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from labapp.charts.model import Chart

Rows = Sequence[Sequence[str]]


class Figure(NamedTuple):
    """One tile of the headline. The first word of `text` is shown large."""

    name: str
    text: str
    is_good: bool | None = None  # None if there is nothing to judge
    detail: str = ""


@dataclass(frozen=True)
class Sheet:
    """It never changes, so any thread may read it."""

    title: str  # what it is of, such as "Sweep of simulation.loss_db"
    measured: datetime | None = None  # when its newest value was taken, with a time zone
    figures: Sequence[Figure] = ()  # at most six
    rows: Sequence[tuple[str, str]] = ()  # the results in words
    warnings: Sequence[str] = ()
    charts: dict[str, Chart] = field(default_factory=dict)  # at most six, by a short name
    tables: dict[str, Rows] = field(default_factory=dict)  # each with its header
    settings: Sequence[tuple[str, str]] = ()
