"""Copying what is whole in a capture to a file that any HDF5 program opens."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from procedures.analysis.front_end import FrontEnd
from procedures.analysis.result import Rejection
from procedures.capture.reader import Capture, DamagedRecord
from procedures.capture.writer import CaptureWriter, check_space
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new


@dataclass(frozen=True)
class Recovery:
    capture: str  # the copy
    source: str
    status: str
    records: int  # that are whole in the copy
    damaged: tuple[Rejection, ...]  # left out
    rebuilt: tuple[int, ...]  # records whose receiver output was made anew from their ADC codes
    warnings: tuple[str, ...]


def _copy_records(
    capture: Capture, copy: CaptureWriter, progress: Callable[[float], None]
) -> tuple[tuple[Rejection, ...], tuple[int, ...]]:
    """Return the records that were left out, and those that were rebuilt."""
    damaged, rebuilt = [], []
    front_end = functools.cache(lambda: FrontEnd(capture.setup))
    for number in range(len(capture)):
        try:
            record = capture.record(number)
            try:
                reception = capture.reception(number)
            except DamagedRecord:
                if not capture.has_raw:
                    raise
                reception = front_end().receive(record)
                rebuilt.append(number)
            copy.append(record, reception)
        except DamagedRecord as damage:
            kind = capture.kind(number)
            copy.append_damaged(kind, str(damage))
            damaged.append(Rejection(number, kind.name.lower() if kind else "unknown", str(damage)))
        progress((number + 1) / len(capture))
    return tuple(damaged), tuple(rebuilt)


def recover(
    path: Path, output: Path, progress: Callable[[float], None] = lambda _: None
) -> Recovery:
    """Write a closed copy of a capture, which gives the same result. The original is only read."""
    with Capture(path, salvage=True) as capture:
        if not len(capture):
            raise InputError(f"{path} holds no finished record, so there is nothing to recover.")
        check_new(output)
        before = path.stat()
        check_space(output, before.st_size)
        kept = {"created_utc": capture.created_utc, "software_version": capture.software_version}
        copy = CaptureWriter(output, capture.setup, kept)
        try:
            damaged, rebuilt = _copy_records(capture, copy, progress)
            for event in capture.events():
                copy.append_event(event)
            lost = [rejection.record for rejection in damaged]
            copy.log("recovered", source=path.name, damaged=lost, rebuilt=rebuilt)
            copy.seal(capture.status)
            if copy.has_failed:
                raise RunError
        except BaseException as error:
            if not copy.is_closed:
                copy.seal("failed")
            output.unlink()
            if isinstance(error, RunError):
                raise RunError(f"{output} cannot be written; is the disk full?") from error
            raise
    warnings: tuple[str, ...] = ()
    if path.stat().st_mtime_ns != before.st_mtime_ns:
        warnings = (f"{path} is still being recorded; the copy lacks its later records.",)
    elif capture.status == "running":
        warnings = ("The run was cut off, or is still going; if so, the copy lacks what follows.",)
    whole = len(capture) - len(damaged)
    return Recovery(str(output), str(path), capture.status, whole, damaged, rebuilt, warnings)
