"""What one maker's text exports say in words of their own."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Dialect:
    """Regular expressions, which must match whole and in lower case.

    A setting's key is matched without its spaces, punctuation and bracketed unit.
    """

    # For "interval", "rate", "length", "segments", "names", "units" or "time unit": the keys.
    keys: Mapping[str, str] = field(default_factory=dict)
    # The key and value that mark the table as "envelope", "interleaved" (I and Q), "polar",
    # "logic", "spectrum" or "codes", or its times as "seconds". A key may be its own value.
    marks: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    # For "envelope", "minimum", "maximum", "line" (of logic) or "bus": the columns' names.
    columns: Mapping[str, str] = field(default_factory=dict)
    # For a mark: how the keys begin that set it, whatever follows. Here the letter case counts.
    prefixes: Mapping[str, str] = field(default_factory=dict)
    # Keys whose value stands below them, and not beside them.
    above_value: tuple[str, ...] = ()
