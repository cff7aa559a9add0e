"""Results as the dicts, lists and numbers of JSON."""

import dataclasses
import json
import math
from typing import Any


def plain(value: Any) -> Any:
    """Convert dataclasses and numpy values all the way down; NaN and infinity become None."""
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(value: Any) -> bytes:
    return json.dumps(plain(value), indent=1, allow_nan=False).encode() + b"\n"
