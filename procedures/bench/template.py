"""Writing a bench as a commented TOML file."""

import json
import textwrap

from pydantic import BaseModel

from instruments import catalog
from procedures.bench.hardware import Device
from procedures.bench.model import Bench

_HEADER = """\
# A labapp bench. Units are SI unless a key's name says otherwise, and a key that is left out
# has the value shown. For a real bench, give every instrument its VISA address and state
# detector.damage_power_w.
"""


def toml_value(value: object) -> str:
    if isinstance(value, BaseModel):
        pairs = (f"{key} = {toml_value(item)}" for key, item in value if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, float) and abs(value) >= 1e4:
        exponent = 3 * ((len(f"{abs(value):.0f}") - 1) // 3)
        short = f"{value / 10**exponent:.12g}e{exponent}"
        return short if float(short) == value else repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str | None) -> list[str]:
    return textwrap.wrap(
        " ".join((text or "").split()), 98, initial_indent="# ", subsequent_indent="# "
    )


def bench_toml(bench: Bench) -> str:
    lines = [_HEADER.rstrip()]
    for name, table in bench:
        if name == "simulation" and not bench.is_simulated:
            continue
        lines += ["", *_comment(table.__doc__), f"[{name}]"]
        for key, field in type(table).model_fields.items():
            description = field.description
            if isinstance(table, Device) and key == "model":
                description = f"One of {', '.join(catalog.models(table.role))}."
            value = getattr(table, key)
            shown = field.examples[0] if value is None and field.examples else value
            lines += [
                *_comment(description),
                f"{'# ' * (value is None)}{key} = {toml_value(shown)}",
            ]
    return "\n".join(lines) + "\n"


def flat_settings(bench: Bench) -> dict[str, str]:
    """Return each key's value as TOML, or nothing where it is not set."""
    return {
        f"{name}.{key}": "" if value is None else toml_value(value)
        for name, table in bench
        for key, value in table
    }


def differences(first: Bench, second: Bench) -> list[tuple[str, str, str]]:
    pairs = zip(flat_settings(first).items(), flat_settings(second).values(), strict=True)
    return [(key, one, other) for (key, one), other in pairs if one != other]
