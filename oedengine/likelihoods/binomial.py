"""The successes among a number of trials: the signal is the chance of each."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, Node, apply
from oedengine.likelihoods.base import Span
from oedengine.likelihoods.family import CERTAIN, Family
from oedengine.likelihoods.poisson import RARE, floored, log_chance
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_SLACK = 1e-6  # By how much the solver's error may put a probability outside its range.


def _logs(g: Array) -> Array:
    """Of the chances of a success and of a failure."""
    return np.log(floored(np.array([g, 1 - g])))


class Binomial(Family):
    discrete = True

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self._add("trials", scope.compile(sensor.noise.trials or 1))

    def _fault(self, name: str, values: Array) -> tuple[Array, str]:
        # A control's typical value may lie between its whole ones.
        broken = (np.abs(values - np.rint(values)) > 1e-9 * values) & (not self.modelled)
        return (values < 1) | broken, "is not a whole number of 1 or more"

    def _trials(self, t: Array) -> Array:
        return np.rint(self.entry("trials", t))

    def most(self, t: Array) -> Array:
        return self._trials(t)

    def centre(self, t: Array, g: Array) -> Array:
        return self._trials(t) * g

    def sd(self, t: Array, g: Array) -> Array:
        spread = g * (1 - g)
        return np.sqrt(np.where(spread > RARE, spread / self._trials(t), CERTAIN))

    def variance(self, signal: Node) -> Node:
        spread, trials = signal * (ONE - signal), self.nodes["trials"]
        variance = apply("where", apply("<", RARE, spread), spread / trials, CERTAIN)
        return self._if_possible(variance, apply("<", spread, -_SLACK), apply("<", trials, 1))

    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        return {("g", "g"): self.sd(t, g) ** -2}

    def unit(self, t: Array, g: Array) -> Array:
        return np.maximum(np.minimum(g, np.maximum(1 - g, 1e-9)), RARE**2)

    def whiten(self, t: Array, g: Array) -> Array:
        # It goes on beyond 0 and 1, so that the solver sees its errors there.
        success, failure = (np.copysign(np.sqrt(np.abs(chance)), chance) for chance in (g, 1 - g))
        return 2 * np.sqrt(self._trials(t)) * np.arctan2(success, failure)

    def unwhiten(self, t: Array, h: Array) -> Array:
        return np.square(np.sin(np.clip(h / (2 * np.sqrt(self._trials(t))), 0, np.pi / 2)))

    def shifted(self, g: Array, change: Array) -> tuple[Array, Array]:
        spread = floored(g * (1 - g))
        moved = special.expit(np.subtract(*_logs(g)) + change / spread)
        return moved, moved * (1 - moved) / spread

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        reason = 'is not between 0 and 1, but for binomial noise "observes" is the probability of one success'
        return (g < -_SLACK) | (g > 1 + _SLACK), reason

    def impossible(self, t: Array, value: Array) -> str | None:
        trials = self._trials(t)
        return f"counts more successes than the sensor's {np.max(trials):g} trials" if (value > trials).any() else None

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        return self.statistics(t, g, g, np.array(1), generator)[0]

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        trials, count, (success, failure) = self._trials(t), span.low, _logs(g)
        ways = -special.betaln(count + 1, trials - count + 1) - np.log(trials + 1)
        return count * success + (trials - count) * failure + ways

    def log_tails(self, t: Array, g: Array, span: Span) -> tuple[Array, Array]:
        def at_least(count: Array, chance: Array) -> Array:
            tail = special.betainc(np.maximum(count, 1), self._trials(t) - count + 1, np.clip(chance, 0, 1))
            return log_chance(np.where(count > 0, tail, 1))

        return at_least(self._trials(t) - span.low, 1 - g), at_least(span.low, g)

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        success, failure = _logs(g) - _logs(origin)
        return np.array([success - failure, self._trials(t) * failure])

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        trials = np.rint(counts * self._trials(t)).astype(np.int64)
        return generator.binomial(trials, np.clip(g, 0, 1))[None].astype(float)
