"""Reading a capture: finished, still growing, or left by a crash. It is never changed."""

import contextlib
import json
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from calibration.estimation.response import Response
from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.frame import FramePlan
from calibration.modem.receiver import Findings, Lock
from calibration.modem.spurs import Spur
from calibration.modem.trace import Trace
from procedures.bench.layout import MAX_FRAME_SAMPLES, checked_plan
from procedures.bench.loading import stored_bench
from procedures.capture import hdf5, layout
from procedures.capture.chunks import Chunks
from procedures.errors import InputError
from procedures.formats.files import input_size
from procedures.records import Kind, Reception, Record, Sent, Setup

_KINDS = {kind.value: kind for kind in Kind}
_MAX_SETUP_BYTES = 2**22
_MAX_LOG_BYTES = 2**28


class DamagedRecord(Exception):
    """One record cannot be read; the others may be whole."""


def open_capture(path: str | Path) -> "Capture":
    """Open a capture for reading; use it in a `with` block."""
    return Capture(Path(path))


def _says_capture(attributes: h5py.AttributeManager) -> bool:
    # labapp's texts have a fixed length. HDF5 can hang on another program's, if they are damaged.
    is_fixed = "format" in attributes and attributes.get_id("format").dtype.kind == "S"
    return is_fixed and _text(attributes["format"]) == layout.FORMAT


def is_capture(path: Path) -> bool:
    """Return whether a file is a capture, or may be what a crash or damage left of one."""
    if not input_size(path):
        return path.suffix == ".h5"
    try:
        with hdf5.open_shared(path) as file:
            return _says_capture(file.attrs)
    except hdf5.FAULTS:
        return bool(h5py.is_hdf5(path))


