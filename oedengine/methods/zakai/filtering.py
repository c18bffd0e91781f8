"""The filter on readings that have been taken. Its grids follow the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief
from oedengine.methods.beliefs import by_node, innovation_chi_square, marginals, moments, unexplained_data
from oedengine.methods.steps import steps_through
from oedengine.methods.zakai.grids import Grid
from oedengine.methods.zakai.propagator import Propagator
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

# How often the lattice of the parameters may close in on their posterior.
_MOST_PASSES = 6
_WORTH_A_PASS = 0.7  # The share of its width to which it must shrink for that.
_EDGE_MASS = 2e-3  # With more in its outermost cells, a posterior is cut off.


@dataclass(frozen=True)
class Posterior:
    propagator: Propagator
    grid: Grid
    """At the last time."""
    mean: Array
    sd: Array
    notices: list[Notice]


def follow(study: Study, cells: int, observations: Sequence[Observation], times: Array, halvings: int) -> Posterior:
    """Filter from the start to the last of the times."""
    box = None
    for _ in range(_MOST_PASSES):
        posterior = _one_pass(Propagator(study, cells, box), observations, times, halvings)
        if not observations or (box := _better_box(posterior)) is None:
            break
    return posterior


def _one_pass(propagator: Propagator, observations: Sequence[Observation], times: Array, halvings: int) -> Posterior:
    study = propagator.study
    nodes = steps_through(study, times, [observation.time for observation in observations], halvings)
    readings, propagator.keep_slices = by_node(study.system, observations, nodes), bool(observations)
    mean, sd = np.empty((2, len(study.system.variables), len(times)))
    grid, misfit, numbers, edge = propagator.first(), 0.0, 0, 0.0
    for node, time in enumerate(nodes.tolist()):
        if node:
            grid, _ = propagator.step(grid, float(nodes[node - 1]), time, node)
        for observation in readings.get(node, []):
            misfit += innovation_chi_square(study.system, observation, propagator.seen(grid, observation), grid.mass)
            numbers += len(observation.whitened)
            prior, grid = grid, propagator.condition(grid, observation)
            edge = max(edge, _beyond(prior, grid))
        found = moments(propagator.stepper.jump(grid.x, time), grid.mass)
        mean[:, times == time], sd[:, times == time] = np.array(found)[:, :, None]
    propagator.keep_slices = False
    notices = unexplained_data(misfit, numbers)
    if edge > _EDGE_MASS:
        message = "A reading lies so far in the tail of the forecast that the posterior reaches the grid's edge."
        notices.append(Notice(code="grid_edge", message=f"{message} It is cut off there, and too narrow."))
    return Posterior(propagator, grid, mean, sd, notices)


def _beyond(prior: Grid, posterior: Grid) -> float:
    """The posterior's mass in the outermost cells of the prior's grid, unless the prior had mass there too."""
    last = np.array(prior.frame.shape) - 1

    def outermost(grid: Grid) -> float:
        offsets = np.abs(prior.frame.positions(grid.x, grid.slices).T - last / 2) - last / 2
        return float(grid.mass @ (offsets[:, last > 0] > -0.5).any(axis=1))

    return outermost(posterior) if outermost(prior) < 1e-4 else 0.0


def _better_box(posterior: Posterior) -> Array | None:
    """A range for the parameters that suits their posterior, or None if this one does."""
    slices, box = posterior.propagator.slices, posterior.propagator.box.copy()
    mass = np.bincount(posterior.grid.slices, posterior.grid.mass, int(np.prod(slices.shape))).reshape(slices.shape)
    for coordinate, axis in enumerate(slices.axes):
        if slices.listed[coordinate]:
            continue
        own = np.moveaxis(mass, coordinate, 0).reshape(len(axis), -1).sum(axis=1)
        held, step, width = axis[own > posterior.propagator.tail], axis[1] - axis[0], axis[-1] - axis[0]
        low = held[0] - (width / 3 if own[0] > _EDGE_MASS else step)
        high = held[-1] + (width / 3 if own[-1] > _EDGE_MASS else step)
        if high - low < _WORTH_A_PASS * width or max(own[0], own[-1]) > _EDGE_MASS:
            box[coordinate] = np.clip([low, high], -8, 8)
    return None if np.array_equal(box, posterior.propagator.box) else box


def belief(study: Study, cells: int, observations: Sequence[Observation], times: Array) -> Belief:
    prior, posterior = follow(study, cells, [], times[-1:], 0), follow(study, cells, observations, times, 0)
    laws = [_marginal_laws(law, float(times[-1])) for law in (prior, posterior)]
    densities = marginals(study.system.variables, *laws)
    return Belief(posterior.mean, posterior.sd, densities, [*study.sde.notices, *posterior.notices])


def _marginal_laws(posterior: Posterior, time: float) -> list[tuple[Array, Array]]:
    """Each variable's distinct values and their masses."""
    cloud, _ = posterior.grid.finer()
    distinct = (np.unique(row, return_inverse=True) for row in posterior.propagator.stepper.jump(cloud.x, time))
    return [(values, np.bincount(labels, cloud.mass)) for values, labels in distinct]
