"""Rohde & Schwarz signal analysers, which save I and Q with a clock per channel."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    keys={"rate": r"ch\d+clock", "length": r"ch\d+samples"},
    marks={"polar": (r"format", r"polar")},
)
