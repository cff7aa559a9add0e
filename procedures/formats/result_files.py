"""The small JSON file in which a procedure without a capture keeps its result."""

import contextlib
import json
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from procedures.errors import InputError, RunError
from procedures.formats.files import check_new, create, read_text
from procedures.formats.json_values import plain

FORMAT, VERSION = "labapp result", 1
MAX_BYTES = 2**23
_WIDEST_ENCODING = 4  # an editor may save the file again as UTF-16, or with other line ends


@dataclass(frozen=True)
class StoredResult:
    kind: str
    created_utc: str  # in ISO 8601, with its time zone
    bench_tables: dict[str, Any]
    result: dict[str, Any]


def check_result_name(path: Path) -> None:
    """Refuse an output before anything is measured for it."""
    if path.suffix.lower() != ".json":
        raise InputError(f"The result is written as JSON, so {path} must end in .json.")
    check_new(path)


def write_result(path: Path, kind: str, bench_tables: dict[str, Any], result: object) -> None:
    """Write a dataclass or a dict to a new file. A crash leaves no part of a result."""
    stored = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "created_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "result": result,
        "bench": bench_tables,
    }
    data = json.dumps(plain(stored), indent=1, allow_nan=False).encode() + b"\n"
    if len(data) > MAX_BYTES:
        raise RunError(f"{path} would be over {MAX_BYTES // 2**20} MiB; measure fewer points.")
    check_new(path)
    draft = path.with_name(f".labapp-{os.urandom(8).hex()}.new")
    try:
        with create(draft) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _publish(draft, path)
    except OSError as error:
        raise RunError(f"{path} cannot be written: {error.strerror}. Check the disk.") from error
    finally:
        draft.unlink(missing_ok=True)


def _publish(draft: Path, path: Path) -> None:
    """A link, unlike a renaming, fails if the name has been taken meanwhile."""
    try:
        os.link(draft, path)
    except OSError:  # memory sticks and some network drives have no links
        check_new(path)
        draft.rename(path)


def damaged(path: Path, part: str) -> InputError:
    return InputError(f"{path} is damaged: {part} cannot be read. Copy it again, or measure again.")


def read_result(path: str | Path) -> StoredResult:
    path, stored = Path(path), None
    text = read_text(path, _WIDEST_ENCODING * MAX_BYTES)
    with contextlib.suppress(ValueError, RecursionError):
        stored = json.loads(text)
    if stored is None and (FORMAT in text or not text.strip()):
        raise damaged(path, "its JSON")
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a labapp result file. Give one that a command such as "
            "`labapp detector -o FILE.json` wrote; what --json prints is not one."
        )
    kinds = {"version": int, "kind": str, "created_utc": str, "bench": dict, "result": dict}
    if isinstance(version := stored.get("version"), int) and version > VERSION:
        raise InputError(
            f"{path} has format {version}, and this labapp reads up to {VERSION}. Upgrade labapp."
        )
    for name, kind in kinds.items():
        if not isinstance(stored.get(name), kind):
            raise damaged(path, f'its "{name}"')
    try:
        created = datetime.fromisoformat(stored["created_utc"])
        created = created.replace(tzinfo=created.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise damaged(path, 'its "created_utc"') from None
    return StoredResult(stored["kind"], created.isoformat(), stored["bench"], stored["result"])
