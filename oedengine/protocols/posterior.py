"""Where readings that have been taken leave a population's priors: a normal law about the mode."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.likelihoods.base import Span
from oedengine.problem.distributions import Samples
from oedengine.protocols.earlier import PastRun
from oedengine.protocols.responses import Responder, Response
from oedengine.protocols.unknowns import SharedUnknowns
from oedengine.results import Notice

_TOLERANCE = 1e-9
_MOST_MODE_STEPS = 50
# The search for the mode starts from the best few of this many draws of the prior.
_TRIALS, _STARTS = 64, 3
# For differences in the prior's coordinates, and then in the posterior's.
_STEP, _WIDE_STEP = 1e-4, 0.3
# Two modes are rivals if their densities are within this factor, as a logarithm, and they lie this many sds apart.
_RIVAL_DENSITY, _RIVAL_DISTANCE = 3.0, 3.0


def log_likelihood(run: PastRun, responder: Responder, response: Response) -> Array:
    """`[draw]`, up to a constant: of the run's values, with its random effects integrated out to first order."""
    sensors, given = responder.system.sensors, [index for index, outcome in enumerate(run.outcomes) if outcome.taken]
    if not all(sensors.channels[run.channels[index]].likelihood.normal for index in given):
        return _by_laplace(run, given, responder, response)
    slots, misfits = [], []
    for index in given:
        channel, time = sensors.channels[run.channels[index]], np.array(run.times[index])
        own = np.arange(channel.rows.start, channel.rows.stop) * len(response.times) + response.times.searchsorted(time)
        misfit = np.asarray(run.values[index])[:, None] - response.mean[0, :, 0][:, own].T
        misfits.append(channel.likelihood.decorrelate(np.minimum(time, responder.system.end), misfit))
        slots.append(own)
    taken = np.concatenate(slots)
    sd = response.sd[0, :, 0][:, taken]
    (_, _, effects, _), covariance = response.gathered(np.zeros(1, dtype=int), taken[None])
    effects, covariance, errors = effects[0, :, 0], covariance[0, :, 0], np.concatenate(misfits).T / sd
    sound = np.isfinite(errors).all(axis=1)
    errors = np.where(sound[:, None], errors, 0)
    pulls, inflation = effects.mT @ errors[..., None], np.eye(effects.shape[-1]) + covariance @ effects.mT @ effects
    explained = (pulls * np.linalg.solve(inflation, covariance @ pulls)).sum(axis=(1, 2))
    twice = np.square(errors).sum(axis=1) - explained + np.linalg.slogdet(inflation)[1] + 2 * np.log(sd).sum(axis=1)
    return np.where(sound, -run.size * twice / 2, -np.inf)


def _by_laplace(run: PastRun, given: list[int], responder: Responder, response: Response) -> Array:
    """Likewise for any law: by Laplace's approximation about the effects' mode, with the signal linear in them."""
    sensors, paths, draws = responder.system.sensors, response.paths, response.mean.shape[1]
    readings, slots = [], []
    for index in given:
        rows, at = sensors.channels[run.channels[index]].rows, int(response.times.searchsorted(run.times[index]))
        t, side = (
            paths.times[at : at + 1],
            paths.before if paths.before and sensors.before_inputs[rows.start] else paths,
        )
        law = sensors.law_at(run.channels[index], t, side.x[:, at, :draws])
        ends = law.span(t, run.outcomes[index], f"{run.path}[{index}]")
        readings.append((law, t, Span(ends.low[:, None], ends.high[:, None])))
        slots.append(np.arange(rows.start, rows.stop) * len(response.times) + at)
    taken, cuts = np.concatenate(slots), np.cumsum([len(own) for own in slots])[:-1]
    (_, _, effects, _), covariance = response.gathered(np.zeros(1, dtype=int), taken[None])
    sd, mean = (part[0, :, 0][:, taken].T for part in (response.sd, response.mean))
    variances, axes = np.linalg.eigh(covariance[0, :, 0])
    loads = (effects[0, :, 0] @ (axes * np.sqrt(np.maximum(variances, 0))[:, None])).transpose(1, 2, 0) * sd[:, None]
    sound, unit = np.isfinite(sd).all(axis=0), np.eye(loads.shape[1])
    parts = list(zip(readings, np.split(mean, cuts), np.split(np.nan_to_num(loads), cuts), strict=True))

    def at_effects(mode: Array) -> tuple[Array, Array, Array]:
        """The log density of the readings and `mode[effect, draw]`, its gradient and its curvature."""
        total, pull, curvature = -np.square(mode).sum(axis=0) / 2, -mode.T, np.tile(unit, (draws, 1, 1))
        for (law, t, span), typical, own in parts:
            own = law.decorrelate(t, own, undo=True)
            g, stretch = law.shifted(typical, (own * mode).sum(axis=1))
            total += law.log_probability(t, g, span).sum(axis=0)
            if len(unit):
                residuals, slopes = map(np.nan_to_num, law.fitted(t, g, span, own * stretch[:, None]))
                pull = pull + np.einsum("rm,rem->me", residuals, slopes)
                curvature += np.einsum("rem,rfm->mef", slopes, slopes)
        return np.nan_to_num(total, nan=-np.inf), pull, curvature

    with np.errstate(all="ignore"):
        mode, share = np.zeros((len(unit), draws)), np.ones(draws)
        total, pull, curvature = at_effects(mode)
        for _ in range(_MOST_MODE_STEPS if len(unit) else 0):
            step = (np.linalg.pinv(curvature, hermitian=True) @ pull[..., None])[..., 0].T * share
            if np.abs(step).max() < 1e-7:
                break
            found = at_effects(mode + step)
            better = found[0] >= total
            total[better], pull[better], curvature[better] = (part[better] for part in found)
            mode, share = mode + step * better, np.where(better, 1, share / 2)
        return np.where(sound, run.size * (total - np.linalg.slogdet(curvature)[1] / 2), -np.inf)


