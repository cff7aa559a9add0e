"""The words above a column: its name, its unit, and whether it is an axis."""

import re
import unicodedata
from dataclasses import dataclass

from procedures.formats.scope_files.names import (
    FREQUENCY,
    PER_HERTZ,
    SHORT_FREQUENCY,
    says_spectrum,
    words_of,
)

_MAX_LABEL = 200
_PREFIXES = {"": 1, "p": 1e-12, "n": 1e-9, "u": 1e-6, "\u03bc": 1e-6, "m": 1e-3}
_PREFIXES |= {"k": 1e3, "g": 1e9, "\u00e2\u03bc": 1e-6}  # the last is a micro sign decoded twice
_PREFIXES |= {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3}
_BASES = {
    "s": r"s|secs?|seconds?|sekunden?",
    "V": r"v|volts?|v[ _]?(?:[ad]c|rms|pp|p-p|pk|peak)",
    "A": r"a|amps?|amperes?",
    "W": r"w|watts?",
    "Hz": r"hz|hertz|sa?/s|sps|samples/s",
}
_TIME = re.compile(
    r"(t|x.?axis|x.value|(\w+[ _])?times?|time.?stamps?|zeit|temps|tiempo|tempo|tijd|tid|czas"
    r"|aika|\u0432\u0440\u0435\u043c\u044f|\u65f6\u95f4|\u6642\u9593)([\W_].*)?"
)
_FREQUENCY = re.compile(r"(\w+[ _])?(fr[e\u00e9]q(uen(cy|cies|ce|z))?|frecuencia)([\W_].*)?")
_WAVELENGTH = re.compile(r"(wavelengths?|wavenumbers?|lambda|\u03bb)([nu]m)?")
_CODES = re.compile(r"(adc.?)?(codes?|counts?)|adc(.units)?|adu|lsbs?|raw", re.IGNORECASE)
_UNIT_WORD = re.compile(r"(?<=[(\[]) *units? *[:=] *", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"db\w*|codes?|counts?|a\.u\.|\D{1,3}", re.IGNORECASE)
_INDEX = re.compile(
    r"#|index|idx|sequence|(sample|point|row)s?[ _]?(no\.?|number|index|#)|unnamed.*"
)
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

    @property
    def is_frequency(self) -> bool:
        """A unit overrules the name: PicoScope has written "Frequency" above milliseconds."""
        if self.unit and self.unit.base in _BASES:
            return self.unit.base == "Hz"
        if self.unit and self.unit.base.lower() == "thz":
            return True
        key = "".join(words_of(self.name))
        return bool(_FREQUENCY.fullmatch(self.name.lower())) or any(
            pattern.fullmatch(key) for pattern in (FREQUENCY, SHORT_FREQUENCY, _WAVELENGTH)
        )

    @property
    def is_density(self) -> bool:
        return bool(PER_HERTZ.search(self.unit.base if self.unit else self.name))

    @property
    def is_spectral(self) -> bool:
        return self.is_density or says_spectrum(words_of(self.name))


def plain_units(labels: str) -> str:
    """Turn "(Unit: mV)" into "(mV)"."""
    return _UNIT_WORD.sub("", labels)


def stated_unit(text: str) -> Unit:
    """Read what is known to be a unit. One that is not understood keeps its words."""
    return parse_unit(text) or Unit("code" if _CODES.fullmatch(text) else text[:_MAX_LABEL])


def parse_unit(text: str) -> Unit | None:
    """Read a unit in any letter case: m is mega before a rate, and milli before all else."""
    text = unicodedata.normalize("NFKC", text).strip("()[] ").rstrip(".").lower()
    for base, spellings in _BASES.items():
        match = re.fullmatch(rf"(.*?) ?(?:{spellings})", text)
        if match and match[1] in _PREFIXES:
            return Unit(base, 1e6 if (base, match[1]) == ("Hz", "m") else _PREFIXES[match[1]])
    return Unit("s", 60) if text == "min" else None


def parse_label(label: str) -> Column:
    """Part a label such as "Time (ms)", "C1 in V", "t/us" or "CH1V" into name and unit."""
    label = plain_units(label[:_MAX_LABEL])
    label = re.sub(r"[<{]([^<>{}]+)[>}]", lambda m: f"({m[1]})" if is_unit(m[1]) else m[0], label)
    extreme = re.fullmatch(r"(\w.*?)(?:[\W_]+|(?<=\d))(min|max)\W*", label.lower())
    if extreme and not _TIME.fullmatch(extreme[1]):  # "CH1 Min" is not in minutes
        return Column(label, None)
    probe = re.fullmatch(r"([VI])\(.+\)", label.upper())  # a circuit simulator's
    if probe and not is_unit(label[1:]):
        return Column(label, Unit("V" if probe[1] == "V" else "A"))
    if match := re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]", label):
        if unit := parse_unit(match[2]):
            return Column(match[1], unit)
        if re.fullmatch(r"(?i)samples?|points?|index", match[2]):
            return Column("index", None)
        # An unknown unit must not pass for seconds or volts.
        is_time = _TIME.fullmatch(match[1].lower())
        if is_time:
            return Column(match[1], Unit(match[2]))
        if re.fullmatch(r"(?i)re|im|real|imag", match[1]) and not _CODES.fullmatch(match[2]):
            return Column(label, None)  # as in "Re(z)"
        is_other = _OTHER_UNIT.fullmatch(match[2]) or PER_HERTZ.search(match[2])
        if not match[1] or is_other or _CODES.fullmatch(match[2]):
            return Column(match[1], stated_unit(match[2]))
    for inside in re.finditer(r"\s*[(\[]([^()\[\]]+)[)\]]", label):  # as in "Voltage (mV) CH1"
        if (unit := parse_unit(inside[1])) and unit.base in ("V", "s"):
            return Column((label[: inside.start()] + label[inside.end() :]).strip(), unit)
    match = re.fullmatch(r"(?i)(.*?)(?:\s*\bin |\s*/\s*|[ _]|(?<=\d))([^\W\d_]+)", label)
    if match and (unit := parse_unit(match[2])):
        # "Channel A" is not in amperes, and a title such as "LO at 5 mW" gives no unit.
        is_letter = match[2].lower() == "a" and not re.search(r"(?i)\d|\bin |/|current", label)
        is_amount = re.search(r"(^|[\s=_])[\d.,+-]+$", match[1])
        if not is_letter and (not is_amount or re.fullmatch(r"(?i)ch[a-z]*.\d+", match[1])):
            return Column(match[1], unit)
    return _joined(label) or Column(label, parse_unit(label) if label.lower() != "a" else None)


def _joined(label: str) -> Column | None:
    """Read "CH1-mV" or "timeNs". Here "CH1-A" and "signalS" are more likely plain names."""
    for pattern in (r"(.+?) ?- ?([^\W\d_]+)", r"(.*?[a-z\d])([A-Z][a-zA-Z]*)"):
        match = re.fullmatch(pattern, label)
        if not match or is_unit(label) or not (unit := parse_unit(match[2])):
            continue
        if _TIME.fullmatch(match[1].lower()):
            if unit.base == "s":
                return Column(match[1], unit)
        elif unit.base != "s" and (len(match[2]) > 1 or ("-" in label and match[2] == "V")):
            return Column(match[1], unit)
    return None


def is_time(label: str) -> bool:
    return parse_label(label).role == "time"


def is_axis(label: str) -> bool:
    column = parse_label(label)
    return column.role in ("time", "index") or column.is_frequency


def is_unit(cell: str) -> bool:
    return parse_unit(cell) is not None
