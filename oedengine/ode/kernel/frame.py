"""What the kernel and Python share: a table of sizes and addresses, each under a name."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Generic, TypeVar

import numpy as np

from oedengine.arrays import Array
from oedengine.ode.kernel.code import INTEGER, POINTER, REAL, Code, Memory, Value

Read = TypeVar("Read")
FIELDS: list[str] = []

STAGES = 8
"""Slots for each entry's stages, enough for either scheme."""
PROGRAMS = (
    *("prepare", "drift", "factor", "decompose", "solve", "jacobian", "curvature"),
    *("watch", "blur", "domain", "normal", "remember", "flip", "follow", "release"),
    *("trigger", "assign", "assign_jacobian", "column_assign"),
    *("column_drift", "column_curvature", "column_solve", "poll"),
)
"""The model's own code; `equations.py` says what each does."""


class Status(IntEnum):
    SOLVED = 0
    UNDEFINED = 1
    """The drift took a root or a fractional power of a negative number."""
    STALLED = 2
    """No step was short enough, as at a blow-up."""
    EXHAUSTED = 3
    """It needed more steps than were allowed."""
    RUNNING = 4


class Action(IntEnum):
    """What an edge does."""

    ADD = 0
    SET = 1
    FIRE = 2
    """Its row is the number of an event."""


class _Field(Generic[Read]):
    def __init__(self, kind: str, wrap: Callable[[Value], Read]) -> None:
        self._kind, self._wrap = kind, wrap

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name
        FIELDS.append(name)

    def __get__(self, frame: "Frame", owner: type) -> Read:
        with frame.code.at_entry():
            found = self._wrap(Memory(frame.address, self._kind, wide=False)[FIELDS.index(self._name)])
        vars(frame)[self._name] = found
        return found


def _count() -> _Field[Value]:
    return _Field(INTEGER, lambda value: value)


def _real() -> _Field[Value]:
    return _Field(REAL, lambda value: value)


def _array(kind: str = REAL, wide: bool = True) -> _Field[Memory]:
    return _Field(POINTER, lambda address: Memory(address, kind, wide))


class Frame:
    """The table as a function's code sees it. A group is as many draws as there are lanes."""

    states, parameters, columns, guards, watches = _count(), _count(), _count(), _count(), _count()
    events, has_roots, poll_mask = _count(), _count(), _count()
    saturating, saturating_count = _array(INTEGER, wide=False), _count()
    """The states that may pass zero only after stopping there."""
    start, end, slack, relative, most_steps = _real(), _real(), _real(), _real(), _real()
    column_floor = _real()
    """A sensitivity's error may be this share of what its state's may be, however small the sensitivity."""
    programs = _array(POINTER, wide=False)
    """For each program, its function and that function's second argument."""

    # One thread's work space. These slots are those of `Equations`.
    work, x, parameter, now, time, point = _array(), _array(), _array(), _array(), _array(), _array()
    slope, right, stage, trend, shift, lapse = _array(), _array(), _array(), _array(), _array(), _array()
    tolerance, guard, blur, watched, scope = _array(), _array(), _array(), _array(), _array()
    fired, active, changed, undefined, normal = _array(), _array(), _array(), _array(), _array()
    size, pending, old_slope = _array(), _array(), _array()
    # The same for the sensitivities, as `[variable, column]`.
    column_x, column_point, column_right, column_stage = _array(), _array(), _array(), _array()
    # These are the kernel's own.
    floor, stages, new, column_stages, column_new = _array(), _array(), _array(), _array(), _array()
    samples, delay, upcoming, powers = _array(), _array(), _array(), _array()
    cursors = _array(INTEGER, wide=False)
    """Two for each lane."""

    first_group, last_group = _count(), _count()
    initial = _array()
    """`[group, (states, parameters, floors, sensitivities)]`"""
    edges, edge_stride, edge_group = _array(wide=False), _count(), _count()
    """`[draw, edge, (time, row, action, amount, the time's sensitivities, the amount's)]`, ending at infinity.

    Its first draw is that of the group `edge_group`.
    """
    first_rate = _count()
    """States from here on hold the rates of infusions."""
    report = _array()
    """`[group, (status, steps, time, states)]`: how and where each draw ended."""

    keeps, capacity, entries = _count(), _count(), _count()
    record = _array()
    """The dense output, as `capacity` blocks of `entries` entries; see `dense.py`."""
    blocks = _array(INTEGER, wide=False)
    """`[group + 1]`: where each group's blocks begin."""
    recorded = _array(INTEGER, wide=False)
    """`[entry, (slot, slot of its stages)]`"""

    time_count, shown_count, sides, time_stride, side_stride = _count(), _count(), _count(), _count(), _count()
    times, residue = _array(wide=False), _array(wide=False)
    shown = _array(INTEGER, wide=False)
    """`[shown, (slot, place in the output)]`. A value less than its `residue` below zero is shown as zero."""
    output = _array()
    has_own_times, own_times = _count(), _array()
    """`[time, group]`: each draw's times, in place of `times`. Without them it is any array that large."""

    def __init__(self, code: Code) -> None:
        self.code, self.address = code, code.arguments[0]

    def run(self, program: str) -> Value:
        place = 2 * PROGRAMS.index(program)
        return self.code.call(self.programs[place], self.work.address, self.programs[place + 1])

    def copy(self, target: Memory, source: Memory, count: Value) -> None:
        with self.code.loop(count) as index:
            target[index] = source[index]

    def visit(self, time: Value, x: Memory) -> None:
        """Set the time and the point at which programs are evaluated."""
        self.time[0] = time
        self.copy(self.point, x, self.states)

    def edges_of(self, group: Value, lane: Value) -> Memory:
        return self.edges.after(((group - self.edge_group) * self.code.lanes + lane) * self.edge_stride)

    def load(self, group: Value) -> None:
        """Put a group's start into the work space."""
        sensitivities = (self.states + self.parameters) * self.columns
        source = self.initial.after(group * (self.states * 2 + self.parameters + sensitivities))
        for target, count in ((self.x, self.states), (self.parameter, self.parameters), (self.floor, self.states)):
            self.copy(target, source, count)
            source = source.after(count)
        for target in (self.column_x, self.column_point):
            self.copy(target, source, sensitivities)
        self.run("prepare")


class Table:
    """The table as Python fills it. It keeps the arrays that it points to alive."""

    def __init__(self) -> None:
        self.numbers = np.zeros(len(FIELDS), dtype=np.int64)
        self._arrays: dict[str, Array] = {}

    def update(self, values: Mapping[str, Array | float]) -> None:
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                self._arrays[name] = value
                self.numbers[_PLACES[name]] = value.ctypes.data
            else:
                real = vars(Frame)[name]._kind == REAL
                (self.numbers.view(float) if real else self.numbers)[_PLACES[name]] = value


_PLACES = {name: place for place, name in enumerate(FIELDS)}
