"""Describing a file without analysing it."""

from collections import Counter
from pathlib import Path
from typing import Any

from procedures.capture import layout
from procedures.capture.reader import is_capture, open_capture
from procedures.formats.scope_files.opening import naming, open_recording


def describe(path: Path) -> dict[str, Any]:
    if not is_capture(path):
        recording = open_recording(path)
        with naming(path):
            return recording.describe()
    with open_capture(path) as capture:
        setup, events = capture.setup, capture.events()
        kinds = Counter(capture.kind(number) for number in range(len(capture)))
        snapshot: object = next(
            (e.get("instruments") for e in events if e.get("event") == "snapshot"), {}
        )
        # The log has no checksum, so an event may have any form.
        states = snapshot.items() if isinstance(snapshot, dict) else ()
        return {
            "format": layout.FORMAT,
            "format_version": capture.format_version,
            "software_version": capture.software_version,
            "created_utc": capture.created_utc,
            "origin": setup.origin,
            "seeded": setup.seeded,
            "secret": setup.is_secret,
            "status": capture.status,
            "note": setup.bench.run.note,
            "receiver": setup.bench.receiver.kind,
            "subcarriers": setup.plan.subcarriers,
            "frame_duration_s": setup.plan.duration_s,
            "sample_rate_hz": setup.sample_rate_hz,
            "raw": capture.has_raw,
            "records": {kind.name.lower() if kind else "damaged": n for kind, n in kinds.items()},
            "instruments": {name: s.get("identity") for name, s in states if isinstance(s, dict)},
            "bench": setup.bench.model_dump(),
            "events": events,
        }
