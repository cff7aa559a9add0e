"""The named values of a container (MATLAB, .npz, HDF5 or TDMS), and what their words mean."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from procedures.formats.scope_files.names import words_of
from procedures.formats.scope_files.recording import Samples

Place = tuple[str, ...]

_PREFIXES = {"": 1.0, "f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "\u03bc": 1e-6, "m": 1e-3}
_PREFIXES |= {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3}
_PREFIXES |= {"k": 1e3, "kilo": 1e3, "mega": 1e6, "g": 1e9, "giga": 1e9}
_BASES = {
    "Hz": r"hz|hertz|sa?/s|sps|samples?/s(?:ec(?:ond)?)?",
    "s": r"s|secs?|seconds?",
    "V": r"v|volts?",
    "A": r"a|amps?|amperes?",
    "W": r"w|watts?",
}
_CODES = r"(?:adc[ _]?)?(?:codes?|counts?)|lsb|adu|adc|raw"
_UNKNOWN = r"unknown|none|arb.*|a\.?u\.?|n/?a|-|1"
_BRACKETS = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_ENDING = re.compile(
    r"(.+?)[_ ](?:in[_ ])?([mun\u00b5]?V|[mun]v|(?:milli|micro)?[vV]olts|[mun][AW])"
)
_INDEX = r"samples?|points?|index"
_X_UNIT_KEY = r"(?:wf)?(?:x|horizontal|time|t)units?(?:string)?"
_SETTINGS_GROUP = r"meta(?:data)?|settings|info|header|attrs|config|param(?:eter)?s"
UNIT_KEY = r"(?:y|vertical)?units?(?:string)?|niunitdescription"


def unit_and_factor(text: str) -> tuple[str, float]:
    """Return a unit without its prefix, and the prefix's factor. Any other unit stays as it is.

    >>> unit_and_factor("millivolts"), unit_and_factor("MS/s")
    (('V', 0.001), ('Hz', 1000000.0))
    """
    text = text.strip("()[] ")
    word = text.casefold()
    for base, spellings in _BASES.items():
        match = re.fullmatch(rf"(.*?) ?(?:{spellings})", word)
        if match and match[1] in _PREFIXES:
            return base, 1e6 if (base, match[1]) == ("Hz", "m") else _PREFIXES[match[1]]
    if re.fullmatch(_CODES, word):
        return "code", 1.0
    return "" if re.fullmatch(_UNKNOWN, word) else text, 1.0


@dataclass(frozen=True)
class Variable:
    """An array's lines along its longer axis; none if it is not shaped like traces."""

    name: str
    size: int
    lines: Sequence[Samples]
    kind: str  # "float", "integer", "text", "logic" or "other"
    owner: Place = ()  # the groups above it; for an attribute, also what carries it
    is_attribute: bool = False
    fault: str = ""  # why it cannot be a trace, to follow "Passed over"
    extent: int = 0  # the longest side of numbers that have no lines
    scaling: tuple[float, float] | None = None  # scale and offset, if the format defines them
    is_list: bool = False  # of texts, one for each line of what carries it

    @property
    def place(self) -> Place:
        return (*self.owner, self.name)

    @property
    def label(self) -> str:
        return "".join(filter(str.isprintable, "/".join(self.place)))

    @property
    def length(self) -> int:
        return len(self.lines[0]) if self.lines else self.extent

    @cached_property
    def words(self) -> list[str]:
        """Those of its own name, without a unit in brackets or the struct that holds it."""
        name = match[1] if (match := _BRACKETS.fullmatch(self.name)) else self.name
        name = re.split(r"\.(?=[A-Za-z])", name)[-1]
        return words_of(name)

    @cached_property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("float", "integer") and bool(self.lines)

    def number(self) -> float:
        return float(self.lines[0][:1][0].real)

    def text(self, line: int = 0) -> str:
        if self.kind != "text" or not self.lines:
            return ""
        codes = (int(code) for code in self.lines[line][:64] if 32 <= code < 0xD800)
        return "".join(filter(str.isprintable, map(chr, codes))).strip()


