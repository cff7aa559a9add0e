"""How well each user's Gaussian values or codewords were detected."""

import numpy as np

from calibration.detection.single import SingleDetection
from calibration.estimation.gains import Gains
from calibration.theory.tally import Tally, count_errors
from procedures.analysis.frame import Frame
from procedures.bench.users import groups_of, users_of
from procedures.records import Setup


class DetectionScores:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._users = setup, users_of(setup.bench)
        self.single = [SingleDetection() for _ in self._users]
        self.tallies = [Tally() for _ in self._users]

    def add_values(self, frame: Frame, variance: np.ndarray, gains: Gains) -> None:
        for index, user in enumerate(self._users):
            if (own := variance * user.band).any():
                self.single[index] += SingleDetection.of(frame.body, gains, own)

    def add_codewords(self, frame: Frame, variance: np.ndarray, gains: Gains, seed: int) -> None:
        """With the same `seed`, reprocessing repeats the predicted error rate."""
        setup, head = self._setup, self._setup.plan.known_symbols
        rng = np.random.default_rng(seed)
        for group in groups_of(setup.bench, setup.codebooks, variance > 0):
            tallies = count_errors(
                group, frame.alice[head:], frame.bob[head:], gains, variance, rng
            )
            for user, tally in zip(group.users, tallies, strict=True):
                self.tallies[user] += tally
