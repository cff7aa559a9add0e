"""Bench files, procedures, captures and importers."""

import lazy_loader

from procedures.shadowing import check_not_shadowed

check_not_shadowed("calibration", "instruments")

import calibration.moved  # noqa: E402, F401

__all__ = [
    "InputError",
    "RunError",
    "distil",
    "load_bench",
    "open_capture",
    "read_quadratures",
    "reprocess",
    "run",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "bench.loading": ["load_bench"],
        "calibration_run": ["run"],
        "capture.reader": ["open_capture"],
        "errors": ["InputError", "RunError"],
        "keys.distilling": ["distil"],
        "offline.quadratures": ["read_quadratures"],
        "offline.reprocessing": ["reprocess"],
    },
)
