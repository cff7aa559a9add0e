"""One self-contained frame as SigMF, CSV or MATLAB files, for benches that are run by hand."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.io import savemat

from calibration.modem.frame import FramePlan
from calibration.modem.transmitter import symbols_of_field
from instruments import catalog
from instruments.detector import PLANCK
from procedures.acquisition.alice import Alice
from procedures.bench.layout import checked_plan, frame_plan, powers
from procedures.bench.loading import stored_bench
from procedures.bench.model import Bench
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new, create, input_size
from procedures.formats.scope_files import sigmf
from procedures.formats.scope_files.opening import naming
from procedures.records import Sent

_VERSION = 1
_CSV_ROWS = 2**16


@dataclass(frozen=True)
class Export:
    files: tuple[str, ...]
    samples: int
    sample_rate_hz: float
    duration_s: float
    field_scale: float
    mean_power_w: float  # into the channel, with the frame looped
    lo_offset_hz: float


@dataclass(frozen=True)
class Waveform:
    bench: Bench
    plan: FramePlan
    sent: Sent


def _pair(name: Path) -> tuple[Path, Path]:
    stem = name.name.removesuffix(sigmf.META).removesuffix(sigmf.DATA)
    return name.parent / (stem + sigmf.META), name.parent / (stem + sigmf.DATA)


def _write_csv(file: BinaryIO, samples: np.ndarray, _rate_hz: float) -> None:
    file.write(b"I,Q\n")
    for start in range(0, samples.size, _CSV_ROWS):
        rows = samples[start : start + _CSV_ROWS]
        # Nine digits give back every float32.
        file.write(b"%.9g,%.9g\n" * rows.size % tuple(rows.view("<f4").tolist()))


def _write_mat(file: BinaryIO, samples: np.ndarray, rate_hz: float) -> None:
    variables = {"I": samples.real, "Q": samples.imag, "sample_rate_hz": rate_hz}
    savemat(file, variables, oned_as="column")


_WRITERS = {"csv": _write_csv, "mat": _write_mat}


def export_waveform(
    bench: Bench, name: Path, seed: int | None = None, formats: Sequence[str] = ()
) -> Export:
    """Write a frame with data on every sub-channel as a SigMF pair, and as NAME.csv or NAME.mat."""
    plan = frame_plan(bench)
    if bench.detection.mode != "single":
        raise InputError("An exported frame carries Gaussian data; set detection.mode=single.")
    meta_path, data_path = _pair(name)
    shortest = catalog.driver_class("awg", bench.awg.model).limits.lengths[0]
    if plan.samples < shortest:
        raise InputError(
            f"The frame has {plan.samples} samples and the {bench.awg.model} needs {shortest}; "
            "raise frame.duration_s."
        )
    others = {}
    for form in map(str.lower, formats):
        if form not in _WRITERS:
            raise InputError(f"--format {form} is unknown; choose {' or '.join(_WRITERS)}.")
        others[meta_path.with_suffix(f".{form}")] = _WRITERS[form]
    paths = meta_path, data_path, *others
    for path in paths:
        check_new(path)
    alice = Alice(bench, plan, seed)
    field = alice.field(
        alice.data_frame(np.full(plan.subcarriers, alice.powers.modulation_variance))
    )
    samples = (field / np.float32(alice.peak_field)).astype("<c8")
    meta = {
        "global": {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:sample_rate": plan.sample_rate_hz,
            "core:sha512": hashlib.sha512(samples.data).hexdigest(),
            "core:recorder": f"labapp {metadata.version('labapp')}",
            "core:extensions": [{"name": "labapp", "version": f"{_VERSION}.0.0", "optional": True}],
            "labapp:format_version": _VERSION,
            "labapp:field_scale": alice.peak_field,
            "labapp:lo_offset_hz": bench.lo_offset_hz,
            "labapp:frame_plan": dataclasses.asdict(plan),
            "labapp:bench": bench.model_dump(exclude={"simulation"}),
        },
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    try:
        # Each file goes again if a later one fails. The samples are Alice's symbols, so private.
        with contextlib.ExitStack() as stack:
            files = {p: stack.enter_context(create(p, private=p != meta_path)) for p in paths}
            files[meta_path].write(json.dumps(meta, indent=1).encode() + b"\n")
            files[data_path].write(samples.data)
            for path, write in others.items():
                write(files[path], samples, plan.sample_rate_hz)
            for file in files.values():
                file.flush()
    except OSError as error:
        raise RunError(f"{name} cannot be written ({error.strerror}); is the disk full?") from error
    flux = float(np.mean(np.abs(field) ** 2, dtype=float))
    return Export(
        files=tuple(map(str, paths)),
        samples=plan.samples,
        sample_rate_hz=plan.sample_rate_hz,
        duration_s=plan.duration_s,
        field_scale=alice.peak_field,
        mean_power_w=flux * PLANCK * bench.signal_laser.frequency_hz,
        lo_offset_hz=bench.lo_offset_hz,
    )


def read_waveform(name: Path) -> Waveform:
    """Recover Alice's symbols from the samples themselves, so that no seed is ever needed."""
    meta_path, data_path = _pair(name)
    if name.suffix != sigmf.DATA and name.is_file():
        meta_path, data_path = name, name.with_suffix(sigmf.DATA)
    with naming(meta_path):
        described = sigmf.read_meta(meta_path)["global"]
        if "labapp:frame_plan" not in described:
            raise InputError(f"{meta_path} was not written by `labapp waveform`; give that file.")
        if int(described["labapp:format_version"]) > _VERSION:
            raise InputError(f"{meta_path} comes from a newer labapp; upgrade.")
        plan = checked_plan(described["labapp:frame_plan"])
        tables = described["labapp:bench"]
        tables["receiver"]["lo_offset_hz"] = described["labapp:lo_offset_hz"]
        field_scale = float(described["labapp:field_scale"])
        if not 1e-3 < field_scale < 1e12:
            raise InputError(f"{meta_path}: labapp:field_scale = {field_scale:g} is impossible.")
        data = data_path.read_bytes() if input_size(data_path) == 8 * plan.samples else b""
        if hashlib.sha512(data).hexdigest() != described["core:sha512"].lower():
            raise InputError(
                f"{data_path} is damaged, or belongs to another {sigmf.META}; copy both again."
            )
        bench = stored_bench(tables, meta_path)
        symbols = symbols_of_field(plan, np.frombuffer(data, "<c8") * np.float32(field_scale))
    # The preamble has a fixed power over V_A, so a corrected field_scale corrects V_A too.
    preamble = np.mean(np.abs(symbols[0, : plan.preamble_symbols].astype(complex)) ** 2)
    variance = float(f"{preamble / 2 / powers(bench).pilot:.6g}")
    return Waveform(bench, plan, Sent(symbols, np.full(plan.subcarriers, variance)))
