"""The filter on readings that have been taken. Its grids follow the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief
from oedengine.methods.beliefs import marginal, moments, unexplained_data
from oedengine.methods.steps import steps_through
from oedengine.methods.surprise import by_node, surprise
from oedengine.methods.zakai.course import Course
from oedengine.methods.zakai.grids import Grid
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Notice

# How often the lattice of the parameters may close in on their posterior.
_MOST_PASSES = 6
_EDGE_MASS = 2e-3


@dataclass(frozen=True)
class History:
    course: Course
    grid: Grid
    """At the last time."""
    mean: Array
    sd: Array
    notices: list[Notice]


def follow(model: Model, cells: int, observations: Sequence[Observation], times: Array, halvings: int) -> History:
    """Filter from the start to the last of the times."""
    box = None
    for _ in range(_MOST_PASSES):
        history = _one_pass(Course(model, cells, box), observations, times, halvings)
        if not observations or (box := _better_box(history)) is None:
            break
    return history


def _one_pass(course: Course, observations: Sequence[Observation], times: Array, halvings: int) -> History:
    model = course.model
    nodes = steps_through(model, times, [observation.time for observation in observations], halvings)
    readings, course.keep_slices = by_node(model, observations, nodes), bool(observations)
    mean, sd = np.empty((2, len(model.variables), len(times)))
    grid, misfit, numbers, edge = course.first(), 0.0, 0, 0.0
    for node, time in enumerate(nodes.tolist()):
        if node:
            grid, _ = course.step(grid, float(nodes[node - 1]), time, node)
        for observation in readings.get(node, []):
            misfit += surprise(model, observation, course.seen(grid, observation), grid.mass)
            numbers += len(observation.whitened)
            prior, grid = grid, course.condition(grid, observation)
            edge = max(edge, _beyond(prior, grid))
        mean[:, times == time], sd[:, times == time] = np.array(moments(course.stepper.jump(grid.x, time), grid.mass))[
            :, :, None
        ]
    course.keep_slices = False
    notices = unexplained_data(misfit, numbers)
    if edge > _EDGE_MASS:
        message = "A reading lies so far in the tail of the forecast that the posterior reaches the grid's edge."
        notices.append(Notice(code="grid_edge", message=f"{message} It is cut off there, and too narrow."))
    return History(course, grid, mean, sd, notices)


def _beyond(prior: Grid, posterior: Grid) -> float:
    """The posterior's mass in the outermost cells of the prior's grid, unless the prior had mass there too."""
    last = np.array(prior.frame.shape) - 1

    def outermost(grid: Grid) -> float:
        offsets = np.abs(prior.frame.positions(grid.x, grid.slices).T - last / 2) - last / 2
        return float(grid.mass @ (offsets[:, last > 0] > -0.5).any(axis=1))

    return outermost(posterior) if outermost(prior) < 1e-4 else 0.0


def _better_box(history: History) -> Array | None:
    """A range for the parameters that suits their posterior, or None if this one does."""
    slices, box = history.course.slices, history.course.box.copy()
    mass = np.bincount(history.grid.slices, history.grid.mass, int(np.prod(slices.shape))).reshape(slices.shape)
    for coordinate, axis in enumerate(slices.axes):
        if slices.listed[coordinate]:
            continue
        own = np.moveaxis(mass, coordinate, 0).reshape(len(axis), -1).sum(axis=1)
        held, step, width = axis[own > history.course.tail], axis[1] - axis[0], axis[-1] - axis[0]
        low = held[0] - (width / 3 if own[0] > _EDGE_MASS else step)
        high = held[-1] + (width / 3 if own[-1] > _EDGE_MASS else step)
        if high - low < 0.7 * width or max(own[0], own[-1]) > _EDGE_MASS:
            box[coordinate] = np.clip([low, high], -8, 8)
    return None if np.array_equal(box, history.course.box) else box


def belief(model: Model, cells: int, observations: Sequence[Observation], times: Array) -> Belief:
    prior, posterior = follow(model, cells, [], times[-1:], 0), follow(model, cells, observations, times, 0)
    laws = [_marginal_laws(history, float(times[-1])) for history in (prior, posterior)]
    densities = {
        name: density
        for name, before, after in zip(model.variables, *laws, strict=True)
        if (density := marginal(*before, *after))
    }
    return Belief(posterior.mean, posterior.sd, densities, posterior.notices)


def _marginal_laws(history: History, time: float) -> list[tuple[Array, Array]]:
    """Each variable's distinct values and their masses."""
    cloud, _ = history.grid.finer()
    distinct = (np.unique(row, return_inverse=True) for row in history.course.stepper.jump(cloud.x, time))
    return [(values, np.bincount(labels, cloud.mass)) for values, labels in distinct]
