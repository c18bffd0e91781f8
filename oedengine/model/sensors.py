"""What the channels read, and their noise. All channels' entries are stacked as rows."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ONE, Node, substitute
from oedengine.model.dynamics import matrix_of_time, matrix_row
from oedengine.model.matrices import square_root
from oedengine.problem.channels import ChannelNames
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.parts import Sensor
from oedengine.problem.shapes import path_of


@dataclass(frozen=True)
class Channel:
    name: str
    sensor: Sensor
    path: str
    """Of its sensor in the problem."""
    site: dict[str, float] | None
    rows: slice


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


class Sensors:
    """`t` is a number or an array, and broadcasts against the batch of `x[variable, *batch]` or `g[row, *batch]`."""

    def __init__(self, problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> None:
        self.names = ChannelNames(problem)
        self.channels: list[Channel] = []
        self._slack = 1e-9 * (problem.time.end - problem.time.start)
        self._correlated: list[tuple[slice, Function]] = []
        nodes: list[Node] = []
        paths: list[str] = []
        for name, sensor in problem.sensors.items():
            path = path_of(("sensors", name))
            covariance = sensor.noise.covariance
            matrix = matrix_of_time(scope, covariance, f"{path}.noise.covariance") if covariance else None
            for index, site in enumerate(sensor.places or [{}]):
                rows = slice(len(nodes), len(nodes) + sensor.width)
                self.channels.append(Channel(self.names.names[len(self.channels)], sensor, path, site or None, rows))
                nodes += _observed(sensor, index, site, scope, states, path)
                paths += [f"{path}.{'matrix' if sensor.matrix else 'observes'}"] * sensor.width
                self._correlated += [(rows, matrix)] if matrix else []
        self.signal = Function.of(nodes, variables, paths)
        """g, the readings without noise."""
        self.row_channel = np.repeat(np.arange(len(self.channels)), [c.sensor.width for c in self.channels])
        owners = [self.channels[channel] for channel in self.row_channel]
        self.before_inputs = np.array([channel.sensor.before_inputs for channel in owners])
        """Which rows read just before an input at the same instant."""
        self._squared = np.array([channel.sensor.noise.variance is not None for channel in owners])
        self._fixed = _noise_term(scope, owners, ("sd", "variance"))
        self._relative = _noise_term(scope, owners, ("relative_sd",))
        self.growing = bool(self._relative.entries)
        """Whether any noise grows with the signal."""
        terms = [self._fixed, self._relative, *(matrix for _, matrix in self._correlated)]
        self.steady_noise = not any(term.symbols for term in terms)
        """Whether the noise's coefficients are the same at all times."""

    @property
    def labels(self) -> list[str]:
        """A name for each row."""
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
        inside = np.ones((len(self.channels), *np.shape(t)), dtype=bool)
        for index, channel in enumerate(self.channels):
            if windows := channel.sensor.windows:
                tests = [(t >= first - self._slack) & (t <= last + self._slack) for first, last in windows]
                inside[index] = np.array(tests).any(axis=0)
        return inside

    def noise(self, t: float | Array) -> tuple[Array, Array]:
        """a and b of the variance a² + b² g², each `[row, *t.shape]`. Rows with a covariance have a = 1."""
        fixed, relative = self._fixed(t), self._relative(t)
        matters = self.open(t)[self.row_channel]
        for function, values in ((self._fixed, fixed), (self._relative, relative)):
            function.refuse(matters & ~np.isfinite(values), t, NOTHING)
            function.refuse(matters & (values < 0), t, NOTHING, "is negative; it must be greater than 0")
        valid = (fixed >= 0) & (relative >= 0) & (fixed + relative > 0)
        self._fixed.refuse(
            matters & ~valid, t, NOTHING, "is 0, and a perfect sensor has no best schedule; give it some noise"
        )
        fixed[self._squared] = np.sqrt(np.abs(fixed[self._squared]))
        return np.where(valid, fixed, np.inf), np.where(valid, relative, 0)

    def read(self, t: float | Array, x: Array) -> Array:
        """g, checked. Outside a channel's windows, where it need not exist, a failed value becomes harmless."""
        t = _aligned(t, x)
        g = self.signal(t, x)
        bad = ~np.isfinite(g)
        matters = self.open(t)[self.row_channel]
        self.signal.refuse(bad & matters, t, x)
        if self.growing:
            flat = (self.noise(t)[0] == 0) & (g <= 0)
            reason = "is not above 0, so relative_sd alone would leave it without noise; add a small sd, or use windows"
            self.signal.refuse(flat & matters, t, x, reason)
            bad |= flat
        return np.where(bad, 1.0, g) if bad.any() else g

    def undefined(self, t: float | Array, x: Array) -> Array:
        """`[row, *batch]`: where `read` would refuse."""
        t = _aligned(t, x)
        g = self.signal(t, x)
        noiseless = (self.noise(t)[0] == 0) & (g <= 0) if self.growing else False
        return (~np.isfinite(g) | noiseless) & self.open(t)[self.row_channel]

    def whiten(self, t: float | Array, g: Array) -> Array:
        """h, the signal on the scale where the noise of one reading is N(0, I)."""
        t = _aligned(t, g)
        fixed, relative = self.noise(t)
        with np.errstate(all="ignore"):
            h = g / fixed
            if self.growing:
                stabilised = (
                    np.arcsinh(relative * h)
                    if (fixed > 0).all()
                    else np.where(fixed > 0, np.arcsinh(relative * h), np.log(g))
                )
                h = np.where(relative > 0, stabilised / relative, h)
        return self._mix(t, h, inverse=True)

    def whitened(self, t: float | Array, x: Array) -> Array:
        return self.whiten(t, self.read(t, x))

    def whitened_jacobian(self, t: float | Array, x: Array) -> Array:
        """∂h/∂x as `[row, variable, *batch]`."""
        t = _aligned(t, x)
        slopes = self.signal.jacobian(t, x)
        bad = ~np.isfinite(slopes)
        sd = self.sd(t, self.read(t, x))
        self.signal.jacobian.refuse(bad & self.open(t)[self.row_channel][:, None], t, x)
        return self._mix(np.asarray(t)[None], np.where(bad, 0, slopes) / sd[:, None], inverse=True)

    def sd(self, t: float | Array, g: Array) -> Array:
        """The sd of one reading; 1 for rows with a covariance."""
        fixed, relative = self.noise(_aligned(t, g))
        return np.hypot(fixed, relative * g) if self.growing else fixed

    def colour(self, t: float | Array, h: Array) -> Array:
        """Γ^½ h: undo the covariance of the rows that have one."""
        return self._mix(_aligned(t, h), h.copy(), inverse=False)

    def decorrelate(self, t: float | Array, g: Array) -> Array:
        """Γ^-½ g for the rows that have a covariance. Then all rows are independent, with sd `sd`."""
        return self._mix(_aligned(t, g), g.copy(), inverse=True)

    def _mix(self, t: float | Array, values: Array, inverse: bool) -> Array:
        for rows, covariance in self._correlated:
            matrices = np.moveaxis(covariance.finite(t if covariance.symbols else 0.0), (0, 1), (-2, -1))
            if not np.allclose(matrices, np.swapaxes(matrices, -1, -2), rtol=1e-8, atol=0):
                raise ProblemError.at(covariance.paths[0], "must be symmetric")
            try:
                root = np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                for matrix in matrices.reshape(-1, *covariance.shape):
                    square_root(matrix, covariance.paths[0], definite=True)
                raise ProblemError.at(covariance.paths[0], "must be positive definite") from None
            values[rows] = np.einsum("...ij,j...->i...", np.linalg.inv(root) if inverse else root, values[rows])
        return values

    def observation(self, time: float, channel: int, value: Array, path: str) -> Observation:
        """One whole reading."""
        rows = self.channels[channel].rows
        g = np.ones(len(self.row_channel))
        g[rows] = value
        whitened = self.whiten(time, g)[rows]
        if not np.isfinite(whitened).all():
            raise ProblemError.at(path, "must be above 0, since this sensor has relative_sd alone")
        return Observation(time, channel, 1.0, whitened, g[rows])

    def log_likelihood(self, observation: Observation, x: Array) -> Array:
        """`[*batch]`, up to a constant; exact for a whole reading. It is −½ χ² where the noise is fixed."""
        rows, g = self.channels[observation.channel].rows, self.read(observation.time, x)
        shape = (-1, *[1] * (g.ndim - 1))
        if observation.value is not None and self.channels[observation.channel].sensor.noise.relative_sd:
            sd = self.sd(observation.time, g)[rows]
            return -(0.5 * ((observation.value.reshape(shape) - g[rows]) / sd) ** 2 + np.log(sd)).sum(axis=0)
        misfit = observation.whitened.reshape(shape) - self.whiten(observation.time, g)[rows]
        return -0.5 * observation.count * (misfit**2).sum(axis=0)


