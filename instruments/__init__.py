"""Drivers by role, on pymeasure. `instruments.simulated` holds their twins and the optics."""

import lazy_loader

__all__ = ["Acquisition", "Driver", "InstrumentError", "LinkError"]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "driver": ["Driver"],
        "errors": ["InstrumentError", "LinkError"],
        "roles": ["Acquisition"],
    },
)
