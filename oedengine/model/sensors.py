"""What the channels read, and their noise. All channels' entries are stacked as rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO, Node, substitute, symbol
from oedengine.likelihoods import likelihood_of
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.likelihoods.carried import Carried
from oedengine.likelihoods.family import Family
from oedengine.model.dynamics import matrix_row
from oedengine.problem.channels import ChannelNames
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor
from oedengine.problem.shapes import path_of


@dataclass(frozen=True)
class Channel:
    name: str
    sensor: Sensor
    path: str
    """Of its sensor in the problem."""
    site: dict[str, float] | None
    rows: slice
    likelihood: Likelihood

    @property
    def shown(self) -> slice:
        """The rows of its signal. Any others carry its noise's entries."""
        return slice(self.rows.start, self.rows.start + self.sensor.width)


@dataclass(frozen=True)
class Observation:
    """`count` readings of one channel at one time."""

    time: float
    channel: int
    count: float
    whitened: Array
    """Their mean on the scale of h, so that it is N(h, I / count). One entry a row of the channel."""
    value: Array | None = None
    """For one whole reading, what the sensor showed. The exact likelihood uses it."""
    span: Span | None = None
    """For one whole reading whose law is not normal. It then stands for `whitened`, which is 0."""


class Sensors:
    """`t` is a number or an array, and broadcasts against the batch of `x[variable, *batch]` or `g[row, *batch]`."""

    def __init__(self, problem: Problem, scope: Scope, states: list[str], variables: list[str], carry: bool) -> None:
        """With `carry`, noise that depends on the variables adds rows. Otherwise `law_at` follows it."""
        self.names = ChannelNames(problem)
        self.channels: list[Channel] = []
        self.laws: list[tuple[slice, Likelihood]] = []
        """Each sensor's rows, and the law of its readings."""
        nodes: list[Node] = []
        paths: list[str] = []
        times = np.array(problem.time.at or np.linspace(problem.time.start, problem.time.end, 201))
        for name, sensor in problem.sensors.items():
            path = path_of(("sensors", name))
            law, first = likelihood_of(sensor, scope, path, problem.time), len(nodes)
            carried = list(law.entries(symbol("the signal"))) if carry else []
            read_at = times[law.open(times)]
            whole = Carried(law, carried) if carried and isinstance(law, Family) else law
            for index, site in enumerate(sensor.places or [{}]):
                rows = slice(len(nodes), len(nodes) + sensor.width * (1 + len(carried)))
                name = self.names.names[len(self.channels)]
                self.channels.append(Channel(name, sensor, path, site or None, rows, whole))
                observed = _observed(sensor, index, site, scope, states, path, read_at)
                nodes += observed + [law.entries(signal)[entry] for entry in carried for signal in observed]
                paths += [f"{path}.{'matrix' if sensor.matrix else 'observes'}"] * sensor.width
                paths += [f"{path}.noise"] * (sensor.width * len(carried))
            self.laws.append((slice(first, len(nodes)), whole))
        self.signal = Function.of(nodes, variables, paths)
        """g, the readings without noise."""
        sizes = np.array([channel.rows.stop - channel.rows.start for channel in self.channels], int)
        self.row_channel = np.repeat(np.arange(len(self.channels)), sizes)
        self.shown = np.array([row for c in self.channels for row in range(c.shown.start, c.shown.stop)], int)
        """The rows that are signals, and have `labels`."""
        self.before_inputs = np.array(
            [self.channels[channel].sensor.before_inputs for channel in self.row_channel], bool
        )
        """Which rows read just before an input at the same instant."""
        self.leaders = list(range(len(self.channels)))
        """For each channel, the first that shares a use of a resource with it."""
        for resource in problem.resources.values():
            served = [index for index, name in enumerate(self.names.sensors) if name in resource.sensors]
            for index in served if resource.together else ():
                self.leaders[index] = self.leaders[served[0]]
        self.departure = next((law.departure for _, law in self.laws if law.departure), None)
        """Why whole readings need another likelihood than schedules do, as a clause; None if they do not."""
        self.steady_noise = all(law.steady for _, law in self.laws)
        self.modelled_noise = any(law.modelled for _, law in self.laws)
        self._entries: dict[int, tuple[list[str], Function]] = {}

    def law_at(self, channel: int, t: float | Array, x: Array) -> Likelihood:
        """A channel's law with its entries taken from x, where no rows carry them. It takes g as `[row, *batch]`."""
        own = self.channels[channel]
        if channel not in self._entries:
            rows = range(own.shown.start, own.shown.stop)
            found = [own.likelihood.entries(self.signal.entries.get(row, ZERO)) for row in rows]
            nodes = [entries[name] for name in found[0] for entries in found]
            function = Function.of(nodes, self.signal.variables, [f"{own.path}.noise"] * len(nodes))
            self._entries[channel] = list(found[0]), function
        names, function = self._entries[channel]
        values = np.split(function(_aligned(t, x), x), len(names)) if names else []
        return own.likelihood.under(dict(zip(names, values, strict=True)))

    @cached_property
    def variance(self) -> Function:
        """Of one reading, as `[row]`. Rows with a covariance have 1, which they keep after `decorrelate`."""
        owners = [self.channels[channel] for channel in self.row_channel]
        nodes = [owner.likelihood.variance(self.signal.entries.get(row, ZERO)) for row, owner in enumerate(owners)]
        return Function.of(nodes, self.signal.variables, [f"{owner.path}.noise" for owner in owners])

    @property
    def labels(self) -> list[str]:
        """A name for each of the rows `shown`."""
        return [
            channel.name if channel.sensor.width == 1 else f"{channel.name}.{entry}"
            for channel in self.channels
            for entry in range(channel.sensor.width)
        ]

    def by_channel(self, rows: Array, axis: int = 0) -> Array:
        """Sum the rows of each channel."""
        if len(self.row_channel) == len(self.channels):
            return rows
        return np.add.reduceat(rows, [channel.rows.start for channel in self.channels], axis=axis)

    def open(self, t: float | Array) -> Array:
        """`[channel, *t.shape]`: whether the time lies in one of the channel's windows."""
        inside = {law: law.open(t) for _, law in self.laws}
        return np.array([inside[channel.likelihood] for channel in self.channels], bool).reshape(
            len(self.channels), *np.shape(t)
        )

    def _each(self, apply: Callable[[Likelihood, Array, Array], Array], t: float | Array, values: Array) -> Array:
        parts = [apply(law, _aligned(t, values), values[rows]) for rows, law in self.laws]
        return np.concatenate(parts) if len(parts) > 1 else parts[0] if parts else values

    def read(self, t: float | Array, x: Array) -> Array:
        """g, checked. Outside a channel's windows, where it need not exist, a failed value becomes harmless."""
        t = _aligned(t, x)
        g = self.signal(t, x)
        failures: list[tuple[slice, Array, str | None]] = [(slice(None), ~np.isfinite(g), None)]
        failures += [(rows, *found) for rows, law in self.laws if (found := law.undefined(t, g[rows]))]
        for rows, failed, reason in failures:
            if failed.any():
                bad = np.zeros(g.shape, dtype=bool)
                bad[rows] = failed
                self.signal.refuse(bad & self.open(t)[self.row_channel], t, x, reason)
                g[bad] = 1.0
        return g

    def undefined(self, t: float | Array, x: Array) -> Array:
        """`[row, *batch]`: where `read` would refuse."""
        t = _aligned(t, x)
        g = self.signal(t, x)
        bad = ~np.isfinite(g)
        for rows, law in self.laws:
            bad[rows] |= found[0] if (found := law.undefined(t, g[rows])) else False
        return bad & self.open(t)[self.row_channel]

    def whiten(self, t: float | Array, g: Array) -> Array:
        """h, the signal on the scale where the noise of one reading is N(0, I)."""
        return self._each(lambda law, t, g: law.whiten(t, g), t, g)

    def whitened(self, t: float | Array, x: Array) -> Array:
        return self.whiten(t, self.read(t, x))

    def whitened_jacobian(self, t: float | Array, x: Array, narrow: bool = False) -> Array:
        """∂h/∂x as `[row, variable, *batch]`; with `narrow`, in the variables of `signal.narrow_jacobian`."""
        t, jacobian = _aligned(t, x), self.signal.narrow_jacobian[1] if narrow else self.signal.jacobian
        slopes = jacobian(t, x)
        bad, g = ~np.isfinite(slopes), self.read(t, x)
        jacobian.refuse(bad & self.open(t)[self.row_channel][:, None], t, x)
        slopes[bad] = 0
        parts = [law.standardise(t, g[rows], slopes[rows]) for rows, law in self.laws]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def sd(self, t: float | Array, g: Array) -> Array:
        return self._each(lambda law, t, g: np.broadcast_to(law.sd(t, g), g.shape), t, g)

    def decorrelate(self, t: float | Array, values: Array, undo: bool = False) -> Array:
        return self._each(lambda law, t, values: law.decorrelate(t, values, undo), t, values)

    def observation(self, time: float, channel: int, span: Span) -> Observation:
        """One whole reading."""
        law, rows = self.channels[channel].likelihood, self.channels[channel].rows
        if law.normal:
            return Observation(time, channel, 1.0, law.whiten(np.array(time), span.value), span.value)
        return Observation(time, channel, 1.0, np.zeros(rows.stop - rows.start), span.value, span)

    def _met(self, observation: Observation, x: Array) -> tuple[Likelihood, Array, Array, Span]:
        channel, t = self.channels[observation.channel], _aligned(observation.time, x)
        value = observation.whitened if observation.value is None else observation.value
        span = Span(*(end.reshape(-1, *[1] * t.ndim) for end in observation.span or (value, value)))
        return channel.likelihood, t, self.read(t, x)[channel.rows], span

    def misfit(self, observation: Observation, x: Array) -> Array:
        """`[row, *batch]`: scores that are N(0, 1), or milder, if x is the truth."""
        law, t, g, span = self._met(observation, x)
        if observation.span:
            return law.surprise(t, g, span)
        return np.sqrt(observation.count) * (observation.whitened.reshape(-1, *[1] * t.ndim) - law.whiten(t, g))

    def log_likelihood(self, observation: Observation, x: Array) -> Array:
        """`[*batch]`, up to a constant; exact for a whole reading with a `value`, and otherwise −½ χ²."""
        if observation.value is not None and self.channels[observation.channel].likelihood.departure:
            law, t, g, span = self._met(observation, x)
            return law.log_probability(t, g, span).sum(axis=0)
        return -0.5 * np.square(self.misfit(observation, x)).sum(axis=0)

    def fitted(self, observation: Observation, x: Array) -> tuple[Array, Array, Array]:
        """For a reading with a `span`: `Likelihood.fitted`, with slopes in the variables, and each row's deviance."""
        law, t, g, span = self._met(observation, x)
        slopes = self.signal.jacobian(t, x)[self.channels[observation.channel].rows]
        return *law.fitted(t, g, span, np.nan_to_num(slopes, posinf=0, neginf=0)), -2 * law.log_probability(t, g, span)


def _aligned(t: float | Array, x: Array) -> Array:
    """t with as many axes as the batch, so that arrays `[row, *t.shape]` broadcast against `[row, *batch]`."""
    t = np.asarray(t, dtype=float)
    return t.reshape((1,) * (x.ndim - 1 - t.ndim) + t.shape)


def _observed(
    sensor: Sensor, index: int, site: dict[str, float], scope: Scope, states: list[str], path: str, read_at: Array
) -> list[Node]:
    if sensor.matrix is not None:
        return [matrix_row(scope, row, states) for row in ([sensor.matrix[index]] if site else sensor.matrix)]
    listed = sensor.observes if isinstance(sensor.observes, list) else [sensor.observes or 0]
    nodes = substitute([scope.compile(expression, read_at) for expression in listed], site)
    for name in sorted(name for node in nodes for name in node.symbols):
        if scope.kinds[name] == "site coordinate":
            raise ProblemError.at(f"{path}.observes", f"{quote(name)} is a coordinate of another sensor's sites")
    return nodes
