"""The names that a problem declares, and the check of every expression against them.

It reads plain values and passes over anything misshapen, so that these faults are reported beside the others.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any

from oedengine.errors import Fault, ProblemError, quote
from oedengine.expressions.graph import ONE, PATH_MARKS, Node, explain, number, symbol, walk
from oedengine.expressions.parser import RESERVED, ExpressionError, Syntax, canonical, is_name, parse
from oedengine.problem.limits import Limits
from oedengine.problem.noise import NOISE_ENTRIES
from oedengine.problem.shapes import LARGEST, MOST_FAULTS, entry, path_of

Location = tuple[int | str, ...]
# The kinds of symbol that an expression may hold, and how to say so.
_OF_TIME = ({"time", "curve"}, "t and known numbers")
_OF_POPULATION = ({"parameter", "control"}, "parameters, and controls without steps")
_OF_SUBJECT = ({*_OF_POPULATION[0], "random effect"}, "parameters, and controls and random effects that never change")
_OF_PARAMETERS = (
    {*_OF_SUBJECT[0], "stepped control", "per-occasion effect"},
    "parameters, controls and random effects",
)
_WITHOUT_STATES = ({*_OF_PARAMETERS[0], *_OF_TIME[0]}, "t, parameters, controls and random effects")
_OF_ANYTHING = ({*_WITHOUT_STATES[0], "state"}, "t, parameters, controls, random effects and states")
_OF_A_PATH = ({*_OF_ANYTHING[0], "path function", "whole-path function"}, f"{_OF_ANYTHING[1]}, and functions of a path")
_AT_A_SITE = ({*_OF_ANYTHING[0], "site coordinate", "path function"}, "what is known at the time of the reading")
_MARKS = dict.fromkeys(PATH_MARKS, "whole-path function") | dict.fromkeys(("at()", "integral()"), "path function")


def _items(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return ((key, item) for key, item in value.items() if isinstance(key, str))
    return enumerate(value) if isinstance(value, list | tuple) else iter(())


def _texts(value: Any, location: Location, depth: int = 2) -> Iterator[tuple[Location, str]]:
    if isinstance(value, str):
        yield location, value
    elif depth:
        for key, item in _items(value):
            if not isinstance(item, int | float):
                yield from _texts(item, (*location, key), depth - 1)


def _declared(data: Any) -> Iterator[tuple[Any, str, Location]]:
    runs = entry(data, "simulations")
    for name, _ in _items(entry(data, "parameters")):
        yield name, "parameter", ("parameters", name)
    for name, _ in _items(entry(runs, "parameters")):
        if not isinstance(entry(entry(data, "parameters"), name), Mapping):
            yield name, "parameter", ("simulations", "parameters", name)
    for name, _ in _items(entry(runs, "outputs")):
        yield name, "state", ("simulations", "outputs", name)
    for name, _ in _items(entry(data, "states")):
        yield name, "state", ("states", name)
    for index, name in _items(entry(entry(data, "linear"), "states")):
        yield name, "state", ("linear", "states", index)
    for name, control in _items(entry(data, "controls")):
        yield name, "control" if entry(control, "steps") is None else "stepped control", ("controls", name)
    for name, effect in _items(entry(data, "random_effects")):
        kind = "random effect" if entry(effect, "occasions") is None else "per-occasion effect"
        yield name, kind, ("random_effects", name)
    for name, _ in _items(entry(data, "curves")):
        yield name, "curve", ("curves", name)
    for name, _ in _items(entry(data, "definitions")):
        yield name, "definition", ("definitions", name)
    for sensor, body in _items(entry(data, "sensors")):
        for name, _ in _items(entry(body, "sites") if entry(body, "observes") is not None else None):
            yield name, "site coordinate", ("sensors", sensor, "sites", name)


def _expressions(data: Any) -> Iterator[tuple[Location, str, tuple[set[str], str]]]:
    def under(body: Any, location: Location, key: str, rule: tuple[set[str], str], depth: int = 2) -> Iterator[Any]:
        return ((place, text, rule) for place, text in _texts(entry(body, key), (*location, key), depth))

    def wanted(target: Any, location: Location) -> Iterator[Any]:
        labels = dict(_items(entry(entry(data, "objective"), "of")))
        return (found for found in under(target, location, "of", _OF_A_PATH) if found[1] not in labels)

    for name, state in _items(entry(data, "states")):
        yield from under(state, ("states", name), "initial", _WITHOUT_STATES, depth=0)
        yield from under(state, ("states", name), "drift", _OF_ANYTHING)
        yield from under(state, ("states", name), "diffusion", _OF_ANYTHING)
    yield from under(entry(data, "linear"), ("linear",), "drift", _WITHOUT_STATES)
    yield from under(entry(data, "linear"), ("linear",), "diffusion_covariance", _OF_TIME)
    for owner, body in [((), data), *((("earlier", index), run) for index, run in _items(entry(data, "earlier")))]:
        for index, dose in _items(entry(body, "inputs")):
            for key in ("amount", "time", "duration", "every"):
                rule = _OF_SUBJECT if key in ("time", "every") else _OF_PARAMETERS
                yield from under(dose, (*owner, "inputs", index), key, rule)
            yield from under(dose, (*owner, "inputs", index), "set", _OF_ANYTHING)
        yield from under(entry(body, "steady_state"), (*owner, "steady_state"), "controls", _OF_SUBJECT)
    for index, event in _items(entry(data, "events")):
        for key in ("when", "set"):
            yield from under(event, ("events", index), key, _OF_ANYTHING)
    for name, effect in _items(entry(data, "random_effects")):
        for key in ("sd", "variance"):
            yield from under(effect, ("random_effects", name), key, _OF_POPULATION)
    for index, correlation in _items(entry(data, "correlations")):
        yield from under(correlation, ("correlations", index), "covariance", _OF_POPULATION)
    for index, constraint in _items(entry(data, "constraints")):
        yield from ((place, text, _OF_A_PATH) for place, text in _texts(constraint, ("constraints", index), 0))
        yield from under(constraint, ("constraints", index), "holds", _OF_A_PATH)
        yield from wanted(constraint, ("constraints", index))
    for owner, body in [((), data), *((("groups", name), group) for name, group in _items(entry(data, "groups")))]:
        for key in ("budget", "size"):
            yield from wanted(entry(entry(body, key), "reach"), (*owner, key, "reach"))
    for name, sensor in _items(entry(data, "sensors")):
        yield from under(sensor, ("sensors", name), "observes", _AT_A_SITE)
        yield from under(sensor, ("sensors", name), "matrix", _WITHOUT_STATES)
        for key in NOISE_ENTRIES:
            rule = _OF_TIME if key == "covariance" else _OF_ANYTHING
            yield from under(entry(sensor, "noise"), ("sensors", name, "noise"), key, rule)
    yield from under(entry(data, "objective"), ("objective",), "of", _OF_A_PATH)


class Scope:
    """Turns a problem's expressions into graphs. Known parameters become numbers; definitions are written in."""

    def __init__(self, data: Any, limits: Limits | None = None, bound: Mapping[str, Node] | None = None) -> None:
        """`bound` says what controls, random effects and curves stand for. Without it, each is a symbol."""
        self.limits = limits or Limits(
            max_expression_length=10**9, max_expression_depth=300, max_expression_size=10**18
        )
        self.faults: list[Fault] = []
        self.kinds = {"t": "time"} | _MARKS
        self.resolve: Callable[[str, Any], Node] | None = None
        """Gives an expression with functions of a path its value, once a system has set this."""
        self.typical: dict[str, float] = {}
        """A usual value of each variable that is not a state, once a system has set them."""
        self.typical_path: dict[str, Node] = {}
        """Likewise of each state, as a function of t, where the noise needs it."""
        self._nodes: dict[str, Node] = {}
        self._compiled: dict[str, Node] = {}
        for name, kind, location in _declared(data):
            if isinstance(name, str):
                self._declare(name, kind, location)
        if len(self._nodes) > 20 * self.limits.max_states:
            raise ProblemError.at("", f"declares {len(self._nodes):,} names, over 20 times the limit max_states")
        for name, value in _items(entry(data, "parameters")):
            if isinstance(name, str) and isinstance(value, int | float) and abs(value) <= LARGEST:
                self._nodes[canonical(name)] = number(value)
        for name, node in (bound or {}).items():
            self._nodes[canonical(name)] = node
            self.kinds |= dict.fromkeys(node.symbols - {"t"}, self.kinds[name])
        self._define({name: text for name, text in _items(entry(data, "definitions")) if isinstance(name, str)})

    def _declare(self, name: str, kind: str, location: Location) -> None:
        clash = self._nodes.get(canonical(name))
        if name in RESERVED:
            complaint = f"{quote(name)} is reserved{' for time' if name == 't' else ''}; choose another name"
        elif not is_name(canonical(name)):
            complaint = f"{quote(name)} cannot be a name: use letters, digits and _, and start with a letter"
        elif clash and not kind == self.kinds[clash.value] == "site coordinate":
            complaint = f"{quote(name)} is already the name of a {self.kinds[clash.value]}"
        else:
            self.kinds[name] = kind
            self._nodes[canonical(name)] = symbol(name)
            return
        self.faults.append(Fault(path_of(location), complaint))

    def _define(self, definitions: dict[str, Any]) -> None:
        names = {canonical(name): name for name in definitions if self.kinds.get(name) == "definition"}
        parsed: dict[str, Syntax] = {}
        for key, name in names.items():
            value = definitions[name]
            if isinstance(value, int | float) and abs(value) <= LARGEST:
                self._nodes[key] = number(value)
            elif isinstance(value, str) and len(self.faults) < MOST_FAULTS:
                try:
                    parsed[key] = self._parse(value)
                except ExpressionError as error:
                    self.faults.append(Fault(path_of(("definitions", name)), str(error)))
        needs = {key: [name for name in syntax.names if name in parsed] for key, syntax in parsed.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = [names[key] for key in reversed(error.args[1])]
            shown = " → ".join(cycle[:12]) + (" → …" if len(cycle) > 12 else "")
            self.faults.append(Fault(path_of(("definitions", cycle[0])), f"these definitions form a cycle: {shown}"))
            return
        for key in order:
            try:
                self._nodes[key] = self._build(parsed[key], folded=False)
            except ExpressionError as error:
                self.faults.append(Fault(path_of(("definitions", names[key])), str(error)))
                if len(self.faults) >= MOST_FAULTS:
                    return

    def _parse(self, text: str) -> Syntax:
        return parse(text, self.limits.max_expression_length, self.limits.max_expression_depth)

    def _build(self, syntax: Syntax, folded: bool = True) -> Node:
        node = syntax.build(self._nodes)
        if node.size > self.limits.max_expression_size:
            raise ExpressionError(
                f"has {node.size:,.0f} operations with its definitions written out, "
                f"over the limit max_expression_size of {self.limits.max_expression_size:,}"
            )
        # A part without symbols is a number by now, unless it has no finite value.
        for part in walk([node]) if folded or not node.symbols else ():
            if not part.symbols and not part.is_number:
                raise ExpressionError(f"has no finite value: it {explain(part, {})}")
        return node

    def compile(self, expression: float | str, read_at: Any = None) -> Node:
        """`read_at` holds times at which a sensor reads it, if it is what a sensor observes."""
        node = self._written(expression)
        return self.resolve(str(expression), read_at) if self.resolve and node.symbols & PATH_MARKS else node

    def _written(self, expression: float | str) -> Node:
        if not isinstance(expression, str):
            return number(expression)
        if expression not in self._compiled:
            self._compiled[expression] = self._build(self._parse(expression))
        return self._compiled[expression]

    def check(self, location: Location, text: str, rule: tuple[set[str], str]) -> Iterator[Fault]:
        try:
            node = self._written(text)
        except ExpressionError as error:
            node = ONE
            yield Fault(path_of(location), str(error))
        # A definition that is still a symbol is faulty, and has been reported.
        for name in sorted(node.symbols):
            if self.kinds[name] not in (*rule[0], "definition"):
                kind = {"time": "", "parameter": "the unknown parameter "}.get(
                    self.kinds[name], f"the {self.kinds[name]} "
                )
                yield Fault(path_of(location), f"may use only {rule[1]}, not {kind}{quote(name)}")

    def refuse_faults(self, data: Any) -> None:
        """Raise a ProblemError if an expression has no value, now that numbers are bound to the controls."""
        for location, text in expressions_of(data):
            try:
                self._written(text)
            except ExpressionError as error:
                self.faults += (
                    [] if location[0] in ("constraints", "earlier") else [Fault(path_of(location), str(error))]
                )
        if self.faults:
            raise ProblemError(
                Fault(fault.path, f"at the controls' values it {fault.message}") for fault in self.faults
            )

    def guarded(self) -> "Scope":
        """The same names under the default limits, for text that has not been checked yet."""
        scope = copy(self)
        scope.limits = Limits()
        return scope

    def has_a_path(self, name: str) -> bool:
        """A definition that uses a site's coordinates has none of its own."""
        return not any(self.check((), name, _OF_A_PATH))

    def of_anything(self, expression: str, location: Location) -> Node:
        """An expression that is not part of the problem, such as one to predict."""
        if faults := list(self.check(location, expression, _OF_A_PATH)):
            raise ProblemError(faults)
        return self.compile(expression)

    def of_time(self, expression: float | str, path: str) -> Node:
        """An expression in t and known numbers that is not part of the problem, such as a density."""
        if isinstance(expression, str) and (faults := list(self.check((path,), expression, _OF_TIME))):
            raise ProblemError(faults)
        return self.compile(expression)


def check_expressions(data: Any, limits: Limits) -> list[Fault]:
    scope = Scope(data, limits)
    found = (fault for place in _expressions(data) for fault in scope.check(*place))
    faults = [*scope.faults[:MOST_FAULTS], *islice(found, MOST_FAULTS)]
    if isinstance(data, Mapping) and entry(data, "time") is None and (place := _use_of_time(scope, data)):
        faults.append(Fault("time", f"is required, since {place} uses t"))
    return faults


def _use_of_time(scope: Scope, data: Any) -> str | None:
    for location, text, _ in _expressions(data):
        with suppress(ExpressionError):
            if scope.compile(text).symbols & {"t", *PATH_MARKS}:
                return path_of(location)
    return None


def expressions_of(data: Any) -> Iterator[tuple[Location, str]]:
    """Every expression that is text, but for the definitions, and where it stands."""
    return ((location, text) for location, text, _ in _expressions(data))
