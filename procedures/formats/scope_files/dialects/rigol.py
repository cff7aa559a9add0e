"""Rigol, which may write its interval below the word Increment."""

from procedures.formats.scope_files.dialects.dialect import Dialect

DIALECT = Dialect(
    keys={"interval": r"tinc"},
    columns={"bus": r"d\d{1,2}-d\d{1,2}|la"},
    above_value=("increment",),
)
