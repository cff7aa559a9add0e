"""Analysing a capture again, through the code that analysed it live."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from procedures.analysis.analysis import Analysis
from procedures.analysis.frame import Frame
from procedures.analysis.history import History
from procedures.analysis.result import Result
from procedures.analysis.summary import summarise
from procedures.bench.layout import check_scope_rate
from procedures.bench.loading import Overrides, all_keys, load_bench, parse_settings, with_settings
from procedures.bench.model import Bench
from procedures.capture.reader import Capture, DamagedRecord, open_capture
from procedures.errors import InputError
from procedures.offline.compiling import compiling_estimators
from procedures.records import Kind, Reception, Record
from procedures.threads import in_order

RECEIVER_SETTINGS = ("receiver.beat_search_hz", "receiver.linewidth_hz")
ANALYSIS_SETTINGS = (
    "detector.efficiency",
    "detector.shot_noise_error",
    "detector.intensity_noise",
    "receiver.corrections",
    "run.wanted_",
    "power_meter.relative_error",
    "security.",
    "monitor.max_",
    "selection.",
    "pilots.estimator",
    *RECEIVER_SETTINGS,
)


_REPROCESS_SETTINGS = (*ANALYSIS_SETTINGS, "power_meter.tap_db")


def listed(prefixes: tuple[str, ...]) -> str:
    return ", ".join(name + "*" * name.endswith((".", "_")) for name in prefixes)


def check_changeable(keys: Iterable[str], allowed: tuple[str, ...], moment: str) -> None:
    for key in keys:
        if key in all_keys() and not key.startswith(allowed):
            raise InputError(f"{key} was fixed when {moment}. These can change: {listed(allowed)}.")


def checked_settings(settings: Overrides) -> dict[str, object]:
    """Return the settings as {"section.key": value}; refuse those that no capture could take."""
    changed = parse_settings(settings)
    check_changeable(changed, _REPROCESS_SETTINGS, "the data were taken")
    load_bench(None, changed)
    return changed


def why_unusable(result: Result) -> str:
    """Return why a capture's result has no numbers, or nothing if it has."""
    if result.measured:
        return ""
    causes = list(dict.fromkeys(f"{r.kind} record: {r.reason}." for r in result.rejections))[:3]
    if not result.frames and result.status == "running":
        causes.insert(0, "Its run was cut off before the first one, or has not reached it yet.")
    elif not result.frames and result.status != "finished":
        causes.insert(0, f"Its run ended before the first one, with the status {result.status}.")
    return "\n  ".join([f"{result.capture} has no usable data frame.", *causes])


def _with_true_variance(bench: Bench, scale: float, capture: Capture) -> Bench:
    if capture.setup.origin == "import":
        raise InputError(
            f"{capture.path} was imported with powers at the channel's input, so power_meter.tap_db "
            "played no part. Import it again with corrected readings."
        )
    variance = bench.transmitter.modulation_variance * scale
    return with_settings(bench, {"transmitter.modulation_variance": variance})


def _file_warnings(capture: Capture) -> list[str]:
    """Return what an import assumed about its files."""
    events = capture.events() if capture.setup.origin == "import" else []
    return [
        str(e.get("message")) for e in events if e.get("event") == "note" and e.get("is_warning")
    ]


def _wall_time(capture: Capture) -> dict[str, float] | None:
    seconds = capture.last_event("wall_time").get("seconds")
    is_sound = isinstance(seconds, dict) and all(isinstance(s, float) for s in seconds.values())
    return seconds if is_sound else None


