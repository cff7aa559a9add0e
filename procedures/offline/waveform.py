"""One self-contained frame as SigMF, CSV or MATLAB files, for benches that are run by hand."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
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
from procedures.bench.layout import checked_plan, frame_plan, loop_periods, powers
from procedures.bench.loading import stored_bench
from procedures.bench.model import Bench
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new, create, input_size
from procedures.formats.scope_files import sigmf
from procedures.formats.scope_files.opening import naming
from procedures.offline.power_waveforms import power_waveforms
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
    power_waveforms: tuple[str, ...] = ()  # silence first


@dataclass(frozen=True)
class Waveform:
    bench: Bench
    plan: FramePlan
    sent: Sent
    nominal_w: tuple[float, ...] = ()  # of each power waveform after silence, were all flat
    seeded: bool | None = None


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


def _meta(samples: np.ndarray, rate_hz: float, own: dict[str, object]) -> bytes:
    described = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:sample_rate": rate_hz,
        "core:sha512": hashlib.sha512(samples.data).hexdigest(),
        "core:recorder": f"labapp {metadata.version('labapp')}",
        "core:extensions": [{"name": "labapp", "version": f"{_VERSION}.0.0", "optional": True}],
    } | {f"labapp:{key}": value for key, value in own.items()}
    meta = {"global": described, "captures": [{"core:sample_start": 0}], "annotations": []}
    return json.dumps(meta, indent=1).encode() + b"\n"


def _write_all(
    waveforms: dict[Path, tuple[np.ndarray, dict[str, object]]],
    forms: Sequence[str],
    rate_hz: float,
) -> None:
    """Write each SigMF pair, and the other forms. Each file goes again if a later one fails."""
    with contextlib.ExitStack() as stack:
        for path, (samples, own) in waveforms.items():
            files = [stack.enter_context(create(path, private=False))]
            files[0].write(_meta(samples, rate_hz, own))
            # A frame's samples are Alice's symbols, so private.
            files += [stack.enter_context(create(p, private=True)) for p in _files(path, forms)[1:]]
            files[1].write(samples.data)
            for file, form in zip(files[2:], forms, strict=True):
                _WRITERS[form](file, samples, rate_hz)
            for file in files:
                file.flush()


def _files(meta_path: Path, forms: Sequence[str]) -> list[Path]:
    return [*_pair(meta_path), *(meta_path.with_suffix(f".{form}") for form in forms)]


def export_waveform(
    bench: Bench, name: Path, seed: int | None = None, formats: Sequence[str] = ()
) -> Export:
    """Write a frame with data on every sub-channel as a SigMF pair, and as NAME.csv or NAME.mat.

    The power waveforms go into the folder NAME-power, in the same forms.
    """
    plan = frame_plan(bench)
    if bench.detection.mode != "single":
        raise InputError("An exported frame carries Gaussian data; set detection.mode=single.")
    meta_path, groups = _pair(name)[0], bench.response_groups
    limits = catalog.driver_class("awg", bench.awg.model).limits
    if plan.samples < limits.lengths[0]:
        raise InputError(
            f"The frame has {plan.samples} samples and the {bench.awg.model} needs "
            f"{limits.lengths[0]}; raise frame.duration_s."
        )
    forms = list(dict.fromkeys(map(str.lower, formats)))
    for form in forms:
        if form not in _WRITERS:
            raise InputError(f"--format {form} is unknown; choose {' or '.join(_WRITERS)}.")
    for path in _files(meta_path, forms):
        check_new(path)
    alice = Alice(bench, plan, seed)
    field = alice.field(
        alice.data_frame(np.full(plan.subcarriers, alice.powers.modulation_variance))
    )
    samples = (field / np.float32(alice.peak_field)).astype("<c8")
    full_scale_w = alice.peak_field**2 * PLANCK * bench.signal_laser.frequency_hz
    frame_power = _mean_square(samples)
    periods = power_waveforms(plan, groups, frame_power) if groups else []
    own = {
        "format_version": _VERSION,
        "field_scale": alice.peak_field,
        "lo_offset_hz": bench.lo_offset_hz,
        "frame_plan": dataclasses.asdict(plan),
        "bench": bench.model_dump(exclude={"simulation"}),
        "seeded": seed is not None,
        "group_mean_squares": [_mean_square(period) for period in periods[1:]],
    }
    folder = _free_folder(meta_path)
    waveforms: dict[Path, tuple[np.ndarray, dict[str, object]]] = {meta_path: (samples, own)}
    for number, period in enumerate(periods):
        looped = np.tile(period, loop_periods(period.size, limits))
        waveforms[folder / f"{number:02d}{sigmf.META}"] = looped, {"power_waveform": number}
    try:
        try:
            if periods:
                folder.mkdir()
            _write_all(waveforms, forms, plan.sample_rate_hz)
        finally:
            with contextlib.suppress(OSError):  # it goes only if its files have gone
                folder.rmdir()
    except OSError as error:
        raise RunError(f"{name} cannot be written ({error.strerror}); is the disk full?") from error
    return Export(
        files=tuple(map(str, _files(meta_path, forms))),
        samples=plan.samples,
        sample_rate_hz=plan.sample_rate_hz,
        duration_s=plan.duration_s,
        field_scale=alice.peak_field,
        mean_power_w=frame_power * full_scale_w,
        lo_offset_hz=bench.lo_offset_hz,
        power_waveforms=tuple(map(str, list(waveforms)[1:])),
    )


def _free_folder(meta_path: Path) -> Path:
    """A script may remove a frame's own files and export again, so an old folder is no obstacle."""
    stem = meta_path.name.removesuffix(sigmf.META) + "-power"
    names = (stem + f"-{number}" * (number > 1) for number in itertools.count(1))
    return next(path for name in names if not os.path.lexists(path := meta_path.parent / name))


def _mean_square(samples: np.ndarray) -> float:
    return float(np.mean(np.abs(samples) ** 2, dtype=float))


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
        squares = np.array(described.get("labapp:group_mean_squares", ()), float)
        if squares.ndim != 1 or squares.size > plan.subcarriers or not np.all(squares > 0):
            raise InputError(f"{meta_path} is damaged: labapp:group_mean_squares makes no sense.")
        nominal_w = squares * field_scale**2 * PLANCK * bench.signal_laser.frequency_hz
        seeded = bool(described["labapp:seeded"]) if "labapp:seeded" in described else None
        symbols = symbols_of_field(plan, np.frombuffer(data, "<c8") * np.float32(field_scale))
    # The preamble has a fixed power over V_A, so a corrected field_scale corrects V_A too.
    preamble = np.mean(np.abs(symbols[0, : plan.preamble_symbols].astype(complex)) ** 2)
    variance = float(f"{preamble / 2 / powers(bench).pilot:.6g}")
    sent = Sent(symbols, np.full(plan.subcarriers, variance))
    return Waveform(bench, plan, sent, tuple(nominal_w.tolist()), seeded)
