"""The excess noise that the receiver itself adds: python benchmarks/receiver_noise.py

Each frame is rendered twice with the same noise, with and without Alice's light. The receiver
locks to the first from its ADC codes alone. Its timing and phase then demodulate the second, so
that the noise can be subtracted symbol by symbol. docs/receiver-noise.md has the reasoning.
"""

import contextlib
import copy
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from calibration.modem.receiver import Receiver
from calibration.modem.trace import Trace
from instruments.simulated import world
from instruments.simulated.receiver import Detection
from procedures.acquisition.rig import Rig
from procedures.acquisition.steps import Steps
from procedures.acquisition.transmitter_response import calibrate_transmitter
from procedures.analysis.front_end import FrontEnd
from procedures.bench.layout import frame_plan, powers
from procedures.bench.loading import load_bench, with_settings
from procedures.bench.model import Bench
from procedures.calibration_run import run
from procedures.records import Kind, Sent

FRAMES = 24
LINEWIDTHS_HZ = (200.0, 2e3, 2e4)
MAX_STDERR, MAX_RATIO, MAX_DEFAULT = 1e-4, 1.1, 0.002
# Whatever excess noise is left is then the bench's own.
NOISELESS_CHANNEL = {"simulation.excess_noise": 0.0, "simulation.noisy_band_excess": 0.0}
FINE_BITS = 16


def formula(bench: Bench, variance: np.ndarray) -> tuple[float, float]:
    """Return V_A/2 sqrt(pi w (1 + v_el) / (eta T F)) and F w / (pi f^2), in shot-noise units.

    Both are means over the sub-channels in use, from the bench's nominal values.
    """
    plan, truth, used = frame_plan(bench), bench.simulation, variance > 0
    flux = powers(bench).tone_fields(plan)[plan.phase_tone_bin] ** 2
    detected = bench.detector.efficiency * 10 ** (-truth.loss_db / 10) * flux
    phase = np.sqrt(np.pi * truth.linewidth_hz * (1 + truth.electronic_noise) / detected) / 2
    distance_hz = plan.phase_tone_hz - plan.frequencies_hz[used]
    leakage = flux * truth.linewidth_hz / (np.pi * distance_hz**2)
    return float(variance[used].mean() * phase), float(leakage.mean())


@contextlib.contextmanager
def unlit_twins() -> Iterator[list[Detection]]:
    """Collect for each record a twin with the same random numbers, no signal and a fine ADC."""
    twins = []

    def detection(light: Any, timebase: Any, truth: Any, hardware: Any, rng: Any) -> Detection:
        # A field of zeros draws the same numbers as the real one; no field would draw fewer.
        unlit = replace(light, field=0 * light.field, idle=0 * light.idle)
        fine = truth.model_copy(update={"adc_bits": FINE_BITS})
        twins.append(Detection(unlit, timebase, fine, hardware, copy.deepcopy(rng)))
        return Detection(light, timebase, truth, hardware, rng)

    with mock.patch.object(world, "Detection", detection):
        yield twins


