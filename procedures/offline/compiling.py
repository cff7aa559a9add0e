"""Compiling the kernels that a bench's analysis will need, before any light is on."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from calibration.estimation.gains import Gains
from calibration.estimation.spreading import window_gains
from calibration.theory.tally import count_errors
from calibration.warm_up import ESTIMATORS, warm_double_sums, warm_receiver, warm_tracker
from procedures.bench.model import Bench
from procedures.bench.users import groups_of
from procedures.capture.chunks import checksum
from procedures.offline.compilers import Job, compile_together, compiling_ahead


def _warm_checksum() -> None:
    checksum(np.zeros(2, np.uint8))


def simulator_jobs(bench: Bench) -> list[Job]:
    if not bench.is_simulated:
        return []
    from instruments.simulated.kernels import compile_all

    return [compile_all]


@contextlib.contextmanager
def compiling_estimators() -> Iterator[None]:
    """While a new installation compiles the receiver for a first record, compile what follows."""
    with compiling_ahead([warm_tracker, *ESTIMATORS]):
        yield


def compile_analysis(
    bench: Bench,
    codebooks: tuple[np.ndarray, ...],
    others: Sequence[Job] = (),
    check: Callable[[], None] = lambda: None,
) -> None:
    """Do the `others` along with it. `check` is called now and then, and may raise to stop."""
    rare = [warm_double_sums] * (bench.receiver.kind != "rf-heterodyne")
    jobs: list[Job] = [warm_tracker, *others, *rare, *ESTIMATORS, _warm_checksum, warm_receiver]
    compile_together(jobs, check)
    rng, ones = np.random.default_rng(0), np.ones(bench.transmitter.subcarriers)
    symbols = rng.standard_normal((4, 2 * ones.size), np.float32).view(np.complex64)
    if bench.pilots.scheme == "window":
        window_gains(symbols, symbols[::-1].copy(), ones.size)
    for group in groups_of(bench, codebooks, ones > 0)[:1] if codebooks else ():
        count_errors(group, symbols, symbols, Gains(ones + 0j, 0 * ones, ones), ones, rng)
