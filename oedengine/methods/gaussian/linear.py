"""A linear model's Riccati recursion, its filter and its exact sample paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.methods.base import Belief
from oedengine.methods.gaussian import beliefs
from oedengine.methods.gaussian.algebra import norms, on_range, ranks, square
from oedengine.methods.gaussian.diagnosis import sees_everything
from oedengine.methods.gaussian.flow import Flow, Steps
from oedengine.methods.gaussian.nodes import place_nodes
from oedengine.methods.gaussian.riccati import Riccati, StateSpace, running_variance
from oedengine.methods.gaussian.sensitivities import Entries
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.results import Notice
from oedengine.study import Study


@dataclass(frozen=True)
class _Filtered:
    mean: Array
    sd: Array
    root: Array
    """At the last time."""
    notices: list[Notice]


class LinearModel:
    """What all times share, for a study that is linear."""

    def __init__(self, study: Study) -> None:
        self._study, self._steady_sensors = study, dict[int, Array]()

    @cached_property
    def flow(self) -> Flow:
        return Flow(self._study)

    @cached_property
    def _mean_flow(self) -> Flow:
        return Flow(self._study, offset=True)

    @cached_property
    def step_integrals(self) -> Callable[[Array], list[Array]] | None:
        """The closed form of a running variance with constant coefficients, if that is the objective."""
        objective = self._study.objective
        if objective.running and objective.sums_variances and not objective.quantities.jacobian.symbols:
            return running_variance(self._study, self.flow, self._first_projection[0]) if self.flow.constant else None
        return None

    def _projections(self, times: Array) -> Array:
        origin = np.zeros((self.flow.size, len(times)))
        return self._study.objective.quantities.jacobian.finite(times, origin).transpose(2, 0, 1)

    @cached_property
    def _first_projection(self) -> Array:
        return self._projections(self._study.system.grid[:1])

    @cached_property
    def _now(self) -> tuple[Array, list[Notice]]:
        """The covariance's root now, and warnings about the data."""
        study = self._study
        if not study.data:
            return root_at_now(study, self.flow, _start(study.system, self.flow)[1]), []
        filtered = self._follow(study.data, np.unique([study.now, *(seen.time for seen in study.data)]))
        return square(filtered.root[:-1]), filtered.notices

    def _sensors(self, flow: Flow, times: Array) -> Array:
        """`[time, row, variable]`, with the readings' offsets last if the flow carries them."""
        system = self._study.system
        sensors, count, offset = system.sensors, len(system.variables), flow.size > len(system.variables)

        def at(when: Array) -> Array:
            origin = np.zeros((count, len(when)))
            rows = sensors.whitened_jacobian(when, origin)
            if offset:
                rows = np.concatenate([rows, sensors.whitened(when, origin)[:, None]], axis=1)
            return np.ascontiguousarray(rows.transpose(2, 0, 1))

        if "t" in (sensors.signal if offset else sensors.signal.jacobian).symbols or not sensors.steady_noise:
            return read_before_inputs(self._study.system, flow, times, at(times))
        if flow.size not in self._steady_sensors:
            self._steady_sensors[flow.size] = at(system.grid[:1])
        return read_before_inputs(self._study.system, flow, times, self._steady_sensors[flow.size])

    def riccati(self, times: Array, quadrature: int | None) -> Riccati:
        study, flow, objective = self._study, self.flow, self._study.objective
        nodes = place_nodes(study, times, flow.jump_times, quadrature)
        varying = objective.quantities.jacobian.symbols
        projections = self._projections(nodes.times[nodes.scored]) if varying else self._first_projection
        steps, sensors, (root, notices) = flow.steps(nodes.times), self._sensors(flow, times), self._now
        space = StateSpace(nodes, steps, sensors, projections, flow, self.step_integrals, notices=notices)
        if objective.logarithmic and sees_everything(study):
            if objective.relative_to_prior:
                return Riccati(study, _at_rest(space, root, 0.0), np.eye(flow.size))
            if flow.constant and ranks(on_range(np.eye(flow.size), root)[1]) == flow.size:
                return Riccati(study, _at_rest(space, root, _prior_logdet(study, space, root)), np.eye(flow.size))
        built = Riccati(study, space, root)
        if objective.logarithmic and not objective.relative_to_prior:
            built.refuse_singular()
        return built

    def _follow(self, observations: Sequence[Observation], times: Array) -> _Filtered:
        study = self._study
        system = study.system
        flow, entries = self._mean_flow, Entries.of(study, observations)
        nodes = nodes_from_start(system, flow, times)
        steps, sensors = flow.steps(nodes), self._sensors(flow, entries.times)
        arrivals = np.searchsorted(nodes, entries.times - system.slack)[entries.place]
        bounds = np.searchsorted(arrivals, np.arange(len(nodes) + 1))
        mean, root = (start_jump(system, flow) @ part for part in _start(system, flow))
        filtered, innovations = np.empty((2, flow.size, len(nodes))), np.empty(len(entries))
        with np.errstate(all="ignore"):
            for node, step in enumerate(steps.index):
                study.runtime.check()
                if step >= 0:
                    mean = steps.transitions[step] @ mean
                    root = beliefs.predict(root, steps.transitions[step], steps.noise_roots[step])
                for entry in range(bounds[node], bounds[node + 1]):
                    row = sensors[min(entries.place[entry], len(sensors) - 1), entries.row[entry]]
                    sensor = entries.weight[entry] * row
                    misfit = entries.weight[entry] * entries.value[entry] - sensor @ mean
                    root, gain, sd = beliefs.read(root, sensor)
                    mean, innovations[entry] = mean + gain * misfit, misfit / sd
                filtered[:, :, node] = mean, norms(root)
        if not np.isfinite(filtered).all():
            raise flow.blow_up()
        notices = beliefs.misfit_notices(system, entries, innovations)
        means, sds = filtered[:, :-1, np.searchsorted(nodes, times)]
        return _Filtered(means, sds, root, [*flow.notices, *notices])

    def belief(self, observations: Sequence[Observation], times: Array) -> Belief:
        filtered, blind = self._follow(observations, times), self._follow([], times[-1:])
        laws = ((part.mean[:, -1], part.sd[:, -1]) for part in (blind, filtered))
        densities = beliefs.normal_marginals(self._study.system.variables, *laws)
        return Belief(filtered.mean, filtered.sd, densities, filtered.notices)

    def normal_signals(self, times: Array) -> tuple[Array, Array]:
        """Their means and sds `[row, time]` before any data, after the inputs at each time."""
        system, flow = self._study.system, self._mean_flow
        nodes, signal = nodes_from_start(system, flow, times), system.sensors.signal
        steps, origin = flow.steps(nodes), np.zeros((flow.size - 1, len(times)))
        when = times if "t" in signal.jacobian.symbols else times[:1]
        slopes, (means, variances) = (
            signal.jacobian(when, origin[:, : len(when)]),
            np.zeros((2, *signal.shape, len(times))),
        )
        mean, root = (start_jump(system, flow) @ part for part in _start(system, flow))
        covariance, done = root @ root.T, 0
        with np.errstate(all="ignore"):
            for place, node in enumerate(np.searchsorted(nodes, times)):
                self._study.runtime.check()
                for step in steps.index[done + 1 : node + 1]:
                    transition = steps.transitions[step]
                    mean, covariance = transition @ mean, transition @ covariance @ transition.T + steps.noises[step]
                rows, done = slopes[:, :, min(place, len(when) - 1)], node
                means[:, place], variances[:, place] = rows @ mean[:-1], np.vecdot(rows @ covariance[:-1, :-1], rows)
        if not np.isfinite(covariance).all():
            raise flow.blow_up()
        return means + signal(times, origin), np.sqrt(np.maximum(variances, 0))

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        study, flow = self._study, self._mean_flow
        system = study.system
        nodes = nodes_from_start(system, flow, times)
        steps = flow.steps(nodes)
        x = np.vstack([system.begin(generator.standard_normal((system.prior.dimension, draws))), np.ones(draws)])
        found = np.empty((len(nodes), flow.size, draws))
        found[0] = start_jump(system, flow) @ x
        with np.errstate(all="ignore"):
            for node, step in enumerate(steps.index[1:], 1):
                study.runtime.check()
                noise = steps.noise_roots[step] @ generator.standard_normal(x.shape) if system.noisy else 0
                found[node] = steps.transitions[step] @ found[node - 1] + noise
        if not np.isfinite(found).all():
            raise flow.blow_up()
        after = found[np.searchsorted(nodes, times)]
        which, jumps = flow.jumps_at(times)
        early = None
        if len(which):
            before = after.copy()
            before[which] -= jumps @ after[which]
            early = Paths(times, before[:, :-1].swapaxes(0, 1))
        return Paths(times, after[:, :-1].swapaxes(0, 1), None, early, tuple(flow.notices))


