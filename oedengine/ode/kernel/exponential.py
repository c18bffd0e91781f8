"""The matrix exponential, for x′ = A x with constant A: one step reaches the next input.

Scaling and squaring leaves exp(A δ 2ʲ) for every j, so any lapse is a product of those that its binary digits name,
and a short Taylor series for the rest. `powers[j, i]` is where the unit vector i goes, with its sensitivities.
"""

import math

from oedengine.ode.kernel.code import INTEGER, REAL, Memory, Value, Variable
from oedengine.ode.kernel.frame import Frame
from oedengine.ode.kernel.schemes import Scheme, parts

# With ‖A δ‖ at most a quarter, twelve terms leave 2e-18.
_REACH, _TERMS = 0.25, 12
MOST_SQUARINGS = 32
"""Each squaring doubles the rounding error, which reaches 1e-6 here. A stiffer draw is left to a stepping scheme."""


class Exponential(Scheme):
    terms, first_step = 1, 1.0

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._unit, self._levels = Variable(self.code, 0.0), Variable(self.code, 0, INTEGER, wide=False)

    def coefficients(self, stages: Memory) -> list[Value]:
        return []

    def _width(self) -> Value:
        return self.frame.states * (self.frame.columns + 1)

    def _power(self, level: Value | int, unit: Value) -> Memory:
        return self.frame.powers.after((self.frame.states * level + unit) * self._width())

    def _set_unit_vector(self, target: Memory, unit: Value, count: Value) -> None:
        with self.code.loop(count) as row:
            target[row] = 0.0
        target[unit] = 1.0

    def _rate(self) -> Value:
        """‖A⁸‖^⅛, which unlike ‖A‖ hardly depends on the states' units."""
        frame, code, largest = self.frame, self.code, Variable(self.code, 0.0)
        with code.loop(frame.states) as unit:
            self._set_unit_vector(frame.point, unit, frame.states)
            with code.loop(8):
                frame.run("drift")
                frame.copy(frame.point, frame.slope, frame.states)
            with code.loop(frame.states) as row:
                largest.set(largest.value + abs(frame.point[row]))
        return code.intrinsic("sqrt", code.intrinsic("sqrt", code.intrinsic("sqrt", largest.value)))

    def begin(self) -> None:
        frame, code = self.frame, self.code
        span = frame.end - frame.start + frame.slack
        longest = code.smaller(_REACH / self._rate(), span)
        # A power of two, so that taking its multiples off a lapse is exact.
        unit = (longest.cast("bitcast", INTEGER) & (2047 << 52)).cast("bitcast", REAL)
        self._unit.set(code.select(unit * 2.0**MOST_SQUARINGS > span, unit, math.nan))
        with code.when(frame.columns > 0):
            frame.run("jacobian")
        with code.loop(frame.states) as vector:
            power = self._power(0, vector)
            self._set_unit_vector(power, vector, self._width())
            self._taylor(power, power.after(frame.states), unit)
        reach = Variable(code, self._unit.value * 2)
        self._levels.set(1)
        with code.repeat():
            code.proceed_if(reach.value <= span)
            level = self._levels.value
            with code.loop(frame.states) as vector:
                power, squared = self._power(level - 1, vector), self._power(level, vector)
                frame.copy(squared, power, self._width())
                self._multiply(level - 1, squared, squared.after(frame.states), None)
            reach.set(reach.value * 2)
            self._levels.set(level + 1)

    def _taylor(self, x: Memory, sensitivities: Memory, lapse: Value) -> None:
        """Horner's form: point = x + lapse / k · A point, for k down to 1."""
        frame, code = self.frame, self.code
        _, columns = parts(frame)
        frame.copy(frame.point, x, frame.states)
        frame.copy(columns.point, sensitivities, columns.count)
        with code.loop(_TERMS) as done:
            factor = lapse * (1 / (_TERMS - done).cast("sitofp", REAL))
            frame.run("drift")
            with code.when(frame.columns > 0):
                with code.loop(columns.count) as entry:
                    columns.right[entry] = 0.0
                frame.run("jacobian")
                frame.run("column_drift")
                with code.loop(columns.count) as entry:
                    columns.point[entry] = code.multiply_add(columns.right[entry], factor, sensitivities[entry])
            with code.loop(frame.states) as row:
                frame.point[row] = code.multiply_add(frame.slope[row], factor, x[row])
        frame.copy(x, frame.point, frame.states)
        frame.copy(sensitivities, columns.point, columns.count)

    def _multiply(self, level: Value, x: Memory, sensitivities: Memory, where: Value | None) -> None:
        """x ← E x and S ← E S + E′ x."""
        frame, code = self.frame, self.code
        _, columns = parts(frame)
        with code.loop(frame.states) as row:
            total = Variable(code, 0.0)
            with code.loop(frame.states) as vector:
                total.set(code.multiply_add(self._power(level, vector)[row], x[vector], total.value))
            frame.right[row] = total.value
            with code.loop(frame.columns) as column:
                entry = row * frame.columns + column
                total.set(0.0)
                with code.loop(frame.states) as vector:
                    power = self._power(level, vector)
                    moved = code.multiply_add(power[row], sensitivities[vector * frame.columns + column], total.value)
                    total.set(code.multiply_add(power[frame.states + entry], x[vector], moved))
                columns.right[entry] = total.value
        for target, found, count in ((x, frame.right, frame.states), (sensitivities, columns.right, columns.count)):
            with code.loop(count) as entry:
                target[entry] = found[entry] if where is None else code.select(where, found[entry], target[entry])

    def _advance(self, x: Memory, sensitivities: Memory, lapse: Value) -> None:
        code, unit = self.code, self._unit.value
        digits = Variable(code, code.intrinsic("floor", lapse / unit))
        self._taylor(x, sensitivities, lapse - digits.value * unit)
        with code.loop(self._levels.value) as level:
            code.proceed_if(digits.value > 0)
            half = code.intrinsic("floor", digits.value * 0.5)
            odd = digits.value > half * 2
            with code.when(odd):
                self._multiply(level, x, sensitivities, odd)
            digits.set(half)

    def attempt(self, time: Value, step: Value, earliest: Value) -> Value:
        frame, code, total = self.frame, self.code, Variable(self.code, 0.0)
        for part in parts(frame):
            frame.copy(part.new, part.x, part.count)
        self._advance(frame.new, frame.column_new, step)
        for part in parts(frame):
            with code.loop(part.count) as entry:
                total.set(total.value + abs(part.new[entry]))
        return code.select(total.value < math.inf, 0.0, math.inf)

    def complete(self, lapse: Value) -> None:
        self._advance(self.frame.x, self.frame.column_x, lapse)
