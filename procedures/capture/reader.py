"""Reading a capture: finished, still growing, or left by a crash. It is never changed."""

import contextlib
import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from calibration.modem.demodulator import NoiseSpectrum
from calibration.modem.frame import FramePlan
from calibration.modem.receiver import Lock
from calibration.modem.trace import Trace
from procedures.bench.layout import MAX_FRAME_SAMPLES, checked_plan
from procedures.bench.loading import stored_bench
from procedures.capture import layout
from procedures.errors import InputError
from procedures.files import input_size
from procedures.records import Kind, Reception, Record, Sent, Setup

_HDF5_FAULTS = (OSError, RuntimeError, KeyError, ValueError, TypeError, IndexError, AttributeError)
_MAX_LOG_BYTES = 2**28


class DamagedRecord(Exception):
    """One record cannot be read; the others may be whole."""


def open_capture(path: str | Path) -> "Capture":
    """Open a capture for reading; use it in a `with` block."""
    return Capture(Path(path))


def is_capture(path: Path) -> bool:
    with contextlib.suppress(*_HDF5_FAULTS), h5py.File(path, "r", swmr=True) as file:
        return _text(file.attrs["format"]) == layout.FORMAT
    return False


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Capture:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._open()

    def _open(self) -> None:
        path = self.path
        input_size(path)
        try:
            # Only this mode opens a file whose writer lives, or was killed.
            self._file = h5py.File(path, "r", swmr=True, rdcc_nbytes=0)
        except _HDF5_FAULTS as error:
            if "already open" in str(error):
                raise InputError(
                    f"{path} is being recorded by this program; wait for its end."
                ) from error
            if h5py.is_hdf5(path):
                raise InputError(f"{path} is damaged or incomplete; copy it again.") from error
            raise InputError(
                f"{path} is not a labapp capture. `labapp import` makes one from scope files."
            ) from error
        try:
            self._load()
        except _HDF5_FAULTS as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} is damaged: its description cannot be read.") from error

    def _load(self) -> None:
        file, attributes = self._file, self._file.attrs
        if _text(attributes.get("format")) != layout.FORMAT:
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
        stored = file["frame_plan"].attrs
        self.setup = Setup(
            bench=stored_bench(json.loads(file["bench"][()]), self.path),
            plan=checked_plan({f.name: stored[f.name].item() for f in fields(FramePlan)}),
            sample_rate_hz=float(attributes["sample_rate_hz"]),
            samples=int(attributes["record_samples"]),
            origin=_text(attributes["origin"]),
            codebooks=tuple(
                self._codebook(file[f"codebooks/{user}"])
                for user in range(len(file.get("codebooks", ())))
            ),
        )
        # In this order: what the status promises is in the index, and that in the arrays.
        self.status = _text(file["status"][0])
        self._index, self._log = file["records"], file["log"]
        self._arrays = {name: file[name] for name in layout.arrays(self.setup)}
        for name, array in layout.arrays(self.setup).items():
            if (file[name].shape[1:], file[name].dtype) != (array.shape, array.dtype):
                raise ValueError(name)
        if not (0 < self.setup.samples <= 8 * MAX_FRAME_SAMPLES and self.setup.sample_rate_hz > 0):
            raise ValueError("samples")
        self._count = min(len(self._index), self.path.stat().st_size // layout.INDEX.itemsize)
        if self._count and not self._is_finished(self._count - 1):
            self._count -= 1

    @staticmethod
    def _codebook(stored: h5py.Dataset) -> np.ndarray:
        if stored.ndim != 2 or stored.size > 2**18 or not np.isfinite(stored[()]).all():
            raise ValueError("codebook")
        return np.asarray(stored[()])

    def refresh(self) -> None:
        """See what the writer has added since."""
        # HDF5's own refresh returns the wrong chunks while a process has the file open twice.
        self.close()
        self._open()

    def _is_finished(self, number: int) -> bool:
        try:
            return bool(self._index[number]["number"])
        except _HDF5_FAULTS:
            return self.status == "finished"

    def __len__(self) -> int:
        return self._count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @property
    def has_raw(self) -> bool:
        return "adc/codes" in self._arrays

    def kind(self, number: int) -> Kind | None:
        """Return what a record is, or None if its index row is damaged."""
        with contextlib.suppress(*_HDF5_FAULTS):
            return Kind(self._index[number]["kind"])
        return None

    def events(self) -> list[dict[str, Any]]:
        """Return the log: snapshots, calibrations, faults. A line cut by a crash is left out."""
        events = []
        with contextlib.suppress(*_HDF5_FAULTS):
            for line in self._log[:_MAX_LOG_BYTES].tobytes().splitlines():
                with contextlib.suppress(ValueError):
                    events.append(json.loads(line))
        return [event for event in events if isinstance(event, dict)]

    def last_event(self, name: str, **matching: object) -> dict[str, Any]:
        """Return the latest event of a kind, or an empty one."""
        wanted = (matching | {"event": name}).items()
        found = (e for e in reversed(self.events()) if all(e.get(k) == v for k, v in wanted))
        return next(found, {})

    def _entry(self, name: str, number: int) -> np.ndarray:
        try:
            entry = (self._index if name == "records" else self._arrays[name])[number]
        except _HDF5_FAULTS as error:
            raise DamagedRecord(f"it is damaged: /{name} fails its checksum") from error
        if entry.dtype.kind in "fc" and not np.isfinite(entry).all():
            raise DamagedRecord(f"it is damaged: /{name} holds NaN")
        return entry

    def record(self, number: int, raw: bool = True) -> Record:
        """Return a record, with its ADC codes if `raw` and they were kept."""
        row = self._entry("records", number)
        kind, samples = self.kind(number), int(row["samples"])
        scaling = np.array([row["volts_per_code"], row["offset_v"]])
        lane = int(row["lane"])
        if (
            kind is None
            or row["number"] != number + 1
            or lane >= self.setup.plan.lanes
            or not np.isfinite(scaling).all()
            or not math.isfinite(row["time_s"])
        ):
            raise DamagedRecord("it is damaged: its row of /records makes no sense")
        traces: tuple[Trace, ...] = ()
        if raw and self.has_raw:
            stored = zip(self._entry("adc/codes", number), *scaling.tolist(), strict=False)
            rate_hz = self.setup.sample_rate_hz
            traces = tuple(
                Trace(codes[:samples], step, zero, rate_hz) for codes, step, zero in stored
            )
        sent = None
        if kind.is_frame:
            sent = Sent(
                self._entry("alice/symbols", number),
                self._entry("alice/variance", number),
                float(row["variance_error"]),
                float(row["image_ratio"]),
            )
        return Record(
            kind, float(row["time_s"]), samples, traces, sent, lane, float(row["elapsed_s"])
        )

    def reception(self, number: int) -> Reception:
        """Return what the receiver made of a record when it was taken."""
        row = self._entry("records", number)
        if row["rejection"]:
            return Reception(rejection=_text(row["rejection"]))
        if row["noise_symbols"]:
            power = self._entry("noise/spectra", number)
            spectrum = NoiseSpectrum(power, int(row["noise_symbols"]))
            return Reception(spectrum=spectrum, noise_in_steps=float(row["noise_in_steps"]))
        lock = Lock(*(float(row[name]) for name in layout.LOCK_FIELDS))
        return Reception(
            self._entry("bob/quadratures", number), lock, self._entry("bob/phase", number)
        )