def setting(name: str, value: object, owner: Place, is_attribute: bool = True) -> Variable:
    """Return a single number or a text as a variable."""
    if isinstance(value, str):
        codes = np.array([ord(letter) for letter in value[:64]], int)
        return Variable(name, 1, [codes], "text", owner, is_attribute)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Variable(name, 1, [np.array([float(value)])], "float", owner, is_attribute)
    return Variable(name, 1, [], "other", owner, is_attribute)


def listed(name: str, texts: list[str], owner: Place) -> Variable:
    """Return an attribute that has a text for each line of a matrix."""
    lines = [setting(name, text, owner).lines[0] for text in texts]
    return Variable(name, len(lines), lines, "text", owner, True, is_list=True)


def kind_of(dtype: np.dtype) -> str:
    kinds = {"f": "float", "c": "float", "i": "integer", "u": "integer", "b": "logic"}
    return "text" if dtype.kind in "SU" else kinds.get(dtype.kind, "other")


class Container:
    """Variables by their place. What stands nearer to a trace overrules what stands further up."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = list(variables)
        self.members = [v for v in self.variables if not v.is_attribute]
        self.within: dict[Place, list[Variable]] = defaultdict(list)
        self._found: dict[tuple[Place, str], list[Variable]] = {}
        self._has_x = any(v.key == "x" and v.size > 1 for v in self.members)
        for variable in self.variables:
            self.within[variable.owner].append(variable)

    def scopes(self, variable: Variable) -> Iterator[list[Variable]]:
        for depth in range(len(variable.place), -1, -1):
            yield self.within.get(variable.place[:depth], [])

    def _settings(self, place: Place, key: str) -> list[Variable]:
        if (place, key) not in self._found:
            self._found[place, key] = [
                v
                for v in self.within.get(place, [])
                if v.lines and (v.kind == "text" or v.size == 1) and re.fullmatch(key, v.key)
            ]
        return self._found[place, key]

    def nearest(self, variable: Variable, key: str, inherited: bool = True) -> Variable | None:
        """Return a setting of a variable: its attribute, or one like `ch1_unit`, or its group's."""
        found = self._settings(variable.place, key) + [
            v
            for v in self._settings(variable.owner, f".+(?:{key})")
            if v.key.startswith(variable.key) and re.fullmatch(key, v.key[len(variable.key) :])
        ]
        for depth in range(len(variable.owner), -1, -1) if inherited else ():
            found += self._settings(variable.owner[:depth], key)
        # A struct's fields say nothing about another struct.
        kin = ("", variable.name.rpartition(".")[0])
        return next((v for v in found if v.name.rpartition(".")[0] in kin), None)

    def x_unit(self, variable: Variable) -> tuple[str, float]:
        """Return the unit of the axis that a variable's values stand against."""
        unit, factor = unit_and_factor(self.stated(variable, _X_UNIT_KEY))
        # Beside a vector x, `x_unit` may be that of a quadrature.
        if re.fullmatch(_INDEX, unit.lower()) or (self._has_x and unit not in ("s", "Hz")):
            return "", 1.0
        return unit, factor

    def stated(
        self, variable: Variable, key: str, inherited: bool = True, line: int | None = None
    ) -> str:
        found = self.nearest(variable, key, inherited)
        if found and found.is_list:
            texts = [found.text(n) for n in range(found.size)]
            if line is not None and len(texts) == len(variable.lines):
                return texts[line]
            return texts[0] if len(set(texts)) == 1 else ""
        return found.text() if found else ""

    @cached_property
    def unit_apart(self) -> Variable | None:
        """The unit in a group of settings such as `meta`, if there is only one."""
        groups = (p for p in self.within if p and re.fullmatch(_SETTINGS_GROUP, p[-1].lower()))
        found = [v for place in groups for v in self._settings(place, UNIT_KEY) if not v.is_list]
        return found[0] if len(found) == 1 else None

    def unit(
        self, variable: Variable, inherited: bool = True, line: int | None = None
    ) -> tuple[str, float]:
        text = self.stated(variable, UNIT_KEY, False, line)
        for pattern in (_BRACKETS, _ENDING):
            match = pattern.fullmatch(variable.name)
            # Brackets may as well hold a remark or a number.
            if match and (unit_and_factor(match[2])[0] in _BASES or match[2].startswith("dB")):
                text = text or match[2]
        return unit_and_factor(text or self.stated(variable, UNIT_KEY, inherited, line))