def paired(
    receiver: Receiver, sent: Sent, trace: Trace, unlit: np.ndarray, bits: int
) -> tuple[float, float]:
    """Return one frame's excess noise in shot-noise units: subtracted, and by its definition.

    With y the frame's quadratures, n those of the unlit codes and m those of the same codes
    rounded to the scope's bits, these are (|y - n - h a|^2 - |m - n|^2) / (2 |h|^2) and
    (|y - h a|^2 - |m|^2) / (2 |h|^2). Sub-channels are weighted by their gain, as in a run.
    """
    plan, demodulator = receiver.plan, receiver.demodulator
    with mock.patch.object(demodulator, "quadratures", wraps=demodulator.quadratures) as spy:
        lit, *_ = receiver.frame([trace], sent.symbols[0, : plan.preamble_symbols])
    lock = spy.call_args.args[1:]
    step = 2 ** (FINE_BITS - bits)
    rounded = (np.rint(unlit / step) * step).astype(np.int16)
    noises = [demodulator.quadratures(replace(trace, codes=c), *lock) for c in (unlit, rounded)]
    a, y, n, m = (
        symbols[plan.known_symbols :, sent.variance > 0].astype(complex)
        for symbols in (sent.symbols[0], lit[0], *noises)
    )

    def power(values: np.ndarray) -> np.ndarray:
        return np.mean(np.abs(values) ** 2, axis=0)

    gain = np.mean((y - n) * a.conj(), axis=0) / power(a)
    subtracted = power(y - n - gain * a) * len(a) / (len(a) - 1) - power(m - n)
    defined = power(y - gain * a) - power(m)
    scale = 2 * np.abs(gain) ** 2
    shot = power(m)  # a run pools in each sub-channel's own shot-noise unit
    return tuple(np.sum(added / shot) / np.sum(scale / shot) for added in (subtracted, defined))


def measure(bench: Bench, variance: np.ndarray, frames: int, seed: int) -> np.ndarray:
    """Return `paired` of each frame through the simulated instruments, shape (frames, 2)."""
    bench = with_settings(bench, {"simulation.seed": seed})
    with contextlib.closing(Rig(bench)) as rig:
        rig.connect(time.sleep)
        steps = Steps(rig, bench, frame_plan(bench), seed)
        receiver = FrontEnd(steps.configure()).receiver
        steps.set_range()
        steps.light_on()
        calibrate_transmitter(steps)
        results = []
        for _ in range(frames):
            sent = steps.alice.data_frame(variance)
            with unlit_twins() as twins:
                trace = steps.frame(Kind.DATA, lambda sent=sent: sent).traces[0]
            unlit = twins[-1].codes()[0]
            results.append(paired(receiver, sent, trace, unlit, bench.simulation.adc_bits))
        rig.make_safe()
    return np.array(results)


def default_allocation(bench: Bench) -> np.ndarray:
    """Return the V_A that a run gives each sub-channel."""
    with tempfile.TemporaryDirectory() as folder:
        result = run(with_settings(bench, {"run.frames": 1}), Path(folder) / "run.h5", seed=1)
    return np.where(result.column("selected"), result.column("modulation_variance"), 0.0)


def main() -> int:
    default = load_bench(None, {"modulator.ramp_v_per_s": 1e6})
    uniform = np.full(default.transmitter.subcarriers, default.transmitter.modulation_variance)
    cases = [("uniform", linewidth_hz, uniform) for linewidth_hz in LINEWIDTHS_HZ]
    cases.append(("adaptive", default.simulation.linewidth_hz, default_allocation(default)))
    print("| Linewidth | V_A | Measured | Formula: tracking + leakage | Ratio | Check | Target |")
    print("|---" * 7 + "|")
    missed = False
    for seed, (name, linewidth_hz, variance) in enumerate(cases):
        bench = with_settings(
            default, NOISELESS_CHANNEL | {"simulation.linewidth_hz": linewidth_hz}
        )
        each = measure(bench, variance, FRAMES, seed)
        (xi, check), (stderr, check_stderr) = each.mean(0), each.std(0, ddof=1) / np.sqrt(FRAMES)
        tracking, leakage = formula(bench, variance)
        expected = tracking + leakage
        is_default = linewidth_hz == default.simulation.linewidth_hz
        met = stderr <= MAX_STDERR and xi <= MAX_RATIO * expected
        met = met and (xi < MAX_DEFAULT or not is_default)
        missed |= not met
        print(
            f"| {linewidth_hz:g} Hz | {variance[variance > 0].mean():.2g}, {name} "
            f"| {xi:.6f} ± {stderr:.6f} | {tracking:.6f} + {leakage:.6f} "
            f"| {xi / expected:.3f} ± {stderr / expected:.3f} | {check:.5f} ± {check_stderr:.5f} "
            f"| {'met' if met else 'MISSED'} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
