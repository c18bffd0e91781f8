"""What the loop carries from one iteration to the next, and what it may ask about a schedule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.feasible import FeasibleSet
from oedengine.journal import State, Stored
from oedengine.results import StopReason


class Point(State):
    """A schedule with its score."""

    weights: Stored
    merit: float
    """The value, signed so that more is better."""
    standard_error: float | None
    gain: Stored
    gain_error: Stored
    direction: Stored | None = None
    """What to step along, if not the gain."""

    @property
    def ascent(self) -> Array:
        return self.gain if self.direction is None else self.direction

    @property
    def total_gain(self) -> float:
        """⟨gain, ξ⟩: the improvement for each relative increase of the budget."""
        return float(np.vdot(self.gain, self.weights))


class SearchState(State):
    point: Point
    iteration: int = 0
    relative_gap: float = 0.0
    step: float | None = None
    previous: Point | None = None
    best: Point | None = None
    """For exact values, the best so far."""
    recent: list[float] = []
    """The last merits, for the line search."""
    moves: list[Stored] = []
    turns: list[Stored] = []
    """The last steps, and how the gain fell over each."""
    samples: int = 1
    batch: list[Stored] = []
    """The weights reached with this many samples."""
    rounds_at_most: int = 0
    stop_reason: StopReason | None = None
    finished: bool = False


@dataclass(frozen=True)
class SearchSpace:
    """All that an optimiser knows of the problem."""

    feasible: FeasibleSet
    score: Callable[[Array, int, int], Point]
    """From the weights, a number of samples, and a number that picks the random ones."""
    deterministic: bool
    most_samples: int
    out_of_time: Callable[[], StopReason | None]
    tolerance: float | None = None
    """The gap that suffices unless the user sets one, if it is not the usual."""
