"""From a TOML file and `--set` overrides to a validated bench."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from instruments import catalog
from procedures.bench.model import Bench
from procedures.errors import InputError
from procedures.formats.files import UNREADABLE, read_text

MAX_BYTES = 2**20
_DECIMAL_COMMA = re.compile(r"^(\s*[\w.]+\s*=\s*[+-]?)(\d+),(\d+)((?:[eE][+-]?\d+)?\s*(?:#.*)?)$")
_BOOLEAN = re.compile(r"^(\s*[\w.]+\s*=\s*)(true|false)\b", re.IGNORECASE)
TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2212\u00a0", '"""- ')

# The keys that `stored_bench` fills in for what the first release stored.
MIGRATED_KEYS = (
    "receiver.corrections",
    "transmitter.response_groups",
    "simulation.awg_hold",
    "simulation.driver_bandwidth_hz",
)

Overrides = Iterable[str] | Mapping[str, object]


def load_bench(path: str | Path | None = None, settings: Overrides = ()) -> Bench:
    """Read a bench file, or take the simulated bench, and apply `section.key=value` settings."""
    tables = {} if path is None else _read_tables(Path(path))
    bench = _validated(tables, settings, f"{path}: " if path else "")
    for name, device in bench.devices.items():
        try:
            catalog.spelling(device.role, device.model)
        except LookupError as error:
            raise InputError(f"{name}.model = {device.model[:60]}: {error}.") from None
    return bench


def _read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    # Taken for the defaults, a failed copy would run the simulator in place of the bench.
    if not text.strip():
        raise InputError(f"{path} is empty; copy it again, or write one with `labapp init`.")
    tables = parse_toml(text, str(path))
    for section, table in tables.items():
        if UNREADABLE in str(table):
            raise InputError(
                f"{path}: [{section[:80]}] holds text in an unknown encoding; save it as UTF-8."
            )
    _anchor_files(tables, path.parent)
    return tables


def _anchor_files(value: object, folder: Path) -> None:
    """A file that a bench file names lies relative to it."""
    if isinstance(value, dict):
        for key in ("codebook_file", "secret_file"):
            if isinstance(value.get(key), str):
                value[key] = str(folder / value[key])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _anchor_files(item, folder)


def with_settings(bench: Bench, settings: Overrides) -> Bench:
    return _validated(bench.model_dump(), settings)


def stored_bench(tables: object, source: Path) -> Bench:
    """Return the bench that a capture or a waveform file holds."""
    if not isinstance(tables, dict):
        raise InputError(f"{source} is damaged: its bench settings cannot be read.")
    if isinstance(receiver := tables.get("receiver"), dict) and "corrections" not in receiver:
        tables = _as_first_released(tables)
    return _validated(tables, (), f"{source}: ")


