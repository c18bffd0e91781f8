"""Right answers, by plain methods. Nothing here imports the engine."""

from typing import NamedTuple


class Truth(NamedTuple):
    """An oracle's answer, and its own estimate of its error."""

    value: float
    error: float = 0.0

    @classmethod
    def of(cls, first: float, second: float) -> "Truth":
        """From two independent replicas."""
        return cls((first + second) / 2, abs(first - second) / 2)

    def root(self) -> "Truth":
        root = max(self.value, 0) ** 0.5
        return Truth(root, (root**2 + self.error) ** 0.5 - root)


class Unfit(Exception):
    """The oracle cannot score this problem cheaply and well, so another is drawn. Raised before the engine runs."""
