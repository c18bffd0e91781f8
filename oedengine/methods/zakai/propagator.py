"""The law's course through time: from the prior to a grid, from one grid to the next, and through data.

From each atom a cloud of points takes one step of the equations, with quadrature points for noise. The next grid is
placed on all the clouds, and each cloud's shares of its cells are a row of the transition matrix.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse, special

from oedengine.arrays import Array
from oedengine.methods.zakai.grids import Cloud, Frame, Grid, Moments, tail_boost
from oedengine.methods.zakai.shape import grid_shape
from oedengine.model.sensors import Observation
from oedengine.problem.distributions import Lognormal, Samples
from oedengine.study import Study

_MOST_POINTS = 1_000_000
_FIRST_POINTS = 200_000
# An sd is about this share of a grid's width.
_SD = 1 / 9
_STRAY_MASS = 1e-4  # So little mass may go where the model fails, as far cells do though no real path would.
_BEYOND = 2.8  # A box ends this many sds past that, which leaves out 0.3% of it.


@lru_cache(maxsize=256)
def _rule(points: tuple[int, ...]) -> tuple[Array, Array]:
    """`normals[source, point]` and their weights. Many points are spread evenly, and a few are Gauss's."""
    normals, weights = np.empty((0, 1)), np.ones(1)
    for count in points:
        even = np.linspace(-5, 5, count)
        z, share = special.roots_hermitenorm(count) if count < 11 else (even, np.exp(-(even**2) / 2))
        normals = np.vstack([np.repeat(normals, count, axis=1), np.tile(z, len(weights))])
        weights = np.outer(weights, share).ravel()
    kept = weights > 1e-6 * weights.max()
    normals, weights = normals[:, kept], weights[kept] / weights[kept].sum()
    return normals / np.sqrt(normals**2 @ weights)[:, None], weights


def _points_for(reach: float) -> int:
    """So many that neighbours land about a cell apart, if one sd of the noise spans `reach` cells."""
    return 3 if reach < 0.4 else 5 if reach < 0.75 else 7 if reach < 1 else 2 * math.ceil(5 * reach) + 1


