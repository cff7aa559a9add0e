"""The models that a bench file may name, by role. Drivers load only when asked for."""

import functools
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
        "BASIK": "nkt.basik:Basik",
    },
    "awg": {
        "M8190A": "keysight.m8190a:M8190A",
        "M8195A": "keysight.m8195a:M8195A",
        "33600A": "keysight.trueform:Keysight33600A",
        "AWG70000": "tektronix.awg:AWG70000",
        "AWG5200": "tektronix.awg:AWG5200",
    },
    "bias_supply": {
        "HMP4040": "rohde_schwarz.hmp4040:HMP4040",
        "E36312A": "keysight.e36312a:E36312A",
    },
    "attenuator": {"N7764A": "keysight.n77xx:N7764A", "V1550A": "thorlabs.v1550a:V1550A"},
    "switch": {
        "N7731A": "keysight.n773x:N773x",
        "N7734A": "keysight.n773x:N773x",
        "OSW12": "thorlabs.osw:OSW",
        "OSW22": "thorlabs.osw:OSW",
    },
    "polarisation": {
        "MPC320": "thorlabs.mpc:MPC320",
        "MPC220": "thorlabs.mpc:MPC220",
        "HMP4040": "rohde_schwarz.hmp4040:HMP4040",
        "E36312A": "keysight.e36312a:E36312A",
    },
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


MANUAL = "manual"
SUPPLIES = tuple(_MODELS["bias_supply"])
_AUTOMATIC_ONLY = ("awg", "scope")


@functools.cache
def _added(role: str) -> dict[str, str]:
    """Return the drivers that other packages offer as entry points named `role.model`."""
    from importlib import metadata

    points = metadata.entry_points(group="labapp.drivers")
    return {p.name.partition(".")[2]: p.value for p in points if p.name.startswith(f"{role}.")}


def _own(role: str) -> list[str]:
    return [*_MODELS[role], *[MANUAL] * (role not in _AUTOMATIC_ONLY)]


def models(role: str) -> list[str]:
    return list(dict.fromkeys([*_own(role), *_added(role)]))


def spelling(role: str, model: str) -> str:
    """Return a model's name as the catalog spells it, or raise `LookupError` with the choices."""
    for source in (_own, _added):
        for name in source(role):
            if name.casefold() == model.strip().casefold():
                return name
    raise LookupError(f"there is no driver {model!r}; choose from {', '.join(models(role))}")


def driver_class(role: str, model: str) -> Any:
    """Return a model's driver. For `manual` it is the one that works the simulated twin."""
    own, name = _MODELS[role], spelling(role, model)
    if name in own or name == MANUAL:
        return pkgutil.resolve_name(f"instruments.{own[twin_model(role, name)]}")
    try:
        return pkgutil.resolve_name(_added(role)[name])
    except Exception as error:  # another package's code may raise anything
        raise LookupError(f"its driver cannot be loaded ({error!r}); mend that package") from error


def twin_model(role: str, model: str) -> str:
    return next(iter(_MODELS[role])) if model == MANUAL else model
