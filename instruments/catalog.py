"""The models that a bench file may name, by role. Drivers load only when asked for."""

import pkgutil
from typing import Any

_MODELS = {
    "laser": {
        "N7711A": "keysight.n77xx:N7711A",
        "N7714A": "keysight.n77xx:N7711A",
        "N7776C": "keysight.n777xc:N777xC",
        "N7778C": "keysight.n777xc:N777xC",
        "N7779C": "keysight.n777xc:N777xC",
        "TSL-570": "santec.tsl570:TSL570",
        "ITLA": "oif.itla:ITLA",
    },
    "awg": {
        "M8190A": "keysight.m8190a:M8190A",
        "33600A": "keysight.trueform:Keysight33600A",
        "AWG70000": "tektronix.awg:AWG70000",
        "AWG5200": "tektronix.awg:AWG5200",
    },
    "bias_supply": {
        "HMP4040": "rohde_schwarz.hmp4040:HMP4040",
        "E36312A": "keysight.e36312a:E36312A",
    },
    "attenuator": {"N7764A": "keysight.n77xx:N7764A"},
    "switch": {"N7731A": "keysight.n773x:N773x", "N7734A": "keysight.n773x:N773x"},
    "power_meter": {"PM100D": "thorlabs.pm100d:PM100D"},
    "scope": {
        "Infiniium": "keysight.infiniium:Infiniium",
        "MSO5": "tektronix.mso:MSO",
        "MSO6": "tektronix.mso:MSO",
        "MAUI": "lecroy.maui:MAUI",
        "RTO": "rohde_schwarz.rto:RTO",
        "RTP": "rohde_schwarz.rto:RTO",
    },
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