@dataclass(frozen=True)
class Slices:
    """The values of the parameters: a lattice in the prior's coordinates."""

    axes: list[Array]
    listed: list[bool]
    """Which axes go through a list of equally likely samples."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))


class Propagator:
    def __init__(self, study: Study, cells: int, box: Array | None = None) -> None:
        """`box[coordinate, 2]` bounds the parameters, in sds of the prior."""
        self.study, self.cells, self.shape, self.sde = study, cells, grid_shape(study), study.sde
        self.stepper, self.tail = self.sde.stepper, self.shape.tail
        width = -special.ndtri(self.tail)
        # A lognormal's variance lies about twice its log_sd out, in sds of the prior.
        laws = [study.system.prior.laws[name] for name in self.shape.owners[: self.shape.parameters]]
        highs = [max(width, 2 * law.spread + _BEYOND) if isinstance(law, Lognormal) else width for law in laws]
        self.box = np.array([[-width, high] for high in highs]).reshape(-1, 2) if box is None else box
        pairs = [self._axis(coordinate, cells, *ends) for coordinate, ends in enumerate(self.box)]
        self.slices = Slices([axis for axis, _ in pairs], [listed for _, listed in pairs])
        self._count = math.prod(self.slices.shape)
        axes = enumerate(self.shape.states)
        self._skewed = {axis: bool(self.sde.lognormal[state]) for axis, state in axes if self.sde.skewed[state]}
        self.keep_slices = False
        """Whether unlikely slices keep their cells, as they must while data may still favour them."""
        self.lost = 0.0
        """The most mass that one step has taken beyond the grid."""
        self._points = (3,) * self.stepper.sources
        """The last step's for each source of noise. The next mostly needs as many."""

    def _axis(self, coordinate: int, points: int, low: float, high: float) -> tuple[Array, bool]:
        name = self.shape.owners[coordinate]
        law = self.study.system.prior.laws[name]
        if not isinstance(law, Samples):
            return np.linspace(low, high, points), False
        tied = any(name in item.between for item in self.study.problem.correlations)
        points = points if tied or len(law.values) > 3 * points else len(law.values)
        return special.ndtri((np.arange(points) + 0.5) / points), True

    def first(self) -> Grid:
        """The prior, at the start."""
        extra = range(len(self.slices.axes), self.study.system.prior.dimension)
        points = int(min(64 * self.cells, (_FIRST_POINTS / self._count) ** (1 / max(len(extra), 1))))
        axes = list(zip(self.slices.axes, self.slices.listed, strict=True))
        axes += [self._axis(coordinate, max(points, 2 * self.cells), -5.5, 5.5) for coordinate in extra]
        z, mass = np.empty((0, 1)), np.ones(1)
        for axis, listed in axes:
            z = np.vstack([np.repeat(z, len(axis), axis=1), np.tile(axis, len(mass))])
            mass = np.outer(mass, np.ones(len(axis)) if listed else np.exp((np.min(axis**2) - axis**2) / 2)).ravel()
        slices = np.repeat(np.arange(self._count), len(mass) // self._count)
        cloud = Cloud(self.study.system.begin(self.shape.rotation @ z), mass / mass.sum(), slices)
        frame = self._moments(cloud).frame(self.cells, self.tail)
        # Whole slices are shared out at once, so that the matrix stays small.
        weights = cloud.mass.reshape(self._count, -1)
        shares = frame.shares(frame.positions(cloud.x, slices), weights, np.arange(self._count), 0.0)
        return self._occupied(frame, shares.sum(axis=0), self.study.system.start)

    def _moments(self, cloud: Cloud) -> Moments:
        return Moments(cloud, self._count, self.shape.states, self._skewed)

    def _occupied(self, frame: Frame, mass: Array, time: float) -> Grid:
        """The cells that hold all but a little of the mass."""
        score = np.abs(mass)
        if self._skewed:
            x = frame.points(*frame.unravel(np.arange(len(mass))))
            score = score * tail_boost(x[[self.shape.states[axis] for axis in self._skewed]], score / score.sum())
        score = score.reshape(self._count, -1)
        if self.keep_slices:
            score = score / np.maximum(score.sum(axis=1, keepdims=True), 1e-300) / self._count
        ascending = np.sort(score.ravel())
        cells = np.flatnonzero(score.ravel() >= ascending[np.searchsorted(ascending.cumsum(), self.tail / 2)])
        grid = Grid.on(frame, cells, np.maximum(mass[cells], 0))
        # The far tail may reach where a sensor or the objective is undefined, though no real path does.
        sensors, objective, x = self.study.system.sensors, self.study.objective, self.stepper.jump(grid.x, time)
        rows = sensors.open(time)[sensors.row_channel]
        defined = np.isfinite(np.vstack([sensors.signal(time, x)[rows], objective.quantities(time, x)])).all(axis=0)
        if defined.all() or grid.mass[~defined].sum() > _STRAY_MASS:
            return grid
        return Grid.on(frame, cells[defined], grid.mass[defined])

    def _cloud(self, grid: Grid, x: Array, span: tuple[float, float], turn: int, points: tuple[int, ...]) -> Moments:
        normals, weights = _rule(points)
        moved = self.stepper.step(x, *span, normals[:, None], turn)
        mass, failed = np.outer(grid.mass, weights).ravel(), ~(np.abs(moved) < 1e150).all(axis=0)
        if failed.any():
            atom, point = divmod(int((mass * failed).argmax()), len(weights))
            if mass[failed].sum() > _STRAY_MASS:
                self.stepper.refuse(x[:, [atom]], *span, normals[:, [point]])
            moved[:, failed] = np.repeat(x, len(weights), axis=1)[:, failed]
        return self._moments(Cloud(moved, mass, np.repeat(grid.slices, len(weights))))

    def step(self, grid: Grid, first: float, last: float, turn: int) -> tuple[Grid, sparse.csr_array]:
        """The grid at `last`, and the transition matrix to it."""
        self.study.runtime.check()
        x, points = self.stepper.jump(grid.x, first), self._points
        if len(grid.mass) * math.prod(points) > _MOST_POINTS:
            points = (3,) * len(points)
        moments = self._cloud(grid, x, (first, last), turn, points)
        normals, weights = _rule(points)
        slopes = moments.white.reshape(len(moments.white), len(grid.mass), len(weights)) @ (normals * weights).T
        frame, cells_in_sd = moments.frame(self.cells, self.tail), _SD * self.cells
        if len(live := np.flatnonzero(moments.live)) == 1:
            # Points further apart than a cell would leave the rows too ragged to be factored.
            cells_in_sd = max(cells_in_sd, np.median(moments.root[live, live] / frame.basis[live, live]))
        reach = 1.1 * cells_in_sd * np.sqrt(grid.mass @ np.square(slopes).sum(axis=0))
        while len(grid.mass) * math.prod(wanted := tuple(map(_points_for, reach))) > _MOST_POINTS and max(wanted) > 3:
            reach *= 0.9
        if wanted != points:
            moments, weights = self._cloud(grid, x, (first, last), turn, wanted), _rule(wanted)[1]
            frame = moments.frame(self.cells, self.tail)
        cloud, self._points = moments.cloud, wanted
        positions = frame.positions(cloud.x, cloud.slices)
        outside = (np.abs(positions.T - (np.array(frame.shape) - 1) / 2) > np.array(frame.shape) / 2)[:, moments.live]
        self.lost = max(self.lost, float(cloud.mass @ outside.any(axis=1)))
        shares = frame.shares(positions, np.tile(weights, (len(grid.mass), 1)), grid.slices, self.tail / 4)
        following = self._occupied(frame, grid.mass @ shares, last)
        return following, shares[:, following.cells]

    def seen(self, grid: Grid, observation: Observation) -> Array:
        """The atoms as a reading finds them: before or after the inputs at its instant."""
        early = self.study.system.sensors.channels[observation.channel].sensor.before_inputs
        return grid.x if early else self.stepper.jump(grid.x, observation.time)

    def _log_likelihood(self, grid: Grid, observation: Observation) -> Array:
        return self.study.system.sensors.log_likelihood(observation, self.seen(grid, observation))

    def condition(self, prior: Grid, observation: Observation) -> Grid:
        """The law given a reading at its instant. It closes in on a sharp one by raising its power in stages."""
        grid, power, time = prior, 0.0, observation.time
        for _ in range(40):
            logs = self._log_likelihood(grid, observation)
            enough, wanted = 0.3 * _effective(_tilted(grid.mass, power * logs)), 1.0
            while _effective(mass := _tilted(grid.mass, wanted * logs)) < enough and wanted - power > 1e-30:
                wanted = power + (wanted - power) / 2
            if wanted == 1:
                break
            moments = Moments(replace(grid, mass=mass), self._count, self.shape.states, prior.frame.knees)
            frame, power = replace(moments.frame(self.cells, self.tail / 100), bounds=prior.frame.bounds), wanted
            if frame.shape != prior.frame.shape or frame.size == 1:
                break
            grid = self._interpolated(prior, frame)
        mass = _tilted(grid.mass, self._log_likelihood(grid, observation))
        size = self._count * grid.frame.size
        return self._occupied(grid.frame, np.bincount(grid.cells, mass, size), time)

    def _interpolated(self, grid: Grid, frame: Frame) -> Grid:
        cells = np.arange(self._count * frame.size)
        positions, slices = frame.unravel(cells)
        positions = grid.frame.positions(frame.points(positions, slices), slices)
        matrix = grid.frame.shares(positions, np.ones((len(cells), 1)), slices)[:, grid.cells]
        mass = (matrix @ grid.mass) * (frame.volumes / grid.frame.volumes)[slices]
        return Grid.on(frame, cells[mass > 0], mass[mass > 0])


def _tilted(mass: Array, logs: Array) -> Array:
    with np.errstate(divide="ignore"):
        return special.softmax(np.log(mass) + logs)


def _effective(mass: Array) -> float:
    return 1 / float(mass @ mass)
