"""Run a multicarrier CV-QKD bench, and analyse what it records. Nothing here needs Qt."""

import importlib
import importlib.util
from pathlib import Path

# The other packages are checked by this one, which has to be ours first.
_spec = importlib.util.find_spec("procedures")
if (
    _spec
    and _spec.origin
    and Path(_spec.origin).resolve().parents[1] != Path(__file__).resolve().parents[1]
):
    raise ImportError(
        f"{_spec.origin} hides labapp's own package 'procedures'. Rename that file, or start "
        "Python in another folder."
    )

import procedures  # noqa: E402

# Each is imported when it is first used, so that the command line starts quickly.
_HOMES = dict.fromkeys(procedures.__all__, "procedures") | {
    "Procedure": "procedures.custom",
    "figures": "labapp.plots",
    "monitor": "procedures.monitoring",
    "run_procedure": "procedures.custom",
    "sweep": "procedures.sweep",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'labapp' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
