"""Yokogawa, which calls a segment a block."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    keys={
        "interval": r"hresolution",
        "length": r"blocksize",
        "segments": r"blocknumber",
        "names": r"tracename",
    }
)
