"""What two stations stored in their first format. The files are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from procedures import InputError, open_capture, reprocess
from procedures.keys import ledger
from procedures.keys.alices_frames import StoredFrames
from procedures.keys.key_frames import KeyFrames
from procedures.keys.pairing import Pairing
from procedures.offline.reprocessing import Replay


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parents[2] / "released/stations-v1", tmp_path / "stored")


def test_bobs_frames_are_found_at_alices_and_stay_spent(folder, monkeypatch):
    result = reprocess(folder / "bob.h5")
    assert abs(result.transmittance - 10**-0.2) < 4 * result.transmittance_stderr
    with open_capture(folder / "bob.h5") as capture:
        frames = KeyFrames(Replay(capture), None, lambda _: None)
        stored = StoredFrames(folder, list(frames.numbers))
        assert (len(frames.numbers), stored.missing) == (2, 0)
        for tag, his in zip(frames.numbers, frames.bobs_symbols(), strict=True):
            hers = stored.key_symbols(tag)[0]
            gain = np.vdot(hers, his).real / np.vdot(hers, hers).real
            assert gain == pytest.approx((0.7 * 10**-0.2 / 2) ** 0.5, rel=0.1)
    monkeypatch.setenv("LABAPP_LEDGER", str(folder / "ledger.sqlite"))
    with pytest.raises(InputError, match="2 of these 2"):
        ledger.check_unspent(frames.ledger_names)


def test_a_pairing_gives_its_keys(folder):
    (path := folder / "pairing.json").chmod(0o600)
    assert Pairing(path).message_key == b"\x01" * 32
    Pairing(path).spend("00000000000000a1", "c1")
    assert Pairing(path).unspent() == ["00000000000000a2"]
