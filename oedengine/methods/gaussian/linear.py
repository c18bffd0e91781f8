"""A linear model's chain, its filter and its exact sample paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.methods.base import Belief
from oedengine.methods.gaussian import beliefs
from oedengine.methods.gaussian.algebra import norms, on_range, ranks, square
from oedengine.methods.gaussian.chain import Chain, Layout
from oedengine.methods.gaussian.flow import Flow, Steps
from oedengine.methods.gaussian.nodes import place_nodes
from oedengine.methods.gaussian.refusals import sees_everything
from oedengine.methods.gaussian.slopes import Entries
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Notice


def _flow(model: Model, offset: bool) -> Flow:
    return model.keep(("linear flow", offset), lambda: Flow(model, offset=offset))


def read_before_inputs(model: Model, flow: Flow, times: Array, sensors: Array) -> Array:
    """H as it acts after the inputs at each time, also for the rows that read before them."""
    early = model.sensors.before_inputs
    if not (len(flow.kick_times) and len(times) and early.any()):
        return sensors
    which, kicks = flow.kicks_at(times)
    sensors = np.array(np.broadcast_to(sensors, (len(times), *sensors.shape[1:])))
    sensors[which] -= early[:, None] * (sensors[which] @ kicks)
    return sensors


def _sensors(model: Model, flow: Flow, times: Array) -> Array:
    """`[time, row, variable]`, with the readings' offsets last if the flow carries them."""
    sensors, count = model.sensors, len(model.variables)

    def at(when: Array) -> Array:
        origin = np.zeros((count, len(when)))
        slopes = sensors.whitened_jacobian(when, origin)
        if flow.size > count:
            slopes = np.concatenate([slopes, sensors.whitened(when, origin)[:, None]], axis=1)
        return np.ascontiguousarray(slopes.transpose(2, 0, 1))

    def steady() -> Array:
        sensors.noise(model.grid[:: 1 + len(model.grid) // 1000])
        return at(model.grid[:1])

    varies = "t" in (sensors.signal if flow.size > count else sensors.signal.jacobian).symbols
    rows = at(times) if varies or not sensors.steady_noise else model.keep(("steady sensors", flow.size), steady)
    return read_before_inputs(model, flow, times, rows)


def is_constant(model: Model) -> bool:
    return _flow(model, False).constant


def integrates_exactly(model: Model) -> bool:
    """Whether the running objective is a variance with constant coefficients, whose integral has a closed form."""
    goal = model.goal
    plain = bool(goal.running) and goal.kind == "variance" and not goal.quantities.jacobian.symbols
    return plain and is_constant(model)


def quantity_breaks(model: Model) -> Array:
    goal = model.goal
    return model.keep("switches of the quantities", lambda: goal.quantities.switches(model.start, model.end))


def chain(model: Model, times: Array, quadrature: int | None) -> Chain:
    flow, jacobian = _flow(model, False), model.goal.quantities.jacobian
    breaks = flow.kick_times
    if quadrature is not None:
        breaks = np.concatenate([breaks, model.breaks, quantity_breaks(model)])
    nodes = place_nodes(model, times, breaks, quadrature)

    def views(when: Array) -> Array:
        return jacobian.finite(when, np.zeros((flow.size, len(when)))).transpose(2, 0, 1)

    table = views(nodes.times[nodes.scored]) if jacobian.symbols else model.keep("views", lambda: views(model.grid[:1]))
    layout = Layout(
        nodes, flow.steps(nodes.times), _sensors(model, flow, times), table, flow, integrates_exactly(model)
    )
    root = model.keep("linear root now", lambda: _root_now(model))
    if model.goal.kind != "variance" and sees_everything(model):
        if model.goal.kind == "information":
            return Chain(model, _at_rest(layout, root, 0.0), np.eye(flow.size))
        if flow.constant and ranks(on_range(np.eye(flow.size), root)[1]) == flow.size:
            return Chain(model, _at_rest(layout, root, _prior_logdet(model, layout, root)), np.eye(flow.size))
    built = Chain(model, layout, root)
    if model.goal.kind == "logdet":
        built.refuse_singular()
    return built


def _at_rest(layout: Layout, root: Array, offset: float) -> Layout:
    """Without noise: the same model in the coordinates of the root, which neither move nor decay."""
    nodes, steps = layout.nodes, layout.steps
    times = int(np.count_nonzero(nodes.slots >= 0))
    sensors = np.array(np.broadcast_to(layout.sensors, (times, *layout.sensors.shape[1:])))
    views = []
    with np.errstate(all="ignore"):
        for step, slot, width in zip(steps.index.tolist(), nodes.slots.tolist(), nodes.widths, strict=True):
            root = steps.transitions[step] @ root if step >= 0 else root
            if slot >= 0:
                sensors[slot] = sensors[slot] @ root
            if width:
                views.append(layout.views[0] @ root)
        views.append(layout.views[0] @ root)
    return Layout(nodes, Steps.still(len(nodes.times)), sensors, np.array(views), layout.flow, offset=offset)


def _prior_logdet(model: Model, layout: Layout, root: Array) -> float:
    """The objective without readings or noise, by Liouville's formula."""
    assert layout.flow
    goal, span, rate = model.goal, model.end - model.now, np.trace(layout.flow.drift[0])
    first = np.linalg.slogdet(layout.views[0])[1] + np.linalg.slogdet(root)[1]
    return 2 * float(goal.final * (first + rate * span) + goal.running * span * (first + rate * span / 2))


def _start(model: Model, flow: Flow) -> tuple[Array, Array]:
    """The mean and the root at the start, before its inputs."""
    z = np.zeros((model.prior.dimension, 1))
    mean = np.append(model.begin(z), 1.0)[: flow.size]
    return mean, square(np.pad(model.begin_tangents(z)[:, :, 0], ((0, flow.size - len(model.variables)), (0, 0))))


def opening(model: Model, flow: Flow) -> Array:
    """The matrix of the inputs at the very start."""
    return np.eye(flow.size) + flow.kicks_at(np.array([model.start]))[1].sum(axis=0)


def nodes_from_start(model: Model, flow: Flow, times: Array) -> Array:
    return merge_times(times, np.append(model.start, flow.kick_times[flow.kick_times < times[-1]]), model.slack)


def root_at_now(model: Model, flow: Flow, root: Array) -> Array:
    """Carry a root from before the start's inputs to now, without readings."""
    root = opening(model, flow) @ root
    if model.now > model.start:
        steps = flow.steps(nodes_from_start(model, flow, np.array([model.now])))
        for step in steps.index[1:]:
            root = beliefs.predict(root, steps.transitions[step], steps.noise_roots[step])
    return root


def _root_now(model: Model) -> Array:
    if not model.data:
        flow = _flow(model, False)
        return root_at_now(model, flow, _start(model, flow)[1])
    course = _follow(model, model.data, np.unique([model.now, *(seen.time for seen in model.data)]))
    for notice in course.notices:
        model.notice(notice.code, notice.message)
    return square(course.root[:-1])


@dataclass(frozen=True)
class _Course:
    mean: Array
    sd: Array
    root: Array
    """At the last time."""
    notices: list[Notice]


def _follow(model: Model, observations: Sequence[Observation], times: Array) -> _Course:
    flow, entries = _flow(model, True), Entries.of(model, observations)
    nodes = nodes_from_start(model, flow, times)
    steps, sensors = flow.steps(nodes), _sensors(model, flow, entries.times)
    bounds = np.searchsorted(
        np.searchsorted(nodes, entries.times - model.slack)[entries.place], np.arange(len(nodes) + 1)
    )
    mean, root = (opening(model, flow) @ part for part in _start(model, flow))
    course, surprises = np.empty((2, flow.size, len(nodes))), np.empty(len(entries))
    with np.errstate(all="ignore"):
        for node, step in enumerate(steps.index):
            model.runtime.check()
            if step >= 0:
                mean = steps.transitions[step] @ mean
                root = beliefs.predict(root, steps.transitions[step], steps.noise_roots[step])
            for entry in range(bounds[node], bounds[node + 1]):
                sensor = (
                    entries.weight[entry] * sensors[min(entries.place[entry], len(sensors) - 1), entries.row[entry]]
                )
                misfit = entries.weight[entry] * entries.value[entry] - sensor @ mean
                root, gain, sd = beliefs.read(root, sensor)
                mean, surprises[entry] = mean + gain * misfit, misfit / sd
            course[:, :, node] = mean, norms(root)
    if not np.isfinite(course).all():
        raise flow.blow_up()
    notices = beliefs.misfit_notices(model, entries, surprises, float(surprises @ surprises), len(entries))
    means, sds = course[:, :-1, np.searchsorted(nodes, times)]
    return _Course(means, sds, root, notices)


def belief(model: Model, observations: Sequence[Observation], times: Array) -> Belief:
    course, blind = _follow(model, observations, times), _follow(model, [], times[-1:])
    laws = ((part.mean[:, -1], part.sd[:, -1]) for part in (blind, course))
    return Belief(course.mean, course.sd, beliefs.normal_marginals(model.variables, *laws), course.notices)


def sample_paths(model: Model, times: Array, draws: int, generator: np.random.Generator) -> Paths:
    flow = _flow(model, True)
    nodes = nodes_from_start(model, flow, times)
    steps = flow.steps(nodes)
    x = np.vstack([model.begin(generator.standard_normal((model.prior.dimension, draws))), np.ones(draws)])
    found = np.empty((len(nodes), flow.size, draws))
    found[0] = opening(model, flow) @ x
    with np.errstate(all="ignore"):
        for node, step in enumerate(steps.index[1:], 1):
            model.runtime.check()
            noise = steps.noise_roots[step] @ generator.standard_normal(x.shape) if model.noisy else 0
            found[node] = steps.transitions[step] @ found[node - 1] + noise
    if not np.isfinite(found).all():
        raise flow.blow_up()
    after = found[np.searchsorted(nodes, times)]
    which, kicks = flow.kicks_at(times)
    early = None
    if len(which):
        before = after.copy()
        before[which] -= kicks @ after[which]
        early = Paths(times, before[:, :-1].swapaxes(0, 1))
    return Paths(times, after[:, :-1].swapaxes(0, 1), before=early)
