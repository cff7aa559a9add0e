"""What each column of samples is: analogue, logic, an envelope, or half of a complex channel."""

import re
from collections.abc import Collection, Iterator

from procedures.formats.scope_files import dialects
from procedures.formats.scope_files.names import quadrature_of
from procedures.formats.scope_files.recording import Channel, FormatError, Pairs, not_a_trace
from procedures.formats.scope_files.text_header import Header
from procedures.formats.scope_files.text_kinds import ComplexChannel, Polar
from procedures.formats.scope_files.text_labels import Unit, stated_unit
from procedures.formats.scope_files.text_store import ColumnSamples, Contents, Store

CONTENT = {"logic": "logic levels", "envelope": "peak-detect minima and maxima"}


def _is_named(name: str, meaning: str) -> bool:
    patterns = (d.columns[meaning] for d in dialects.ALL if meaning in d.columns)
    return any(re.fullmatch(pattern, name.lower()) for pattern in patterns)


def meaning(name: str, contents: Contents, names: Collection[str]) -> str:
    """Return "logic", "envelope" or "analogue". Values alone never make a column logic."""
    # D1 may as well be a detector's ADC codes, but those take more than two values.
    is_line = _is_named(name, "line") and contents.has_two_levels
    if contents.is_whole and (is_line or (_is_named(name, "bus") and contents.low >= 0)):
        return "logic"
    # "LO max" alone is only a name.
    ends = "minimum", "maximum"
    is_end = any(_is_named(name, end) for end in ends) and all(
        any(_is_named(other, end) for other in names) for end in ends
    )
    stem = re.fullmatch(r"(?i)(.+?)[\W_]*envelope\W*", name)
    is_end |= bool(stem and stem[1] in names)
    return "envelope" if is_end or _is_named(name, "envelope") else "analogue"


def doubts(channel: Channel, contents: Contents) -> Iterator[str]:
    """Yield notes on a column that is read as analogue."""
    if contents.missing:
        yield (
            f"Channel {channel.name!r} holds NaN or an overflow mark in {contents.missing} of its "
            "rows, which its mean and deviation leave out."
        )
    is_binary = (contents.low, contents.high) == (0, 1) and not channel.unit
    if contents.is_whole and (
        is_binary or any(_is_named(channel.name, k) for k in ("line", "bus"))
    ):
        yield f"Channel {channel.name!r} was taken as analogue, but may hold logic levels."


def _analogue(
    header: Header, names: dict[int, str], contents: list[Contents], notes: list[str]
) -> list[int]:
    meanings = {c: meaning(name, contents[c], names.values()) for c, name in names.items()}
    if header.is_marked("interleaved"):
        raise not_a_trace("IQ data, with I and Q in alternate rows,")
    for kind, content in CONTENT.items():
        own = [names[c] for c, found in meanings.items() if found == kind]
        # If a setting announces such columns and no name shows which, none can be trusted.
        if header.is_marked(kind) and not own:
            raise not_a_trace(content)
        if own:
            notes.append(f"Columns of {content} were left out: {', '.join(map(repr, own))}.")
    kept = [c for c, found in meanings.items() if found == "analogue"]
    if not kept:
        raise not_a_trace(" and ".join(CONTENT[kind] for kind in sorted(set(meanings.values()))))
    return kept


def _joined(name: str, first: Channel, second: Channel, is_polar: bool) -> Channel:
    both = list(zip(first.segments, second.segments, strict=True))
    if is_polar:
        return Channel(name, [Polar(*each) for each in both], first.scale, unit=first.unit)
    if (first.unit, first.scale) != (second.unit, second.scale):
        raise FormatError(
            f"its columns {first.name!r} and {second.name!r} are I and Q in different units; give "
            "them one unit, or other names if they are two channels"
        )
    segments = [Pairs(*each) for each in both]
    return ComplexChannel(name, segments, first.scale, unit=first.unit, parts=(first, second))


def with_pairs(
    found: dict[int, Channel], contents: list[Contents], notes: list[str], says_polar: bool = False
) -> list[Channel]:
    """Return the channels with each I and its Q joined."""
    for c in list(found):
        others = {n: channel.name for n, channel in found.items() if n != c}
        if c not in found or not (pair := quadrature_of(found[c].name, others)):
            continue
        first, second = found[c], found.pop(pair[0])
        is_polar = says_polar and contents[c].low >= 0
        if says_polar and not is_polar:
            notes.append(f"The header says polar, but {first.name!r} is too low for a magnitude.")
        found[c] = _joined(pair[1], first, second, is_polar)
        notes.append(
            f"Columns {first.name!r} and {second.name!r} were taken as "
            f"{'magnitude and phase in radians' if is_polar else 'I and Q'} of one signal, whose "
            "mean and deviation are those of its real part."
        )
    if says_polar and not notes:
        raise not_a_trace("magnitudes and phases")
    return list(found.values())


def channels(
    header: Header, rows: Store, roles: list[str], length: int, notes: list[str]
) -> list[Channel]:
    """Return the analogue and complex channels, and add to `notes` what became of the rest."""
    contents = rows.contents()
    columns = [c for c, role in enumerate(roles) if role == "channel"]
    stated = header.by_column("names", columns, columns)
    names = {c: header.columns[c].name or stated[c] or f"CH{n}" for n, c in enumerate(columns, 1)}
    kept = _analogue(header, names, contents, notes)
    units = header.by_column("units", kept, columns)
    found: dict[int, Channel] = {}
    for n, c in enumerate(kept, 1):
        name = names[c]
        unit = header.columns[c].unit or header.unit_of(name) or stated_unit(units[c])
        if header.is_marked("codes") and "time" not in roles and contents[c].is_whole:
            unit = Unit("code")
        if any(name == other.name for other in found.values()):
            name = f"{name} {n}"
        segments = [ColumnSamples(rows, c, at, length) for at in range(0, rows.count, length)]
        found[c] = Channel(name, segments, unit.scale, unit=unit.base)
        notes += doubts(found[c], contents[c])
    on_pairs: list[str] = []
    paired = with_pairs(found, contents, on_pairs, header.is_marked("polar"))
    notes += on_pairs
    return paired