def _unopened(path: Path, error: Exception) -> str:
    """Return why HDF5 cannot open a file."""
    if not path.stat().st_size:
        return "is empty: its run was cut off before the first record, or a copy failed."
    if hdf5.superblock(path).is_unshared:
        return (
            "was not closed by the program that wrote it. If it is a capture, its run was cut "
            "off before the first record, or is just beginning."
        )
    if "already open" in str(error):
        return "is being recorded or read by this program; wait for the end."
    if h5py.is_hdf5(path):
        return "is damaged or incomplete; copy it again."
    return "is not a labapp capture. `labapp import` makes one from scope files."


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Capture:
    def __init__(self, path: Path, salvage: bool = False) -> None:
        """With `salvage`, a file that has lost its end is opened too."""
        self.path, self._salvage = path, salvage
        self._open()

    def _open(self) -> None:
        path = self.path
        input_size(path)
        try:
            self._file = hdf5.open_shared(path)
        except hdf5.FAULTS as error:
            raise InputError(f"{path} {_unopened(path, error)}") from error
        try:
            self._load()
        except (*hdf5.FAULTS, RecursionError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{path} is damaged or incomplete: its description cannot be read; copy it again."
            ) from error

    def _load(self) -> None:
        attributes = self._file.attrs
        if not _says_capture(attributes):
            raise InputError(
                f"{self.path} is HDF5, but not a labapp capture. If a scope saved it, use "
                "`labapp import`."
            )
        self.format_version = int(attributes["format_version"])
        self.software_version = _text(attributes["software_version"])
        if self.format_version > layout.VERSION:
            raise InputError(
                f"{self.path} has format {self.format_version}, from labapp "
                f"{self.software_version}; this one reads up to {layout.VERSION}. Upgrade labapp."
            )
        self.created_utc = _text(attributes["created_utc"])
        self.setup = self._read_setup()
        # In this order: what the status promises is in the index, and that in the arrays.
        status = _text(self._small("status")[0])
        self.status = status if status in layout.STATUSES else "running"
        self._index = self._growing("records", (), layout.INDEXES[self.format_version])
        self._log = self._growing("log", (), "u1", layout.LOG_CHUNK_BYTES)
        self._arrays = {"records": Chunks(self._index)} | {
            name: Chunks(self._growing(name, array.shape, array.dtype))
            for name, array in layout.arrays(self.setup, self.format_version).items()
            if name != layout.LIMITS or name in self._file
        }
        length = hdf5.superblock(self.path).length
        self._bytes = self.path.stat().st_size
        if self.format_version == 1:
            said = [event.get("seeded") for event in self.events() if "seeded" in event]
            self.setup = replace(self.setup, seeded=bool(said[0]) if said else None)
        # A full disk leaves a short file too, but never with this status.
        if self.status == "finished" and self._bytes < length and not self._salvage:
            raise InputError(
                f"{self.path} is incomplete: it has {self._bytes} of its {length} bytes. Copy it "
                "again, or save what is left with `labapp recover`."
            )
        self._count = min(len(self._index), self._bytes // self._index.dtype.itemsize)
        if self._count and not self._is_finished(self._count - 1):
            self._count -= 1

    def _read_setup(self) -> Setup:
        attributes, stored = self._file.attrs, self._file["frame_plan"].attrs
        bench_json, users = bytes(self._small("bench")), len(self._file.get("codebooks", ()))
        setup = Setup(
            bench=stored_bench(json.loads(bench_json), self.path),
            plan=checked_plan({f.name: stored[f.name].item() for f in fields(FramePlan)}),
            sample_rate_hz=float(attributes["sample_rate_hz"]),
            samples=int(attributes["record_samples"]),
            origin=_text(attributes["origin"]),
            codebooks=tuple(self._small(f"codebooks/{user}") for user in range(users)),
            seeded=layout.SEEDED[int(attributes["seeded"]) + 1]
            if self.format_version > 1
            else None,
        )
        if not (
            attributes["setup_crc32"]
            == layout.setup_checksum(bench_json, setup, self.format_version)
            and 0 < setup.samples <= 8 * MAX_FRAME_SAMPLES
            and 0 < setup.sample_rate_hz < math.inf
            and all(book.ndim == 2 and np.isfinite(book).all() for book in setup.codebooks)
        ):
            raise ValueError("setup")
        return setup

    def _small(self, name: str) -> np.ndarray:
        stored = hdf5.own_dataset(self._file, name)
        if stored.chunks or stored.nbytes > min(_MAX_SETUP_BYTES, self.path.stat().st_size):
            raise ValueError(name)
        return stored[()]

    def _growing(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype | str, rows: int = 1
    ) -> h5py.Dataset:
        stored = hdf5.own_dataset(self._file, name)
        if (stored.shape[1:], stored.dtype, stored.chunks) != (shape, dtype, (rows, *shape)):
            raise ValueError(name)
        return stored

    def refresh(self) -> None:
        """See what the writer has added since."""
        # HDF5's own refresh returns the wrong chunks while a process has the file open twice.
        self.close()
        self._open()

    def _is_finished(self, number: int) -> bool:
        """Only a crash or a full disk leaves half a row. After an orderly end, it is damage."""
        if self.status in ("finished", "aborted"):
            return True
        with contextlib.suppress(*hdf5.FAULTS):
            return bool(self._index[number]["number"])
        return False

    def __len__(self) -> int:
        return self._count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def require_open(self) -> None:
        """Every record of a closed file would pass for a damaged one."""
        if not self._file:
            raise InputError(f"{self.path} is closed; read its frames inside the `with` block.")

    @property
    def has_raw(self) -> bool:
        return "adc/codes" in self._arrays

    def kind(self, number: int) -> Kind | None:
        """Return what a record is, or None if its index row is damaged."""
        with contextlib.suppress(*hdf5.FAULTS):
            return Kind(self._index[number]["kind"])
        return None

    def events(self) -> list[dict[str, Any]]:
        """Return the log: snapshots, calibrations, faults. A line cut by a crash is left out."""
        events, text = [], bytearray()
        step = layout.LOG_CHUNK_BYTES
        for start in range(0, min(self._log.size, self._bytes, _MAX_LOG_BYTES), step):
            with contextlib.suppress(*hdf5.FAULTS):
                text += self._log[start : start + step].tobytes()
        for line in text.splitlines():
            with contextlib.suppress(ValueError, RecursionError):
                events.append(json.loads(line))
        return [event for event in events if isinstance(event, dict)]

    def last_event(self, name: str, **matching: object) -> dict[str, Any]:
        """Return the latest event of a kind, or an empty one."""
        wanted = (matching | {"event": name}).items()
        found = (e for e in reversed(self.events()) if all(e.get(k) == v for k, v in wanted))
        return next(found, {})

    def _entry(self, name: str, number: int, may_be_zero: bool = False) -> np.ndarray:
        if (stored := self._arrays[name]).row_bytes > self._bytes:
            raise DamagedRecord(f"{layout.DAMAGED}/{name} is missing")
        try:
            entry, is_zero = stored.read(number)
        except hdf5.FAULTS as error:
            raise DamagedRecord(f"{layout.DAMAGED}/{name} fails its checksum") from error
        # Zeros pass Fletcher's checksum, and are what a hole or a lost end reads as.
        if is_zero and not may_be_zero:
            raise DamagedRecord(f"{layout.DAMAGED}/{name} is missing")
        if entry.dtype.kind in "fc" and not np.isfinite(entry.view(entry.real.dtype)).all():
            raise DamagedRecord(f"{layout.DAMAGED}/{name} holds NaN")
        return entry

    def _row(self, number: int) -> np.ndarray:
        row = layout.upgraded(self._entry("records", number, may_be_zero=True))
        if (rejection := _text(row["rejection"])).startswith(layout.DAMAGED):
            raise DamagedRecord(rejection)  # as `labapp recover` found it
        return row

    def _limits(self, number: int) -> list[tuple[float, bool]]:
        """Return each detector's range, and whether the scope reported an overload."""
        if layout.LIMITS not in self._arrays:
            return [(math.nan, False)] * len(self.setup.bench.scope_channels)
        stored = self._entry(layout.LIMITS, number).tolist()
        return [(range_v if range_v > 0 else math.nan, bool(flag)) for range_v, flag in stored]

    def record(self, number: int, raw: bool = True) -> Record:
        """Return a record, with its ADC codes if `raw` and they were kept."""
        row = self._row(number)
        kind, samples = _KINDS.get(int(row["kind"])), int(row["samples"])
        scaling = np.array([row["volts_per_code"], row["offset_v"]])
        lane = int(row["lane"])
        if (
            kind is None
            or row["number"] != number + 1
            or samples > self.setup.samples
            or lane >= self.setup.plan.lanes
            or not np.isfinite(scaling).all()
            or not math.isfinite(row["time_s"])
        ):
            raise DamagedRecord(f"{layout.DAMAGED}its row of /records makes no sense")
        traces: tuple[Trace, ...] = ()
        if raw and self.has_raw:
            # A dead scope channel gives zeros too, and the receiver has said so.
            entry = self._entry("adc/codes", number, may_be_zero=bool(row["rejection"]))
            stored = zip(entry, *scaling.tolist(), self._limits(number), strict=False)
            rate_hz = self.setup.sample_rate_hz
            traces = tuple(
                Trace(codes[:samples], step, zero, rate_hz, *limits)
                for codes, step, zero, limits in stored
            )
        sent, disclosed, missed = None, None, 0
        if kind.is_frame and self.setup.is_bobs:
            missed = int(self._entry(layout.MISSED, number, may_be_zero=True)[0])
            disclosed = None if kind is Kind.PILOT else self._disclosed(number)
        if kind.is_frame:
            sent = Sent(
                self._entry("alice/symbols", number),
                self._entry("alice/variance", number, may_be_zero=kind is Kind.PILOT),
                float(row["variance_error"]),
                float(row["image_ratio"]),
                Response(*self._entry("alice/response", number)) if row["has_response"] else None,
                disclosed,
            )
        later = {name: float(row[name]) for name in ("elapsed_s", *layout.INTENSITY_FIELDS)}
        return Record(
            kind, float(row["time_s"]), samples, traces, sent, lane, missed=missed, **later
        )

    def _disclosed(self, number: int) -> np.ndarray:
        disclosed = self._entry(layout.DISCLOSED, number) > 0
        if disclosed.sum() != self.setup.seen_symbols:
            raise DamagedRecord(f"{layout.DAMAGED}/{layout.DISCLOSED} makes no sense")
        return disclosed

    def reception(self, number: int) -> Reception:
        """Return what the receiver made of a record when it was taken."""
        row = self._row(number)
        if row["rejection"]:
            return Reception(rejection=_text(row["rejection"]), is_clipped=bool(row["is_clipped"]))
        lines = zip(row["spur_hz"].tolist(), row["spur_v"].tolist(), strict=True)
        findings = Findings(
            tuple(Spur(hz, volts) for hz, volts in lines if volts),
            float(row["variance_v2"]),
            float(row["compression"]),
            float(row["compression_stderr"]),
            bool(row["is_looped"]),
        )
        if row["noise_symbols"]:
            power = self._entry("noise/spectra", number)
            spectrum = NoiseSpectrum(power, int(row["noise_symbols"]))
            steps = float(row["noise_in_steps"])
            return Reception(spectrum=spectrum, noise_in_steps=steps, findings=findings)
        lock = Lock(*(float(row[name]) for name in layout.LOCK_FIELDS))
        phase_rad = self._entry("bob/phase", number, may_be_zero=True)
        return Reception(self._entry("bob/quadratures", number), lock, phase_rad, findings=findings)
