"""The one call that solves a model's equations for many draws."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.derivatives import is_affine
from oedengine.expressions.graph import ZERO, Curve, Node, rewrite, substitute, symbol
from oedengine.ode.batch import Batch, Job
from oedengine.ode.doses import Doses
from oedengine.ode.equations import Drift, Equations, Event
from oedengine.ode.kernel.dense import HEADER
from oedengine.ode.kernel.driver import SchemeName
from oedengine.ode.kernel.frame import STAGES, Action, Status
from oedengine.ode.kernel.schemes import Stepping
from oedengine.ode.workspace import aligned
from oedengine.runtime import Runtime

# The exponential is dense, so beyond this many states stepping is cheaper.
_MOST_LINEAR_STATES = 12
_SMALLEST_FLOOR = 1e-290


@dataclass(frozen=True)
class Settings:
    """A step's error in a state x stays below `relative` · (|x| + floor)."""

    scheme: SchemeName
    relative: float
    sizes: Array
    """`[state]`: how large it gets."""
    floors: Array
    """`[state]`: its floor, as a share of its size, or of its start if that is smaller and not zero."""
    steps: float = 200
    """Roughly how many a draw takes. It sets how the work is divided, and changes no digit."""
    most_steps: float = 1e6
    most_explicit_steps: float = 1e6
    """A draw that needs more is taken for stiff."""
    column_floor: float = 0.1
    """The sensitivities are held to `relative` too, down to this share of their state."""


@dataclass(frozen=True)
class Start:
    """The draws, and the time over which to follow them."""

    x: Array
    """`[variable, column, draw]`: the states and then the parameters. Further columns are their sensitivities."""
    doses: Doses
    first: float
    last: float
    slack: float
    """Times this close to an input are its instant."""
    resumes: bool = False
    """Whether x holds after the inputs up to `first`. If not, they are all given then."""
    opens: bool = True
    """Whether events with `at_start` fire if their tests hold at `first`."""

    def of(self, draws: Array) -> "Start":
        return replace(self, x=self.x[:, :, draws], doses=self.doses.of(draws))


class Solution:
    """Values are `[side, variable, column, time, draw]`. Side 0 is after the inputs at a time, and side 1 before.

    A draw that failed is NaN from there on.
    """

    def __init__(self, start: Start, states: int) -> None:
        self._shape, self._states = start.x.shape, states
        self._batches: list[tuple[Batch, Array]] = []
        self._report = np.zeros((3 + states, start.x.shape[2]))
        self.values = np.empty(0)
        """At the times that were asked for."""

    def _output(self, batch: Batch, times: Array, before: bool) -> Array:
        return aligned(1 + before, *self._shape[:2], len(times), batch.width)

    def add(self, batch: Batch, draws: Array, times: Array, before: bool, keep: bool) -> None:
        """Solve these draws, in place of any earlier try."""
        batch.solve(times, output := self._output(batch, times, before), keep)
        self.values = self._merged(self.values, output, draws, first=not self._batches)
        self._batches.append((batch, draws))
        self._report[:, draws] = batch.report[: 3 + self._states]

    def _merged(self, values: Array, output: Array, draws: Array, first: bool) -> Array:
        if first:
            return output[..., : len(draws)]
        values[..., draws] = output[..., : len(draws)]
        return values

    def at(self, times: Array, before: bool = False) -> Array:
        """At any ascending times, or each draw's own `[time, draw]`, without solving again. It needs the steps."""
        values = np.empty(0)
        for index, (batch, draws) in enumerate(self._batches):
            batch.interpolate(
                times[:, draws] if times.ndim > 1 else times, output := self._output(batch, times, before)
            )
            values = self._merged(values, output, draws, first=not index)
        return values

    def step_ends(self, draw: int) -> tuple[Array, Array]:
        """When each of a draw's steps ended, and whether at an input, a switch, the start or the end."""
        batch, draws = next(pair for pair in reversed(self._batches) if draw in pair[1])
        return batch.step_ends(int(np.searchsorted(draws, draw)))

    @property
    def status(self) -> Array:
        return self._report[0]

    @property
    def failed(self) -> Array:
        return self.status != Status.SOLVED

    @property
    def steps(self) -> Array:
        """`[draw]`: its attempts at a step."""
        return self._report[1]

    def end(self, draw: int) -> tuple[float, Array]:
        """The time that a draw reached, and its states there."""
        return float(self._report[2, draw]), self._report[3:, draw]