def _aligned(t: float | Array, x: Array) -> Array:
    """t with as many axes as the batch, so that arrays `[row, *t.shape]` broadcast against `[row, *batch]`."""
    t = np.asarray(t, dtype=float)
    return t.reshape((1,) * (x.ndim - 1 - t.ndim) + t.shape)


def _observed(
    sensor: Sensor, index: int, site: dict[str, float], scope: Scope, states: list[str], path: str
) -> list[Node]:
    if sensor.matrix is not None:
        return [matrix_row(scope, row, states) for row in ([sensor.matrix[index]] if site else sensor.matrix)]
    listed = sensor.observes if isinstance(sensor.observes, list) else [sensor.observes or 0]
    nodes = substitute([scope.compile(expression) for expression in listed], site)
    for name in sorted(name for node in nodes for name in node.symbols):
        if scope.kinds[name] == "site coordinate":
            raise ProblemError.at(f"{path}.observes", f"{quote(name)} is a coordinate of another sensor's sites")
    return nodes


def _noise_term(scope: Scope, owners: list[Channel], keys: tuple[str, ...]) -> Function:
    nodes, paths = [], []
    for channel in owners:
        noise = channel.sensor.noise
        key = next((key for key in keys if getattr(noise, key) is not None), keys[0])
        nodes.append(ONE if noise.covariance and key == "sd" else scope.compile(getattr(noise, key) or 0))
        paths.append(f"{channel.path}.noise.{key}")
    return Function.of(nodes, [], paths)
