"""From the dicts, lists and numbers of JSON back to dataclasses; the inverse of `plain`."""

import dataclasses
import math
import types
import typing
from typing import Any


def typed(kind: Any, value: object) -> Any:
    """Raise `TypeError` where a value does not fit. Null is NaN in a float; unknown keys pass."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else typed(inner[0], value)
    if origin in (list, tuple) and isinstance(value, list):
        return origin(typed(inner[0], item) for item in value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = typing.get_type_hints(kind)
        return kind(**{name: typed(hints[name], value[name]) for name in hints if name in value})
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    if type(value) is kind:
        return value
    raise TypeError(f"{kind} is wanted")
