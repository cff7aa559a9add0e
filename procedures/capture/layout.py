"""The datasets of a capture. `docs/capture-format.md` describes them for other programs."""

import math
import zlib
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np

from calibration.modem.demodulator import baseband_size
from calibration.modem.receiver import PHASE_POINTS, Lock
from calibration.modem.spurs import LISTED_SPURS
from procedures.records import Kind, Setup

FORMAT = "labapp capture"
VERSION = 2
STATUSES = ("running", "finished", "aborted", "failed")
DAMAGED = "it is damaged: "  # how the rejection of a damaged record begins
SEEDED = None, False, True  # stored as -1, 0 and 1
LOG_CHUNK_BYTES = 2**14
LIMITS = "adc/limits"  # a capture of format 2 may lack this dataset
DISCLOSED, MISSED = "alice/disclosed", "bob/missed"  # only at Bob's station
UNKNOWN_RANGE = -1.0  # NaN and zeros would read as damage
LOCK_FIELDS = tuple(field.name for field in fields(Lock))

_FIRST_COLUMNS: list[tuple[Any, ...]] = [
    ("number", "<u8"),  # from 1; a row of zeros was never finished
    ("kind", "<u1"),
    ("lane", "<u1"),
    ("time_s", "<f8"),
    ("elapsed_s", "<f8"),
    ("samples", "<u8"),
    ("volts_per_code", "<f8", (2,)),
    ("offset_v", "<f8", (2,)),
    ("variance_error", "<f8"),
    ("image_ratio", "<f8"),
    ("noise_symbols", "<u8"),
    ("noise_in_steps", "<f8"),
    *((name, "<f8") for name in LOCK_FIELDS[:5]),
]
FINDINGS_FIELDS = "variance_v2", "compression", "compression_stderr"
INTENSITY_FIELDS = "intensity_noise", "intensity_noise_stderr"
INDEXES = {
    1: np.dtype([*_FIRST_COLUMNS, ("rejection", "S320")]),
    2: np.dtype(
        [
            *_FIRST_COLUMNS,
            *((name, "<f8") for name in ("dither_hz", *FINDINGS_FIELDS, *INTENSITY_FIELDS)),
            ("spur_hz", "<f8", (LISTED_SPURS,)),
            ("spur_v", "<f8", (LISTED_SPURS,)),
            ("has_response", "<u1"),
            ("is_looped", "<u1"),
            ("is_clipped", "<u2"),  # the checksum takes only rows of whole 16-bit words
            ("rejection", "S640"),
        ]
    ),
}
INDEX = INDEXES[VERSION]
INDEX_NOTE = "One row per scope record. kind: " + ", ".join(
    f"{kind.value} {kind.name.lower()}" for kind in Kind
)


@dataclass(frozen=True)
class Array:
    """A dataset with one entry per record. Entries that do not apply take no space."""

    shape: tuple[int, ...]
    dtype: str
    note: str

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def setup_checksum(bench_json: bytes, setup: Setup, version: int = VERSION) -> int:
    """Return the CRC-32 of what holds for every record. HDF5 guards only some of it."""
    numbers = [setup.sample_rate_hz, setup.samples, *astuple(setup.plan)]
    numbers += [SEEDED.index(setup.seeded) - 1] * (version > 1)
    parts = [bench_json, setup.origin.encode(), np.array(numbers, "<f8").tobytes()]
    return zlib.crc32(b"".join(parts + [codebook.tobytes() for codebook in setup.codebooks]))


def upgraded(row: np.ndarray) -> np.ndarray:
    """Return a row of an earlier format's index as today's, with what it lacks not measured."""
    if row.dtype == INDEX:
        return row
    new = np.zeros((), INDEX)
    for name in (*FINDINGS_FIELDS, *INTENSITY_FIELDS):
        new[name] = np.nan
    for name in row.dtype.names or ():
        new[name] = row[name]
    new["is_clipped"] = bytes(row["rejection"]).startswith(b"the trace is clipped")
    return new


def arrays(setup: Setup, version: int = VERSION) -> dict[str, Array]:
    bench, plan = setup.bench, setup.plan
    detectors = len(bench.scope_channels)
    grid = plan.rows, plan.subcarriers
    found = {
        "alice/symbols": Array(
            (plan.lanes, *grid),
            "<c8",
            "x + jp in shot-noise units: record, lane, symbol, subcarrier",
        ),
        "alice/variance": Array(
            (plan.subcarriers,), "<f8", "V_A of the data, 0 where unused: record, subcarrier"
        ),
        "bob/quadratures": Array(
            (detectors, *grid), "<c8", "x + jp in volts: record, detector, symbol, subcarrier"
        ),
        "bob/phase": Array(
            (PHASE_POINTS,), "<f4", "The tracked phase about the mean beat, in rad: record, time"
        ),
        "noise/spectra": Array(
            (detectors, 2 * baseband_size(plan, bench.beat_search_hz)),
            "<f8",
            "V^2 at half the subcarrier spacing, in FFT order about the band's centre",
        ),
    }
    if version > 1:
        found["alice/response"] = Array(
            (2, plan.subcarriers),
            "<f8",
            "The transmitter's power response and its relative error: record, which, subcarrier",
        )
    if setup.is_bobs:
        found[DISCLOSED] = Array(
            (plan.data_symbols,), "<u2", "1 where Alice has disclosed a data symbol: record, symbol"
        )
        found[MISSED] = Array((1,), "<u4", "Frames that were missed before this one: record")
    if bench.run.store_raw:
        found["adc/codes"] = Array(
            (detectors, setup.samples),
            "<i2",
            "volts = code * volts_per_code + offset_v of /records: record, detector, sample",
        )
    if bench.run.store_raw and version > 1:
        found[LIMITS] = Array(
            (detectors, 2),
            "<f8",
            "The scope's range in V or -1, and 1 if it reported an overload: record, detector, which",
        )
    return found
