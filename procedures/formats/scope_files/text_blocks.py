"""Where a trace ends, if its spectrum is written below it."""

import re
from collections.abc import Iterator
from pathlib import Path

from procedures.formats.scope_files.text_labels import parse_label
from procedures.formats.scope_files.text_lines import pieces

_HEADING = re.compile(r'\n[ "(\[#%]*(?:hertz|[kmg]?hz|fr[e\u00e9]q|f ?[(\[/_])', re.IGNORECASE)
_ROW = re.compile(r'[\s"]*[+-]?[.,]?\d[-+\d\s.,;|"eE]*')
_ROWS_ABOVE = 4
_HEADING_LINES = 8


def _heading_start(lines: list[str], at: int) -> int | None:
    """Return where the heading that includes `lines[at]` begins, if it ends a table."""
    first, *others = (
        cell.strip('" #%') for cell in re.split(r"[,;\t|]|(?<=\w) +(?=\w)", lines[at])
    )
    # A measurement such as "Frequency,1 kHz" is no heading.
    if not parse_label(first).is_frequency or any(re.match(r"[+-]?\d", x) for x in others):
        return None
    above = range(max(at - _HEADING_LINES - 2 * _ROWS_ABOVE, 0), at)
    rows = [n for n in above if _ROW.fullmatch(lines[n])]
    return rows[-1] + 1 if len(rows) >= _ROWS_ABOVE else None


def trace_pieces(path: Path, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield what `pieces` does, up to the heading of a spectrum that follows rows of numbers."""
    held, first = list[str](), 1
    keep = _HEADING_LINES + 2 * _ROWS_ABOVE
    at_the_end: list[str] = []
    for _, piece in pieces(path, at_the_end):
        # The last lines wait for the next piece, since a heading may lie across two.
        lines = held + piece
        text = "\n".join(lines)
        at = position = 0
        for match in _HEADING.finditer(text):
            at, position = at + text.count("\n", position, match.end()), match.end()
            if at >= len(held) and (end := _heading_start(lines, at)) is not None:
                notes.append(
                    f"A spectrum begins in line {first + end}. Only the trace above it was read."
                )
                yield first, lines[:end]
                return
        if lines[:-keep]:
            yield first, lines[:-keep]
        held, first = lines[-keep:], first + len(lines[:-keep])
    if held:
        yield first, held
    notes += at_the_end
