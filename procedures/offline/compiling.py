"""Compiling the kernels that a bench's analysis will need, before any light is on."""

import numpy as np

from calibration.estimation.gains import Gains
from calibration.estimation.spreading import window_gains
from calibration.theory.tally import count_errors
from calibration.warm_up import warm_up
from procedures.bench.model import Bench
from procedures.bench.users import groups_of
from procedures.capture.chunks import checksum


def compile_analysis(bench: Bench, codebooks: tuple[np.ndarray, ...]) -> None:
    warm_up()
    checksum(np.zeros(2, np.uint8))
    rng, ones = np.random.default_rng(0), np.ones(bench.transmitter.subcarriers)
    symbols = rng.standard_normal((4, 2 * ones.size), np.float32).view(np.complex64)
    if bench.pilots.scheme == "window":
        window_gains(symbols, symbols[::-1].copy(), ones.size)
    for group in groups_of(bench, codebooks, ones > 0)[:1] if codebooks else ():
        count_errors(group, symbols, symbols, Gains(ones + 0j, 0 * ones, ones), ones, rng)
