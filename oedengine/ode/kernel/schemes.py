"""One attempt at a step, by an explicit or a Rosenbrock scheme. The sensitivities are the step's own derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.ode.kernel.code import Memory, Operand, Value, Variable
from oedengine.ode.kernel.frame import STAGES, Frame
from oedengine.ode.kernel.tableaus import Tableau

# Where in a step the dense output is tested. At the middle its leading error can vanish by symmetry.
_TESTED_SHARE = 0.3


@dataclass(frozen=True)
class Part:
    """The states, or their sensitivities."""

    count: Value
    x: Memory
    point: Memory
    right: Memory
    stage: Memory
    stages: Memory
    new: Memory


def parts(frame: Frame) -> tuple[Part, Part]:
    f = frame
    return (
        Part(f.states, f.x, f.point, f.right, f.stage, f.stages, f.new),
        Part(
            f.states * f.columns,
            *(f.column_x, f.column_point, f.column_right, f.column_stage, f.column_stages, f.column_new),
        ),
    )


def combine(weights: Sequence[Operand] | Array, values: Sequence[Value], start: Value | None = None) -> Value:
    """start + Σ weight · value, without the terms whose weight is the number 0."""
    total = start
    for weight, value in zip(weights, values, strict=False):
        if isinstance(weight, Value) or weight:
            total = value * weight if total is None else value.code.multiply_add(value, weight, total)
    assert total is not None
    return total


class Scheme(ABC):
    """Writes the parts of the kernel that differ between schemes."""

    terms: int
    """How many numbers the record holds for one entry in one step."""
    first_step: float
    """As a share of the time span."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.code = frame, frame.code

    def begin(self) -> None:  # noqa: B027
        """Work that is done once for each group, after `Frame.load`."""

    @abstractmethod
    def attempt(self, time: Value, step: Value, earliest: Value) -> Value:
        """Fill `new`, and return the error as a share of what is allowed. The drift is read from `earliest` on."""

    @abstractmethod
    def coefficients(self, stages: Memory) -> list[Value]:
        """What the record holds for an entry, after its value at the step's start."""

    def complete(self, lapse: Value) -> None:  # noqa: B027
        """Turn the record's polynomials, which `x` now holds, into the values this long after the step's start."""


class Stepping(Scheme):
    terms, first_step = 5, 1e-6

    def __init__(self, frame: Frame, tableau: Tableau) -> None:
        super().__init__(frame)
        self._tableau, self._count = tableau, len(tableau.b)

    def _stages(self, stages: Memory, count: int | None = None) -> list[Value]:
        return [stages[stage] for stage in range(self._count if count is None else count)]

    def coefficients(self, stages: Memory) -> list[Value]:
        values = self._stages(stages)
        return [combine(row, values) for row in self._tableau.dense]

    def interpolate(self, part: Part, share: Value, target: Memory, where: Value | None = None) -> None:
        """The dense output at a share of the step just attempted."""
        powers = [share, share * share, share * share * share, share * share * share * share]
        weights = [combine(column, powers) if column.any() else 0.0 for column in self._tableau.dense.T]
        with self.code.loop(part.count) as row:
            value = combine(weights, self._stages(part.stages.after(row * STAGES)), part.x[row])
            target[row] = value if where is None else self.code.select(where, value, target[row])

    def attempt(self, time: Value, step: Value, earliest: Value) -> Value:
        frame, code, tableau = self.frame, self.code, self._tableau
        states, columns = parts(frame)
        inverse = 1 / step
        for stage in range(self._count):
            frame.time[0] = code.larger(code.multiply_add(step, tableau.c[stage], time), earliest)
            self._begin_stage(states, stage, step, inverse, frame.trend)
            if tableau.gamma and not stage:
                frame.now[0], frame.shift[0] = frame.time[0], inverse * (1 / tableau.gamma)
                frame.run("factor")
                frame.run("decompose")
                with code.loop(frame.states) as row:
                    frame.right[row] = frame.trend[row] * (step * tableau.gamma)
            frame.run("drift")
            if tableau.gamma:
                frame.run("solve")
            with code.when(frame.columns > 0):
                self._begin_stage(columns, stage, step, inverse, None)
                frame.run("jacobian")
                frame.run("column_drift")
                if tableau.d is not None:
                    frame.lapse[0] = step * tableau.d[stage]
                    for program in ("curvature", "column_curvature", "column_solve"):
                        frame.run(program)
        return self._error(time, step, inverse)

    def _finished_stages(self, part: Part, row: Value, count: int, step: Value) -> list[Value]:
        """The first `count` stages of an entry. The last of them is stored now, as it has just been computed."""
        stages = part.stages.after(row * STAGES)
        if self._tableau.gamma:
            last = part.stage[row]
        else:
            last = (self.frame.slope if part.x is self.frame.x else part.right)[row] * step
        stages[count - 1] = last
        return [*self._stages(stages, count - 1), last]

    def _begin_stage(self, part: Part, stage: int, step: Value, inverse: Value, trend: Memory | None) -> None:
        tableau = self._tableau
        with self.code.loop(part.count) as row:
            earlier = self._finished_stages(part, row, stage, step) if stage else []
            part.point[row] = combine(tableau.a[stage], earlier, part.x[row])
            right: Operand = 0.0
            if tableau.carry is not None and tableau.d is not None and stage:
                right = combine(tableau.carry[stage], earlier) * inverse
                if trend is not None and tableau.d[stage]:
                    right = self.code.multiply_add(trend[row], step * tableau.d[stage], right)
            part.right[row] = right

    def _error(self, time: Value, step: Value, inverse: Value) -> Value:
        frame, code = self.frame, self.code
        states, columns = parts(frame)
        worst, total = Variable(code, 0.0), Variable(code, 0.0)

        def count(error: Value, allowed: Value) -> None:
            share = abs(error) / allowed
            worst.set(code.larger(worst.value, share))
            total.set(total.value + share)

        def advance(part: Part, row: Value) -> tuple[Value, Value]:
            stages, old = self._finished_stages(part, row, self._count, step), part.x[row]
            part.new[row] = new = combine(self._tableau.b, stages, old)
            return combine(self._tableau.error, stages), code.larger(abs(new), abs(old))

        with code.loop(frame.states) as row:
            error, size = advance(states, row)
            frame.tolerance[row] = allowed = (size + frame.floor[row]) * frame.relative
            count(error, allowed)
            least = allowed * frame.column_floor
            with code.loop((row + 1) * frame.columns, row * frame.columns) as entry:
                error, size = advance(columns, entry)
                count(error, code.multiply_add(size, frame.relative, least))
        if self._tableau.gamma:
            self._solve_for_defect(time, step, inverse)
            with code.loop(frame.states) as row:
                count(frame.stage[row], frame.tolerance[row])
        return code.select(total.value < math.inf, worst.value, math.inf)

    def _solve_for_defect(self, time: Value, step: Value, inverse: Value) -> None:
        """Leave the dense output's error in `stage`. A stiff state can end a long step well, and be wrong inside it."""
        frame, powers = self.frame, np.arange(1, 5)
        values = _TESTED_SHARE**powers @ self._tableau.dense
        slopes = -(powers * _TESTED_SHARE ** (powers - 1)) @ self._tableau.dense
        frame.time[0] = self.code.larger(self.code.multiply_add(step, _TESTED_SHARE, time), frame.now[0])
        with self.code.loop(frame.states) as row:
            stages = self._stages(frame.stages.after(row * STAGES))
            frame.point[row] = combine(values, stages, frame.x[row])
            frame.right[row] = combine(slopes, stages) * inverse
        frame.run("drift")
        frame.run("solve")