class Posterior:
    """In the prior's coordinates. Those of guesses, and of each subject's own initial states, stay as they were."""

    def __init__(
        self, unknowns: SharedUnknowns, runs: Sequence[tuple[PastRun, Responder]], prior_points: Array
    ) -> None:
        self._unknowns = unknowns
        self._runs = [(run, responder) for run, responder in runs if any(outcome.taken for outcome in run.outcomes)]
        self.notices: list[Notice] = []
        self._moved = np.zeros(0, dtype=int)
        if self._runs:
            prior = self._runs[0][1].system.prior
            rows = unknowns.shared[~prior.flat[unknowns.shared]]
            if any(isinstance(prior.laws[prior.names[row]], Samples) for row in rows):
                message = 'a prior given by samples cannot be updated by "linearised" here; give a smooth distribution'
                raise ProblemError.at("parameters", message)
            self._moved = np.flatnonzero(prior.mixing[rows].any(axis=0))
        self._dimension = len(prior_points)
        if len(self._moved):
            self._mode, self._root = self._fit(prior_points[self._moved])

    def moved(self, z: Array) -> Array:
        """Points of the prior, as points of the posterior."""
        z = z.copy()
        if len(self._moved):
            z[self._moved] = self._mode[:, None] + self._root @ z[self._moved]
        return z

    def _loss(self, points: Array) -> Array:
        z = np.zeros((self._dimension, points.shape[1]))
        z[self._moved] = points.clip(-8, 8)
        (values, scales), loss = self._unknowns.at(z), np.square(points).sum(axis=0) / 2
        for run, responder in self._runs:
            responder.ode.runtime.check()
            settings = responder.system.controls.typical(run.settings)[:, None, None]
            response = responder.respond(values, scales, settings, np.unique(run.times), _TOLERANCE)
            loss -= log_likelihood(run, responder, response)
        return np.minimum(loss, 1e30)

    def _with_gradient(self, point: Array) -> tuple[float, Array]:
        steps = _STEP * np.eye(len(point))
        loss = self._loss(point[:, None] + np.hstack([0 * steps[:, :1], steps, -steps]))
        return float(loss[0]), np.subtract(*np.split(loss[1:], 2)) / (2 * _STEP)

    def _root_at(self, mode: Array, axes: Array) -> Array:
        """A root of the inverse curvature, from differences along the columns of `axes`."""
        first, second = np.triu_indices(len(mode))
        corners = [axes[:, first] * a + axes[:, second] * b for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
        loss = self._loss(mode[:, None] + np.hstack(corners)).reshape(4, -1)
        curvature = np.zeros((len(mode), len(mode)))
        curvature[first, second] = curvature[second, first] = (loss[0] + loss[1] - loss[2] - loss[3]) / 4
        back = np.linalg.inv(axes)
        strengths, directions = np.linalg.eigh(back.T @ curvature @ back)
        # A mode that is flatter than the prior says little of the posterior's width.
        return directions / np.sqrt(np.maximum(strengths, 1))

    def _fit(self, trials: Array) -> tuple[Array, Array]:
        from scipy.optimize import minimize

        trials = np.hstack([0 * trials[:, :1], trials[:, :_TRIALS]])
        starts = trials[:, np.argsort(self._loss(trials), kind="stable")[:_STARTS]].T
        fits = sorted(
            (minimize(self._with_gradient, start, jac=True, method="L-BFGS-B") for start in starts),
            key=attrgetter("fun"),
        )
        if fits[0].fun >= 1e30:
            raise ProblemError.at(
                "earlier", "the model has no finite value for these readings at any draw of the prior"
            )
        mode = fits[0].x
        root = self._root_at(mode, _WIDE_STEP * self._root_at(mode, 10 * _STEP * np.eye(len(mode))))
        apart = [np.linalg.norm(np.linalg.solve(root, fit.x - mode)) > _RIVAL_DISTANCE for fit in fits]
        if any(far and fit.fun < fits[0].fun + _RIVAL_DENSITY for fit, far in zip(fits, apart, strict=True)):
            message = (
                "The readings so far fit several quite different values, and this design serves only the likeliest."
            )
            self.notices.append(Notice(code="several_modes", message=message))
        if np.abs(mode).max() > 4:
            message = "The readings so far put an unknown over four sds from the centre of its prior; check both."
            self.notices.append(Notice(code="poor_fit", message=message))
        return mode, root
