"""The base graph of the raptor-like LDPC family, optimised for this project.

There are 19 core columns, a to s. The first three rows check all of them. Each later row is spelt
below by the core columns that it checks, with a letter for each edge, and has one more column to
itself. The first m rows make a code of rate 16 / (16 + m).
"""

import numpy as np

CORE_COLUMNS = 19
CORE_ROWS = 3
FREE_COLUMNS = CORE_COLUMNS - CORE_ROWS
MOST_PARALLEL_EDGES = 4

_CORE = "abcdefghijklmnopqrs"
_ONCE = """
    abdghimqqs aabbefffis abfffhpqs aabdffimoq abdffhioqs aabcfffhs abbdfhilmq afffgirs dghilqss
    aabfffl abfffkq aabfffr abfghims abfffij bcdfhs gilmqs efffhq ffhnqs adffin fffhks aafff
    adfgr adfho affhn adfgj fffps afgjs ffffm adfgj efffh adfik adffr fhipq cffff fffr hip fffp
    beff cdfg ffkq cgqs agk fmqr deo dgoq bhls bhn fffo ems ffgk dios fgn efff affj glmq fgms
    cgl ajl hmp bhiqqqs dgr fjq hlm flr fln fln beg bcl cdl fff gij dem cdq imr cfi eqs ddp fin
    bfo dhmm gps fhk ffk dmo ffj dr cii ffk dqr blr beg cfo fkq fhk gqrs nqs ffn ill bbbddiqqs
    bgim cfi cff ghp bbhiiqqs gpq ilm flo ops efl fno ffo gip op hmqs fgn fkl ffj deis bgj los
    hij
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

    >>> starts, columns = edges(5)
    >>> columns[starts[4] :].tolist()
    [0, 0, 1, 1, 4, 5, 5, 5, 8, 18]
    """
    cycles = rows // len(_CYCLE[0])
    degrees, columns = (
        np.concatenate([head, np.tile(cycle, cycles)])
        for head, cycle in zip(_HEAD, _CYCLE, strict=True)
    )
    starts = np.concatenate([[0], np.cumsum(degrees[:rows])])
    return starts, columns[: starts[-1]]
