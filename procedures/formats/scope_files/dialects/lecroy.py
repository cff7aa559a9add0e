"""LeCroy, which writes its times in seconds without saying so."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(keys={"length": r"segmentsize"}, marks={"seconds": (r"lecroy.*", r".*")})
