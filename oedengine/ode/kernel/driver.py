"""The loop over steps. Every lane has its own time and step, and no lane's numbers depend on another's."""

import math
from collections.abc import Callable
from typing import Literal

from oedengine.ode.kernel import crossings, dense
from oedengine.ode.kernel.code import INTEGER, TRUTH, Code, Target, Value, Variable, module
from oedengine.ode.kernel.exponential import Exponential
from oedengine.ode.kernel.frame import Frame, Status
from oedengine.ode.kernel.schemes import Scheme, Stepping, parts
from oedengine.ode.kernel.tableaus import DORMAND_PRINCE, RODAS

SchemeName = Literal["explicit", "stiff", "exponential"]
SCHEMES: dict[SchemeName, Callable[[Frame], Scheme]] = {
    "explicit": lambda frame: Stepping(frame, DORMAND_PRINCE),
    "stiff": lambda frame: Stepping(frame, RODAS),
    "exponential": Exponential,
}

# The usual bounds on how a step follows its error.
_SAFETY, _MOST_GROWTH, _MOST_CUT = 0.9, 6.0, 0.1
# The shortest step, as shares of the time span and of the time itself; the second is a few roundings.
_SHORTEST = (1e-17, 1e-15)
# A shortest step is taken whatever its error if it moves no state by this share of its size, as when a tank runs dry.
_HARMLESS = 1e-4
# Below this share of the span, a step is not cut further to look for a pulse or a window.
_FINEST_LOOK = 1e-10
# The drift is read this many shortest steps after a start or a switch, where it may be 1 / √t.
_INSET = 8.0
_SHORT_OF_ZERO = 0.999
# Beyond this, squares overflow in whatever uses the path.
_LARGEST = 1e150


