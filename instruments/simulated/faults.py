"""Deciding when an injected fault happens."""

import random
import threading
from collections import Counter
from collections.abc import Sequence

from instruments.simulated.settings import Fault


class Faults:
    def __init__(self, planned: Sequence[Fault], seed: int | None) -> None:
        self.planned = list(planned)
        self.struck: Counter[int] = Counter()  # by the fault's place in `planned`
        self._chances: Counter[int] = Counter()
        self._random = random.Random(seed)
        self._lock = threading.Lock()

    def strikes(self, kind: str, instrument: str) -> bool:
        """Count one chance for a fault of this kind, and return whether it happens."""
        with self._lock:
            for place, fault in enumerate(self.planned):
                if fault.kind != kind or fault.instrument not in (None, instrument):
                    continue
                self._chances[place] += 1
                is_due = self._chances[place] > fault.after and self.struck[place] < fault.times
                if is_due and self._random.random() < fault.probability:
                    self.struck[place] += 1
                    return True
        return False
