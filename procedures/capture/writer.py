"""Writing a capture so that a crash or a full disk loses no finished record.

Every dataset exists before SWMR is switched on, there is no chunk cache (HDF5 crashes when it
cannot flush one), and a record's index row is written only after its arrays are flushed.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from procedures.capture import layout
from procedures.capture.chunks import write_chunk
from procedures.errors import InputError, RunError
from procedures.formats.files import create
from procedures.formats.json_values import plain
from procedures.records import Kind, Reception, Record, Setup

_SPARE_BYTES = 2**24
_HEADER_BYTES = 2**16  # room for what precedes the first record, but for codebooks


def capture_bytes(setup: Setup, frames: int, noise_records: int) -> int:
    sizes = {name: array.nbytes for name, array in layout.arrays(setup).items()}
    raw = sizes.pop("adc/codes", 0) + sizes.pop(layout.LIMITS, 0)
    spectrum = sizes.pop("noise/spectra")
    return frames * (raw + sum(sizes.values())) + noise_records * (raw + spectrum)


def check_space(path: Path, needed_bytes: int) -> None:
    free = shutil.disk_usage(path.parent).free
    if needed_bytes + _SPARE_BYTES > free:
        raise InputError(
            f"{path} needs about {needed_bytes / 1e6:.0f} MB, and {free / 1e6:.0f} MB are free; make "
            "room, record fewer frames or set run.store_raw=false."
        )


def _create_hdf5(path: Path, header_bytes: int) -> h5py.File:
    """Create a file that only its owner can read: it will hold Alice's symbols."""
    try:
        # HDF5 crashes if the disk fills while it creates datasets, so the room is tried first.
        with create(path, private=True) as trial:
            trial.write(bytes(header_bytes))
        # The file is ours, so truncating it harms nothing and keeps its permissions.
        return h5py.File(path, "w", libver=("v110", "v110"), rdcc_nbytes=0)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"{path} cannot be written ({cause}); is the disk full?") from error