class Replay:
    """Feeds a capture's records to an analysis, in order."""

    def __init__(
        self,
        capture: Capture,
        settings: Overrides = (),
        history: History | None = None,
        is_stored: bool = False,
    ) -> None:
        """With `is_stored`, the run's own quadratures serve, where they hold all that is needed."""
        self._is_raw = capture.has_raw and not (is_stored and capture.format_version > 1)
        changed = parse_settings(settings)
        check_changeable(changed, _REPROCESS_SETTINGS, "the data were taken")
        bench = with_settings(capture.setup.bench, changed)
        if capture.setup.is_bobs and (
            bench.security.disclosed_fraction != capture.setup.bench.security.disclosed_fraction
        ):
            raise InputError(
                "security.disclosed_fraction was fixed when Alice's station disclosed."
            )
        # More loss between the meter and the channel means less light in it than was believed.
        self._scale = 10 ** (
            (capture.setup.bench.power_meter.tap_db - bench.power_meter.tap_db) / 10
        )
        if self._scale != 1:
            bench = _with_true_variance(bench, self._scale, capture)
        for key in changed:
            if key in RECEIVER_SETTINGS and not capture.has_raw:
                raise InputError(f"{key} needs ADC codes, and {capture.path} was stored without.")
        setup = dataclasses.replace(capture.setup, bench=bench)
        if "receiver.beat_search_hz" in changed:
            check_scope_rate(bench, setup.plan, setup.sample_rate_hz, "The capture's sample rate")
        self.capture, self.history = capture, history
        self.analysis = Analysis(setup, any(key.startswith("selection.") for key in changed))

    def record(self, number: int, raw: bool) -> Record:
        """Return a record, with Alice's symbols as the settings say that they were."""
        record = self.capture.record(number, raw)
        if self._scale == 1 or not (sent := record.sent):
            return record
        symbols = sent.symbols * np.float32(self._scale**0.5)
        sent = dataclasses.replace(sent, symbols=symbols, variance=sent.variance * self._scale)
        return dataclasses.replace(record, sent=sent)

    def receive(self, number: int) -> tuple[Record, Reception]:
        capture = self.capture
        try:
            record = self.record(number, self._is_raw)
            if self._is_raw:
                return record, self.analysis.front_end.receive(record)
            return record, capture.reception(number)
        except DamagedRecord as damage:
            kind = capture.kind(number) or Kind.DATA
            return Record(kind, 0.0, 0, ()), Reception(rejection=str(damage))

    def _prepare(self, number: int) -> tuple[Record, Reception, Frame | None]:
        record, reception = self.receive(number)
        # Records wait here for their turn, and few analyses look at their codes again.
        if self.history is None and self.capture.setup.origin != "import":
            record = dataclasses.replace(record, traces=())
        return record, reception, self.analysis.front_end.sift(record, reception)

    def advance(
        self, progress: Callable[[float], None] = lambda _: None, threads: int | None = None
    ) -> None:
        """Take in the records that the analysis has not seen yet."""
        analysis, total = self.analysis, len(self.capture)
        with contextlib.closing(
            in_order(self._prepare, range(analysis.counts.records, total), threads)
        ) as work:
            for record, reception, frame in work:
                rejection = analysis.add(record, reception, frame)
                if self.history:
                    self.history.add(analysis, record, reception, rejection)
                progress(analysis.counts.records / total)

    def result(self) -> Result:
        capture, result = self.capture, summarise(self.analysis)
        warnings = (*_file_warnings(capture), *result.warnings)
        if capture.status != "finished":
            state = (
                "is still running or was cut off" if capture.status == "running" else capture.status
            )
            warnings += (f"The run {state}; this is the result of its finished records.",)
        return dataclasses.replace(
            result,
            capture=str(capture.path),
            status=capture.status,
            warnings=warnings,
            wall_time_s=_wall_time(capture),
        )


@compiling_estimators()
def reprocess(
    path: str | Path,
    settings: Overrides = (),
    progress: Callable[[float], None] = lambda _: None,
    threads: int | None = None,
) -> Result:
    """Analyse a capture from its stored samples, with analysis settings changed if given.

    The result does not depend on `threads`; without it, up to four cores are used.
    """
    with open_capture(path) as capture:
        replay = Replay(capture, settings)
        replay.advance(progress, threads)
        return replay.result()
