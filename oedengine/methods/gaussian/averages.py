"""The Riccati recursion along each draw, averaged: `linearised` with process noise, or with a running objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times
from oedengine.errors import ProblemError
from oedengine.methods.gaussian.algebra import square, triangular
from oedengine.methods.gaussian.beliefs import UNCHANGED, bounded
from oedengine.methods.gaussian.diagnosis import running_about_guess, sees_everything
from oedengine.methods.gaussian.draws import Linearisation, prior_draws
from oedengine.methods.gaussian.extended import ExtendedFilter
from oedengine.methods.gaussian.fitting import normal_points
from oedengine.methods.gaussian.flow import Flow, Steps
from oedengine.methods.gaussian.linear import read_before_inputs, root_at_now
from oedengine.methods.gaussian.nodes import place_nodes
from oedengine.methods.gaussian.riccati import Riccati, StateSpace
from oedengine.methods.gaussian.sensitivities import Entries, quantity_sensitivities, sensor_sensitivities
from oedengine.model.system import System
from oedengine.model.track import Track
from oedengine.results import Notice
from oedengine.study import Study

Found = TypeVar("Found")
# A sweep of fewer multiplications spends too much of its time in Python to gain from a thread.
_WORTH_A_THREAD = 1e6


def _threads(nodes: int, variables: int, moves: bool) -> int | None:
    return None if nodes * (variables + 4) ** 2 * (2 * variables * moves + 4) > _WORTH_A_THREAD else 1


class Average:
    """With guesses each draw has two recursions: what changes with the width of their stand-in priors is unbounded."""

    def __init__(self, study: Study, spaces: list[StateSpace], roots: list[list[Array]]) -> None:
        self._study, diffuse = study, bool(study.system.prior.flat.any())
        self._threads = _threads(len(spaces[0].nodes.times), len(roots[0][0]), study.system.noisy)
        self._riccatis = study.runtime.map(
            lambda draw: [Riccati(study, spaces[draw], root, diffuse) for root in roots[draw]],
            range(len(spaces)),
            self._threads,
        )
        self.notices = [notice for pair in self._riccatis for notice in pair[0].notices]
        if diffuse and study.objective.running:
            means = (riccati.variances(riccati.no_counts, average=True) for riccati in self._riccatis[0])
            if (loose := np.isinf(bounded(*means))).any():
                raise running_about_guess(study.objective.names[int(loose.argmax())])
        if study.objective.logarithmic and not study.objective.relative_to_prior:
            for space, riccatis in zip(spaces, self._riccatis, strict=True):
                # Against a huge prior, real directions would pass for rounding errors.
                first = riccatis[0]
                (Riccati(study, space, _narrowed(study.system, first.root)) if diffuse else first).refuse_singular()

    def _each(self, work: Callable[[list[Riccati]], Found]) -> list[Found]:
        return self._study.runtime.map(work, self._riccatis, self._threads)

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        def score(riccatis: list[Riccati]) -> tuple[float, Array]:
            value, gain = riccatis[0].score(counts, with_gain)
            if riccatis[1:] and math.isfinite(value):
                unit = self._study.objective.final if self._study.objective.logarithmic else value
                if unit and not abs(riccatis[1].score(counts, False)[0] - value) <= UNCHANGED * unit:
                    value = math.inf
            return value, gain

        values, gains = zip(*self._each(score), strict=True)
        return sum(values) / len(values), sum(gains[1:], gains[0]) / len(gains)

    def additions(self, counts: Array, count: float) -> None:
        """Each draw would need a joint law of its own."""
        return

    def variances(self, counts: Array) -> Array:
        found = self._each(lambda riccatis: [riccati.variances(counts) for riccati in riccatis])
        return np.mean([bounded(*pair) if pair[1:] else pair[0] for pair in found], axis=0)

    def covariance(self, counts: Array) -> Array | None:
        found = [covariance for own in self._riccatis if (covariance := own[0].covariance(counts)) is not None]
        return np.mean(found, axis=0) if len(found) == len(self._riccatis) else None


def _narrowed(system: System, root: Array) -> Array:
    """The root with the guesses' stand-in priors narrowed to about what one reading tells."""
    for row in len(system.states) * system.noisy + np.flatnonzero(system.prior.flat):
        along = root[row] / np.linalg.norm(root[row])
        root = root - (1 - 1e-5) * np.outer(root @ along, along)
    return root