class _Group:
    """Writes the solution of one group of draws."""

    def __init__(self, frame: Frame, scheme: Scheme, group: Value, block: Variable) -> None:
        self.frame, self.code, self.scheme, self.group, self.block = frame, frame.code, scheme, group, block
        code, self.span = frame.code, frame.end - frame.start
        self.time, self.restart = Variable(code, frame.start), Variable(code, frame.start)
        self.step = Variable(code, self.span * scheme.first_step)
        self.status, self.steps = Variable(code, Status.RUNNING), Variable(code, 0.0)
        self.growth = Variable(code, _MOST_GROWTH)
        self.next_edge, self.next_time = frame.upcoming, frame.upcoming.after(1)

    @property
    def running(self) -> Value:
        return self.status.value.equals(Status.RUNNING)

    def solve(self) -> None:
        frame, code = self.frame, self.code
        self._begin()
        self._record([frame.start, 0.0, frame.start, frame.slack], still=self.running)
        rounds = Variable(code, 1, INTEGER, wide=False)
        with code.repeat():
            self._give_inputs()
            self._check_size()
            self.status.set(Status.SOLVED, where=self.running & (self.time.value >= frame.end))
            code.proceed_if(self.running)
            self._attempt()
            with code.when((rounds.value & frame.poll_mask).equals(0)), code.when(frame.run("poll") > 0):
                code.finish(self.group)
            rounds.set(rounds.value + 1)
        self._record([self.time.value, 0.0, math.inf, 0.0], still=self.status.value.equals(Status.SOLVED))
        report = frame.report.after(self.group * (frame.states + 3))
        report[0], report[1], report[2] = self.status.value, self.steps.value, self.time.value
        frame.copy(report.after(3), frame.x, frame.states)

    def _begin(self) -> None:
        frame, code = self.frame, self.code
        frame.load(self.group)
        self.scheme.begin()
        with code.loop(code.lanes) as lane:
            frame.cursors[lane] = frame.cursors[lane + code.lanes] = 0
            self.next_edge.numbers[lane] = frame.edges_of(self.group, lane)[0]
        self.next_time[0] = frame.times[0]
        frame.visit(self.time.value, frame.x)
        crossings.settle(frame, self.running)

    def _record(self, header: list, still: Value | None = None) -> None:
        with self.code.when(self.block.value >= self.frame.capacity):
            self.code.finish(self.group)
        dense.write_block(self.frame, self.scheme, self.block.value, header, still)
        self.block.set(self.block.value + 1)

    def _give_inputs(self) -> None:
        frame, code, time = self.frame, self.code, self.time.value
        with code.repeat():
            due = self.running & (self.next_edge[0] <= code.select(time >= frame.end, time + frame.slack, time))
            code.proceed_if(due)
            with crossings.passing(frame, time, due):
                crossings.give_inputs(frame, self.group, due, self.next_edge)

    def _check_size(self) -> None:
        total = Variable(self.code, 0.0)
        with self.code.loop(self.frame.states) as row:
            total.set(total.value + abs(self.frame.x[row]))
        self.status.set(Status.STALLED, where=self.running & ~(total.value < _LARGEST))

    def _attempt(self) -> None:
        frame, code, time, running = self.frame, self.code, self.time.value, self.running
        shortest = code.multiply_add(abs(time), _SHORTEST[1], self.span * _SHORTEST[0])
        stop, wanted = code.smaller(self.next_edge[0], frame.end), code.larger(self.step.value, shortest)
        arrives = wanted * 1.01 >= stop - time
        # The step is one that the clock can take exactly.
        step = code.select(arrives, stop, time + wanted) - time
        error = self.scheme.attempt(time, step, code.multiply_add(shortest, _INSET, self.restart.value))
        # The error's power −3/16 stands for −1/5, and needs only square roots.
        eighth = code.intrinsic("sqrt", code.intrinsic("sqrt", code.intrinsic("sqrt", error)))
        factor = Variable(code, _SAFETY / (eighth * code.intrinsic("sqrt", eighth)))
        accepted = Variable(code, running & (error <= 1), TRUTH)
        last_chance = running & ~(error <= 1) & (wanted <= shortest)
        with code.when(last_chance):
            harmless = last_chance & self._is_harmless()
            accepted.set(accepted.value | harmless)
            factor.set(2.0, where=harmless)
            self.status.set(Status.STALLED, where=last_chance & ~harmless)
        end, crossed = Variable(code, code.select(arrives, stop, time + step)), Variable(code, 0, TRUTH)
        if isinstance(self.scheme, Stepping):
            self._stop_at_zero(wanted > shortest * _INSET, accepted, factor)
            with code.when(frame.guards + frame.watches > 0):
                self._look_inside(self.scheme, step, accepted, factor, end, crossed)
        self._accept(accepted.value, step, end.value, arrives | crossed.value)
        with code.when(crossed.value):
            self.restart.set(end.value, where=crossed.value)
            with crossings.passing(frame, self.time.value, crossed.value):
                crossings.cross(frame)
        proposed = step * code.smaller(code.larger(factor.value, _MOST_CUT), self.growth.value)
        # A step that was cut short to arrive says nothing against the longer one.
        self.step.set(code.select(accepted.value & arrives & ~crossed.value, code.larger(proposed, wanted), proposed))
        self.growth.set(code.select(accepted.value, _MOST_GROWTH, 1.0))
        self.steps.set(self.steps.value + 1, where=running)
        self.status.set(Status.EXHAUSTED, where=self.running & (self.steps.value > frame.most_steps))

    def _is_harmless(self) -> Value:
        frame, harmless = self.frame, Variable(self.code, 1, TRUTH)
        with self.code.loop(frame.states) as row:
            harmless.set(harmless.value & (abs(frame.new[row] - frame.x[row]) <= frame.size[row] * _HARMLESS))
        with self.code.loop(frame.states * frame.columns) as entry:
            harmless.set(harmless.value & (abs(frame.column_new[entry]) < math.inf))
        return harmless.value

    def _stop_at_zero(self, can_shorten: Value, accepted: Variable, factor: Variable) -> None:
        """Refuse a step that takes a saturating state below zero, and aim the next just short of that."""
        frame, code = self.frame, self.code
        with code.loop(frame.saturating_count) as index:
            row = frame.saturating[index]
            old, new = frame.x[row], frame.new[row]
            passes = can_shorten & (new < 0) & (old > frame.floor[row] * frame.relative)
            with code.when(passes):
                accepted.set(accepted.value & ~passes)
                # A cut of less than a tenth could be lost in the rounding of the time, again and again.
                aim = code.smaller(old / (old - new) * _SHORT_OF_ZERO, _SAFETY)
                factor.set(code.smaller(factor.value, aim), where=passes)

    def _look_inside(
        self, scheme: Stepping, step: Value, accepted: Variable, factor: Variable, end: Variable, crossed: Variable
    ) -> None:
        """Refuse a step that may hide a pulse or a window, and end one that crosses a switch at the crossing."""
        frame, code, time = self.frame, self.code, self.time.value
        inside = crossings.Crossings(frame, scheme, time, step)
        excess, below = inside.inspect()
        finest = code.multiply_add(abs(time), 16 * _SHORTEST[1], self.span * _FINEST_LOOK)
        excess = code.select(step > finest, excess, 0.0)
        factor.set(code.smaller(factor.value, 0.8 / excess))
        accepted.set(accepted.value & (excess <= 1))
        crossed.set(accepted.value & below)
        with code.when(crossed.value):
            share = inside.locate(crossed.value)
            # A path that grazes a switch could be sent back to it for ever, but not by ever shorter steps.
            factor.set(0.5, where=crossed.value & share.equals(0))
            end.set(code.smaller(code.multiply_add(step, share, time), end.value), where=crossed.value)
            for part in parts(frame):
                scheme.interpolate(part, share, part.new, crossed.value)

    def _accept(self, accepted: Value, step: Value, end: Value, restarts: Value) -> None:
        frame, code, time = self.frame, self.code, self.time.value
        with code.when(accepted & ((frame.keeps > 0) | dense.is_wanted(frame, self.next_time, time, end))):
            margin = code.select(restarts, frame.slack, 0.0)
            self._record([time, step, code.select(accepted, end, -math.inf), margin])
        for part in parts(frame):
            with code.loop(part.count) as entry:
                part.x.put(entry, accepted, part.new[entry])
        self.time.set(end, where=accepted)
        with code.when(frame.has_roots > 0):
            frame.visit(self.time.value, frame.x)
            frame.run("domain")
            self.status.set(Status.UNDEFINED, where=accepted & (frame.undefined[0] > 0))


def _integrate(name: SchemeName, target: Target) -> Code:
    """Returns the first group that it did not finish, because the record was full or `poll` said to stop."""
    code = Code("integrate", target)
    frame = Frame(code)
    scheme, block = SCHEMES[name](frame), Variable(code, 0, INTEGER, wide=False)
    with code.loop(frame.last_group, frame.first_group) as group:
        first = code.select(frame.keeps > 0, frame.blocks[group], 0)
        block.set(first)
        _Group(frame, scheme, group, block).solve()
        frame.blocks[group + 1] = block.value
        dense.evaluate(frame, scheme, group, first)
    code.finish(frame.last_group)
    return code


def _interpolate(name: SchemeName, target: Target) -> Code:
    """The output at other times, from a record that was kept."""
    code = Code("interpolate", target)
    frame = Frame(code)
    scheme = SCHEMES[name](frame)
    with code.loop(frame.last_group, frame.first_group) as group:
        frame.load(group)
        scheme.begin()
        dense.evaluate(frame, scheme, group, frame.blocks[group])
    code.finish(frame.last_group)
    return code


def source(name: SchemeName, target: Target) -> str:
    return module(_integrate(name, target), _interpolate(name, target))
