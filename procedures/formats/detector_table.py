"""A user's table of LO power and noise. Its header must state both units."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from calibration.estimation.detector import MIN_POWERS, MIN_SPAN_DB
from procedures.errors import InputError
from procedures.formats.tables import read_table

MAX_POWERS = 200
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_DECIBELS = {
    "db": (1.0, "relative"),
    "dbm": (1e-3, "W"),
    "dbw": (1.0, "W"),
    "dbv": (1.0, "V^2"),
    "dbmv": (1e-6, "V^2"),
    "dbuv": (1e-12, "V^2"),
}
_UNIT = (
    r"(?:(?P<db>db(?:[mw]|[mu]?v)?)|(?P<linear>linear)|(?P<prefix>[munpf]?)(?P<base>[wva])"
    r"(?P<squared>\^?2)?(?:[ _]?rms)?)"
    r"(?:(?: ?/ ?|[ _]per[ _]|_)(?P<root>sqrt|rt|√)?[ _]?(?P<hz>hz|\(hz\)))?"
)
_NOISE = re.compile(r"noise|variance|psd|rms")
_EXAMPLE = "such as lo_power_mw,noise_dbm"


def _unit(name: str) -> re.Match[str] | None:
    """Match the unit that ends a name: `noise_dbm`, `Noise / dBm` or `Noise (dBm)`."""
    text = unicodedata.normalize("NFKC", name).lower().replace("\u03bc", "u").strip()
    if brackets := re.fullmatch(r"[^(\[]*[(\[] *(.*?) *[)\]]", text):
        return re.fullmatch(_UNIT, brackets[1])
    # After a number, it could be part of a scale such as "x10 mW".
    return re.search(rf"(?<!\d)[ _/]{_UNIT}$", text)


def _power_w(path: Path, name: str, values: np.ndarray) -> np.ndarray:
    unit = _unit(name)
    if unit and not unit["hz"]:
        if unit["db"] in ("dbm", "dbw"):
            return np.asarray(_DECIBELS[unit["db"]][0] * 10 ** (values / 10))
        if unit["base"] == "w" and not unit["squared"]:
            return values * _PREFIXES[unit["prefix"]]
    raise InputError(f"{path}: {name!r} states no unit of LO power; end it in W, mW, uW or dBm.")


def _noise_power(path: Path, name: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    if unit := _unit(name):
        per_hz = "/Hz" if unit["hz"] else ""
        if unit["db"]:
            scale, label = _DECIBELS[unit["db"]]
            return scale * 10 ** (values / 10), label + per_hz
        if np.any(values < 0):
            raise InputError(f"{path}: {name!r} has negative values; if they are dB, say so there.")
        scale, label = _PREFIXES[unit["prefix"] or ""], (unit["base"] or "").upper()
        is_amplitude = unit["root"] or re.search("rms|std", name.lower())
        if label in ("V", "A") and unit["squared"] and not unit["root"]:
            return values * scale**2, f"{label}^2{per_hz}"
        if label in ("V", "A") and is_amplitude and not unit["squared"]:
            return (values * scale) ** 2, f"{label}^2{per_hz}"
        if label in ("W", "") and not (unit["squared"] or is_amplitude):
            return values * scale, (label or "relative") + per_hz
    raise InputError(
        f"{path}: {name!r} does not tell whether the noise is a power, an amplitude or in dB; end "
        "it in mW, V^2, V rms, dBm, dB, or 'linear' for a power in any unit."
    )


def read_noise_table(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the LO power in W, the noise as a power, and that noise's unit."""
    table = read_table(path, 2**20)
    names = [name[:100] for name in table.header]
    noises = [c for c, name in enumerate(names) if _NOISE.search(name.lower())]
    powers = [c for c in range(len(names)) if c not in noises]
    if len(powers) > 1:
        powers = [c for c in powers if _unit(names[c])]
    if len(noises) != 1 or len(powers) != 1:
        raise InputError(
            f"{path} needs a header that names one column of LO power and one of noise, with their "
            f"units, {_EXAMPLE}; it has {', '.join(map(repr, names[:8])) or 'none'}."
        )
    columns = table.values[:, powers + noises]
    with np.errstate(over="ignore"):
        power_w = _power_w(path, names[powers[0]], columns[:, 0].real)
        noise, unit = _noise_power(path, names[noises[0]], columns[:, 1].real)
    good = ~columns.imag.any(axis=1) & (noise < 1e100) & ((noise == 0) | (noise > 1e-100))
    good &= (power_w == 0) | ((power_w > 1e-15) & (power_w <= 10))
    if not good.all():
        row = int(good.argmin())
        raise InputError(
            f"{path}: row {row + 1} of the numbers is no LO power of 0 to 10 W with a finite "
            "noise; correct it, or the units in the header."
        )
    lit = np.unique(power_w[power_w > 0])
    if not MIN_POWERS <= lit.size <= MAX_POWERS or lit[-1] < lit[0] * 10 ** (MIN_SPAN_DB / 10):
        raise InputError(
            f"{path} has {lit.size} different LO powers; the fit needs {MIN_POWERS} to "
            f"{MAX_POWERS} that span at least {MIN_SPAN_DB:g} dB."
        )
    return power_w, noise, unit
