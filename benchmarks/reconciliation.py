"""Print the efficiency and the speed of reconciliation on one core. It takes two minutes.

The efficiency is what the syndrome and all parity leave secret, over the Gaussian capacity, and a
word that fails leaves nothing. The time covers both sides' codes, the syndrome, parity and decoding.
"""

import time

import numpy as np
from speed import timed, yardstick

from calibration.distillation.code import Code, efficiency, first_rate
from calibration.distillation.decoder import Decoder, warm_decoder
from calibration.distillation.rotation import DIMENSION, likelihoods, publish

WORDS, LENGTH, SUB_CHANNELS = 30, 2**20, 113
TARGETS = {7: None, 2: None, 1.16: 0.87, 0.58: 0.91, 0.18: 0.94, 0.018: 0.94, 0.005: None}
YARDSTICK_SAMPLES = 20 * LENGTH


def channel(rng, snr):
    """Return Bob's bits and Alice's likelihoods, for each group's snr."""
    y, noise = rng.standard_normal((2, len(snr), DIMENSION), np.float32)
    x = (np.sqrt(snr)[:, None] * y + noise) / np.sqrt(1 + snr)[:, None]
    bits = rng.integers(0, 2, y.shape, np.uint8)
    return bits.ravel(), likelihoods(publish(y, bits), x, snr).ravel()


def reconcile(bits, llr, rate, seed):
    """Return Alice's word or None, the bits sent, and the rounds of parity."""
    bobs, alices = Code(len(bits), rate, seed), Code(len(bits), rate, seed)
    decoder, sent = Decoder(alices, llr, bobs.syndrome(bits)), bobs.syndrome_bits
    for turn in range(bobs.rounds):
        if (word := decoder.run()) is not None:
            return word, sent, turn
        decoder.add(bobs.parity(bits, turn))
        sent += bobs.parity_bits(turn)
    return decoder.run(), sent, bobs.rounds


def row(name, snr, target=None):
    rng, transform = np.random.default_rng(0), yardstick(YARDSTICK_SAMPLES)
    owners = np.arange(LENGTH // DIMENSION) * len(snr) // (LENGTH // DIMENSION)
    values = DIMENSION * np.bincount(owners)
    secret = more = failed = wrong = seconds = unit = 0
    for seed in range(WORDS):
        bits, llr = channel(rng, snr[owners])
        began = time.perf_counter()
        word, sent, rounds = reconcile(bits, llr, first_rate(snr, values), seed)
        seconds += time.perf_counter() - began
        unit += timed(transform, rounds=1).item() / YARDSTICK_SAMPLES
        secret += 0 if word is None else LENGTH - sent
        more += rounds > 0
        failed += word is None
        wrong += word is not None and not np.array_equal(word, bits)
    capacity = np.average(np.log2(1 + snr), weights=values) / 2
    beta = secret / (WORDS * LENGTH * capacity)
    verdict = "" if target is None else f"{target:g}{'' if beta >= target else ': MISSED'}"
    print(
        f"| {name} | {beta:.3f} | {verdict} | {efficiency(4**capacity - 1):.3f} | {more} | {failed} "
        f"| {wrong} | {seconds / LENGTH / unit:.0f} | {WORDS * LENGTH / seconds / 1e6:.1f} |",
        flush=True,
    )


def main():
    warm_decoder()
    print(
        f"| snr | Efficiency | Target | Forecast | Words of {WORDS} that needed more | Failed | Wrong "
        "| Time per value, over the yardstick | M values/s |"
    )
    print("|---" * 9 + "|")
    for snr, target in TARGETS.items():
        row(f"{snr:g}", np.array([float(snr)]), target)
    row("1.16 ± 20%", 1.16 * np.linspace(0.8, 1.2, SUB_CHANNELS), TARGETS[1.16])
    row("0.58 to 2.32", 1.16 * np.geomspace(0.5, 2, SUB_CHANNELS))
    row("0.09 to 0.36", 0.18 * np.geomspace(0.5, 2, SUB_CHANNELS))


if __name__ == "__main__":
    main()
