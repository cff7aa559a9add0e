"""A bench whose two ends have a computer each: its table, and the settings that must agree."""

import json
import re
from typing import Any, Literal

from pydantic import Field

from instruments.section import Section
from procedures.errors import InputError

BOBS_DEVICES = "lo_laser", "polarisation", "scope"
USUAL_PORT = 7419
IF_MISSED = {
    "tones": "If the light is there, its burst is too faint to trigger on: raise scope.max_delay_s, "
    'lower station.trigger_level, or set station.trigger = "timed"',
    "timed": "If the light is there, the timing's jitter is too great, or the instruments' delays "
    "differ by too much; raise scope.max_delay_s",
    "cable": "Check the cable from the AWG's marker, and scope.trigger_level_v",
}
_ADDRESS = re.compile(r"(?:\[([\w:.%]+)\]|([A-Za-z0-9_.-]*))(?::([0-9]{1,5}))?")
# They shape the frames, or Bob's analysis needs what is true at Alice's.
_AGREED = (
    "transmitter.",
    "frame.",
    "users.",
    "detection.mode",
    "pilots.power_db",
    "pilots.scheme",
    "pilots.window",
    "pilots.repeats",
    "receiver.kind",
    "security.disclosed_fraction",
    "security.image_suppression_db",
    "signal_laser.frequency_hz",
    "awg.model",
    "awg.sample_rate_hz",
    "modulator.bias_control",
    "attenuator.model",
    "power_meter.model",
    "power_meter.tap_db",
    "power_meter.relative_error",
)


class Station(Section):
    """For Alice and Bob on two computers. `labapp alice`, --alice and --secret set the first three."""

    role: Literal["both", "alice", "bob"] = "both"
    """Whose instruments this computer drives."""
    alice: str | None = Field(default=None, max_length=300, examples=["192.0.2.20:7419"])
    """Where Bob reaches Alice's station."""
    secret_file: str | None = Field(default=None, max_length=4096, examples=["link.secret"])
    """This station's copy of the file from `labapp pair`."""
    silence_s: float = Field(default=5.0, ge=2, le=600)
    """A station switches its bench off once the other has been silent for this long."""
    trigger: Literal["tones", "timed", "cable"] = "tones"
    """Bob's scope starts on a burst of light, at an agreed time, or on the AWG's marker."""
    trigger_level: float = Field(default=6.5, ge=1, le=20)
    """For "tones", in standard deviations of the detector's noise."""


def parse_address(text: str, flag: str) -> tuple[str, int]:
    """Return the host and the port. Without a host it is this computer's loopback."""
    text = text.strip()
    found = _ADDRESS.fullmatch(f":{text}" if text.isdigit() else text)
    if not (text and found and int(found[3] or 0) < 2**16):
        raise InputError(
            f"{flag} is {text[:80]!r}; write HOST:PORT, as in 192.0.2.20:{USUAL_PORT}."
        )
    return found[1] or found[2] or "127.0.0.1", int(found[3] or USUAL_PORT)


def agreed_settings(tables: dict[str, Any]) -> dict[str, Any]:
    """Return those of a bench's settings, as JSON has them, that both stations must share."""
    flat = {
        f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()
    }
    return {key: value for key, value in flat.items() if key.startswith(_AGREED)}


def check_agreed(alices: dict[str, Any], bobs: dict[str, Any]) -> None:
    def shown(settings: dict[str, Any], key: str) -> str:
        return "not set" if settings.get(key) is None else json.dumps(settings[key])[:60]

    differences = [
        f"{key[:60]} is {shown(alices, key)} at Alice's and {shown(bobs, key)} at Bob's"
        for key in alices | bobs
        if alices.get(key) != bobs.get(key)
    ]
    if differences:
        raise InputError(f"{'; '.join(differences[:5])}. Give both stations the same.")
