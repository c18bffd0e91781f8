"""From an SBML model's quantities to a problem's parameters, definitions, states and events."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import permutations
from typing import Any

from oedengine.errors import quote
from oedengine.expressions.parser import RESERVED
from oedengine.files.importing import formulas
from oedengine.files.importing.formulas import TIME, Call, Formula, Writer, add, divide, multiply, negative
from oedengine.files.importing.mathml import RATE_OF
from oedengine.files.importing.sbml import Event, Model, Quantity, blaming
from oedengine.problem.limits import Limits


class Equations:
    """A species in a compartment that changes is held as an amount, and its id is a definition."""

    def __init__(self, model: Model, settable: Collection[str] = (), start: Formula = 0.0) -> None:
        """`settable` names what inputs will set, and `start` is the time at which the initial values hold."""
        self._model, self._quantities, self._start = model, model.quantities, start
        if len(self._quantities) > 20 * Limits.max_states:
            raise model.refusal(f"has {len(self._quantities):,} ids, over 20 times the limit max_states")
        self.parameters: dict[str, float | None] = {}
        """None for one that has no value."""
        self.definitions: dict[str, Formula] = {}
        self.initial: dict[str, Formula] = {}
        self.drift: dict[str, Formula] = {}
        self._amounts: dict[str, str] = {}
        self._starts: dict[str, Formula] = {}
        self._set = {*settable, *(name for event in model.events for name in event.values)}
        self._resolve_rates()
        self._moving = self._find_moving()
        for name in self._sorted(self._first_value):
            with blaming(model.file, None, f"the start of {quote(name)}"):
                self._begin(name)
        for name in list(self._quantities):
            with blaming(model.file, None, f"the equation of {quote(name)}"):
                self._place(name)
        self._refuse_races()
        reserved = [name for name in self._quantities if name in (*RESERVED, *map(str.upper, RESERVED[1:]))]
        self.renamed = {name: model.fresh(f"{name}_") for name in reserved}
        model.notes += [f'"{old}" is a reserved word, so it is called "{new}".' for old, new in self.renamed.items()]
        self._writer = Writer(self.renamed, repr(math.pi) if "pi" in {*self._quantities, *model.taken} else "pi")

    def _first_value(self, name: str) -> Formula | None:
        quantity = self._quantities[name]
        return quantity.start if quantity.rule is None else quantity.rule

    def _sorted(self, formula_of: Callable[[str], Formula | None]) -> list[str]:
        """The quantities, each after those that its formula uses."""
        needs = {name: formulas.names_in(formula_of(name) or 0.0) for name in self._quantities}
        try:
            return [name for name in TopologicalSorter(needs).static_order() if name in needs]
        except CycleError as error:
            cycle = " → ".join(reversed(error.args[1][:12]))
            raise self._model.refusal(f"these are defined by each other in a cycle: {cycle}") from None

    def _resolve_rates(self) -> None:
        """Each rateOf(x) becomes a quantity with a rule."""
        rates: dict[str, str] = {}

        def rate(part: Formula) -> Formula | None:
            if not isinstance(part, Call) or part.operation != RATE_OF:
                return None
            name = str(part.arguments[0])
            if name not in rates:
                rates[name] = self._model.fresh(f"{name}_rate")
                rule = formulas.replace(self._rate_of(name), rate)
                self._quantities[rates[name]] = Quantity("rate", rule=rule)
            return rates[name]

        with blaming(self._model.file, None, "a formula with rateOf"):
            for quantity in list(self._quantities.values()):
                for key in ("start", "rule", "rate"):
                    if (formula := getattr(quantity, key)) is not None:
                        setattr(quantity, key, formulas.replace(formula, rate))
            for event in self._model.events:
                event.trigger = formulas.replace(event.trigger, rate)
                event.values = {name: formulas.replace(value, rate) for name, value in event.values.items()}

    def _rate_of(self, name: str) -> Formula:
        quantity = self._quantities[name]
        if quantity.rule is not None:
            raise self._model.refusal(f"uses the rateOf {quote(name)}, which an assignment rule sets")
        if quantity.rate is not None or not (place := quantity.compartment):
            return add(*quantity.flows) if quantity.rate is None else quantity.rate
        return divide(add(*quantity.flows, negative(multiply(name, self._rate_of(place)))), place)

    def _follows(self, name: str) -> Formula | None:
        """What a quantity's value follows from one instant to the next."""
        quantity = self._quantities[name]
        return quantity.compartment if quantity.rule is None and quantity.rate is None else quantity.rule

    def _find_moving(self) -> set[Formula]:
        moving: set[Formula] = {TIME}
        for name in self._sorted(self._follows):
            if self._is_state(name) or not moving.isdisjoint(formulas.leaves(self._follows(name) or 0.0)):
                moving.add(name)
        return moving

    def _is_state(self, name: str) -> bool:
        quantity = self._quantities[name]
        return quantity.rule is None and (quantity.rate is not None or bool(quantity.flows) or name in self._set)

    def _at_start(self, formula: Formula) -> Formula:
        return formulas.replace(formula, self._start_of)

    def _start_of(self, part: Formula) -> Formula | None:
        if isinstance(part, str) and part in self._moving:
            if isinstance(value := self._starts[part], Call) and value.size > 20:
                # A name for it keeps a chain of such values from doubling at each link.
                self._starts[part] = self._model.fresh(f"{part}_initial")
                self.definitions[str(self._starts[part])] = value
            return self._starts[part]
        return self._start if part == TIME else None

    def _begin(self, name: str) -> None:
        if (value := self._first_value(name)) is not None:
            if self._quantities[name].rule is None or name in self._moving:
                self._starts[name] = self._at_start(value)
        elif name in self._moving:
            self._starts[name] = own = self._model.fresh(f"{name}_initial")
            self.parameters[own] = None

    def _place(self, name: str) -> None:
        quantity, start = self._quantities[name], self._starts.get(name)
        place = quantity.compartment
        if quantity.rule is not None:
            self.definitions[name] = quantity.rule
        elif name not in self._moving or start is None:
            if start is None or isinstance(start, float):
                self.parameters[name] = start
            else:
                self.definitions[name] = start
        elif quantity.rate is not None:
            self.initial[name], self.drift[name] = start, quantity.rate
        elif place and place in self._moving:
            self._amounts[name] = amount = self._model.fresh(f"{name}_amount")
            self.definitions[name] = divide(amount, place)
            self.initial[amount] = self._at_start(
                _times(quantity.start if quantity.start is not None else start, place)
            )
            self.drift[amount] = add(*quantity.flows)
        else:
            self.initial[name], self.drift[name] = start, divide(add(*quantity.flows), place or 1.0)

    def states_in(self, roots: Iterable[Formula]) -> set[str]:
        """Those that the formulas read, also through definitions."""
        seen: set[str] = set()
        waiting = [name for formula in roots for name in formulas.names_in(formula)]
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                waiting += formulas.names_in(self.definitions.get(name, 0.0))
        return seen & self.initial.keys()

    def _after(self, formula: Formula, values: Mapping[str, Formula]) -> Formula:
        def changed(part: Formula) -> Formula | None:
            if not isinstance(part, str) or self.states_in([part]).isdisjoint(values):
                return None
            return values[part] if part in values else self._after(self.definitions[part], values)

        return formulas.replace(formula, changed)

    def assign(self, values: Mapping[str, Formula], keep_concentrations: bool = False) -> dict[str, Formula]:
        """The states' new values when these quantities are set at once.

        Where a compartment changes, SBML keeps the amounts in it, and PEtab the concentrations.
        """
        new = {name: value for name, value in values.items() if name not in self._amounts}
        direct = dict(new)
        for name, quantity in self._quantities.items():
            if not (place := quantity.compartment) or place not in self._moving or quantity.rule is not None:
                continue
            size = self._after(place, direct)
            if name in self._amounts and (name in values or (keep_concentrations and size != place)):
                new[self._amounts[name]] = multiply(values.get(name, name), size if keep_concentrations else place)
            elif name not in self._amounts and size != place and not keep_concentrations:
                new[name] = divide(multiply(values.get(name, name), place), size)
        return new

    def _refuse_races(self) -> None:
        """Our events of one instant all act on the values from before it, so their order must not matter."""
        events = self._model.events
        if len(events) > Limits.max_states:
            raise self._model.refusal(f"has {len(events):,} events, over the limit max_states")
        if not any(event.ordered or event.late_values or not event.persistent for event in events):
            return
        with blaming(self._model.file, None, "an event"):
            written = [self.assign(event.values) for event in events]
        tested = [self.states_in([event.trigger]) for event in events]
        any_tested = set().union(*tested)
        read = [self.states_in(values.values()) for values in written]
        for (own, event), (other, rival) in permutations(enumerate(events), 2):
            if _never_together(event, rival):
                continue
            causes = {
                "has a priority": event.ordered and {*written[own], *any_tested},
                "is not persistent": not event.persistent and tested[own],
                "uses the values at the time of its assignment": event.late_values and read[own],
            }
            for cause, states in causes.items():
                if states and (shared := sorted(states & written[other].keys())):
                    raise self._model.refusal(
                        f"the event {event.name} {cause}, and the event {rival.name} sets {quote(shared[0])}; "
                        "events whose order within one instant matters cannot be run"
                    )

    def write(self, formula: Formula, what: str) -> float | str:
        with blaming(self._model.file, None, what):
            return self._writer(formula)

    def name(self, name: str) -> str:
        return self.renamed.get(name, name)

    def sections(self) -> dict[str, Any]:
        """The keys of a problem. A parameter that has no value is None."""
        states: dict[str, Any] = {}
        for name, initial in self.initial.items():
            states[self.name(name)] = {"initial": self.write(initial, f"the start of {quote(name)}")}
            if self.drift[name] != 0.0:
                states[self.name(name)]["drift"] = self.write(self.drift[name], f"the rate of {quote(name)}")
        events: list[dict[str, Any]] = []
        for event in self._model.events:
            what = f"the event {event.name}"
            with blaming(self._model.file, None, what):
                values = {self.name(name): self.write(value, what) for name, value in self.assign(event.values).items()}
            events.append({"when": str(self.write(event.trigger, what)), "set": values})
            events[-1] |= {"at_start": True} if event.at_start else {}
        return {
            "parameters": {self.name(name): value for name, value in self.parameters.items()},
            "definitions": {
                self.name(name): self.write(value, quote(name)) for name, value in self.definitions.items()
            },
            "states": states,
            "events": events,
        }


def _times(concentration: Formula, size: str) -> Formula:
    """An amount that was given as one stays as it was written."""
    if isinstance(concentration, Call) and concentration.operation == "/" and concentration.arguments[1] == size:
        return concentration.arguments[0]
    return multiply(concentration, size)


def _never_together(*events: Event) -> bool:
    """Whether they wait for t to reach different numbers."""
    times = set()
    for event in events:
        match event.trigger:
            case Call(">" | ">=", (Call("t"), float(time))) | Call("<" | "<=", (float(time), Call("t"))) if time > 0:
                times.add(time)
    return len(times) == len(events)
