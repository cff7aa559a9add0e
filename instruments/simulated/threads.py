"""Sharing the pieces of a record between threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

THREADS = 2


def side_by_side(work: Callable[..., None], *arguments: Iterable[Any]) -> None:
    """Call `work` as `map` would. No call may depend on another, so their order cannot matter."""
    calls = zip(*arguments, strict=False)
    # The first call runs alone: it fills the caches that each thread would otherwise fill for
    # itself, and a short record needs no thread at all.
    if first := next(calls, None):
        work(*first)
    with ThreadPoolExecutor(THREADS, "simulator") as pool:
        list(pool.map(lambda call: work(*call), calls))
