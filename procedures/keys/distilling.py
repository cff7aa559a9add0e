"""From captures to key files."""

import contextlib
import operator
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from calibration.distillation.length import total_epsilon
from procedures.analysis.assumptions import assumptions
from procedures.analysis.summary import summarise
from procedures.bench.loading import Overrides, parse_settings, with_settings
from procedures.capture.reader import Capture, open_capture
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new, create
from procedures.formats.json_values import json_bytes
from procedures.keys import ledger
from procedures.keys.alice_side import MOST_OPEN_WORDS, AliceSide
from procedures.keys.alices_capture import symbols_in
from procedures.keys.bit_store import BitStore
from procedures.keys.bob_side import BobSide, Peer, Progress
from procedures.keys.key_files import write_secret
from procedures.keys.key_frames import KeyFrames
from procedures.keys.messages import Digest, NoKey, Transcript
from procedures.keys.pairing import Pairing
from procedures.keys.plan import Plan
from procedures.keys.planning import Planning
from procedures.keys.requests import Caller
from procedures.keys.result import Distilled, length_terms
from procedures.keys.two_stations import remote_alice
from procedures.offline.reprocessing import Replay, check_changeable
from procedures.threads import cores

_NAMES = "alice.key", "bob.key", "transcript.bin", "result.json"
_SETTINGS = (
    "detector.efficiency",
    "detector.efficiency_stderr",
    "detector.shot_noise_error",
    "detector.intensity_noise",
    "power_meter.relative_error",
    "security.failure_probability",
    "security.image_suppression_db",
    "security.trusted_detector",
)
# No capture shows these, and a bench file that is silent about them gives 0.
_STATED_ERRORS = {
    "power_meter.relative_error": "the meter and its tap",
    "detector.efficiency_stderr": "the detector's efficiency",
    "detector.shot_noise_error": "the LO's power between the shutter's two positions",
}
_OWN_SETTINGS = ("power_meter.tap_db",)  # another station would not know of it
_SILENCE = "station.silence_s"
_READING = 0.1  # its share of the time
_BYTES_PER_VALUE = 3.2  # of the transcript, the bits and the seeds
_RESEARCH = "The length formula is labapp's own and not peer reviewed, so the key is for research."


def _why_not_secret(captures: Sequence[Capture]) -> str | None:
    setups = [capture.setup for capture in captures]
    if any(setup.seeded for setup in setups):
        return "a seed gave Alice's symbols"
    if any(setup.origin == "simulated" for setup in setups):
        return "the bench is simulated"
    is_known = all(setup.is_secret for setup in setups)
    return None if is_known else "the capture does not say whether a seed gave Alice's symbols"


def _taken_as_exact(replay: Replay) -> set[str]:
    if (setup := replay.analysis.setup).origin == "simulated":
        return set()
    return {key for key in _STATED_ERRORS if not operator.attrgetter(key)(setup.bench)}


def _stated_errors(replays: Sequence[Replay], changed: Iterable[str]) -> list[str]:
    """Return what is assumed of the errors that the user has set to 0; refuse unstated ones."""
    exact = sorted(set().union(*map(_taken_as_exact, replays)))
    if unstated := [key for key in exact if key not in changed]:
        each = ", ".join(f"{key} for {_STATED_ERRORS[key]}" for key in unstated)
        raise NoKey(
            "a capture cannot show every error of its calibration, and taking one for 0 would "
            f"make the key too long. State these standard errors with --set: {each}"
        )
    return [f"There is no error in {_STATED_ERRORS[key]}, as you stated." for key in exact]


def _check_folder(folder: Path) -> None:
    if not os.path.lexists(folder):
        check_new(folder)
    elif not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the keys.")
    else:
        for name in _NAMES:
            check_new(folder / name)


def _check_stations(captures: Sequence[Capture], has_alice: bool) -> None:
    for capture in captures:
        if capture.setup.is_bobs and not has_alice:
            raise InputError(
                f"{capture.path} is from Bob's station, and lacks Alice's symbols; give --alice and "
                "--secret."
            )
        if has_alice and not capture.setup.is_bobs:
            raise InputError(f"{capture.path} holds both sides; leave out --alice.")


def _check_space(folder: Path, values: int) -> None:
    free = shutil.disk_usage(folder if folder.exists() else folder.parent).free
    if (needed := _BYTES_PER_VALUE * values) > free:
        raise InputError(
            f"The transcript needs about {needed / 1e6:.0f} MB in {folder}, and {free / 1e6:.0f} MB "
            "are free; make room."
        )


@contextlib.contextmanager
def _local_alice(captures: Sequence[Replay], planning: Planning, folder: Path) -> Iterator[Peer]:
    symbols = symbols_in(captures, [each.numbers for each in planning.captures])
    with contextlib.closing(AliceSide(symbols, Transcript(Digest()), folder)) as alice:

        def release(key: BitStore) -> list[Path]:
            write_secret(hers := folder / "alice.key", alice.key.pieces())
            try:
                write_secret(his := folder / "bob.key", key.pieces())
            except BaseException:
                hers.unlink()
                raise
            return [hers, his]

        yield Peer(alice.answer, Digest(), cores(), release)


