"""Liquid Instruments Moku, which names its acquisition mode in a comment."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(marks={"envelope": (r"peakdetectacquisitionmode", r".*")})
