"""Draws of the unknowns, the coordinates in which data move them, and their fit to data without process noise."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.base import Belief
from oedengine.methods.gaussian import beliefs
from oedengine.methods.gaussian.algebra import norms, positive, triangular
from oedengine.methods.gaussian.beliefs import SCORES
from oedengine.methods.gaussian.diagnosis import least_sensitivity
from oedengine.methods.gaussian.sensitivities import Entries
from oedengine.methods.sobol import scrambled_sobol
from oedengine.model.prior import quantile, slope
from oedengine.model.sensors import Observation
from oedengine.problem.distributions import Law, Samples
from oedengine.results import Marginal, Notice
from oedengine.study import Study

_ANCHORS = 32  # The most times at which a filter finds the mode afresh.
# A fit ends when its step is below this many sds, or its damping this far above its largest curvature.
_CONVERGED, _MOST_DAMPING = 1e-5, 1e8
_MOST_STARTS, _START_SPACING = 12, 0.3  # The spacing is in sds of the prior.
# Another mode counts if it lies so many sds away, and would add this share to a variance.
_APART, _MOST_MISSED = 4, 0.05
MOST_BEND = 0.5
"""In noise sds: how far readings may leave their tangent, within one sd of the posterior, without a warning."""
NO_LINEARISATION = 'The method "ensemble" needs no linearisation.'


def normal_points(study: Study, dimension: int, count: int) -> Array:
    """`[dimension, count]`, spread evenly over N(0, I). Each count has its own scramble; one point is the centre."""
    if count == 1 or dimension <= 1:
        return np.tile(special.ndtri((np.arange(count) + 0.5) / count), (dimension, 1))
    uniforms = scrambled_sobol(dimension, count, np.random.default_rng([study.problem.solver.seed, count]))
    return special.ndtri(np.clip(uniforms.T, 1e-9, 1 - 1e-9))


class Unknowns:
    """Each unknown is a smooth function of its score, and the scores are `mixing @ u` with u ~ N(0, I).

    A `free` one has no distribution: it is its guess plus a multiple of its score.
    """

    def __init__(self, study: Study, spread_guesses: bool) -> None:
        """With `spread_guesses`, a guess that is a distribution keeps it, to say where the draws lie."""
        prior, origin = study.system.prior, np.zeros((study.system.prior.dimension, 1))
        self._study, self._laws = study, list(prior.laws.values())
        tangents = prior.tangents(origin)[:, :, 0]
        self._sizes, self._centres = norms(tangents), prior.draw(origin)[:, 0]
        self.mixing = tangents / positive(self._sizes)[:, None]
        self.free = prior.flat & np.array([not (spread_guesses and isinstance(law, Law)) for law in self._laws], bool)

    def at(self, scores: Array) -> tuple[Array, Array]:
        """Values and their slopes for the first unknowns' `scores[unknown, draw]`."""
        values, slopes = np.empty((2, *scores.shape))
        for row, (law, score) in enumerate(zip(self._laws, scores, strict=False)):
            if self.free[row] or not isinstance(law, Law):
                values[row], slopes[row] = self._centres[row] + self._sizes[row] * score, self._sizes[row]
            elif isinstance(law, Samples):
                slopes[row] = slope(law, score)
                values[row] = np.clip(np.mean(law.values) + slopes[row] * score, min(law.values), max(law.values))
            else:
                with np.errstate(over="ignore"):
                    values[row], slopes[row] = quantile(law, score), slope(law, score)
        return values, slopes

    def begin(self, u: Array) -> tuple[Array, Array]:
        """The variables at the start and their tangents, for `u[coordinate, draw]`."""
        initial, start = self._study.system.initial, self._study.system.start
        values, slopes = self.at(self.mixing @ u)
        tangents = np.einsum("vim,ic->vcm", initial.jacobian.finite(start, values) * slopes, self.mixing)
        return initial.finite(start, values), tangents

    def marginals(self, means: Array, sds: Array) -> dict[str, Marginal]:
        """Of the parameters that have smooth priors, given normal laws of their scores."""
        found = {}
        for row, name in enumerate(self._study.system.parameters):
            law, mean, sd = self._laws[row], means[row], sds[row]
            if isinstance(law, Law) and not (isinstance(law, Samples) or self._study.system.prior.flat[row]):
                scores = np.union1d(SCORES, mean + sd * SCORES)
                x, first = np.unique(quantile(law, scores), return_index=True)
                scores, stretch = scores[first], slope(law, scores[first]) * math.sqrt(2 * math.pi)
                prior, posterior = np.exp(-0.5 * scores**2), np.exp(-0.5 * ((scores - mean) / sd) ** 2) / sd
                stretch = np.where(stretch > 1e-300, stretch, np.inf)
                found[name] = Marginal(x=list(x), prior=list(prior / stretch), posterior=list(posterior / stretch))
        return found


