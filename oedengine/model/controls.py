"""A problem's controls as one vector of settings, with an entry for each step of each control."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.graph import TIME, Node, apply, number, symbol
from oedengine.model.prior import median
from oedengine.problem.distributions import Law
from oedengine.problem.format import Problem
from oedengine.problem.study_checks import check_settings
from oedengine.problem.subjects import Choice, Control, Group


def piece_names(name: str, changes: Sequence[float]) -> list[str]:
    """The brackets keep them apart from any name of the user's."""
    return [f"{name}[{piece}]" for piece in range(len(changes) + 1)] if len(changes) else [name]


def piecewise(pieces: Sequence[Node], changes: Sequence[float]) -> Node:
    """At a change the new piece holds. It is built in halves, so that a long one stays shallow."""
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    early, late = piecewise(pieces[:half], changes[: half - 1]), piecewise(pieces[half:], changes[half:])
    return apply("where", apply("<", TIME, changes[half - 1]), early, late)


def changes_of(problem: Problem, control: Any) -> list[float]:
    if not isinstance(control, Control) or control.steps is None:
        return []
    if isinstance(control.steps, list):
        return control.steps
    start, end = problem.time.start, problem.time.end
    # A change at 0.3 must be the 0.3 that a user types, not 0.30000000000000004.
    return [float(f"{start + (end - start) * piece / control.steps:.15g}") for piece in range(1, control.steps)]


class Controls:
    """What one group may set. Arrays are `[setting]`. In settings, NaN marks a covariate that each subject draws."""

    def __init__(self, problem: Problem, group: Group | None = None) -> None:
        self._problem = problem
        self.changes = {name: changes_of(problem, control) for name, control in problem.controls.items()}
        self.variables: list[str] = []
        self.places: dict[str, slice] = {}
        for name, changes in self.changes.items():
            self.places[name] = slice(len(self.variables), len(self.variables) + len(changes) + 1)
            self.variables += piece_names(name, changes)
        self.low, self.high, self.default = np.full((3, len(self.variables)), np.nan)
        self.levels: dict[int, Array] = {}
        """setting → the values that it may take, if they are listed."""
        self.laws: dict[int, Law] = {}
        """setting → the distribution of a covariate."""
        for name, control in (*problem.controls.items(), *(group.controls.items() if group else ())):
            self._narrow(self.places[name], control)

    def _narrow(self, place: slice, control: Any) -> None:
        rows = range(place.start, place.stop)
        for row in rows:
            self.levels.pop(row, None)
            self.laws.pop(row, None)
        if isinstance(control, Law):
            self.laws[place.start] = control
            self.low[place] = self.high[place] = self.default[place] = np.nan
        elif isinstance(control, Choice) and control.values is not None:
            levels = np.unique(control.values)
            self.levels |= dict.fromkeys(rows, levels)
            self.low[place], self.high[place] = levels[0], levels[-1]
            self._choose_default(place, control, np.isin(self.default[place], levels), levels[(len(levels) - 1) // 2])
        elif isinstance(control, Choice) and control.min is not None and control.max is not None:
            self.low[place], self.high[place] = control.min, control.max
            inside = (self.default[place] >= control.min) & (self.default[place] <= control.max)
            self._choose_default(place, control, inside, (control.min + control.max) / 2)
        else:
            self.low[place] = self.high[place] = self.default[place] = getattr(control, "value", control)

    def _choose_default(self, place: slice, choice: Choice, kept: Array, middle: float) -> None:
        self.default[place] = np.where(kept, self.default[place], middle) if choice.value is None else choice.value

    @property
    def chosen(self) -> Array:
        """Which settings a plan decides."""
        return self.high > self.low

    def typical(self, settings: Array | None = None) -> Array:
        """The settings, or else the defaults, with each covariate at its median."""
        typical = (self.default if settings is None else settings).copy()
        for row, law in self.laws.items():
            if np.isnan(typical[row]):
                typical[row] = median(law)
        return typical

    def nodes(self, settings: Array | None) -> dict[str, Node]:
        """What each control's name stands for: these settings, or without any its variables."""
        pieces = list(map(symbol, self.variables) if settings is None else map(number, settings))
        return {name: piecewise(pieces[self.places[name]], changes) for name, changes in self.changes.items()}

    def settings(self, given: Mapping[str, Any] | None, path: str) -> Array:
        """The defaults, with what a design gives in their place."""
        if faults := list(check_settings(self._problem, given or {}, path)):
            raise ProblemError(faults)
        settings = self.default.copy()
        for name, value in (given or {}).items():
            settings[self.places[name]] = value
        return settings

    def named(self, settings: Array) -> dict[str, float | list[float]]:
        """The inverse of `settings`."""
        return {
            name: settings[place].tolist() if self.changes[name] else float(settings[place.start])
            for name, place in self.places.items()
            if not np.isnan(settings[place.start])
        }

    def outside(self, settings: Array) -> list[str]:
        """The controls to be chosen whose settings break their range or list."""
        broken = self.chosen & ((settings < self.low) | (settings > self.high))
        for row, levels in self.levels.items():
            broken[row] = settings[row] not in levels
        return [name for name, place in self.places.items() if broken[place].any()]
