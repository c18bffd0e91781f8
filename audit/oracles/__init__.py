"""Right answers, by plain methods. Nothing here imports the engine."""

from typing import NamedTuple

import numpy as np


class Truth(NamedTuple):
    """An oracle's answer, and its own estimate of its error."""

    value: float
    error: float = 0.0

    @classmethod
    def of(cls, *replicas: float) -> "Truth":
        """From two or more independent replicas."""
        return cls(float(np.mean(replicas)), float(np.std(replicas, ddof=1) / len(replicas) ** 0.5))

    def root(self) -> "Truth":
        root = max(self.value, 0) ** 0.5
        return Truth(root, (root**2 + self.error) ** 0.5 - root)


class Unfit(Exception):
    """The oracle cannot score this problem cheaply and well, so another is drawn. Raised before the engine runs."""
