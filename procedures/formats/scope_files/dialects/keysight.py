"""Keysight: Infiniium's header, and InfiniiVision's logic pods."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    marks={"envelope": (r"type", r"peak.?detect|pdetect")},
    columns={"bus": r"d\d{1,2} ?- ?d?\d{1,2}"},
)
