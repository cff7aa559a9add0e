"""Setting a procedure's pymeasure Parameters from what a user typed."""

import math
import re
from collections.abc import Mapping

from pymeasure.experiment import FloatParameter, Parameter, Procedure

from procedures.errors import InputError

_DECIMAL_COMMA = re.compile(r"\s*[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))([eE][+-]?\d+)?(\s.*)?")


def declared(kind: type[Procedure]) -> dict[str, Parameter]:
    """Return a class' Parameters by name, in the order in which they are written."""
    members = {name: v for base in reversed(kind.__mro__) for name, v in vars(base).items()}
    return {name: each for name, each in members.items() if isinstance(each, Parameter)}


def allowed(parameter: Parameter) -> str:
    """Return a Parameter's choices, or its limits and unit, in a few words."""
    if choices := getattr(parameter, "choices", None):
        return ", ".join(map(str, choices))
    low, high = getattr(parameter, "minimum", -math.inf), getattr(parameter, "maximum", math.inf)
    # pymeasure's own limits are a billion either way.
    limits = [f"from {low:g}"] * (low > -1e9) + [f"up to {high:g}"] * (high < 1e9)
    return " ".join(filter(None, [*limits, getattr(parameter, "units", None)]))


def converted(kind: type[Procedure], given: Mapping[str, object]) -> dict[str, object]:
    """Return the values as their Parameters take them, or raise `InputError`."""
    known, values = declared(kind), {}
    for name, value in given.items():
        if name not in known:
            raise InputError(
                f"{kind.__name__} has no parameter {name[:60]!r}; it has {', '.join(known) or 'none'}."
            )
        parameter = known[name]
        if isinstance(parameter, FloatParameter) and _DECIMAL_COMMA.fullmatch(str(value)):
            value = str(value).replace(",", ".")
        try:
            values[name] = own = parameter.convert(value)
            if isinstance(own, float) and math.isnan(own):
                raise ValueError("it is not a number")
        except (ValueError, TypeError, OverflowError) as error:
            hint = f" It takes: {words}." if (words := allowed(parameter)) else ""
            raise InputError(f"{name} = {str(value)[:60]} cannot be used: {error}.{hint}") from None
    return values
