"""A model's programs for one scheme, and the slots that they work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.derivatives import gradients
from oedengine.expressions.graph import ONE, TIME, ZERO, Node, apply, number, substitute, symbol, total
from oedengine.ode import factors, pulses
from oedengine.ode.compiler import Library
from oedengine.ode.factors import Place
from oedengine.ode.kernel.code import Target
from oedengine.ode.kernel.programs import Program
from oedengine.ode.slots import Slots
from oedengine.ode.switches import SwitchedDrift, where

RESIDUE = 1e-9
"""A state that is below zero by less than this share of its size is zero, but for the solver's error."""
# A root's argument may also be below zero by this many times the error allowed in one step.
_OVERSHOOT = 100


def _symbols(name: str, count: int) -> list[Node]:
    """A space cannot be part of a user's name."""
    return [symbol(f"{name} {index}") for index in range(count)]


def _products(matrix: dict[Place, Node], vector: Sequence[Node], rows: int) -> list[Node]:
    terms = [list[Node]() for _ in range(rows)]
    for (row, column), entry in matrix.items():
        terms[row].append(entry * vector[column])
    return list(map(total, terms))


@dataclass(frozen=True)
class Event:
    """Gives states new values, all worked out from the old ones."""

    values: dict[int, Node]
    test: Node | None = None
    """It fires each time this turns true. Without one, only an input fires it."""
    at_start: bool = False

    def rewritten(self, change: Callable[[list[Node]], list[Node]]) -> "Event":
        *values, test = change([*self.values.values(), self.test or ZERO])
        return replace(self, values=dict(zip(self.values, values, strict=True)), test=self.test and test)


class Drift:
    """What all schemes share: the drift with its switches held, and its derivatives."""

    def __init__(
        self, drift: Sequence[Node], states: Sequence[str], parameters: Sequence[str], events: Sequence[Event]
    ) -> None:
        self.states, self.parameters, self.events = list(states), list(parameters), events
        self.switched = SwitchedDrift(drift, states, [event.test or ZERO for event in events])
        self.slopes = self.switched.drift

    def derivatives(self, values: Sequence[Node], names: Sequence[str]) -> dict[Place, Node]:
        column = {name: index for index, name in enumerate(names)}
        found = gradients(values, frozenset(names), finite=True)
        return {(row, column[name]): entry for row, entries in enumerate(found) for name, entry in entries.items()}

    @cached_property
    def jacobian(self) -> dict[Place, Node]:
        """In the states, and then t."""
        return self.derivatives(self.slopes, [*self.states, "t"])


