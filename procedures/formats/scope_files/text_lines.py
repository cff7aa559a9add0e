"""A text file as pieces of lines, and a line as cells."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from procedures.formats.files import encoding_of
from procedures.formats.scope_files.recording import FormatError

MAX_LINE = 2**16
PIECE = 2**18
SPACES = " "
DIGITS = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"{DIGITS}|[+-]?(?:nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_TYPOGRAPHY = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u221e": "inf", "\ufeff": ""}
_TYPOGRAPHY |= {chr(code + 0xFEE0): chr(code) for code in b"()[]:"}  # as East Asian keyboards type
_PADDING = re.compile(r"(?<=[a-zA-Z)\]])(?<![\d.][eE])\0+")
_WORD = re.compile(r'"[^"]*"|\S+')


def pieces(path: Path, notes: list[str] | None = None) -> Iterator[tuple[int, list[str]]]:
    """Yield each piece's first line number and its lines. A number cut short is left out."""
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(MAX_LINE))
    number, rest, recent = 1, "", list[str]()
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(PIECE):
            if "\0" in text:  # fixed-width fields leave these after words
                text = _PADDING.sub("", text)
            if not text.isascii():
                for fancy, plain in _TYPOGRAPHY.items():
                    text = text.replace(fancy, plain)
            lines = (rest + text).split("\n")
            if max(map(len, lines)) > MAX_LINE:
                line = number + next(i for i, x in enumerate(lines) if len(x) > MAX_LINE)
                raise FormatError(
                    f"line {line} is over {MAX_LINE} characters long; save one sample per row"
                )
            rest = lines.pop()
            if lines:
                yield number, lines
                number, recent = number + len(lines), (recent + lines[-16:])[-16:]
    rest = rest.rstrip("\x1a\0")
    if rest and not _is_cut(rest, recent):
        yield number, [rest]
    elif rest.strip(' \t,;"') and notes is not None:
        notes.append(f"Line {number} ({rest[:60]!r}) stops short of a whole row and was left out.")


def _is_cut(last: str, above: list[str]) -> bool:
    """Tell whether a line without an end stops short of the fixed format of those above it."""

    def ending(line: str) -> str:
        mark = re.search(r"([.,]\d+(e[+-]?\d*)?)?$", line.rstrip()[-40:].lower())
        return re.sub(r"\d", "0", mark[0]).replace("-", "+") if mark else ""

    endings = set(map(ending, above))
    if len(above) < 4 or len(endings) > 1:
        return False
    usual = endings.pop()
    return (usual.startswith(".") or "e" in usual) and len(ending(last)) < len(usual)


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        cells = _WORD.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))
    else:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip().strip('"').strip() for cell in cells]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "%", "//", "!", "```"))
