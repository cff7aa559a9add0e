"""What a text export says about its table: settings, column names and units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from procedures.scope_files.recording import FormatError
from procedures.scope_files.text_layout import Layout
from procedures.scope_files.text_lines import DIGITS, SPACES, is_comment, is_number, split

ASIDE_ROWS = 64
_KEYS = {
    "interval": r"(sampl(e|ing)|time|x)(interval|period|step|inc|increment)|increment|tinc|dt"
    r"|deltat|deltax|hresolution|signalresolution|interval",
    "rate": r"sampl(e|ing)(rate|freq|frequency)|fs",
    "length": r"(record|memory|data)length|(numberof|noof|num|data|sample)?(points|samples)"
    r"|(block|segment)?size",
    "segments": r"segments|fastframecount|blocknumber",
    "names": r"source|tracename|channel",
    "units": r"(vertical|v|y)?units?",
    "time unit": r"(horizontal|h|x)units?",
    "codes": r"waveformdata",
}
_PREFIXES = {"": 1, "p": 1e-12, "n": 1e-9, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "m": 1e-3}
_PREFIXES |= {"k": 1e3, "g": 1e9, "\u039c".lower(): 1e-6}
_PREFIXES |= {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3}
_BASES = {
    "s": r"s|secs?|seconds?|sekunden?",
    "V": r"v|volts?",
    "A": r"a|amps?|amperes?",
    "W": r"w|watts?",
    "Hz": r"hz|hertz|sa?/s|sps|samples/s",
}
_TIME = re.compile(
    r"(t|x.?axis|x.value|(\w+[ _])?times?|time.?stamps?|zeit|temps|tiempo|tempo|tijd|tid|czas"
    r"|aika|\u0432\u0440\u0435\u043c\u044f|\u65f6\u95f4|\u6642\u9593)([\W_].*)?"
)
_INDEX = re.compile(r"index|idx|sequence|(sample|point|row)s?[ _]?(no\.?|number|index|#)|unnamed.*")
_CHANNEL = re.compile(r"(ch|c|chan|channel|kanal|in|math)[ _]?(\d+|[a-h]\b).*|ampl.*|volt.*|[iqvy]")


@dataclass(frozen=True)
class Unit:
    base: str
    scale: float = 1.0


@dataclass(frozen=True)
class Column:
    name: str  # empty if the file gives none
    unit: Unit | None

    @property
    def role(self) -> str:
        """Return "time", "index" or "channel"; nothing if only the numbers can tell."""
        name = self.name.lower()
        if self.unit:
            if self.unit.base == "s":
                return "time"
            if self.unit.base in _BASES:
                return "channel"
        if _INDEX.fullmatch(name):
            return "index"
        return "time" if _TIME.fullmatch(name) else "channel" if _CHANNEL.fullmatch(name) else ""


@dataclass(frozen=True)
class Stated:
    value: float
    line: int


def parse_unit(text: str) -> Unit | None:
    """Read a unit in any letter case: m is mega before a rate, and milli before all else."""
    text = text.strip("()[] ").lower()
    for base, spellings in _BASES.items():
        match = re.fullmatch(rf"(.*?)(?:{spellings})", text)
        if match and match[1] in _PREFIXES:
            return Unit(base, 1e6 if (base, match[1]) == ("Hz", "m") else _PREFIXES[match[1]])
    return {"min": Unit("s", 60), "h": Unit("s", 3600)}.get(text)


def _column(label: str) -> Column:
    """Part a label such as "Time (ms)", "C1 in V", "t/us" or "CH1V" into name and unit."""
    if match := re.fullmatch(r"([VI])\(.+\)", label, re.IGNORECASE):  # a circuit simulator's
        if not _is_unit(label[1:]):
            return Column(label, Unit("V" if match[1] in "Vv" else "A"))
    if match := re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]", label):
        if unit := parse_unit(match[2]):
            return Column(match[1], unit)
        if re.fullmatch(r"(?i)db\w*|%|codes?|counts?|lsb|adc|a\.u\.|div", match[2]):
            return Column(match[1], Unit(match[2]))
        if _TIME.fullmatch(match[1].lower()) and not match[2].isascii():
            raise FormatError(f"the unit of {label!r} is unknown; write s, ms, us or ns")
    match = re.fullmatch(r"(?i)(.*?)(?:\s*\bin |\s*/\s*|[ _]|(?<=\d))([^\W\d_]+)", label)
    # "Channel A" is not in amperes.
    if match and (unit := parse_unit(match[2])):
        is_letter = match[2].lower() == "a" and not re.search(r"(?i)\d|\bin |/|current", label)
        if not is_letter:
            return Column(match[1], unit)
    return Column(label, parse_unit(label) if _is_unit(label) and label.lower() != "a" else None)


def _is_unit(cell: str) -> bool:
    return parse_unit(cell) is not None


def _kind(key: str) -> str | None:
    plain = re.sub(r"[(\[].*?[)\]]|[\W_]", "", key.lower()[:80])
    plain = re.sub(r"(?<=rate)hz$|(?<=interval)s$|(?<=^dt)s$", "", plain)
    return next((kind for kind, keys in _KEYS.items() if re.fullmatch(keys, plain)), None)


def _bare(line: str) -> str:
    return re.sub(r'^\s*("?)[#%!/]+\s*', r"\1", line)


class Header:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._settings: dict[str, list[tuple[int, str, list[str]]]] = {}
        for line, key, values in self._pairs():
            if kind := _kind(key):
                self._settings.setdefault(kind, []).append((line, key, values))
        self.columns = self._columns()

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
                key, *value = re.split(r"\s*[:=]\s*", cell, maxsplit=1)
                values = [*filter(None, value), *cells[c + 1 : c + 130]]
                if c and key.lower() == "increment" and not any(values):  # Rigol's stands below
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
            beside = next((x for x in values[1:2] if _is_unit(x)), "")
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

    def per_channel(self, kind: str, count: int) -> list[str]:
        """Return the "names" or "units" that the settings give, if there is one per channel."""
        found = []
        for _, _, values in self._settings.get(kind, []):
            for value in values:
                if not value or _kind(value) == kind:
                    break
                found += re.findall(r"\w+:(\S+)", value) or [value]
        if kind == "units" and len(set(found)) == 1:
            return found[:1] * count
        return found if len(found) == count else [""] * count

    def time_unit(self) -> Unit | None:
        units = (parse_unit(v[0]) for _, _, v in self._settings.get("time unit", []) if v)
        return next(units, None)

    def announces_codes(self) -> bool:
        return "codes" in self._settings

    def _labels(self, line: str) -> list[str]:
        layout = self._layout
        line = _bare(line)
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
        return split(line, SPACES) if '"' in line else []

    def _label_rows(self) -> list[list[str]]:
        """Return the one or two rows above the numbers that have a label for each column."""
        layout, rows = self._layout, list[list[str]]()
        above = [(n, x) for n, x in enumerate(layout.lines[: layout.start], 1) if x.strip(' \t,;"')]
        for number, line in reversed(above[-4:]):
            cells = self._labels(line)
            picked = layout.picked(cells)
            if not re.search(r"[^\W_]", line):  # a rule
                continue
            is_setting = any(re.search(r"[:=](?! \d$)", x) for x in picked) or (
                layout.columns[0] == 1 and not layout.words and bool(cells and cells[0])
            )
            is_setting |= any(map(is_number, picked[1:])) and Column(picked[0], None).role != "time"
            is_setting |= _kind(picked[0]) in ("codes", "units", "time unit")
            if all(picked[1:]) and any(picked) and not is_setting:
                rows.append(picked)
            elif not rows and not is_setting and not is_comment(line):
                self._check_width(number, [x for x in cells if x])
            if not rows and is_comment(line):
                continue
            if len(rows) != 1 or picked is not rows[0]:
                break
        return rows[::-1]

    def _check_width(self, line: int, labels: list[str]) -> None:
        """Refuse names that do not reach over all columns: they would land on the wrong ones."""
        width = len(self._layout.columns)
        if 1 < len(labels) < width and any(_column(x).role for x in labels):
            raise FormatError(
                f"line {line} names {len(labels)} columns and the rows below have {width}; if "
                "commas also mark decimals, save it with decimal points or with semicolons"
            )

    def _columns(self) -> list[Column]:
        rows = self._label_rows()
        if not rows:
            return [Column("", None)] * len(self._layout.columns)
        lower = [_column(label[:200]) for label in rows[-1]]
        is_unit = [_is_unit(x) or x.startswith(("(", "[")) for x in rows[-1]]
        lettered = [x.lower() for x in rows[-1][1:3]] in (["a", "b"], ["a"]) and not is_unit[0]
        if len(rows) == 1 or not any(is_unit) or lettered or lower[0].name.lower() == "time":
            return lower
        upper = [_column(label[:200]) for label in rows[0]]
        return [
            Column(name.name, parse_unit(label) or unit.unit or name.unit)
            for name, unit, label in zip(upper, lower, rows[-1], strict=True)
        ]