class Fit:
    """Finds `mode`, in the coordinates of `unknowns`."""

    def __init__(self, study: Study, entries: Entries, spread_guesses: bool) -> None:
        self._study, self._entries = study, entries
        self.unknowns = Unknowns(study, spread_guesses)
        self._prior = np.diag(1.0 - self.unknowns.free)
        self.mode, self.notices = np.zeros(len(self._prior)), list[Notice]()
        if len(entries):
            starts = self._starts()
            found, residuals, slopes, deviances = self.descend(starts, np.full(starts.shape[1], len(entries)))
            best = int(deviances.argmin())
            self.mode, (priors, misfits) = found[:, best], np.split(residuals[best], [len(found)])
            if entries.exact:
                paths = study.ode.solve(self.unknowns.begin(self.mode[:, None])[0], entries.times)
                misfits = entries.misfits(study, paths)[0]
            fitted = int(self.unknowns.free.sum())
            self.notices = beliefs.misfit_notices(study.system, entries, misfits, priors @ priors, fitted)
            self.notices += _other_modes(found, deviances, slopes, best) or self._bend(slopes[best])

    def _bend(self, slopes: Array) -> list[Notice]:
        """Whether a normal law is a poor stand-in for the posterior of parameters that all have priors."""
        if self._study.system.prior.flat.any() or self._entries.exact:
            return []
        _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        steps = (directions.T / strengths)[:, -_MOST_STARTS:]
        with contextlib.suppress(ProblemError):
            residuals = self.linearise(self.mode[:, None] + np.hstack([0 * steps[:, :1], steps, -steps]))[0]
            up, down = np.split(residuals[1:] - residuals[0], 2)
            if (bend := float(norms(up + down).max()) / 2) > MOST_BEND:
                message = (
                    f"Within one sd of the best fit the data bend away from a straight line by {bend:.2g} noise sds, "
                    f"so its normal law is only a guide. {NO_LINEARISATION}"
                )
                return [Notice(code="nonlinear", message=message)]
        return []

    def _starts(self) -> Array:
        """The centre, and those of many prior draws that fit best, each well apart from the better ones."""
        study, centre = self._study, self.mode[:, None]
        if self.unknowns.free.all():
            return centre
        with contextlib.suppress(ProblemError):
            u = self._prior @ normal_points(study, len(centre), 256)
            paths = study.ode.solve(self.unknowns.begin(u)[0], self._entries.times, tolerance=1e-6)
            misfits = self._entries.misfits(study, paths)
            ranked, starts = u[:, np.argsort(np.square(misfits).sum(axis=1) + np.square(u).sum(axis=0))], [centre]
            while ranked.size and len(starts) < _MOST_STARTS:
                starts.append(ranked[:, :1])
                ranked = ranked[:, norms(ranked - ranked[:, :1], axis=0) > _START_SPACING]
            return np.hstack(starts)
        return centre

    def linearise(self, u: Array, used: Array | None = None) -> tuple[Array, Array, Array]:
        """Residuals `[draw, row]` and their slopes: the prior's rows, then the first `used[draw]` entries.

        Last comes each draw's deviance, which for normal noise is the sum of the squared residuals.
        """
        study, entries = self._study, self._entries
        residuals, sensitivities = -(self._prior @ u).T, np.tile(self._prior, (u.shape[1], 1, 1))
        deviances = np.square(residuals).sum(axis=1)
        if not len(entries):
            return residuals, sensitivities, deviances
        x, tangents = self.unknowns.begin(u)
        paths = study.ode.solve(x, entries.times, tangents)
        kept = np.arange(len(entries)) < (len(entries) if used is None else used[:, None])
        misfits, costs, slopes = entries.fitted(study, paths)
        residuals, deviances = np.hstack([residuals, misfits * kept]), deviances + (costs * kept).sum(axis=1)
        return residuals, np.concatenate([sensitivities, slopes * kept[..., None]], axis=1), deviances

    def descend(self, u: Array, used: Array) -> tuple[Array, Array, Array, Array]:
        """Levenberg–Marquardt from each column of u at once. Returns the ends, and `linearise` there."""
        u, damping = u.copy(), np.ones(u.shape[1])
        residuals, sensitivities, deviances = self.linearise(u, used)
        for _ in range(100):
            self._study.runtime.check()
            scale = np.where(self.unknowns.free, np.minimum(positive(norms(sensitivities, axis=1)), 1), 1)
            left, strengths, right = np.linalg.svd(sensitivities / scale[:, None], full_matrices=False)
            seen = strengths > np.minimum(least_sensitivity(self._study.system) * strengths[:, :1], 0.5)
            along = np.einsum("mrc,mr->mc", left, residuals) * seen
            (moving,) = np.nonzero((norms(along) > _CONVERGED) & (damping < _MOST_DAMPING * strengths[:, 0] ** 2))
            if not len(moving):
                break
            steps = np.einsum("mc,mcd->md", along * strengths / (strengths**2 + damping[:, None]), right) / scale
            trial, better = (u + steps.T)[:, moving], np.zeros(len(moving), dtype=bool)
            # A step into a region where the model fails was too long.
            with contextlib.suppress(ProblemError), np.errstate(all="ignore"):
                new_residuals, new_slopes, new = self.linearise(trial, used[moving])
                better = (new < deviances[moving]) & np.isfinite(new_slopes).all(axis=(1, 2))
                u[:, moving[better]], deviances[moving[better]] = trial[:, better], new[better]
                residuals[moving[better]], sensitivities[moving[better]] = new_residuals[better], new_slopes[better]
            weakest = np.where(seen, strengths, np.inf).min(axis=1)[moving] ** 2
            damping[moving] = np.where(better, damping[moving] / 30, np.maximum(10 * damping[moving], weakest))
        return u, residuals, sensitivities, deviances

    def draws(self, count: int) -> Array:
        """u for draws from the normal law around the mode. Free guesses stay at their fitted values."""
        u, varying = np.tile(self.mode[:, None], count), ~self.unknowns.free
        if varying.any():
            triangle = triangular(self.linearise(self.mode[:, None])[1][0][:, varying])
            u[varying] += np.linalg.solve(triangle, normal_points(self._study, len(triangle), count))
        return u


