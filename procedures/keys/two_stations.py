"""A distillation between two stations: the same messages, under a one-time seal."""

from pathlib import Path

from procedures.errors import InputError, RunError
from procedures.keys import ledger
from procedures.keys.alice_side import AliceSide
from procedures.keys.alices_frames import StoredFrames
from procedures.keys.bit_store import BitStore
from procedures.keys.bob_side import Peer
from procedures.keys.key_files import write_secret
from procedures.keys.messages import NoKey, Transcript
from procedures.keys.pairing import ONE_TIME_BYTES, Pairing, first_common
from procedures.keys.plan import Plan
from procedures.keys.requests import Caller
from procedures.threads import cores


def _release(key: BitStore, path: Path, pairing: Pairing, connection: str, refills: int) -> None:
    """The hash's first bytes go to the shared secret, and the rest is the key."""
    write_secret(path, key.pieces(refills * ONE_TIME_BYTES))
    pairing.refill(connection, key.read_bytes(0, refills * ONE_TIME_BYTES))


def remote_alice(caller: Caller, pairing: Pairing, plan: Plan, folder: Path) -> Peer:
    """Bob's end. Alice says whether she has the frames before anything is spent."""
    subchannels = sorted(set(plan.column("subchannels").tolist()))
    offer = caller.ask(
        "distil", frames=plan.frames, subchannels=subchannels, keys=pairing.unspent()
    )
    seal, name = pairing.spend(offer["key"], caller.link.name), caller.link.name

    def exchange(message: bytes) -> bytes:
        try:
            return caller.send("exchange", message)()[1]
        except (InputError, RunError) as error:
            raise NoKey(str(error).rstrip(".")) from None

    def release(key: BitStore) -> list[Path]:
        _release(key, folder / "bob.key", pairing, name, offer["refills"])
        return [folder / "bob.key"]

    reserved_bits = 8 * ONE_TIME_BYTES * offer["refills"]
    return Peer(exchange, seal, offer["cores"], release, reserved_bits, seal.epsilon, f"{name}.key")


class AlicesDistillation:
    """Alice's end, for one connection."""

    def __init__(self, folder: Path, pairing: Pairing, connection: str) -> None:
        self._folder, self._pairing, self._connection = folder, pairing, connection
        self._side: AliceSide | None = None
        self.key_file: Path | None = None

    def distil(
        self, frames: list[str], subchannels: list[int], keys: list[str]
    ) -> dict[str, object]:
        stored = StoredFrames(self._folder, frames)
        if stored.missing:
            damaged = f", or restore {', '.join(stored.unreadable[:3])}, which cannot be read"
            raise InputError(
                f"{stored.missing} of the {len(frames)} frames are not in {self._folder}; start "
                f"`labapp alice` with the folder that it had during the run"
                f"{damaged * bool(stored.unreadable)}."
            )
        ledger.check_unspent([n for tag in frames for n in stored.ledger_names(tag, subchannels)])

        def spend(plan: Plan) -> None:
            each = ((tag, s.subchannels) for s in plan.segments for tag in s.frames)
            ledger.spend([name for pair in each for name in stored.ledger_names(*pair)])

        name, self._refills = first_common(self._pairing.unspent(), keys)
        transcript = Transcript(self._pairing.spend(name, self._connection))
        self._side = AliceSide(stored.key_symbols, transcript, self._folder, spend)
        return {"key": name, "refills": self._refills, "cores": cores()}

    def exchange(self, data: bytes) -> tuple[None, bytes]:
        """Her key is on the disk before her seal goes out, so Bob never has one that she lacks."""
        assert self._side is not None
        reply = self._side.answer(data)
        if self._side.is_sealed and self.key_file is None:
            self.key_file = self._folder / f"{self._connection}.key"
            _release(self._side.key, self.key_file, self._pairing, self._connection, self._refills)
        return None, reply

    def close(self) -> None:
        if self._side:
            self._side.close()
