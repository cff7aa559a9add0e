"""Numerics only: the modem, estimation and detection. No files, no instruments, no Qt."""

import lazy_loader

import calibration.moved  # noqa: F401

__all__ = ["detect_codewords", "detect_single"]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "detection.collective": ["detect_codewords"],
        "detection.single": ["detect_single"],
    },
)