class Equations:
    """Programs read the states from `point` and t from `time`. Each of these methods adds some, and says what for."""

    def __init__(self, drift: Drift, stiff: bool, sensitivities: bool) -> None:
        self.drift, self.size = drift, len(drift.states)
        self.slots = slots = Slots(frozenset(drift.parameters))
        self.programs: dict[str, Program] = {}
        self.compiled: dict[Target, Library] = {}
        self.products: dict[str, Array] = {}
        """`[entry, (row, variable, slot)]` of the matrices that multiply the sensitivities."""
        self.elimination: tuple[Array, Array] | None = None
        """Likewise, the forward and the backward pass of a solve."""
        self.sparse_pattern: list[Place] = []
        """Where SuperLU stands in for the elimination, the entries that `factor` leaves in `matrix`."""
        slots.array("point", self.size, list(map(symbol, drift.states)))
        slots.array("parameter", len(drift.parameters), list(map(symbol, drift.parameters)))
        slots.array("time", 1, [TIME])
        self._named = {
            name: _symbols(name, self.size) for name in ("slope", "right", "stage", "tolerance", "size", "old_slope")
        }
        self._named |= {name: _symbols(name, 1) for name in ("shift", "lapse", "active", "opening")}
        for name, symbols in self._named.items():
            slots.array(name, len(symbols), symbols)
        for name, count in (("x", self.size), ("trend", self.size), ("now", 1), ("changed", 1), ("undefined", 1)):
            slots.array(name, count)
        resets = self._add_switches(sensitivities) | self._add_events(sensitivities)
        self._add_watches()
        saturating = pulses.saturating(drift.switched.plain)
        self.saturating = np.flatnonzero([name in saturating for name in drift.states])
        self._add("drift", slope=drift.slopes)
        if stiff:
            self._add_linear_system()
        if sensitivities:
            self._add_product("jacobian", drift.slopes)
        if sensitivities and stiff:
            self._add_curvature()
        self.programs["prepare"] = slots.prepare(resets)

    def _outputs(self, **arrays: Sequence[Node]) -> dict[int, Node]:
        return {self.slots.arrays[name] + place: node for name in arrays for place, node in enumerate(arrays[name])}

    def _add(self, program: str, **arrays: Sequence[Node]) -> None:
        self.programs[program] = self.slots.program(self._outputs(**arrays))

    def _add_switches(self, sensitivities: bool) -> dict[int, Node]:
        """Returns what a new draw starts from. No function equals infinity, so every side will be set afresh."""
        slots, switches, (active,) = self.slots, self.drift.switched.switches, self._named["active"]
        names = [*self.drift.states, *self.drift.parameters, "t"]
        for name in ("side", "sliding", "remembered"):
            slots.array(name, len(switches), [getattr(switch, name) for switch in switches])
        slots.array("fired", 2 * len(switches), [way for switch in switches for way in (switch.up, switch.down)])
        for name, count in (("guard", 2 * len(switches)), ("blur", 2 * len(switches)), ("normal", len(names))):
            slots.array(name, count)
        if not switches:
            return {}
        functions = [switch.function for switch in switches]
        self._add("remember", remembered=functions)
        self._add_change("flip", [switch.flipped() for switch in switches])
        self._add_change("follow", [switch.followed(active) for switch in switches], remembered=functions)
        self._add_change("release", [switch.released(active) for switch in switches])
        # A function that is exactly zero leaves at once, however little it moves.
        blurs = iter(self.drift.switched.blurs(self._guards, self._named["tolerance"]))
        self._add(
            "blur", blur=[next(blurs) * (ONE if s.whole else s.side * s.side) for s in switches for _ in range(2)]
        )
        if sensitivities:
            # The gradient of the function that fired. Only a jump in the drift makes the sensitivities jump.
            crossed = [where((s.up + s.down) * (ONE - s.sliding), s.function, 0) for s in switches if s.jumps]
            normal = self.drift.derivatives([total(crossed)], names)
            self._add("normal", normal=[normal.get((0, column), ZERO) for column in range(len(names))])
        zeros = [ZERO] * len(switches)
        return self._outputs(side=zeros, sliding=zeros, fired=zeros * 2, remembered=[number(np.inf)] * len(zeros))

    def _add_events(self, sensitivities: bool) -> dict[int, Node]:
        """`trigger` marks the events whose tests have turned true, and `assign` fires all that are marked."""
        drift, (active,), (opening,) = self.drift, self._named["active"], self._named["opening"]
        pending, held = (_symbols(name, len(drift.events)) for name in ("pending", "held"))
        for name, symbols in (("pending", pending), ("held", held)):
            self.slots.array(name, len(symbols), symbols)
        if not drift.events:
            return {}
        # A comparison that has just been crossed was an equality for an instant, which `t == 5` must see.
        equal = {s.side.value: s.side * (ONE - s.up - s.down) for s in drift.switched.switches if not s.whole}
        holds, touched = (
            [apply("finite", apply("!=", test, 0)) for test in tests]
            for tests in (drift.switched.tests, substitute(drift.switched.tests, equal))
        )
        marks = [
            mark + active * apply("max", now, passing) * (ONE - before)
            for mark, now, passing, before in zip(pending, holds, touched, held, strict=True)
        ]
        kept = [where(active, now, before) for now, before in zip(holds, held, strict=True)]
        self._add("trigger", pending=marks, held=kept, changed=[total(marks)])
        new = list(map(symbol, drift.states))
        for event, mark in zip(drift.events, pending, strict=True):
            for row, value in event.values.items():
                new[row] = where(mark, value, new[row])
        moves, zeros = [*self._named["old_slope"], ONE], [ZERO] * len(pending)
        rates = _products(drift.derivatives(new, [*drift.states, "t"]), moves, self.size) if sensitivities else []
        self._add("assign", point=new, old_slope=rates, pending=zeros)
        if sensitivities:
            self._add_product("assign_jacobian", new)
        return self._outputs(pending=zeros, held=[ONE - opening * float(event.at_start) for event in drift.events])

    @cached_property
    def _guards(self) -> list[Node]:
        return [guard for switch in self.drift.switched.switches for guard in switch.guards]

    def _add_change(self, program: str, new: list[tuple[Node, Node]], **more: Sequence[Node]) -> None:
        """New sides, and whether any differs. The quarter keeps a side that is NaN apart from every real one."""
        changes = [
            apply("!=", apply("finite", side + 0.25), apply("finite", switch.side + 0.25)) + switch.sliding - sliding
            for switch, (side, sliding) in zip(self.drift.switched.switches, new, strict=True)
        ]
        sides, slides = zip(*new, strict=True)
        self._add(program, side=sides, sliding=slides, changed=[total(changes)], **more)

    def _add_watches(self) -> None:
        """`watch` is read inside each step, and `domain` at its end."""
        switched = self.drift.switched
        roots = [*switched.plain, *(switch.function for switch in switched.switches)]
        watched = pulses.watched(roots, {"t", *self.drift.states})
        values, scopes = ([pair[place] for pair in watched] for place in (0, 1))
        self.watches, self.guards = len(watched), len(self._guards)
        for name in ("watched", "scope"):
            self.slots.array(name, self.watches)
        self._add("watch", guard=self._guards, watched=values, scope=scopes)
        pairs = zip(self._named["tolerance"], self._named["size"], strict=True)
        undefined = switched.undefined([error * _OVERSHOOT + size * RESIDUE for error, size in pairs])
        if undefined is not ZERO:
            self._add("domain", undefined=[undefined])

    def _add_linear_system(self) -> None:
        """`factor` prepares a step's matrix and ∂f/∂t, and `solve` gives the stage for `slope` + `right`."""
        size, (shift,), everything = self.size, self._named["shift"], self.drift.jacobian
        jacobian = {place: entry for place, entry in everything.items() if place[1] < size}
        trend = [everything.get((row, size), ZERO) for row in range(size)]
        if (planned := factors.pivot_order(size, jacobian)) is None:
            self.sparse_pattern = sorted({*jacobian, *((row, row) for row in range(size))}, key=lambda at: at[::-1])
            self.slots.array("matrix", len(self.sparse_pattern))
            self._add("factor", trend=trend, matrix=[jacobian.get(place, ZERO) for place in self.sparse_pattern])
            return
        order, products = planned
        written_out = products <= factors.MOST_WRITTEN_OUT
        steps = (factors.Elimination.of if written_out else factors.Elimination.unfactored)(jacobian, shift, order)
        entries = [*steps.forward.values(), *steps.backward.values()]
        stored = _symbols("factor", len(entries))
        slots = self.slots.array("matrix", len(entries), stored)
        self._add("factor", trend=trend, matrix=entries)
        right = [slope + rest for slope, rest in zip(self._named["slope"], self._named["right"], strict=True)]
        if written_out:
            self._add("solve", stage=steps.solution(right, stored))
        else:
            sums, stage = self.slots.array("sums", size), range(first := self.slots.arrays["stage"], first + size)
            self.programs["decompose"] = Program(steps.in_place(slots, self.slots.number(1.0)), frozenset(slots))
            instructions = self.slots.program(self._outputs(sums=right)).instructions
            self.programs["solve"] = Program(instructions + steps.substitution(slots, sums, stage), frozenset(stage))
        table = np.column_stack([[*steps.forward, *steps.backward], slots])
        self.elimination = table[: len(steps.forward)], table[len(steps.forward) :]

    def _add_product(self, program: str, values: Sequence[Node], symbols: dict[str, int] | None = None) -> None:
        """A program that computes the values' derivatives in the states and the parameters."""
        entries = self.drift.derivatives(values, [*self.drift.states, *self.drift.parameters])
        moving = [entry for entry in entries.values() if not entry.symbols <= self.slots.steady]
        slots = {entry: self.slots.take() for entry in dict.fromkeys(moving)}
        self.programs[program] = self.slots.program({slot: entry for entry, slot in slots.items()}, symbols)
        table = [(*place, slots.get(entry) or self.slots.prepared(entry)) for place, entry in entries.items()]
        self.products[program] = np.array(table, dtype=np.int64).reshape(-1, 3)

    def _add_curvature(self) -> None:
        """A Rosenbrock stage holds J k + lapse · ∂f/∂t at the step's start, so its derivative needs theirs."""
        moves = [*self._named["stage"], *self._named["lapse"]]
        start = {name: self.slots.arrays["x"] + row for row, name in enumerate(self.drift.states)}
        self._add_product(
            "curvature", _products(self.drift.jacobian, moves, self.size), start | {"t": self.slots.arrays["now"]}
        )

    @cached_property
    def length(self) -> int:
        return sum(len(program.instructions) for program in self.programs.values())
