"""The users of a bench: their parts of the band, and their codebooks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.detection.placement import Group, gaussian_codebook, normalised, place
from procedures.bench.method import Codebook, Link
from procedures.bench.model import Bench
from procedures.errors import InputError
from procedures.formats.files import input_size
from procedures.formats.tables import read_table

_MAX_SHAPE = 1024, 256
_MAX_FILE_BYTES = 2**24


@dataclass(frozen=True)
class User:
    name: str
    sender: str
    receiver: str
    band: np.ndarray  # a mask of the sub-channels


def _links(bench: Bench) -> tuple[Link, ...]:
    users = bench.users
    if users.links and users.count not in (None, len(users.links)):
        raise InputError(f"users.count is {users.count} and users.links has {len(users.links)}.")
    return users.links or (Link(),) * (users.count or 1)


def users_of(bench: Bench) -> list[User]:
    """Return the users in the order of their bands. Those without a width share what is left."""
    links, total = _links(bench), bench.transmitter.subcarriers
    left = total - sum(link.subchannels or 0 for link in links)
    open_ended = sum(link.subchannels is None for link in links)
    if left < open_ended or (left and not open_ended):
        raise InputError(
            f"users.count or users.links do not add up to transmitter.subcarriers = {total}; "
            "change their subchannels, or leave one out to take the rest."
        )
    shares = iter(np.diff(np.linspace(0, left, open_ended + 1).astype(int)))
    owner = np.repeat(np.arange(len(links)), [link.subchannels or next(shares) for link in links])
    users = [
        User(link.name or f"User {k + 1}", link.sender, link.receiver or f"Bob {k + 1}", owner == k)
        for k, link in enumerate(links)
    ]
    if len({user.name for user in users}) < len(users):
        raise InputError("users.links gives two users one name; change one.")
    for key in ("user_loss_db", "user_excess_noise"):
        if len(getattr(bench.simulation, key)) not in (0, len(users)):
            raise InputError(f"simulation.{key} needs one value for each of {len(users)} users.")
    return users


def codebooks_of(bench: Bench) -> tuple[np.ndarray, ...]:
    """Return each user's codebook with a mean square of 1 per quadrature; none for Gaussian data."""
    if bench.detection.mode == "single":
        if any(table.codebook_file for table in (bench.detection, *bench.users.links)):
            raise InputError("A codebook_file needs detection.mode = collective; set it.")
        return ()
    shared = bench.detection.model_dump(include=set(Codebook.model_fields))
    books = []
    for index, (link, user) in enumerate(zip(_links(bench), users_of(bench), strict=True)):
        own = link.model_dump(include=set(shared), exclude_none=True)
        wanted = Codebook(**shared | own)
        if wanted.codebook_file:
            book = read_codebook(Path(wanted.codebook_file))
            if wanted.dimension not in (None, book.shape[1]):
                raise InputError(
                    f"{wanted.codebook_file} has {book.shape[1]} columns and its dimension is set "
                    f"to {wanted.dimension}; leave the setting out."
                )
        else:
            seed = (wanted.codebook_seed or 0) + index * ("codebook_seed" not in own)
            shape = wanted.codewords or 16, wanted.dimension or 8
            book = gaussian_codebook(*shape, seed, real=bench.is_homodyne)
        if book.shape[1] > user.band.sum():
            raise InputError(
                f"{user.name} has {user.band.sum()} sub-channels for codewords of {book.shape[1]}; "
                "lower detection.dimension."
            )
        books.append(book)
    if bench.users.sharing == "spread" and any(map(np.iscomplexobj, books)):
        books = [normalised(book.astype(complex)) for book in books]
    return tuple(books)


def groups_of(bench: Bench, codebooks: tuple[np.ndarray, ...], selected: np.ndarray) -> list[Group]:
    bands = [np.flatnonzero(user.band & selected) for user in users_of(bench)]
    return place(bands, codebooks, bench.users.sharing == "spread")


def read_codebook(path: Path) -> np.ndarray:
    """Read one codeword from each row of a .npy file, or of text such as `1+2j, 0.5`."""
    if input_size(path) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is over 16 MiB, more than any codebook; is it the right file?")
    if path.read_bytes().startswith(b"\x93NUMPY"):
        try:
            book = np.array(np.load(path, mmap_mode="r", allow_pickle=False), complex)
        except Exception as error:  # numpy's header parser raises all sorts
            raise InputError(f"{path} is not a plain array of numbers; save it again.") from error
    else:
        book = read_table(path, _MAX_FILE_BYTES).values
        if book[0, 0] in (0, 1) and book[-1, 0].real > 1 and (np.diff(book[:, 0]) == 1).all():
            raise InputError(
                f"{path}: the first column counts the rows; remove it. If it is part of the "
                "codewords, put them in another order."
            )
    if book.ndim != 2 or not (
        1 < len(book) <= _MAX_SHAPE[0] and 0 < book.shape[1] <= _MAX_SHAPE[1]
    ):
        raise InputError(
            f"{path} has shape {book.shape}; a codebook has 2 to {_MAX_SHAPE[0]} rows of up to "
            f"{_MAX_SHAPE[1]} values."
        )
    if not np.isfinite(book).all() or not book.any():
        raise InputError(f"{path} holds NaN, infinity or only zeros; correct it.")
    book = normalised(book if book.imag.any() else book.real)
    for row, word in enumerate(book):
        twins = np.flatnonzero(np.abs(book[:row] - word).max(axis=1) < 1e-4)
        if twins.size:
            raise InputError(
                f"{path}: codewords {twins[0] + 1} and {row + 1} are the same, so no detector "
                "could tell them apart; remove one."
            )
    return book
