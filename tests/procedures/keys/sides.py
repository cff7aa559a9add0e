"""Alice and Bob on a small Gaussian channel, and a reader of transcripts that shares no code."""

import contextlib
import json

import numpy as np

from procedures.keys.alice_side import AliceSide
from procedures.keys.bob_side import BobSide
from procedures.keys.messages import Digest, NoKey, Transcript
from procedures.keys.plan import Plan, Segment

VARIANCE, GAIN, TAGS = np.array([2.0, 3.0, 4.0]), 0.7, [f"{n:032x}" for n in range(4)]


def small_plan(symbols=2000):
    each = {"gain": GAIN, "added_noise": 0.04, "electronic_noise": 0.0, "shot_per_data": 1e3}
    segment = Segment(
        frames=TAGS,
        symbols=symbols,
        subchannels=(0, 1, 2),
        variance=VARIANCE.tolist(),
        snr=(GAIN**2 * VARIANCE).tolist(),
        **{name: [value] * 3 for name, value in each.items()},
    )
    return Plan(epsilon=1e-3, efficiency=1, leak=0, errors=[0] * 4, code_seed=5, segments=[segment])


def exchange(
    folder, noises=(1, 1, 1, 1), alter=lambda number, encoded: encoded, symbols=2000, **limit
):
    """Return both keys or the reason for none, Bob's side, and his transcript's bytes."""
    rng, plan, log = np.random.default_rng(7), small_plan(symbols), []
    x, noise = rng.normal(size=(2, 4, symbols, 3, 2)) @ [1, 1j]
    x *= np.sqrt(VARIANCE)
    y = GAIN * x + noise * np.sqrt(noises)[:, None, None]
    hers = dict(zip(TAGS, x, strict=True))

    def frame(tag):
        if tag not in hers:
            raise NoKey("no such frame")
        return hers[tag], VARIANCE

    def carry(encoded):
        reply = alice.answer(alter(len(log) - 1, encoded))
        return reply and alter(len(log), reply)

    alice = AliceSide(frame, Transcript(Digest()), folder)
    bob = BobSide(plan, Transcript(Digest(), log.append), carry, folder)
    with contextlib.closing(alice), contextlib.closing(bob):
        try:
            bob.announce(0)
            bob.reconcile(y, 3, **limit)
            if not (count := bob.verify().hashed_bits):
                raise NoKey("too short")
            bob.amplify(count)
        except NoKey as reason:
            return str(reason), bob, b"".join(log)
        return [b"".join(side.key.pieces()) for side in (alice, bob)], bob, b"".join(log)


def messages(transcript):
    at = 0
    while at < len(transcript):
        end = transcript.index(b"\n", at) + 1
        header = json.loads(transcript[at:end])
        at = end + header["bytes"]
        yield header | {"data": transcript[end:at]}
