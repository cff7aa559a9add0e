"""GW Instek, whose fast format holds screen codes under a header that speaks of volts."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(marks={"codes": (r"waveformdata", r".*")})
