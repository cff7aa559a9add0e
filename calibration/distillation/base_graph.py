"""The base graph of the raptor-like LDPC family, optimised for this project.

There are 19 core columns, a to s. The first three rows check all of them. Each later row is spelt
below by the core columns that it checks, with a letter for each edge, and has one more column to
itself. The first m rows make a code of rate 16 / (16 + m). The rows' order was chosen by density
evolution so that every m makes a good code, and not only those for which the rows were optimised.
"""

import numpy as np

CORE_COLUMNS = 19
CORE_ROWS = 3
FREE_COLUMNS = CORE_COLUMNS - CORE_ROWS
MOST_PARALLEL_EDGES = 4

_CORE = "abcdefghijklmnopqrs"
_ONCE = """
    aabdffimoq abbdfhilmq abdffhioqs aabbefffis abdghimqqs aabcfffhs abfffhpqs abfffij abfghims
    abfffkq aabfffr dghilqss aabfffl afffgirs fffhks adffin efffh efffhq bcdfhs affhn ffhnqs
    fffps gilmqs aafff adfgj adfik adfho adffr adfgj ffffm fhipq adfgr cffff afgjs cdfg ffkq ajl
    fgms efff dgoq beff hmp cgqs affj glmq ffgk deo agk dios fff bhn hip dgr cgl gij beg fjq
    bbbddiqqs fffr fmqr ems bhls ffj hlm fgn bcl cfi cdl fffp eqs fln dem cdq fffo ddp bfo imr
    gps ffk fln dqr fhk bhiqqqs ffk dhmm dmo dr flr cii beg blr cff bbhiiqqs fkq gqrs ffn nqs
    fin cfo ill fhk ghp flo bgim cfi ops efl gpq ilm fno ffo gip op hmqs fgn fkl ffj deis bgj
    los hij
"""
_REPEATED = """
    ip bdijm kq cr abdimqs fl amo adiqrs bhjo ffo amr jmq acq jo fk ar bdgps dgn egi abdhqs eg
    fik ks blo aabbhhiqs egh dfn hp dehis cgms jm lpq hlpq cfl ins fg bc fn deo hlr
"""


def _spelt(rows: list[str]) -> tuple[np.ndarray, np.ndarray]:
    letters = np.frombuffer("".join(rows).encode(), np.uint8)
    return np.array([len(row) for row in rows]), letters.astype(np.int64) - ord("a")


_HEAD = _spelt([_CORE] * CORE_ROWS + _ONCE.split())
_CYCLE = _spelt(_REPEATED.split())


def edges(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `starts`, shape (rows + 1,), and `columns`: row r checks columns[starts[r]:starts[r + 1]].

    >>> edges(3)[0].tolist()
    [0, 19, 38, 57]
    """
    cycles = rows // len(_CYCLE[0])
    degrees, columns = (
        np.concatenate([head, np.tile(cycle, cycles)])
        for head, cycle in zip(_HEAD, _CYCLE, strict=True)
    )
    starts = np.concatenate([[0], np.cumsum(degrees[:rows])])
    return starts, columns[: starts[-1]]
