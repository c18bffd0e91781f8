"""A chain along each draw, averaged: `linearised` with process noise, or with a running objective."""

import math
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times
from oedengine.errors import ProblemError
from oedengine.methods.gaussian.algebra import square, triangular
from oedengine.methods.gaussian.beliefs import bounded
from oedengine.methods.gaussian.chain import Chain, Layout
from oedengine.methods.gaussian.draws import Draws, guess_widths, prior_draws
from oedengine.methods.gaussian.extended import ExtendedFilter
from oedengine.methods.gaussian.flow import Flow, Steps
from oedengine.methods.gaussian.linear import quantity_breaks, read_before_inputs, root_at_now
from oedengine.methods.gaussian.nodes import place_nodes
from oedengine.methods.gaussian.refusals import running_about_guess, sees_everything
from oedengine.methods.gaussian.slopes import Entries, quantity_slopes, sensor_slopes
from oedengine.methods.gaussian.track import Track
from oedengine.methods.gaussian.unknowns import normal_points
from oedengine.model.system import Model


class Average:
    """With guesses each draw has two chains: what changes with the width of their stand-in priors is unbounded."""

    def __init__(self, model: Model, layouts: list[Layout], roots: list[list[Array]]) -> None:
        self._model, diffuse = model, bool(model.prior.flat.any())
        self._chains = [
            [Chain(model, layout, root, diffuse) for root in pair] for layout, pair in zip(layouts, roots, strict=True)
        ]
        if diffuse and model.goal.running:
            loose = np.isinf(bounded(*(chain.variances(chain.no_counts, average=True) for chain in self._chains[0])))
            if loose.any():
                raise running_about_guess(model.goal.names[int(loose.argmax())])
        if model.goal.kind == "logdet":
            for layout, chains in zip(layouts, self._chains, strict=True):
                # Against a huge prior, real directions would pass for rounding errors.
                (Chain(model, layout, _modest(model, chains[0].root)) if diffuse else chains[0]).refuse_singular()

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        total, gain = 0.0, np.zeros(counts.shape) if with_gain else NOTHING
        for chain, *wider in self._chains:
            value, part = chain.score(counts, with_gain)
            if wider and math.isfinite(value):
                unit = value if self._model.goal.kind == "variance" else self._model.goal.final
                if unit and not abs(wider[0].score(counts, False)[0] - value) <= 1e-2 * unit:
                    value = math.inf
            total += value
            if with_gain:
                gain += part
        return total / len(self._chains), gain / len(self._chains)

    def variances(self, counts: Array) -> Array:
        found = [[chain.variances(counts) for chain in chains] for chains in self._chains]
        return np.mean([bounded(*pair) if pair[1:] else pair[0] for pair in found], axis=0)


def _modest(model: Model, root: Array) -> Array:
    """The root with the guesses' stand-in priors narrowed to about what one reading tells."""
    for row in len(model.states) * model.noisy + np.flatnonzero(model.prior.flat):
        along = root[row] / np.linalg.norm(root[row])
        root = root - (1 - 1e-5) * np.outer(root @ along, along)
    return root


def _widths(model: Model) -> list[Array]:
    widths, flat = guess_widths(model), model.prior.flat
    return [widths, widths * np.where(flat, 10, 1)] if flat.any() else [widths]


def without_noise(model: Model, count: int, times: Array, quadrature: int | None) -> Average:
    """The chain's variables are the unknowns' coordinates, which do not move."""
    draws = Draws.of(model, count)
    breaks = np.concatenate([model.breaks, quantity_breaks(model)])
    nodes = place_nodes(model, times, breaks, quadrature)
    steps, sensors = Steps.still(len(nodes.times)), draws.sensors(times).transpose(0, 3, 2, 1)
    offset = 0.0 if model.goal.kind == "information" and sees_everything(model) else None
    layouts = [
        Layout(nodes, steps, *pair, offset=offset)
        for pair in zip(sensors, draws.views(nodes.times[nodes.scored]), strict=True)
    ]
    ridges = [np.diag(model.prior.flat / widths) for widths in _widths(model)]

    def roots() -> list[list[Array]]:
        return [[np.linalg.inv(triangular(np.vstack([known, ridge]))) for ridge in ridges] for known in draws.known]

    return Average(model, layouts, model.keep(("roots without noise", count), roots))


@dataclass(frozen=True)
class _Course:
    """One draw's path without noise, the dynamics along it, and the covariance's roots now."""

    track: Track
    flow: Flow
    roots: list[Array]


def with_noise(model: Model, count: int, times: Array, quadrature: int | None) -> Average:
    make = _from_posterior if model.data else _from_prior
    courses, layouts = model.keep(("linearised courses", count), lambda: make(model, count)), []
    for course in courses:
        breaks = course.flow.kick_times
        if quadrature is not None:
            breaks = np.concatenate([breaks, model.breaks, quantity_breaks(model)])
        nodes = place_nodes(model, times, breaks, quadrature)
        sensors = sensor_slopes(model, course.track.paths(times))[..., 0].transpose(2, 0, 1)
        sensors = read_before_inputs(model, course.flow, times, sensors)
        views = quantity_slopes(model, course.track.paths(nodes.times[nodes.scored]))[0]
        layouts.append(Layout(nodes, course.flow.steps(nodes.times), sensors, views, course.flow))
    return Average(model, layouts, [course.roots for course in courses])


def _from_prior(model: Model, count: int) -> list[_Course]:
    x, tangents = prior_draws(model, count)
    courses = []
    for draw in range(count):
        track = Track(model, x[:, draw : draw + 1])
        flow = Flow(model, track)
        roots = [root_at_now(model, flow, square(tangents[:, :, draw] * widths)) for widths in _widths(model)]
        courses.append(_Course(track, flow, roots))
    return courses


def _from_posterior(model: Model, count: int) -> list[_Course]:
    def run() -> ExtendedFilter:
        entries = Entries.of(model, model.data)
        return ExtendedFilter(model, entries, merge_times(entries.times, np.array([model.now]), 0), spread_guesses=True)

    now = model.keep("extended filter now", run)
    for notice in now.notices:
        model.notice(notice.code, notice.message)
    offsets = now.roots[0] @ normal_points(model, len(now.mean), count)
    offsets[len(model.states) + np.flatnonzero(now.unknowns.free)] = 0

    def course(offset: Array) -> _Course:
        x, slopes = now.variables((now.mean + offset)[:, None])
        track = Track(model, x, resume=model.now)
        return _Course(track, Flow(model, track), [slopes * root for root in now.roots[1:] or now.roots])

    def valid_course(offset: Array) -> _Course:
        try:
            found = course(offset)
            sensor_slopes(model, found.track.paths(np.linspace(model.now, model.end, 33)))
        except ProblemError:
            message = (
                "Some draws from the normal approximation to the posterior lie where the model fails; "
                "its mean stands in for them."
            )
            model.notice("draws_replaced", message)
            return course(0 * offset)
        return found

    return [valid_course(offset) for offset in offsets.T]
