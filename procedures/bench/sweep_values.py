"""The values of a sweep, as they are typed."""

import re
from collections.abc import Iterable
from fractions import Fraction

from procedures.bench.loading import parse_value
from procedures.errors import InputError

MAX_POINTS = 1000
_NUMBER = r"[+-]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?"
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER}):(\d{{1,30}})")
_ONE_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


def parse_values(key: str, words: Iterable[str]) -> list[object]:
    """Read values as `--set` does. START:STOP:COUNT gives even steps with both ends."""
    key = key.strip().lower()
    if parse_value(key, "0") == "0":  # free text, in which commas and colons mean nothing
        return [parse_value(key, word) for word in words]
    return [value for word in words for value in _values(key, word.strip().replace("\u2212", "-"))]


def check_count(count: int) -> None:
    if not 0 < count <= MAX_POINTS:
        raise InputError(f"A sweep has 1 to {MAX_POINTS} points, not {count}; change the values.")


def _values(key: str, word: str) -> list[object]:
    if word.startswith(("[", "{")):
        return [parse_value(key, word)]
    if ":" in word:
        return _range(word)
    if _ONE_COMMA.fullmatch(word):
        raise InputError(
            f"{word} may be one value or two; write {word.replace(',', '.')} or "
            f"{word.replace(',', ' ')}."
        )
    return [parse_value(key, part.strip()) for part in word.split(",") if part.strip()]


def _range(word: str) -> list[object]:
    found = _RANGE.fullmatch(word)
    if not found or int(found[3]) < 2:
        raise InputError(
            f"{word[:60]} is not a range; write START:STOP:COUNT with at least 2 points, such as "
            "0:1.5:4."
        )
    # Fractions keep 0.3 from becoming 0.30000000000000004, and whole numbers whole.
    start, stop, count = Fraction(found[1]), Fraction(found[2]), int(found[3])
    check_count(count)
    exact = (start + (stop - start) * step / (count - 1) for step in range(count))
    return [int(value) if value.denominator == 1 else float(value) for value in exact]
