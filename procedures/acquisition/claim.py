"""Keeping two runs on one computer from taking the same instrument."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from procedures.bench.model import Bench
from procedures.errors import RunError


def _key(address: str, port: int) -> str:
    return hashlib.sha256(f"{address} {port}".encode()).hexdigest()[:32]


@contextlib.contextmanager
def claim(bench: Bench) -> Iterator[None]:
    """Hold a lock for each instrument. The system frees them however the process ends."""
    folder = Path(tempfile.gettempdir()) / "labapp-locks"
    with contextlib.suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # a lab PC has several accounts
    remote = {name: d for name, d in bench.devices.items() if not d.is_manual}
    names = {_key(d.canonical_address, getattr(d, "port", 1)): name for name, d in remote.items()}
    with contextlib.ExitStack() as held:
        for key, name in sorted(names.items()):
            try:
                held.enter_context(filelock.FileLock(folder / key, 0, 0o666, thread_local=False))
            except filelock.Timeout:
                raise RunError(
                    f"Another run is using {name} at {remote[name].address}; wait for it or stop "
                    "it. No command was sent."
                ) from None
        yield