class Solver:
    """The kernel's states are the model's, then the rates of infusions, then each curve's value and slope."""

    def __init__(
        self,
        drift: Sequence[Node],
        states: Sequence[str],
        parameters: Sequence[str],
        infused: Sequence[int] = (),
        events: Sequence[Event] = (),
    ) -> None:
        """`infused` lists the states that infusions may go into."""
        self._size, self._parameters, self._infused = len(states), list(parameters), list(infused)
        self._states = [*states, *(f"rate {state}" for state in infused)]
        self._slopes, self._curves = [ZERO] * len(self._states), dict[int, Curve]()

        def with_states(nodes: Iterable[Node]) -> list[Node]:
            return rewrite(list(nodes), self._curve_as_state, {"t", *states, *parameters})

        self._slopes[: self._size] = with_states(drift)
        for state in infused:
            self._slopes[state] = self._slopes[state] + symbol(f"rate {state}")
        self._events = [event.rewritten(with_states) for event in events]
        self._equations: dict[tuple[SchemeName, bool], Equations] = {}

    def _curve_as_state(self, node: Node) -> Node:
        """An edge sets it at each knot, so a curve costs time in proportion to its length."""
        if not isinstance(curve := node.operation, Curve):
            return node
        if curve not in self._states:
            self._curves[len(self._states)] = curve
            self._states.append(curve)
            self._slopes.append(symbol(f"slope of {curve}") if curve.linear else ZERO)
            if curve.linear:
                self._curves[len(self._states)] = curve.slope
                self._states.append(f"slope of {curve}")
                self._slopes.append(ZERO)
        return symbol(curve)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the matrix exponential can serve."""
        steady = not any("t" in slope.symbols for slope in self._slopes) and not any(e.test for e in self._events)
        return steady and len(self._states) <= _MOST_LINEAR_STATES and is_affine(self._slopes, frozenset(self._states))

    @cached_property
    def _general(self) -> Drift:
        return Drift(self._slopes, self._states, self._parameters, self._events)

    @cached_property
    def _homogeneous(self) -> Drift:
        """x′ = A x + b as a system without b, by way of a last state that stays 1."""
        offsets = substitute(self._slopes, dict.fromkeys(self._states, 0.0))
        if all(offset is ZERO for offset in offsets):
            return self._general
        slopes = [offset * symbol("state 1") for offset in offsets]
        for (row, column), entry in self._general.jacobian.items():
            slopes[row] = slopes[row] + entry * symbol(self._states[column])
        return Drift([*slopes, ZERO], [*self._states, "state 1"], self._parameters, self._events)

    def _knots(self, first: float) -> Array:
        """The curves' edges after this time."""
        edges = [np.empty((0, 4))]
        for row, curve in self._curves.items():
            later = curve.times > first
            edges.append(np.column_stack(np.broadcast_arrays(curve.times[later], row, Action.SET, curve.values[later])))
        return np.concatenate(edges)

    def _equations_for(self, scheme: SchemeName, sensitivities: bool) -> Equations:
        if (scheme, sensitivities) not in self._equations:
            drift = self._homogeneous if scheme == "exponential" else self._general
            self._equations[scheme, sensitivities] = Equations(drift, scheme == "stiff", sensitivities)
        return self._equations[scheme, sensitivities]

    def _job(self, start: Start, settings: Settings, states: int, wanted: Array, most_steps: float) -> Job:
        size, added = self._size, states - self._size
        extra = np.zeros((added, *start.x.shape[1:]))
        extra[len(self._states) - size :, 0] = 1
        for row, curve in self._curves.items():
            extra[row - size, 0] = curve(start.first + start.slack * start.resumes * (not curve.linear))
        given = start.first + start.slack if start.resumes else -np.inf
        if self._infused and start.resumes:
            extra[: len(self._infused)] = start.doses.flowing(given)[self._infused]
        rate_rows = np.zeros(size, dtype=int)
        rate_rows[self._infused] = size + np.arange(len(self._infused))
        first = np.abs(start.x[:size, 0])
        floors = settings.floors[:, None] * np.minimum(np.where(first > 0, first, np.inf), settings.sizes[:, None])
        # An event at the very end is found only by going past it.
        beyond = start.slack * any(event.test for event in self._events)
        knots = self._knots(max(given, start.first))
        return Job(
            x=np.concatenate([start.x[:size], extra, start.x[size:]]),
            floors=np.maximum(np.vstack([floors, 0 * extra[:, 0]]), _SMALLEST_FLOOR),
            sizes=np.append(settings.sizes, np.ones(added)),
            edges=lambda draws: start.doses.of(draws).table(given, rate_rows, knots),
            own_edges=(len(knots) + len(start.doses.row)) * (start.doses.time.shape[2] > 1),
            wanted=np.where(wanted < size, wanted, wanted + added),
            places=wanted,
            settings={"start": start.first, "end": start.last + beyond, "slack": start.slack, "first_rate": size}
            | {"relative": settings.relative, "column_floor": settings.column_floor, "most_steps": most_steps},
            opening=start.opens,
            steps=settings.steps,
        )

    def operations(self, settings: Settings) -> float:
        """Roughly how many one draw takes, without sensitivities."""
        equations = self._equations_for(settings.scheme, False)
        return settings.steps * (equations.length + STAGES * equations.size)

    def kept_bytes(self, columns: int, draws: int, settings: Settings, wanted: Array | None) -> float:
        """Roughly what the dense output would take."""
        states = self._size if wanted is None else np.count_nonzero(wanted < self._size)
        numbers = len(self._states) + 1 if settings.scheme == "exponential" else Stepping.terms * states
        return 8 * (HEADER + numbers * columns) * (settings.steps + 2) * draws

    def solve(
        self,
        start: Start,
        times: Array,
        settings: Settings,
        runtime: Runtime,
        *,
        wanted: Array | None = None,
        before: bool = False,
        keep: bool = False,
        retry: bool = True,
    ) -> Solution:
        """Follow each draw, and give its values at the ascending times. They depend on no other draw.

        Only the `wanted` variables are filled in, and side 1 only with `before`. `keep` keeps the dense output.
        With `retry`, a draw that another scheme fails on is solved again by the stiff one.
        """
        solution, draws = Solution(start, self._size), np.arange(start.x.shape[2])
        wanted = np.arange(len(start.x)) if wanted is None else wanted
        schemes: list[SchemeName] = [settings.scheme, "stiff"] if retry else [settings.scheme]
        for scheme in dict.fromkeys(schemes):
            equations = self._equations_for(scheme, start.x.shape[1] > 1)
            limit = settings.most_explicit_steps if scheme == "explicit" else settings.most_steps
            some = start if len(draws) == start.x.shape[2] else start.of(draws)
            job = self._job(some, settings, equations.size, wanted, limit)
            solution.add(Batch(equations, scheme, job, runtime), draws, times, before, keep)
            if not len(draws := np.flatnonzero(solution.failed)):
                break
        return solution
