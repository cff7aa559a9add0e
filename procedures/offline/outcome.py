"""What a procedure without a capture has found so far, for a display and for its result file."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from procedures.bench.model import Bench
from procedures.formats.json_values import plain
from procedures.formats.result_files import StoredResult, check_result_name, write_result


class Outcome:
    """The procedure's thread writes. Any thread may read `latest`, which is replaced as a whole."""

    def __init__(self, kind: str, bench: Bench, output: Path | None) -> None:
        if output is not None:
            check_result_name(output)
        self._output, self._has_readings = output, False
        running = {"status": "running", "error": ""}
        self.latest = StoredResult(kind, _now(), bench.model_dump(mode="json"), running)

    def add(self, **values: Any) -> None:
        """Enter readings or results under the keys that they have in the file."""
        self._has_readings = True
        self.latest = replace(
            self.latest, created_utc=_now(), result=self.latest.result | plain(values)
        )

    def close(self, status: str, error: Exception | None, unsafe: list[str]) -> None:
        """Write the file, unless nothing was measured. Readings help to explain a failure."""
        causes = [str(error)] * (status == "failed" and error is not None)
        causes += [f"SWITCH OFF BY HAND: {'; '.join(unsafe)}."] * bool(unsafe)
        ending = {"status": status, "error": " ".join(causes)}
        self.latest = last = replace(self.latest, result=self.latest.result | ending)
        if self._output is not None and self._has_readings:
            write_result(self._output, last.kind, last.bench_tables, last.result)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
