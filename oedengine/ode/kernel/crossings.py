"""Switches and inputs in the kernel: finding them inside a step, and passing them.

A guard is a function that stays above zero while a switch keeps its side. Where the drift jumps from f⁻ to f⁺ at a
time that moves by `delay` with an unknown, the sensitivities jump by (f⁻ − f⁺) · delay.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from oedengine.ode.kernel.code import INTEGER, TRUTH, Memory, Value, Variable
from oedengine.ode.kernel.frame import Action, Frame
from oedengine.ode.kernel.schemes import Stepping, combine, parts

SAMPLES = 5
"""Guards and watched values are read at this many equally spaced times of a step."""
# A quartic lies within the range of its Bernstein coefficients, and has no more roots than they have changes of sign.
_BERNSTEIN = np.linalg.inv(
    [[math.comb(4, k) * share**k * (1 - share) ** (4 - k) for k in range(SAMPLES)] for share in np.linspace(0, 1, 5)]
).round(14)
_MOST_ITERATIONS = 60
# Events that set each other off more often than this at one instant never stop, and the draw fails.
_MOST_FIRINGS = 100
# A root is found when its guard is this small, as a share of how far it falls in the step.
_CLOSE = 4e-16


class Crossings:
    """Looks inside the step just attempted. `samples` holds SAMPLES slots for each guard, then for each watch."""

    def __init__(self, frame: Frame, scheme: Stepping, time: Value, step: Value) -> None:
        self._frame, self._code, self._scheme, self._time, self._step = frame, frame.code, scheme, time, step

    def _look(self, share: Value) -> None:
        frame = self._frame
        frame.time[0] = self._code.multiply_add(self._step, share, self._time)
        self._scheme.interpolate(parts(frame)[0], share, frame.point)
        frame.run("watch")

    def _sampled(self, index: Value) -> Memory:
        return self._frame.samples.after(index * SAMPLES)

    def inspect(self) -> tuple[Value, Value]:
        """How many times too long the step is to be sure of what happens in it, and whether a guard ends below zero.

        For such a guard the second sample is replaced by how far it fell; for the others, by 0.
        """
        frame, code = self._frame, self._code
        excess, crossed = Variable(code, 0.0), Variable(code, 0, TRUTH)
        with code.loop(SAMPLES) as sample:
            self._look(sample.cast("sitofp", "double") * (1 / (SAMPLES - 1)))
            with code.loop(frame.guards) as guard:
                self._sampled(guard)[sample] = frame.guard[guard]
            with code.loop(frame.watches) as watch:
                last, value, scope = self._sampled(frame.guards + watch), frame.watched[watch], frame.scope[watch]
                with code.when(sample > 0):
                    moved = abs(value - last[0]) / code.smaller(scope, last[1])
                    excess.set(code.larger(excess.value, code.select(moved < math.inf, moved, 0.0)))
                last[0], last[1] = value, scope
        frame.run("blur")
        with code.loop(frame.guards) as guard:
            sampled = self._sampled(guard)
            values = [sampled[sample] for sample in range(SAMPLES)]
            # Within its blur of zero a guard's sign is only the solver's error.
            bound = code.smaller(-frame.blur[guard], values[0] - frame.blur[guard] * 1e-3)
            corners = [combine(row, values) for row in _BERNSTEIN[1:]]
            below = [corner < bound for corner in corners]
            returns = (below[0] & ~below[1]) | (below[1] & ~below[2]) | (below[2] & ~below[3])
            # A guard that has just left zero and comes back must not be taken to cross at once.
            returns = returns | (below[3] & (corners[0] > values[0]) & (frame.blur[guard] > 0))
            excess.set(code.larger(excess.value, 2.0), where=returns)
            sampled[1] = code.select(below[3], values[0] - values[-1], 0.0)
            crossed.set(crossed.value | below[3])
        return excess.value, crossed.value

    def _lowest(self, values: Memory, stride: int = 1) -> Value:
        """The least of the guards that cross, each as a share of its fall."""
        lowest = Variable(self._code, math.inf)
        with self._code.loop(self._frame.guards) as guard:
            fall = self._sampled(guard)[1]
            lowest.set(self._code.smaller(lowest.value, values[guard * stride] / fall), where=fall > 0)
        return lowest.value

    def locate(self, crossed: Value) -> Value:
        """The share of the step at the first crossing, by the Illinois method. Its guard is marked in `fired`."""
        frame, code = self._frame, self._code
        early, late, share, side = (Variable(code, first) for first in (0.0, 1.0, 0.0, 0.0))
        above = Variable(code, self._lowest(frame.samples, SAMPLES))
        below = Variable(code, self._lowest(frame.samples.after(SAMPLES - 1), SAMPLES))
        searching = Variable(code, crossed & (above.value > 0), TRUTH)
        with code.loop(_MOST_ITERATIONS):
            code.proceed_if(searching.value)
            width = late.value - early.value
            share.set(early.value + width * (above.value / (above.value - below.value)), where=searching.value)
            self._look(share.value)
            found = self._lowest(frame.guard)
            before = found > 0
            above.set(code.select(before, found, above.value * code.select(side.value < 0, 0.5, 1.0)))
            below.set(code.select(before, below.value * code.select(side.value > 0, 0.5, 1.0), found))
            early.set(share.value, where=before)
            late.set(share.value, where=~before)
            side.set(code.select(before, 1.0, -1.0))
            searching.set(searching.value & (abs(found) > _CLOSE) & (late.value - early.value > _CLOSE))
        self._look(share.value)
        lowest, unmarked = self._lowest(frame.guard), Variable(code, crossed, TRUTH)
        with code.loop(frame.guards) as guard:
            fall = self._sampled(guard)[1]
            first = unmarked.value & (fall > 0) & (frame.guard[guard] / fall <= lowest)
            frame.fired[guard] = code.select(first, 1.0, 0.0)
            unmarked.set(unmarked.value & ~first)
        return share.value


def _rest_sides(frame: Frame, lanes: Value) -> None:
    """Give each switch whose function has jumped its new side, and end the sliding that can no longer last."""
    code = frame.code
    with code.loop(frame.guards * 2):
        frame.run("follow")
        moving = frame.changed[0] > 0
        # Sliding is judged only once the sides that it depends on have come to rest.
        frame.active[0] = code.select(lanes & ~moving, 1.0, 0.0)
        frame.run("release")
        frame.active[0] = code.select(lanes, 1.0, 0.0)
        code.proceed_if(moving | (frame.changed[0] > 0))


def _fire(frame: Frame, firing: Value) -> None:
    """x ← e(x), S ← e′ S, and `old_slope` ← the rate at which e(x) would have moved."""
    code, entries = frame.code, frame.states * frame.columns
    with code.when(frame.columns > 0):
        with code.loop(entries) as entry:
            frame.column_right[entry] = 0.0
        frame.run("assign_jacobian")
        frame.run("column_assign")
        with code.loop(entries) as entry:
            frame.column_x.put(entry, firing, frame.column_right[entry])
    frame.run("assign")
    frame.copy(frame.x, frame.point, frame.states)


def settle(frame: Frame, lanes: Value) -> None:
    """Bring the sides up to date, and fire the events that this sets off, until nothing changes."""
    code = frame.code
    frame.active[0] = code.select(lanes, 1.0, 0.0)
    with code.when(frame.guards + frame.events > 0), code.loop(_MOST_FIRINGS + 1) as firings:
        _rest_sides(frame, lanes)
        frame.changed[0] = 0.0
        frame.run("trigger")
        with code.loop(frame.guards) as guard:
            frame.fired[guard] = 0.0
        firing = frame.changed[0] > 0
        code.proceed_if(firing)
        _fire(frame, firing)
        frame.x.put(0, firing & firings.equals(_MOST_FIRINGS), math.nan)


@contextmanager
def passing(frame: Frame, time: Value, lanes: Value) -> Iterator[None]:
    """Round the code that changes states or sides and fills `delay`. `old_slope` then holds the drift before it."""
    code = frame.code
    frame.visit(time, frame.x)
    frame.run("remember")
    with code.when(frame.columns > 0):
        frame.run("drift")
        frame.copy(frame.old_slope, frame.slope, frame.states)
    yield
    frame.visit(time, frame.x)
    settle(frame, lanes)
    with code.when(frame.columns > 0):
        frame.run("drift")
        with code.loop(frame.states) as row, code.loop(frame.columns) as column:
            entry, delay = row * frame.columns + column, frame.delay[column]
            jumped = code.multiply_add(frame.old_slope[row] - frame.slope[row], delay, frame.column_x[entry])
            frame.column_x.put(entry, lanes & ~delay.equals(0), jumped)


def cross(frame: Frame) -> None:
    """Change the side of the switch that fired."""
    code = frame.code
    with code.when(frame.columns > 0):
        frame.run("normal")
        variables = frame.states + frame.parameters
        speed = Variable(code, frame.normal[variables])
        with code.loop(frame.states) as row:
            speed.set(code.multiply_add(frame.normal[row], frame.old_slope[row], speed.value))
        with code.loop(frame.columns) as column:
            lead = Variable(code, 0.0)
            with code.loop(variables) as row:
                lead.set(code.multiply_add(frame.normal[row], frame.column_x[row * frame.columns + column], lead.value))
            delay = -lead.value / speed.value
            frame.delay[column] = code.select(abs(delay) < math.inf, delay, 0.0)
    frame.run("flip")


def give_inputs(frame: Frame, group: Value, due: Value, upcoming: Memory) -> None:
    """Apply the next edge of each lane that is due, and leave the time of the one after in `upcoming`."""
    code, lanes = frame.code, frame.code.lanes
    with code.loop(lanes) as lane, code.when(due.lane(lane)):
        width = frame.columns * 2 + 4
        edge = frame.edges_of(group, lane).after(frame.cursors[lane] * width)
        row, sets, fires = edge[1].cast("fptosi", INTEGER), edge[2].equals(Action.SET), edge[2].equals(Action.FIRE)

        def change(target: Memory, slot: Value, amount: Value) -> None:
            total = target.numbers[slot * lanes + lane] + amount
            # When overlapping infusions have all ended, rounding must not leave a trickle.
            ended = (row >= frame.first_rate) & (abs(total) < abs(amount) * 1e-13)
            target.numbers[slot * lanes + lane] = code.select(sets, amount, code.select(ended, 0.0, total))

        with code.loop(frame.columns) as column:
            frame.delay.numbers[column * lanes + lane] = edge[column + 4]
        with code.when(fires):
            frame.pending.numbers[row * lanes + lane] = 1.0
        with code.when(~fires):
            change(frame.x, row, edge[3])
            frame.old_slope.numbers.put(row * lanes + lane, sets, 0.0)
            with code.loop(frame.columns) as column:
                change(frame.column_x, row * frame.columns + column, edge[frame.columns + column + 4])
        frame.cursors[lane] = frame.cursors[lane] + 1
        upcoming.numbers[lane] = edge[width]
