"""Keeping a bounded number of a long series' items, with its extremes among them."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")
_MOST_STRETCHES = 600


class Thinned(Generic[Item]):
    """Of each stretch of `stride` items, it keeps those with the highest of each score."""

    def __init__(self, scores: Callable[[Item], dict[str, float]]) -> None:
        self.count, self.stride, self._scores = 0, 1, scores
        self._stretches: list[dict[str, tuple[float, int, Item]]] = []

    def add(self, item: Item) -> None:
        if self.count == self.stride * _MOST_STRETCHES:
            for first, second in zip(self._stretches[::2], self._stretches[1::2], strict=True):
                _merge(first, second)
            self._stretches, self.stride = self._stretches[::2], 2 * self.stride
        if self.count % self.stride == 0:
            self._stretches.append({})
        scores = self._scores(item).items()
        known = {name: (s, self.count, item) for name, s in scores if not math.isnan(s)}
        _merge(self._stretches[-1], known)
        self.count += 1

    def items(self) -> list[Item]:
        kept = {place: item for each in self._stretches for _, place, item in each.values()}
        return [kept[place] for place in sorted(kept)]


def _merge(
    kept: dict[str, tuple[float, int, Item]], more: dict[str, tuple[float, int, Item]]
) -> None:
    for name, entry in more.items():
        if name not in kept or entry[0] > kept[name][0]:
            kept[name] = entry