def _as_first_released(tables: dict[str, Any]) -> dict[str, Any]:
    """Give the keys that the first release lacked the values which describe what it did."""
    lacking: dict[str, dict[str, object]] = {"receiver": {"corrections": "when-sure"}}
    if "simulation" in tables:
        lacking["simulation"] = {"awg_hold": False, "driver_bandwidth_hz": 0.0}
    else:
        lacking["transmitter"] = {"response_groups": 0}
    known = [name for name in lacking if isinstance(tables.get(name), dict)]
    return tables | {name: lacking[name] | tables[name] for name in known}


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parse TOML; only if that fails, mend what editors and habits do to it."""
    try:
        try:
            return dict(_lower_keys(tomllib.loads(text), source))
        except tomllib.TOMLDecodeError:
            lines = text.translate(TYPOGRAPHY).split("\n")
            mended = "\n".join(mended_line(line, source) for line in lines)
            return dict(_lower_keys(tomllib.loads(mended), source))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        paths = " Write paths with / in place of \\." * ("\\" in text)
        raise InputError(
            f"{source} is not valid TOML: {error}. Lines read `key = value`, text needs quotes, "
            f"and `labapp init` writes a sample.{paths}"
        ) from None


def mended_line(line: str, source: str) -> str:
    if comma := _DECIMAL_COMMA.match(line):
        head, whole, fraction, tail = comma.groups()
        if len(fraction) == 3 and whole[0] != "0" and len(whole) < 4 and tail[:1] not in ("e", "E"):
            raise InputError(
                f"{source}: in `{line.strip()}` the comma may mark decimals or thousands; write "
                f"{whole}.{fraction} or {whole}{fraction}."
            )
        return f"{head}{whole}.{fraction}{tail}"
    return _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), line)


def _lower_keys(value: Any, source: str) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, source) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.strip().lower() in lowered:
            raise InputError(f"{source} gives {key.lower()} twice; keep one.")
        lowered[key.strip().lower()] = _lower_keys(item, source)
    return lowered


def parse_settings(settings: Overrides) -> dict[str, object]:
    """Return {"section.key": value}. A value is TOML, or else text; `none` unsets a key."""
    if isinstance(settings, Mapping):
        flat: dict[str, object] = {}
        for key, value in settings.items():
            if isinstance(value, Mapping) and "." not in key:
                flat |= {f"{key}.{name}": own for name, own in value.items()}
            else:
                flat[key] = value
        return {key.strip().lower(): value for key, value in flat.items()}
    parsed: dict[str, object] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        key = key.strip().lower()
        if not equals:
            raise InputError(f"Write a setting as section.key=value, not as {setting!r}.")
        parsed[key] = parse_value(key, text)
    return parsed


def parse_value(key: str, text: str) -> object:
    section, _, name = key.partition(".")
    field = _fields(section).get(name)
    if (
        field is not None
        and field.annotation in (str, str | None)
        and (field.annotation is str or text.strip().lower() != "none")
    ):
        return text[1:-1] if re.fullmatch(r'"[^"]*"', text) else text
    if text.strip().lower() == "none":
        return "none" if field and "none" in get_args(field.annotation) else None
    try:
        return _lower_keys(tomllib.loads(mended_line(f"value = {text}", key))["value"], key)
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def _fields(section: str) -> dict[str, Any]:
    table = Bench.model_fields.get(section)
    return dict(getattr(table and table.annotation, "model_fields", {}))


def all_keys() -> list[str]:
    return [f"{section}.{key}" for section in Bench.model_fields for key in _fields(section)]


def _validated(tables: dict[str, Any], settings: Overrides, prefix: str = "") -> Bench:
    parsed = parse_settings(settings)
    for key, value in parsed.items():
        if key not in all_keys():
            raise InputError(_unknown(key))
        section, _, name = key.partition(".")
        if isinstance(tables.setdefault(section, {}), dict):
            tables[section][name] = value
    try:
        bench = Bench.model_validate(tables)
    except ValidationError as error:
        problems = list(dict.fromkeys(_describe(problem) for problem in error.errors()))
        raise InputError(prefix + "\n".join(problems[:10])) from None
    if not bench.is_simulated and any(key.startswith("simulation.") for key in parsed):
        raise InputError(
            "simulation.* has no effect on instruments with addresses; give it to "
            "`labapp simulate` instead."
        )
    return bench


def _unknown(key: str) -> str:
    known = [*all_keys(), *Bench.model_fields]
    namesakes = [other for other in known if other.endswith("." + key.rpartition(".")[2])]
    guesses = namesakes[:1] or difflib.get_close_matches(key, known, n=1)
    cure = (
        f"did you mean {guesses[0]}?" if guesses else "`labapp init` writes a file with all keys."
    )
    return f"{key[:80]} is not a setting; {cure}"


def _describe(problem: ErrorDetails) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        return _unknown(key)
    if problem["type"] == "missing":
        return f"{key} is missing; add it."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    reason = re.sub(r"0\.0{6}\d+", lambda digits: f"{float(digits[0]):g}", reason)
    return f"{key} = {str(problem['input'])[:60]}: {reason}."
