"""The models that a bench file may name, by role. Drivers load only when asked for."""

import pkgutil
from typing import Any

_MODELS = {
    "laser": {
        "N7711A": "keysight.n77xx:N7711A",
        "N7714A": "keysight.n77xx:N7711A",
    },
    "awg": {"M8190A": "keysight.m8190a:M8190A"},
    "bias_supply": {"HMP4040": "rohde_schwarz.hmp4040:HMP4040"},
    "attenuator": {"N7764A": "keysight.n77xx:N7764A"},
    "power_meter": {"PM100D": "thorlabs.pm100d:PM100D"},
    "scope": {"Infiniium": "keysight.infiniium:Infiniium"},
}


def models(role: str) -> list[str]:
    return list(_MODELS[role])


def spelling(role: str, model: str) -> str:
    """Return a model's name as the catalog spells it, or raise `LookupError` with the choices."""
    for name in models(role):
        if name.casefold() == model.strip().casefold():
            return name
    raise LookupError(f"there is no driver {model!r}; choose from {', '.join(models(role))}")


def driver_class(role: str, model: str) -> Any:
    return pkgutil.resolve_name(f"instruments.{_MODELS[role][spelling(role, model)]}")
