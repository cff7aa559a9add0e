"""The secret that two stations share: a key for every message, and one-time keys for distilling."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Literal

import filelock
from cryptography.hazmat.primitives.poly1305 import Poly1305
from pydantic import BaseModel, Field, ValidationError

from procedures.errors import InputError
from procedures.formats.files import read_text
from procedures.keys.key_files import write_secret

ONE_TIME_BYTES = 64  # a Poly1305 key for each direction
USUAL_STOCK = 256
_MOST_BYTES = 2**20
_Name = Annotated[str, Field(pattern="^[0-9a-f]{1,40}$")]
_OneTime = Annotated[str, Field(pattern="^[0-9a-f]{128}$")]


class _Stored(BaseModel):
    format: Literal["labapp pairing 1"]
    message_key: str = Field(pattern="^[0-9a-f]{64}$")
    one_time_keys: dict[_Name, _OneTime]
    # The connection that spent one last. Both stations may use one file on one computer.
    last_spent: tuple[_Name, _Name, _OneTime] | None = None

    def encoded(self) -> list[bytes]:
        return [self.model_dump_json(indent=1).encode()]


def pair(path: Path) -> None:
    """Write a new secret, of which each station gets a copy."""
    stock = {secrets.token_hex(8): secrets.token_hex(ONE_TIME_BYTES) for _ in range(USUAL_STOCK)}
    stored = _Stored(
        format="labapp pairing 1", message_key=secrets.token_hex(32), one_time_keys=stock
    )
    write_secret(path, stored.encoded())


class Pairing:
    def __init__(self, path: str | Path | None) -> None:
        if path is None:
            raise InputError("A station needs --secret FILE; `labapp pair -o FILE` makes one.")
        self._shown, self._path = path, Path(path).resolve()
        self.message_key = bytes.fromhex(self._read().message_key)

    def _read(self) -> _Stored:
        text = read_text(Path(self._shown), _MOST_BYTES)
        try:
            stored = _Stored.model_validate_json(text)
        except ValidationError:  # whose text would show the secret
            raise InputError(
                f"{self._shown} is damaged, or is no secret from `labapp pair`; pair again."
            ) from None
        if os.name == "posix" and self._path.stat().st_mode & 0o077:
            raise InputError(
                f"Other accounts can read or change {self._shown}. Run `chmod 600` on it, or pair "
                "again if they may have."
            )
        return stored

    @contextlib.contextmanager
    def _changing(self) -> Iterator[_Stored]:
        """The change is on the disk when the block ends."""
        try:
            with filelock.FileLock(self._path.with_name(f".{self._path.name}.lock"), 30, 0o600):
                yield (stored := self._read())
                write_secret(self._path, stored.encoded(), replaces=True)
        except OSError as error:
            raise InputError(
                f"{self._shown} cannot be changed ({error.strerror or error}), and a station must "
                "strike out the one-time keys that it uses; move it to a folder that can be written."
            ) from error

    def unspent(self) -> list[str]:
        return list(self._read().one_time_keys)

    def spend(self, name: str, connection: str) -> "OneTimeSeal":
        """Strike a one-time key out on the disk, and only then give it."""
        with self._changing() as stored:
            if name in stored.one_time_keys:
                stored.last_spent = connection, name, stored.one_time_keys.pop(name)
            if not stored.last_spent or stored.last_spent[:2] != (connection, name):
                raise InputError(f"Another distillation is using {self._shown}; try again.")
        return OneTimeSeal(bytes.fromhex(stored.last_spent[2]))

    def refill(self, connection: str, fresh: bytes) -> None:
        """Take one-time keys from a new key. Both stations give them the same names."""
        with self._changing() as stored:
            for place in range(len(fresh) // ONE_TIME_BYTES):
                own = fresh[place * ONE_TIME_BYTES :][:ONE_TIME_BYTES]
                stored.one_time_keys[f"{connection}{place:02x}"] = own.hex()


def first_common(own: Iterable[str], others: Iterable[str]) -> tuple[str, int]:
    """Return a one-time key that neither station has spent, and how many new ones to take.

    A station that was killed may lack one that the other still has.
    """
    theirs = set(others)
    if not (common := [name for name in own if name in theirs]):
        raise InputError(
            "The stations have no one-time key left in common; run `labapp pair` again."
        )
    return common[0], 1 + (len(common) < USUAL_STOCK)


class OneTimeSeal:
    """Wegman-Carter tags of a whole transcript. No computing power helps to forge one."""

    def __init__(self, key: bytes) -> None:
        self._tags = {"bob": Poly1305(key[:32]), "alice": Poly1305(key[32:])}
        self._bytes = 0

    def update(self, data: bytes) -> None:
        self._bytes += len(data)
        for tag in self._tags.values():
            tag.update(data)

    def tag(self, sender: str) -> bytes:
        return self._tags.pop(sender).finalize()

    def epsilon(self) -> float:
        """Return the chance to forge either tag of L bytes: 2 * 8 ceil(L / 16) / 2^106."""
        return 16 * -(-self._bytes // 16) / 2**106
