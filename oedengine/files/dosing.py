"""How a problem gives its doses, so that those of a data set can take their place without losing a lag or a scale."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from oedengine.problem.shapes import entry, number_or

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


def _mapping(owner: Any, key: str) -> Mapping[Any, Any]:
    return found if isinstance(found := entry(owner, key), Mapping) else {}


@dataclass(frozen=True)
class Route:
    """Into one state. Entries are as the problem wrote them; None where it wrote a plain number, or nothing."""

    amount: str | None = None
    lag: str | None = None
    duration: str | None = None
    at_start: bool = False
    """Whether the amount is the state's initial value, and not an input."""


@dataclass(frozen=True)
class Dosing:
    """From a problem's keys, which need not have been checked."""

    states: list[str] = field(default_factory=list)
    routes: dict[str, Route] = field(default_factory=dict)
    """For the states that the problem doses."""
    baselines: frozenset[str] = frozenset()
    """The other states that do not start at 0."""
    definitions: Mapping[str, Any] = field(default_factory=dict)
    sensors: Mapping[str, Any] = field(default_factory=dict)
    start: float = 0.0
    end: float = 1.0

    @classmethod
    def of(cls, problem: Any) -> Self:
        states, linear = _mapping(problem, "states"), entry(entry(problem, "linear"), "states")
        time = entry(problem, "time")
        start, end = number_or(entry(time, "start"), 0.0), number_or(entry(time, "end"), 1.0)
        names = list(map(str, states or (linear if isinstance(linear, list) else ())))
        plain = cls(names, {}, frozenset(), _mapping(problem, "definitions"), _mapping(problem, "sensors"), start, end)
        controls, routes = set(_mapping(problem, "controls")), dict[str, Route]()
        for name, state in states.items():
            if plain.uses(initial := entry(state, "initial")) & controls:
                routes[str(name)] = Route(initial, at_start=True)
        for dose in inputs if isinstance(inputs := entry(problem, "inputs"), list) else ():
            amount, time, duration = (entry(dose, key) for key in ("amount", "time", "duration"))
            lag, lasts = (own if plain.uses(own) - controls else None for own in (time, duration))
            if amount is not None and getattr(routes.get(state := str(entry(dose, "state"))), "at_start", True):
                routes[state] = Route(amount if plain.uses(amount) else None, lag, lasts)
        baselines = {str(name) for name, state in states.items() if entry(state, "initial") not in (None, 0, "0")}
        baselines -= {name for name, route in routes.items() if route.at_start}
        return cls(names, routes, frozenset(baselines), plain.definitions, plain.sensors, start, end)

    def uses(self, written: Any) -> set[str]:
        """The names in an expression or a list of them, with definitions written out."""
        found, waiting = (
            set[str](),
            [own for own in (written if isinstance(written, list) else [written]) if isinstance(own, str)],
        )
        while waiting:
            for name in set(_NAME.findall(waiting.pop())) - found:
                found.add(name)
                waiting += [own] if isinstance(own := self.definitions.get(name), str) else []
        return found - set(self.definitions)

    def seen_by(self, sensor: str) -> set[str]:
        """The states that a sensor reads. One that is a matrix is taken to read them all."""
        own = self.sensors.get(sensor)
        return set(self.states) if entry(own, "matrix") else self.uses(entry(own, "observes")) & set(self.states)

    def reads_before_inputs(self, sensor: str) -> bool:
        return entry(self.sensors.get(sensor), "before_inputs") is True