def read_before_inputs(system: System, flow: Flow, times: Array, sensors: Array) -> Array:
    """H as it acts after the inputs at each time, also for the rows that read before them."""
    early = system.sensors.before_inputs
    if not (len(flow.jump_times) and len(times) and early.any()):
        return sensors
    which, jumps = flow.jumps_at(times)
    sensors = np.array(np.broadcast_to(sensors, (len(times), *sensors.shape[1:])))
    sensors[which] -= early[:, None] * (sensors[which] @ jumps)
    return sensors


def _at_rest(space: StateSpace, root: Array, offset: float) -> StateSpace:
    """Without noise: the same model in the coordinates of the root, which neither move nor decay."""
    nodes, steps, still = space.nodes, space.steps, Steps.still(len(space.nodes.times))
    times = int(np.count_nonzero(nodes.slots >= 0))
    sensors = np.array(np.broadcast_to(space.sensors, (times, *space.sensors.shape[1:])))
    moved = []
    with np.errstate(all="ignore"):
        for step, slot, width in zip(steps.index.tolist(), nodes.slots.tolist(), nodes.widths, strict=True):
            root = steps.transitions[step] @ root if step >= 0 else root
            if slot >= 0:
                sensors[slot] = sensors[slot] @ root
            if width:
                moved.append(space.projections[0] @ root)
        moved.append(space.projections[0] @ root)
    return replace(space, steps=still, sensors=sensors, projections=np.array(moved), offset=offset)