class CaptureWriter:
    def __init__(self, path: Path, setup: Setup, attributes: dict[str, str] | None = None) -> None:
        """A copy passes the `attributes` that it takes over from its original."""
        self.path = path
        self.records = 0
        self.is_closed = False
        self.has_failed = False  # a write has
        self._file = _create_hdf5(path, _HEADER_BYTES + sum(b.nbytes for b in setup.codebooks))
        try:
            with self._writing():
                self._create(setup)
                for name, text in (attributes or {}).items():
                    self._file.attrs[name] = np.bytes_(text.encode())
                self._file.swmr_mode = True
        except RunError as error:
            self._release()
            path.unlink()
            raise RunError(f"{path} cannot be written; is the disk full?") from error

    def _create(self, setup: Setup) -> None:
        file = self._file
        # The simulator's settings are kept for the record only where they had an effect.
        unused = (
            set() if setup.origin == "simulated" and setup.bench.is_simulated else {"simulation"}
        )
        file.attrs.update(
            format=np.bytes_(layout.FORMAT),
            format_version=layout.VERSION,
            software_version=np.bytes_(metadata.version("labapp")),
            created_utc=np.bytes_(datetime.now(UTC).isoformat(timespec="seconds")),
            origin=np.bytes_(setup.origin),
            seeded=np.int8(layout.SEEDED.index(setup.seeded) - 1),
            secret=np.int8(setup.is_secret),
            sample_rate_hz=setup.sample_rate_hz,
            record_samples=setup.samples,
        )
        file["bench"] = bench_json = np.bytes_(json.dumps(setup.bench.model_dump(exclude=unused)))
        file.attrs["setup_crc32"] = np.uint32(layout.setup_checksum(bench_json, setup))
        file.create_group("frame_plan").attrs.update(dataclasses.asdict(setup.plan))
        file["frequency_hz"] = setup.plan.frequencies_hz
        for user, codebook in enumerate(setup.codebooks):
            file[f"codebooks/{user}"] = codebook
        self._status = file.create_dataset("status", data=np.array([b"running"], "S16"))
        log = layout.Array((), "u1", "Events, as lines of JSON")
        self._log = self._growing("log", log, layout.LOG_CHUNK_BYTES)
        self._arrays = {name: self._growing(name, a) for name, a in layout.arrays(setup).items()}
        self._index = file.create_dataset(
            "records", (0,), layout.INDEX, maxshape=(None,), chunks=(1,), fletcher32=True
        )
        self._index.attrs["description"] = np.bytes_(layout.INDEX_NOTE)

    def _growing(self, name: str, array: layout.Array, rows: int = 1) -> h5py.Dataset:
        # A chunk that is written twice must have no checksum: a crash would leave it half old.
        dataset = self._file.create_dataset(
            name,
            (0, *array.shape),
            array.dtype,
            maxshape=(None, *array.shape),
            chunks=(rows, *array.shape),
            fletcher32=rows == 1,
        )
        dataset.attrs["description"] = np.bytes_(array.note)
        return dataset

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
            self._file.flush()
        except (OSError, RuntimeError) as error:
            self.has_failed = True
            raise RunError(
                f"Writing to {self.path} failed; is the disk full? Its {self.records} finished "
                "records can be reprocessed."
            ) from error

    def append(self, record: Record, reception: Reception) -> None:
        row = np.zeros((), layout.INDEX)
        row["number"], row["kind"] = self.records + 1, record.kind
        row["time_s"], row["samples"] = record.time_s, record.samples
        row["lane"], row["elapsed_s"] = record.lane, record.elapsed_s
        row["noise_in_steps"] = reception.noise_in_steps
        row["rejection"] = reception.rejection.encode("ascii", "replace")
        for name in layout.LOCK_FIELDS:
            row[name] = getattr(reception.lock, name, np.nan)
        for name in layout.FINDINGS_FIELDS:
            row[name] = getattr(reception.findings, name)
        for name in layout.INTENSITY_FIELDS:
            row[name] = getattr(record, name)
        row["is_clipped"] = reception.is_clipped
        row["is_looped"] = reception.findings.is_looped
        for place, spur in enumerate(reception.findings.spurs):
            row["spur_hz"][place], row["spur_v"][place] = spur.frequency_hz, spur.amplitude_v
        for detector, trace in enumerate(record.traces):
            row["volts_per_code"][detector] = trace.volts_per_code
            row["offset_v"][detector] = trace.offset_v

        entries = {"bob/quadratures": reception.quadratures, "bob/phase": reception.phase_rad}
        if "adc/codes" in self._arrays and self._arrays["adc/codes"].shape[1:] == (
            1,
            record.samples,
        ):
            entries["adc/codes"] = record.traces[0].codes[np.newaxis]
        elif "adc/codes" in self._arrays:
            codes = np.zeros(self._arrays["adc/codes"].shape[1:], np.int16)
            for target, trace in zip(codes, record.traces, strict=True):
                target[: record.samples] = trace.codes
            entries["adc/codes"] = codes
        entries[layout.LIMITS] = np.array(
            [
                (t.range_v if 0 < t.range_v < np.inf else layout.UNKNOWN_RANGE, t.is_overloaded)
                for t in record.traces
            ]
        )
        if record.sent is not None:
            row["variance_error"] = record.sent.variance_error
            row["image_ratio"] = record.sent.image_ratio
            entries |= {
                "alice/symbols": record.sent.symbols,
                "alice/variance": record.sent.variance,
                layout.DISCLOSED: record.sent.disclosed,
                layout.MISSED: np.array([record.missed]),
            }
            if response := record.sent.response:
                row["has_response"] = True
                entries["alice/response"] = np.array([response.power, response.error])
        if reception.spectrum is not None:
            row["noise_symbols"] = reception.spectrum.symbols
            entries["noise/spectra"] = reception.spectrum.power
        self._store(row, entries)

    def append_damaged(self, kind: Kind | None, rejection: str) -> None:
        """Hold the place of a record that a copy has lost, so that the others keep theirs."""
        row = np.zeros((), layout.INDEX)
        row["number"], row["kind"], row["rejection"] = self.records + 1, kind or 0, rejection
        self._store(row, {})

    def _store(self, row: np.ndarray, entries: dict[str, np.ndarray | None]) -> None:
        with self._writing():
            for name, dataset in self._arrays.items():
                dataset.resize(self.records + 1, axis=0)
                if (values := entries.get(name)) is not None:
                    write_chunk(dataset, self.records, values)
        with self._writing():
            self._index.resize(self.records + 1, axis=0)
            self._index[self.records] = row
        self.records += 1

    def log(self, event: str, **details: object) -> None:
        entry = {"event": event, "utc": datetime.now(UTC).isoformat(timespec="milliseconds")}
        self.append_event(plain(entry | {"record": self.records} | details))

    def append_event(self, event: dict[str, object]) -> None:
        line = json.dumps(event) + "\n"
        with self._writing():
            self._log.resize(self._log.size + len(line), axis=0)
            self._log[-len(line) :] = np.frombuffer(line.encode(), np.uint8)

    def close(self, status: str, message: str = "") -> None:
        """Never raises: on a full disk the file stays as a crash would have left it."""
        with contextlib.suppress(RunError):
            self.log("end", status=status, message=message)
        # "finished" promises a whole file.
        self.seal("failed" if self.has_failed else status)

    def seal(self, status: str) -> None:
        """Close without a word in the log. Never raises; see `has_failed`."""
        with contextlib.suppress(RunError), self._writing():
            self._status[0] = status.encode()
        self._release()

    def _release(self) -> None:
        self.is_closed = True
        try:
            self._file.close()
        except (OSError, RuntimeError):
            self.has_failed = True