def _exchange(
    planning: Planning, plan: Plan, peer: Peer, folder: Path, result: Distilled, progress: Progress
) -> Distilled:
    path = folder / "transcript.bin"
    with create(path):
        ledger.spend(planning.ledger_names)
    result = replace(result, frames_spent=True, words=plan.word_count, files=(str(path),))
    # It stays whatever happens, since its messages have been sent.
    with path.open("ab") as file:
        transcript = Transcript(peer.seal, file.write)
        with contextlib.closing(BobSide(plan, transcript, peer.exchange, folder, progress)) as bob:
            try:
                bob.announce(planning.leak_bits)
                open_words = min(peer.cores + 2, MOST_OPEN_WORDS)
                bob.reconcile(planning.bobs_symbols(), open_words, planning.most_key_bits)
                count = bob.verify().hashed_bits
                if count <= peer.reserved_bits:
                    result = replace(result, frames_needed=planning.frames_needed)
                    raise NoKey(planning.why_too_little(are_spent=True))
                bob.amplify(count)
                file.flush()
                result = replace(
                    result,
                    files=(*map(str, peer.release(bob.key)), *result.files),
                    key_bits=count - peer.reserved_bits,
                    authentication_bits=peer.reserved_bits,
                    alice_key=peer.key_name,
                )
            except NoKey as reason:
                result = replace(result, reason=str(reason))
    if bob.estimate:
        link = planning.expected.link
        shared_bits = float(link.symbols @ link.information(link.added_noise))
        result = replace(
            result,
            efficiency=(plan.values - transcript.correcting_bits) / shared_bits,
            length=length_terms(plan, bob.estimate, transcript),
        )
    return replace(
        result,
        leak_bits=transcript.leak_bits,
        epsilon=total_epsilon(plan.epsilon) + peer.epsilon(),
        words_with_more_parity=bob.words_with_more_parity,
        words_published=bob.words_published,
    )


def _read(captures: Sequence[Replay], user: str | None, progress: Progress) -> Iterator[KeyFrames]:
    for place, capture in enumerate(captures):

        def advance(share: float, place: int = place) -> None:
            progress(_READING * (place + share) / len(captures), "Reading the pilots")

        try:
            yield KeyFrames(capture, user, advance)
        except NoKey as reason:
            named = f"in {capture.capture.path}, {reason}. The others can be distilled without it"
            raise NoKey(named if captures[1:] else str(reason)) from None


def distil(
    captures: str | Path | Sequence[str | Path],
    folder: str | Path,
    *,
    settings: Overrides = (),
    user: str | None = None,
    alice: str | None = None,
    secret: str | Path | None = None,
    progress: Progress = lambda *_: None,
) -> Distilled:
    """Distil one key from captures of one link, into a folder; or say why there is none.

    `settings` correct what was stated of the calibration, or change those of [security].
    For captures of Bob's station, `alice` is HOST:PORT of hers, and `secret` the file that they share.
    `progress` is called with the share that is done, and the step's name.
    """
    paths = [captures] if isinstance(captures, str | Path) else list(captures)
    if not paths:
        raise InputError("Give at least one capture.")
    _check_folder(folder := Path(folder))
    changed = parse_settings(settings)
    allowed = _SETTINGS + (_OWN_SETTINGS if alice is None else (_SILENCE,))
    check_changeable(changed, allowed, "the data were taken, or plays no part in a key")
    patience = {_SILENCE: changed.pop(_SILENCE)} if _SILENCE in changed else {}
    pairing = Pairing(secret) if alice is not None else None
    with contextlib.ExitStack() as held:
        opened = [held.enter_context(open_capture(path)) for path in paths]
        _check_stations(opened, has_alice=pairing is not None)
        silence_s = with_settings(opened[0].setup.bench, patience).station.silence_s
        replays = [Replay(capture, changed, is_stored=True) for capture in opened]
        why = _why_not_secret(opened)
        result = Distilled(tuple(map(str, paths)), why is None, why)
        try:
            planning = Planning(list(_read(replays, user, progress)))
            exact = _stated_errors(replays, changed)
        except NoKey as reason:
            return replace(result, reason=str(reason))
        ledger.check_unspent(planning.ledger_names)
        result = replace(
            result,
            frames=planning.frames,
            values=2 * int(planning.expected.link.symbols.sum()),
            assumptions=(
                *assumptions(planning.captures[0].analysis),
                *exact,
                *planning.assumptions,
                _RESEARCH,
            ),
            warnings=tuple(
                dict.fromkeys(w for r in replays for w in summarise(r.analysis).warnings)
            ),
        )
        if not planning.has_hope:
            needed = planning.frames_needed
            return replace(result, reason=planning.why_too_little(), frames_needed=needed)
        _check_space(folder, result.values)
        plan = planning.plan()
        if pairing:
            caller = Caller(alice, pairing, silence_s)
            held.callback(caller.end)
            peer = remote_alice(caller, pairing, plan, folder)
        else:
            peer = held.enter_context(_local_alice(replays, planning, folder))
        folder.mkdir(0o700, exist_ok=True)

        def advance(share: float, stage: str) -> None:
            progress(_READING + (1 - _READING) * share, stage)

        try:
            result = _exchange(planning, plan, peer, folder, result, advance)
        except OSError as error:
            raise RunError(
                f"{folder} cannot be written ({error.strerror or error}), so there is no key, and "
                "the frames are spent if a message was sent. Make room there before the next try."
            ) from error
    result = replace(result, files=(*result.files, str(folder / "result.json")))
    with create(folder / "result.json") as file:
        file.write(json_bytes(result))
    return result
