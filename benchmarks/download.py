"""Time the download of a 50 MB block of noise: labapp's driver against plain pyvisa.

Both read the same block from the same server on loopback, through pyvisa-py. pyvisa is called as
a user would on a socket: `query_binary_values` into an array, with a read termination set.
"""

import contextlib
import statistics
import sys
import time

import numpy as np
import pyvisa

from instruments.driver import Driver
from instruments.simulated.scpi import Twin, block
from instruments.simulated.server import Server

SAMPLES = 25_000_000
ROUNDS = 3
TARGET = 15
QUERY = ":WAV:DATA?"


class Source(Twin):
    identity = "LABAPP,NOISE,SIMULATED,1"

    def __init__(self, codes):
        super().__init__()
        reply = block(codes.tobytes())
        self.on("WAVeform:DATA?", lambda _: reply)


class Reader(Driver):
    identity_pattern = "NOISE"


def seconds(download, codes):
    began_s = time.perf_counter()
    found = download()
    elapsed_s = time.perf_counter() - began_s
    if not np.array_equal(found, codes):
        sys.exit("The block arrived changed.")
    return elapsed_s


def main():
    # Zeros would hide the cost, which comes from the bytes that look like a terminator.
    codes = np.random.default_rng(1).normal(0, 3000, SAMPLES).astype("<i2")
    with (
        contextlib.closing(Server(Source(codes))) as server,
        contextlib.closing(Reader(server.address)) as driver,
        pyvisa.ResourceManager("@py").open_resource(
            server.address, read_termination="\n", write_termination="\n", timeout=120_000
        ) as plain,
    ):
        driver.identify()
        downloads = {
            "labapp": lambda: np.frombuffer(driver.ask_block(QUERY, codes.nbytes), "<i2"),
            "pyvisa": lambda: plain.query_binary_values(QUERY, "h", container=np.array),
        }
        rounds = [[seconds(each, codes) for each in downloads.values()] for _ in range(ROUNDS)]
    ours_s, theirs_s = medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, median_s in zip(downloads, medians, strict=True):
        print(f"{name}: {median_s:.3f} s, {codes.nbytes / 1e6 / median_s:.0f} MB/s")
    print(f"Ratio of the medians of {ROUNDS}: {theirs_s / ours_s:.1f} times (target: {TARGET})")


if __name__ == "__main__":
    main()
