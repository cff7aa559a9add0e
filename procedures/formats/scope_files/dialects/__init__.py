"""Each maker's words in a text export. A new maker is one module, and one entry in `ALL`.

Every dialect applies to every file, since the line that names the model is often cut off.
`labview` and `rohde_schwarz_pair` lay out their tables differently, and are readers of their own.
"""

from procedures.formats.scope_files.dialects import (
    common,
    gw_instek,
    keysight,
    lecroy,
    moku,
    rigol,
    rohde_schwarz,
    tektronix,
    yokogawa,
)

ALL = (
    common.DIALECT,
    gw_instek.DIALECT,
    keysight.DIALECT,
    lecroy.DIALECT,
    moku.DIALECT,
    rigol.DIALECT,
    rohde_schwarz.DIALECT,
    tektronix.DIALECT,
    yokogawa.DIALECT,
)