def _other_modes(ends: Array, deviances: Array, slopes: Array, best: int) -> list[Notice]:
    """A warning if the descents from `ends[coordinate, start]` found mass far outside the best one's normal law."""
    volumes = np.log(np.maximum(np.linalg.svd(slopes, compute_uv=False), 1e-300)).sum(axis=1)
    logs = -deviances / 2 - volumes
    distances = norms(slopes[best] @ (ends - ends[:, [best]]), axis=0)
    masses = np.exp(np.minimum(logs - logs[best], 100)) * (distances > _APART)
    if not (masses * distances**2 > _MOST_MISSED).any():
        return []
    other = int((masses * distances**2).argmax())
    message = (
        f"The posterior has several modes: another, {distances[other]:.3g} sds from the best fit, holds about "
        f"{masses[other] / (1 + masses[other]):.1%} of it. Only the best is used, so the sds are too small. "
        + NO_LINEARISATION
    )
    return [Notice(code="several_modes", message=message)]


def belief(study: Study, observations: Sequence[Observation], times: Array) -> Belief:
    """The mode is found afresh after some of the readings; before each such anchor, its linearisation serves."""
    system = study.system
    entries = Entries.of(study, observations)
    fit = Fit(study, entries, spread_guesses=False)
    size, flat = len(fit.mode), system.prior.flat
    used = np.searchsorted(entries.times[entries.place], times + system.slack)
    stages = np.union1d(used, [0])
    most = int(np.clip(2e7 // (len(times) * len(system.variables) * (1 + size)), 2, _ANCHORS))
    anchors = stages[np.unique(np.round((len(stages) - 1) * np.linspace(0, 1, most) ** 1.5).astype(int))]
    u, residuals, sensitivities, _ = fit.descend(np.outer(fit.mode, anchors > 0), anchors)
    x, tangents = fit.unknowns.begin(u)
    paths = study.ode.solve(x, times, tangents)
    assert paths.tangents is not None
    ridge = flat * 1e-7 * np.minimum(positive(norms(sensitivities[-1], axis=0)), 1)
    means, sds = np.empty((2, len(system.variables), len(times)))
    anchor, done, triangle = -1, 0, np.empty((0, size + 1))
    for stage in stages:
        study.runtime.check()
        if (wanted := int(np.searchsorted(anchors, stage))) != anchor:
            anchor, done, triangle = wanted, 0, np.empty((0, size + 1))
        rows = np.column_stack([sensitivities[anchor, done : size + stage], residuals[anchor, done : size + stage]])
        done, triangle = size + stage, triangular(np.vstack([triangle, rows]))[:size]
        shift, roots = _solution(triangle, ridge)
        chosen = slice(np.searchsorted(used, stage), np.searchsorted(used, stage, side="right"))
        local = paths.tangents[:, :, chosen, anchor].swapaxes(1, 2)
        # At an anchor the mode is known; a step from it would only follow rounding in directions without data.
        shift *= stage != anchors[anchor] and np.allclose(norms(roots[0]), norms(roots[1]), rtol=1e-3)
        means[:, chosen] = paths.x[:, chosen, anchor] + local @ shift
        sds[:, chosen] = beliefs.bounded(*(norms(local @ root) for root in roots))
    end = paths.tangents[:, :, -1, 0]
    blind = paths.x[:, -1, 0], np.where(end[:, flat].any(axis=1), np.inf, norms(end))
    densities = beliefs.normal_marginals(system.variables, blind, (means[:, -1], sds[:, -1]))
    densities |= fit.unknowns.marginals(fit.unknowns.mixing @ u[:, -1], norms(fit.unknowns.mixing @ roots[0]))
    return Belief(means, sds, densities, [*paths.notices, *fit.notices])


def _solution(triangle: Array, ridge: Array) -> tuple[Array, list[Array]]:
    """The least-squares step for [R | r], and the covariance's roots with the ridge and with a tenth of it."""
    size, roots = len(ridge), []
    for share in (1, 0.1):
        full = triangular(np.vstack([triangle, np.eye(size, size + 1) * share * ridge[:, None]]))
        roots.append(np.linalg.inv(full[:size, :size]))
    return roots[1] @ full[:size, size], roots
