"""What a text export says about its table: settings, column names and units."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from procedures.formats.scope_files import dialects
from procedures.formats.scope_files.recording import FormatError
from procedures.formats.scope_files.text_labels import (
    Column,
    Unit,
    is_axis,
    is_time,
    is_unit,
    parse_label,
    parse_unit,
    plain_units,
    stated_unit,
)
from procedures.formats.scope_files.text_layout import Layout
from procedures.formats.scope_files.text_lines import DIGITS, SPACES, is_comment, is_number, split

ASIDE_ROWS = 64
_MAX_LABELS = 4096  # characters
_QUOTED = re.compile(r'(?<![^\s,;|])"((?:[^"]|""){0,400}+)"(?![^\s,;|])')
_KEYS = [entry for dialect in dialects.ALL for entry in dialect.keys.items()]
_MARKS = [entry for dialect in dialects.ALL for entry in dialect.marks.items()]
_PREFIXES = [entry for dialect in dialects.ALL for entry in dialect.prefixes.items()]
_ABOVE_VALUE = {key for dialect in dialects.ALL for key in dialect.above_value}
_PLAIN_UNIT = re.compile(r"db\w*(/hz)?|%|codes?|counts?|lsb|a\.u\.", re.IGNORECASE)


@dataclass(frozen=True)
class Stated:
    value: float
    line: int


def _plain(key: str) -> str:
    plain = re.sub(r"[(\[].*?[)\]]|[\W_]", "", key.lower()[:80])
    return re.sub(r"(?<=rate)hz$|(?<=interval)s$|(?<=^dt)s$", "", plain)


@functools.lru_cache(maxsize=256)
def _kind(key: str) -> str | None:
    plain = _plain(key)
    return next((kind for kind, keys in _KEYS if re.fullmatch(keys, plain)), None)


@functools.lru_cache(maxsize=256)
def _marks(key: str) -> dict[str, str]:
    """Return what a key can mark, each with the values that do so."""
    plain = _plain(key)
    return {mark: values for mark, (keys, values) in _MARKS if re.fullmatch(keys, plain)}


def _unit_below(label: str) -> Unit | None:
    return stated_unit(label) if _PLAIN_UNIT.fullmatch(label) else parse_unit(label)


def _owner_of_unit(key: str) -> str:
    """Return "ch1" for "CH1 Unit"."""
    match = re.fullmatch(r"(.+?)(?:vertical)?units?|units?(?:of)?(.+)", _plain(key))
    return match[1] or match[2] if match and not _kind(key) else ""


def _bare(line: str) -> str:
    return re.sub(r'^\s*("?)[#%!/]+\s*', r"\1", line)


def _check_breaks(lines: list[str]) -> None:
    """Labels are read line by line, so one that a spreadsheet wrapped would lose its unit."""
    text = "\n".join(lines)
    for cell in _QUOTED.finditer(text):
        parts = [part.strip() for part in cell[1].split("\n")]
        if len(parts) == 1:
            continue
        labels = [parse_label(glue.join(parts).strip()) for glue in (" ", "")]
        labels.append(parse_label(parts[0]))
        if any(map(is_unit, parts)) or any(x.unit or x.role == "time" for x in labels):
            line = text.count("\n", 0, cell.start()) + 1
            raise FormatError(
                f"in line {line} the cell {cell[1][:40]!r} holds a line break; put its name and "
                "unit on one line"
            )


class Header:
    def __init__(self, layout: Layout) -> None:
        _check_breaks(layout.lines[: layout.start])
        self._layout = layout
        self._settings: dict[str, list[tuple[int, str, list[str]]]] = {}
        self._marked: set[str] = set()
        self._units: dict[str, Unit | None] = {}
        self._mark_by_prefix()
        for line, key, values in self._pairs():
            if values and (owner := _owner_of_unit(key)):
                self._units[owner] = _unit_below(values[0])
            for mark, pattern in _marks(key).items():
                if any(re.fullmatch(pattern, value.lower()) for value in (key, *values)):
                    self._marked.add(mark)
            if kind := _kind(key):
                self._settings.setdefault(kind, []).append((line, key, values))
        self.unfilled: list[str] = []  # channels that are named and have no numbers
        self.columns = self._columns()

    def _mark_by_prefix(self) -> None:
        """The names of columns, in the last line or side by side, may begin like such keys."""
        above = [line for line in self._layout.lines[: self._layout.start] if line.strip()]
        for mark, prefix in _PREFIXES:
            setting = re.compile(rf'"?{prefix}\w*"?[,;\t](?!\W*{prefix})')
            if any(map(setting.match, above[:-1])):
                self._marked.add(mark)

    def unit_of(self, name: str) -> Unit | None:
        """Return the unit that a setting such as "CH1 Unit" gives one channel."""
        return self._units.get(_plain(name))

    def _uncommented(self, line: str) -> str:
        return line if self._layout.separator == ";" else re.sub(r"^\s*; ", "# ", line)

    def _pairs(self) -> Iterator[tuple[int, str, list[str]]]:
        """Yield line, key and values of whatever may be a setting."""
        layout = self._layout
        for index, line in enumerate(layout.lines[: layout.start + ASIDE_ROWS]):
            separator = layout.separator
            if separator == SPACES or separator not in line:
                separator, line = "\t", re.sub(r",(?!\d)|(?<!\d),|;", "\t", line)
                if not re.search(r"[:=\t]", line):
                    line = re.sub(r"(?<=[^\d\s]) +(?=[+-]?\d)|(?<=\d) +(?=\w{6})", "\t", line)
            cells = split(_bare(line), separator)
            if index >= layout.start:
                if layout.separator == SPACES:
                    return
                cells = ["" if c in layout.columns else x for c, x in enumerate(cells)]
            for c, cell in enumerate(cells):
                if not cell or is_number(cell):
                    continue
                key, *value = (x.strip() for x in re.split(r"[:=]", cell[:200], maxsplit=1))
                values = [*filter(None, value), *cells[c + 1 : c + 130]]
                if c and key.lower() in _ABOVE_VALUE and not is_number("".join(values[:1])):
                    values = split("".join(layout.lines[index + 1 : index + 2]), separator)[c:]
                yield index + 1, key, values

    def _numbers(self, kind: str, base: str = "") -> Iterator[Stated]:
        for line, key, values in self._settings.get(kind, []):
            text = re.sub(r"^[A-Za-z]\w*:", "", values[0]) if values else ""
            if not base:
                text = re.sub(r"(?<=\d)[,.' ](?=\d{3}(?![\deE]))(?<!\d{4}.)", "", text)
            match = re.match(rf"\(?({DIGITS})\s*([^\s\d]*)", text, re.IGNORECASE)
            if not match or re.match(r" ?\d", text[match.end() :]):
                continue
            inside = re.search(r"[(\[](.*?)[)\]]", key)
            beside = next((x for x in values[1:2] if is_unit(x)), "")
            name = match[2] or (inside[1] if inside else beside)
            value = float(match[1].replace(",", "."))
            if not base:
                factor = {"": 1, "points": 1, "pts": 1, "samples": 1, "k": 1e3, "m": 1e6}
                value *= factor.get(name.lower(), 0)
            elif name:
                unit = parse_unit(name) or parse_unit(name + base)
                value *= unit.scale if unit and unit.base == base else 0
            if 0 < value < float("inf"):
                yield Stated(value, line)

    def interval(self) -> Stated | None:
        stated = list(self._numbers("interval", "s")) or [
            Stated(1 / rate.value, rate.line) for rate in self._numbers("rate", "Hz")
        ]
        for other in stated[1:]:
            if abs(other.value / stated[0].value - 1) > 1e-3:
                raise FormatError(
                    f"line {other.line} states a second sample interval; save each channel alone"
                )
        return stated[0] if stated else None

    def count(self, kind: str) -> Stated | None:
        """Return the declared "length" or number of "segments"."""
        return next((n for n in self._numbers(kind) if n.value.is_integer()), None)

    def by_column(self, kind: str, wanted: list[int], columns: list[int]) -> dict[int, str]:
        """Return the "names" or "units" that the settings give the `wanted` among `columns`."""
        settings, found = self._settings.get(kind, []), list[str]()
        if len(settings) == 1 and self._layout.columns[0] == 0 and 0 not in wanted:
            # A row of settings that stands above the table's own columns, with gaps.
            cells = dict(enumerate(self._layout.picked(["", *settings[0][2]])))
            above = {c: cells[c] for c in wanted}
            is_gapped = any(not cells[c] for c in columns)
            if is_gapped and all(x and ":" not in x for x in above.values()):
                return above
        for _, _, values in settings:
            for value in values:
                if not value or _kind(value) == kind:
                    break
                found += re.findall(r"\w+:(\S+)", value) or [value]
        if kind == "units" and len(found) == len(self.columns) and is_time(found[0]):
            return dict(enumerate(found))
        if kind == "units" and len(set(found)) == 1:
            return dict.fromkeys(wanted, found[0])
        for each in (columns, wanted):
            if len(found) >= len(each):
                return dict(zip(each, found, strict=False))
        return dict.fromkeys(wanted, "")

    def time_unit(self) -> Unit | None:
        units = (parse_unit(v[0]) for _, _, v in self._settings.get("time unit", []) if v)
        return next(units, None)

    def is_marked(self, mark: str) -> bool:
        """Tell whether a setting gives the table one of the marks that `Dialect` lists."""
        return mark in self._marked

    def _labels(self, line: str) -> list[str]:
        layout = self._layout
        line = re.sub(r'^\s*("?)#\1(?=[,;\t|])', "index", self._uncommented(line[:_MAX_LABELS]))
        line = plain_units(_bare(line).replace("\0", ""))
        if layout.separator != SPACES and (layout.separator in line or len(layout.columns) == 1):
            return split(line, layout.separator)
        for pattern in (
            r"\s*[,;\t]\s*",
            r"\s{2,}",
            r"\s+(?![(\[])",
            r"(?<=[)\]])\s+",
            r"\s+(?![(\[\d])",
        ):
            cells = [x.strip('"') for x in re.split(pattern, line.strip())]
            if len(cells) == len(layout.columns) + len(layout.words):
                return cells
        if '"' in line:
            return split(line, SPACES)
        # The axis matters more than the names.
        first = re.match(r".*?[)\]]|(?i:frequency)(?= +[^\W\d])", line.strip())
        return [first[0], *[""] * layout.columns[-1]] if first and is_axis(first[0]) else []

    def _is_setting(self, cells: list[str]) -> bool:
        layout = self._layout
        first, *others = layout.picked(cells)
        if layout.columns[0] == 1 and not layout.words and cells and cells[0]:
            return True
        key, *value = re.split(r"[:=]", " ".join(cells), maxsplit=1)
        if value and _kind(key) not in (None, "names"):
            return True
        if _owner_of_unit(first) and others and _unit_below(others[0]):
            return True
        if is_axis(first) and not re.search(r"[:=]", first):
            # Beside an axis, a channel's name may hold a colon; a clock time is still a setting.
            is_worded = others and all(re.match(r"[^\W\d]", x) for x in others)
            if (is_time(first) and parse_label(first).unit) or is_worded:
                return False
        has_units = all(x.endswith((")", "]")) and parse_label(x).unit for x in (first, *others))
        if has_units and not any(
            _kind(re.split(r"[:=]", x)[0]) in ("interval", "rate") for x in cells
        ):
            return False
        return (
            any(re.search(r"[:=](?! \d$)", x) for x in (first, *others))
            or (any(map(is_number, others)) and not is_time(first))
            or _kind(first) in ("units", "time unit")
            or "codes" in _marks(first)
        )

    def _label_rows(self) -> list[list[str]]:
        """Return the one or two rows above the numbers that have a label for each column."""
        layout, rows = self._layout, list[list[str]]()
        above = [
            (n, x) for n, x in enumerate(layout.lines[: layout.start], 1) if re.search(r"[^\W_]", x)
        ]
        passed: list[tuple[int, list[str]]] = []
        for number, line in reversed(above[-8:]):
            cells = self._labels(line)
            picked = layout.picked(cells)
            is_timed = is_time(picked[0]) and len(cells) > layout.columns[-1]
            is_timed |= parse_label(picked[0]).is_frequency and not rows and len(cells) > 1
            is_full = all(picked[1:]) and any(picked)
            is_setting = self._is_setting(cells)
            # Further up, only the name of the time tells a header from a title.
            if not is_setting and (is_timed or (is_full and (bool(rows) or not passed))):
                if not rows:
                    strays = (cells[c] for c in layout.strays(cells) if c > layout.columns[0])
                    self.unfilled = [x for x in strays if parse_label(x).role == "channel"]
                rows.append(picked)
            elif rows:
                break
            elif not is_comment(self._uncommented(line)):
                if not passed and not is_setting:
                    self._check_width(number, [x for x in cells if x])
                passed.append((number, picked))
            if len(rows) == 2:
                break
        for number, picked in passed if rows else []:
            if len(picked) > 1 and all(map(is_number, picked[1:])) and not _kind(picked[0]):
                raise FormatError(f"line {number} holds {picked[0][:30]!r} for a time; mend it")
        return rows[::-1]

    def _check_width(self, line: int, labels: list[str]) -> None:
        """Refuse names that do not reach over all columns: they would land on the wrong ones."""
        width = len(self._layout.columns)
        if 1 < len(labels) < width and any(parse_label(x).role for x in labels):
            advice = self._layout.advice_on_commas(self._layout.lines[self._layout.start])
            raise FormatError(
                f"line {line} names {len(labels)} columns and the rows below have {width}; "
                + (advice or "name every column")
            )

    def _columns(self) -> list[Column]:
        rows = self._label_rows()
        if not rows:
            return [Column("", None)] * len(self._layout.columns)
        lower = [parse_label(label) for label in rows[-1]]
        if is_time(rows[0][0]) and not any(c.unit or c.role for c in lower):  # words in between
            rows = rows[:1]
            lower = [parse_label(label) for label in rows[0]]
        if not all(map(is_unit, rows[-1])):
            # Among names, "S" and "Min" are units of time only above an axis.
            lower = [
                Column(x, None)
                if x.lower() in ("s", "min") and not self._layout.is_steady(c)
                else column
                for c, (x, column) in enumerate(zip(rows[-1], lower, strict=True))
            ]
        in_units = [bool(_unit_below(x)) or x.startswith(("(", "[")) for x in rows[-1]]
        lettered = [x.lower() for x in rows[-1][1:3]] in (["a", "b"], ["a"]) and not in_units[0]
        if len(rows) == 1 or not any(in_units) or lettered or lower[0].name.lower() == "time":
            return lower
        upper = [
            Column("index", None) if below.lower() == "sequence" else parse_label(label)
            for label, below in zip(*rows, strict=True)
        ]
        for name, unit in zip(upper, lower, strict=True):
            if name.role == "time" and not (name.unit or unit.unit or unit.role) and unit.name:
                raise FormatError(f"its time is in {unit.name[:30]!r}; write s, ms, us or ns")
        return [
            Column(name.name, _unit_below(label) or unit.unit or name.unit)
            for name, unit, label in zip(upper, lower, rows[-1], strict=True)
        ]