def _prior_logdet(study: Study, space: StateSpace, root: Array) -> float:
    """The objective without readings or noise, by Liouville's formula."""
    assert space.flow
    objective, span, rate = study.objective, study.system.end - study.now, np.trace(space.flow.drift[0])
    first = np.linalg.slogdet(space.projections[0])[1] + np.linalg.slogdet(root)[1]
    return 2 * float(objective.final * (first + rate * span) + objective.running * span * (first + rate * span / 2))


def _start(system: System, flow: Flow) -> tuple[Array, Array]:
    """The mean and the root at the start, before its inputs."""
    z = np.zeros((system.prior.dimension, 1))
    mean = np.append(system.begin(z), 1.0)[: flow.size]
    return mean, square(np.pad(system.begin_tangents(z)[:, :, 0], ((0, flow.size - len(system.variables)), (0, 0))))


def start_jump(system: System, flow: Flow) -> Array:
    """The matrix of the inputs at the very start."""
    return np.eye(flow.size) + flow.jumps_at(np.array([system.start]))[1].sum(axis=0)


def nodes_from_start(system: System, flow: Flow, times: Array) -> Array:
    return merge_times(times, np.append(system.start, flow.jump_times[flow.jump_times < times[-1]]), system.slack)


def root_at_now(study: Study, flow: Flow, root: Array) -> Array:
    """Carry a root from before the start's inputs to now, without readings."""
    root = start_jump(study.system, flow) @ root
    if study.now > study.system.start:
        steps = flow.steps(nodes_from_start(study.system, flow, np.array([study.now])))
        for step in steps.index[1:]:
            root = beliefs.predict(root, steps.transitions[step], steps.noise_roots[step])
    return root