@dataclass(frozen=True)
class _Trajectory:
    """One draw's path without noise, the dynamics along it, and the covariance's roots now."""

    track: Track
    flow: Flow
    roots: list[Array]
    notices: list[Notice]


class Averages:
    """Builds an `Average` for any times, and keeps what all times share."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._study, self._draws = linearisation.study, linearisation.draws
        widths, flat = linearisation.guess_widths, self._study.system.prior.flat
        self._widths = [widths, widths * np.where(flat, 10, 1)] if flat.any() else [widths]
        self._roots = cache(self._roots_without_noise)
        self._trajectories = cache(self._from_posterior if self._study.data else self._from_prior)

    def _roots_without_noise(self, count: int) -> list[list[Array]]:
        ridges = [np.diag(self._study.system.prior.flat / widths) for widths in self._widths]
        known = self._draws(count).known
        return [[np.linalg.inv(triangular(np.vstack([rows, ridge]))) for ridge in ridges] for rows in known]

    def without_noise(self, count: int, times: Array, quadrature: int | None) -> Average:
        """The recursion's variables are the unknowns' coordinates, which do not move."""
        study, draws = self._study, self._draws(count)
        nodes = place_nodes(study, times, NOTHING, quadrature)
        steps, sensors = Steps.still(len(nodes.times)), draws.sensors(times).transpose(0, 3, 2, 1)
        offset = 0.0 if study.objective.relative_to_prior and sees_everything(study) else None
        pairs = zip(sensors, draws.projections(nodes.times[nodes.scored]), strict=True)
        spaces = [StateSpace(nodes, steps, *pair, offset=offset, notices=draws.notices) for pair in pairs]
        return Average(study, spaces, self._roots(count))

    def with_noise(self, count: int, times: Array, quadrature: int | None) -> Average:
        study, trajectories = self._study, self._trajectories(count)

        def space(trajectory: _Trajectory) -> StateSpace:
            track, flow, notices = trajectory.track, trajectory.flow, trajectory.notices
            nodes = place_nodes(study, times, flow.jump_times, quadrature)
            sensors = sensor_sensitivities(study.system, track.paths(times))[..., 0].transpose(2, 0, 1)
            sensors = read_before_inputs(study.system, flow, times, sensors)
            projections = quantity_sensitivities(study, track.paths(nodes.times[nodes.scored]))[0]
            return StateSpace(nodes, flow.steps(nodes.times), sensors, projections, flow, notices=notices)

        # Making a step takes some thirty products, where sweeping it takes two.
        spaces = study.runtime.map(space, trajectories, _threads(15 * len(times), len(study.system.variables), True))
        return Average(study, spaces, [trajectory.roots for trajectory in trajectories])

    def _from_prior(self, count: int) -> list[_Trajectory]:
        study, trajectories = self._study, []
        x, tangents = prior_draws(study, count)
        for draw in range(count):
            track = study.ode.follow(x[:, draw : draw + 1])
            flow = Flow(study, track)
            roots = [root_at_now(study, flow, square(tangents[:, :, draw] * widths)) for widths in self._widths]
            trajectories.append(_Trajectory(track, flow, roots, []))
        return trajectories

    @cached_property
    def _now(self) -> ExtendedFilter:
        entries = Entries.of(self._study, self._study.data)
        times = merge_times(entries.times, np.array([self._study.now]), 0)
        return ExtendedFilter(self._study, entries, times, self._widths[0], spread_guesses=True)

    def _from_posterior(self, count: int) -> list[_Trajectory]:
        study, now = self._study, self._now
        offsets = now.roots[0] @ normal_points(study, len(now.mean), count)
        offsets[len(study.system.states) + np.flatnonzero(now.unknowns.free)] = 0

        def trajectory(offset: Array, *notices: Notice) -> _Trajectory:
            x, scales = now.variables((now.mean + offset)[:, None])
            track, roots = study.ode.follow(x, resume=study.now), [scales * root for root in now.roots[1:] or now.roots]
            return _Trajectory(track, Flow(study, track), roots, [*now.notices, *notices])

        def valid_trajectory(offset: Array) -> _Trajectory:
            try:
                found = trajectory(offset)
                sensor_sensitivities(study.system, found.track.paths(np.linspace(study.now, study.system.end, 33)))
            except ProblemError:
                message = (
                    "Some draws from the normal approximation to the posterior lie where the model fails; "
                    "its mean stands in for them."
                )
                return trajectory(0 * offset, Notice(code="draws_replaced", message=message))
            return found

        return [valid_trajectory(offset) for offset in offsets.T]
