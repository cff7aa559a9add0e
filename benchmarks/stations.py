"""Two stations as two processes on loopback, for the figures of docs/measurements.md.

python benchmarks/stations.py agreement   T and xi against one computer, with each way to trigger
python benchmarks/stations.py coverage    T and xi of 40 short runs against the true channel
python benchmarks/stations.py latency     a frame with 20 ms each way; wants two idle cores
python benchmarks/stations.py kills [N]   kill each station at N random moments, 50 by default
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np

from instruments.simulated import channel
from procedures import InputError, load_bench, open_capture, reprocess, run
from procedures.acquisition.simulation import as_served, simulate
from procedures.bench.loading import with_settings
from procedures.bench.template import bench_toml
from procedures.keys.alices_frames import StoredFrames
from procedures.keys.pairing import Pairing, pair
from procedures.keys.plan import frame_tag
from procedures.records import Kind

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.stations import Proxy, stations

SECRETS = "alice.secret", "bob.secret"
RECEIVERS_NOISE = 0.0012
SHORT = {
    "frame.duration_s": 2e-4,
    "simulation.loss_db": 0.5,
    "security.failure_probability": 1e-4,
    "security.disclosed_fraction": 0.2,
    "transmitter.response_groups": 4,
    "lo_laser.power_step_db": 0,
    "run.store_raw": False,
    "run.frames": 14,
}


def start(*arguments):
    command = [sys.executable, "-m", "labapp", *map(str, arguments), "--json"]
    with Path("errors.txt").open("a") as errors:
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors)


def answer(process):
    found = process.communicate()[0]
    assert process.returncode == 0, (found, Path("errors.txt").read_text()[-2000:])
    return json.loads(found)


class Alice:
    def __init__(self):
        self.process = start(
            "alice", "--bench", "bench.toml", "--secret", SECRETS[0], "--listen", 0
        )
        self.address = json.loads(self.process.stdout.readline())["address"]

    def close(self):
        self.process.terminate()
        self.process.communicate()


def bob(command, address, *arguments):
    bench = ["--bench", "bench.toml"] * (command == "run")
    return start(command, *bench, "--alice", address, "--secret", SECRETS[1], *arguments)


@contextlib.contextmanager
def twins(settings, delay_s=0.0):
    """With `delay_s`, each message to and from the AWG and the scope takes so much longer."""
    bench = load_bench(None, settings)
    with contextlib.closing(simulate(bench)) as served, contextlib.ExitStack() as held:
        bench = as_served(bench, served)
        for name in ("awg", "scope") if delay_s else ():
            port = served.addresses[name].split("::")[2]
            proxy = held.enter_context(contextlib.closing(Proxy(f"127.0.0.1:{port}", delay_s)))
            proxy.to_alice, proxy.to_bob = deque(maxlen=0), deque(maxlen=0)
            address = f"TCPIP0::{proxy.address.replace(':', '::')}::SOCKET"
            bench = with_settings(bench, {f"{name}.address": address})
        Path("bench.toml").write_text(bench_toml(bench))
        yield served.world


def agreement():
    print("| Run | Transmittance | Excess noise, SNU | Missed frames | Key, bits |")
    timed = ["--set", "station.trigger=timed", "--set", "scope.max_delay_s=4e-3"]
    ways = {
        "One computer": (None, 0),
        "Tones": ([], 0),
        "Timed": (timed, 0),
        "Timed, with 5 ms each way to the AWG and the scope": (timed, 5e-3),
    }
    usual = {"run.frames": 32, "run.store_raw": False, "security.disclosed_fraction": 0.2}
    for number, (way, (settings, delay_s)) in enumerate(ways.items()):
        with twins(usual, delay_s), contextlib.closing(Alice()) as alice:
            path, folder = f"{number}.h5", Path(str(number))
            if settings is None:
                found = answer(start("run", "--bench", "bench.toml", "-o", path))
                key = answer(start("distil", path, "-o", folder))
            else:
                found = answer(bob("run", alice.address, "-o", path, *settings))
                key = answer(bob("distil", alice.address, path, "-o", folder))
        hers = Path("alice", key["alice_key"]) if key["alice_key"] else folder / "alice.key"
        assert hers.read_bytes() == (folder / "bob.key").read_bytes()
        print(
            "| {way} | {transmittance:.4f} ± {transmittance_stderr:.4f} | {excess_noise:.4f} ± "
            "{excess_noise_stderr:.4f} | {frames_missed} | {bits:,} |".format(
                way=way, bits=key["key_bits"], **found
            ),
            flush=True,
        )


def coverage(runs=40):
    """The simulator's own channel is the truth, with the receiver's noise of the default bench."""
    settings = {"run.frames": 4, "frame.duration_s": 2e-4, "modulator.ramp_v_per_s": 1e6}
    bench, pulls = load_bench(None, settings | {"run.store_raw": False}), []
    for way, slack_s in (("tones", 2e-5), ("timed", 4e-3)):
        own = with_settings(bench, {"station.trigger": way, "scope.max_delay_s": slack_s})
        Path(way).mkdir()
        with stations(own, Path(way)) as served:
            for number in range(int(runs) // 2):
                found = run(served.bob, f"{way}/{number}.h5")
                hz = found.column("frequency_hz")[found.column("selected")]
                passed = channel.transmittance(bench.simulation, hz).mean()
                noise = channel.excess_noise(bench.simulation, hz).mean() + RECEIVERS_NOISE
                errors = found.transmittance_stderr, found.excess_noise_stderr
                pulls.append(
                    np.divide((found.transmittance - passed, found.excess_noise - noise), errors)
                )
    for name, own in zip(("T", "xi"), np.transpose(pulls), strict=True):
        print(
            f"{name}: {np.sum(np.abs(own) < 1.96)} of {own.size} intervals cover the truth; the errors "
            f"have the mean {own.mean():+.2f} and the rms {own.std():.2f}, in standard errors."
        )


def frame_seconds(address):
    answer(bob("run", address, "--frames", 30, "-o", path := Path("timed.h5")))
    with open_capture(path) as capture:
        data = [n for n in range(len(capture)) if capture.kind(n) is Kind.DATA]
        times_s = [capture.record(n, raw=False).elapsed_s for n in data]
    path.unlink()
    return np.diff(times_s).mean()


def latency():
    with twins({}), contextlib.closing(Alice()) as alice:
        times_s = []
        for _ in range(5):
            with contextlib.closing(Proxy(alice.address, 0.02)) as proxy:
                times_s.append((frame_seconds(alice.address), frame_seconds(proxy.address)))
    plain_s, delayed_s = np.transpose(times_s)
    print(
        f"With 20 ms each way a frame takes {np.median(delayed_s / plain_s):.2f} times as long as "
        f"its {np.median(plain_s):.2f} s without."
    )


def is_safe(world, side):
    if side == "bob":
        return not world.lasers["lo_laser"].power_w
    is_lit = world.lasers["signal_laser"].power_w or world.shutter_open or world.loop
    return not (is_lit or any(world.supply_v.values()))


def lost_frames(path):
    """Return how many of Bob's finished data frames are damaged, or are missing at Alice's."""
    try:
        with open_capture(path) as capture:
            data = [n for n in range(len(capture)) if capture.kind(n) is Kind.DATA]
            tags = [frame_tag(capture.setup.plan, capture.record(n).sent.symbols) for n in data]
    except InputError:  # before the first record
        return 0, 0
    stored = StoredFrames(Path("alice"), tags)
    whole = sum(len(stored.key_symbols(tag)[0]) > 0 for tag in tags if not stored.missing)
    return len(tags), len(tags) - whole + (reprocess(path).frames_rejected if tags else 0)


def kills(count=50):
    """Every third kill hits a distillation, whose run shows that the last kill did no harm."""
    rng, struck, slowest_s = np.random.default_rng(0), [set(), set()], {"alice": 0.0, "bob": 0.0}
    frames = lost = reused = unequal = 0
    with twins(SHORT) as world:
        alice, unspent = Alice(), [set(Pairing(name).unspent()) for name in SECRETS]
        try:
            for trial in range(-1, 2 * int(count) + 1):
                is_whole = trial in (-1, 2 * int(count))
                path, folder = Path(f"run{trial}.h5"), Path(f"keys{trial}")
                process, began_s = bob("run", alice.address, "-o", path), time.monotonic()
                if is_whole or trial % 3 == 2:
                    answer(process)
                    run_s, began_s = time.monotonic() - began_s, time.monotonic()
                    process = bob("distil", alice.address, path, "-o", folder)
                    # Until it reaches Alice, there is nothing to interrupt.
                    while (
                        set(Pairing(SECRETS[0]).unspent()) == unspent[0] and process.poll() is None
                    ):
                        time.sleep(0.002)
                    began_s = time.monotonic()
                if is_whole:
                    assert answer(process)["key_bits"]
                    distil_s = time.monotonic() - began_s
                else:
                    span_s = min(distil_s, 0.5) if trial % 3 == 2 else run_s
                    time.sleep(rng.uniform(0 if trial % 3 == 2 else 0.25, 1) * span_s)
                    other = ("alice", "bob")[trial % 2]
                    (process if other == "alice" else alice.process).kill()
                    killed_s = time.monotonic()
                    while not is_safe(world, other):
                        assert time.monotonic() - killed_s < 30
                        time.sleep(0.005)
                    slowest_s[other] = max(slowest_s[other], time.monotonic() - killed_s)
                    process.communicate()
                    if other == "bob":
                        assert is_safe(world, other)
                        alice.close()
                        alice = Alice()
                        assert is_safe(world, "alice")
                    time.sleep(0.3)  # for Alice to finish with the connection
                if path.exists():
                    frames, lost = np.add((frames, lost), lost_frames(path))
                if (his := folder / "bob.key").exists():
                    unequal += his.read_bytes() not in map(
                        Path.read_bytes, Path("alice").glob("*.key")
                    )
                now = [set(Pairing(name).unspent()) for name in SECRETS]
                gone = [before - after for before, after in zip(unspent, now, strict=True)]
                has_sent = folder.exists() and any(folder.iterdir())
                reused += has_sent and not (len(gone[0]) == 1 and gone[0] == gone[1])
                reused += any(old & own for old, own in zip(struck, now, strict=True))
                reused += bool(gone[0] & struck[1] or gone[1] & struck[0])
                struck, unspent = [old | own for old, own in zip(struck, gone, strict=True)], now
        finally:
            alice.close()
    print(
        f"After {count} kills of each, Alice's bench was safe within {slowest_s['alice']:.1f} s and "
        f"Bob's within {slowest_s['bob']:.1f} s. {lost} of {frames} finished frames were lost, "
        f"{reused} of {len(struck[0])} one-time keys were reused, and Alice lacked {unequal} of "
        "Bob's keys."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        os.environ["LABAPP_LEDGER"] = f"{name}/ledger.sqlite"
        pair(Path(SECRETS[0]))
        shutil.copy(*SECRETS)
        {"agreement": agreement, "coverage": coverage, "latency": latency, "kills": kills}[
            sys.argv[1]
        ](*sys.argv[2:])
