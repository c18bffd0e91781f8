"""Each subject's likelihood with what is its own integrated out, by quadrature round the mode.

A subject's *latents* are its random effects, and in a population the normal scores of its unknown initial states.
They are `root @ u`, with u ~ N(0, I) before the readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.cohorts import Cohort
from oedengine.estimation.noisy import NoisyReader
from oedengine.estimation.quadrature import LEVELS, rule
from oedengine.estimation.reader import Need, Reader, Terms, with_settings
from oedengine.model.ode import OdeSolver
from oedengine.model.prior import quantile, slope
from oedengine.model.process_noise import is_steady
from oedengine.model.system import System

# In posterior sds. A rule that is off centre by this much errs only by its cube.
_NEAR_ENOUGH = 0.05
# In prior sds: the longest step towards a mode, and the furthest that a normal score may lie.
_LONGEST_STEP, _FURTHEST = 3.0, 8.0
# The variance of an effect that is known to be 0.
_NO_VARIANCE = 1e-30
# Subjects are integrated in blocks of about this many nodes.
_BLOCK = 2**16


class Quadrature(NamedTuple):
    level: int = 0
    accuracy: float = np.inf
    """Each subject gets finer rules until they change less than this, as `Marginals.doubt` measures it."""
    steps: int = 40
    """The most towards each mode. With none, the modes are taken as they are given."""
    finest: int = LEVELS - 1


COARSE = Quadrature()


class _Place(NamedTuple):
    """Where each subject's rule lies, in u; and what turns slopes there into a score."""

    centre: Array
    width: Array
    shifts: Array
    changes: Array


class Marginals(NamedTuple):
    """Arrays are `[subject, ...]`. Slopes are in the shared unknowns."""

    log: Array
    score: Array
    information: Array
    """To first order about the mode. It is exact without latents, and otherwise good enough to steer by."""
    modes: Array
    """`[subject, latent]`"""
    shifts: Array
    """`[subject, latent, unknown]`: how the modes move."""
    doubt: Array
    """If rules were refined, by how much the last one changed the log, or the score in units of its sd."""
    nodes: Array
    """How many its rules had in all."""


@dataclass(frozen=True)
class _Subjects:
    cohort: Cohort
    places: Array
    values: Array
    """`[unknown, subject]`"""
    root: Array

    def of(self, chosen: Array | slice) -> "_Subjects":
        return _Subjects(self.cohort, self.places[chosen], self.values[:, chosen], self.root[chosen])


class Marginal:
    def __init__(self, system: System) -> None:
        """For the problem's free system. A cohort may have a variant of it."""
        self.system, prior = system, system.prior
        self.shared = len(system.parameters) if system.problem.is_population else len(prior.names)
        """How many of the prior's unknowns all subjects share. They come first."""
        self._laws, self._effects = list(prior.laws.values())[self.shared :], len(system.effects.variables)
        self.latents = len(self._laws) + self._effects
        self._correlation = prior.correlation[self.shared :, self.shared :]
        self._covariance = cache(lambda own: own.effects.covariance(own.scope, own.variables))
        typical = np.array([system.scope.typical.get(name, 0.0) for name in system.variables])
        spreads = np.sqrt(np.abs(np.nan_to_num(self._covariance(system)(system.start, typical).diagonal())))
        slopes = np.linalg.norm(prior.tangents(np.zeros((prior.dimension, 1)))[:, :, 0], axis=1)
        units = np.append(np.maximum(np.abs(prior.medians), slopes), spreads)
        self.reader = cache(lambda ode: _reader(ode, np.where(units > 0, units, 1.0)))

    def effort(self, cohorts: Sequence[Cohort], level: int) -> float:
        """Roughly the microseconds that one study's log likelihood takes, judged from sizes alone."""
        return self.effort_with(cohorts, len(rule(self.latents, level)[0]) if self.latents else 0)

    def effort_with(self, cohorts: Sequence[Cohort], nodes: float) -> float:
        """The same, if a subject's rules have so many nodes."""
        system, latents = self.system, self.latents
        nodes = nodes + 8 * (1 + latents) if latents else 1
        solving = len(system.states) ** 1.5 * (1 if system.drift.affine or latents else 4)
        solving += (20 if is_steady(system) else 200) if system.noisy else 0
        return nodes * sum(len(cohort.members) * (0.2 * cohort.slots + solving) for cohort in cohorts)

    def spread(
        self, cohort: Cohort, subjects: Array, values: Array, slopes: bool = False
    ) -> tuple[Array, Array, Array]:
        """Each subject's root; whether it has one; and `[subject, unknown, :, :]`, the slopes of u's covariance."""
        system, own, size = cohort.ode.system, len(self._laws), self.latents
        covariance = np.zeros((len(subjects), size, size))
        changes = np.zeros((len(subjects), self.shared * slopes, size, size))
        covariance[:, :own, :own] = self._correlation
        if self._effects:
            sources = self.sources(values, np.zeros((len(subjects), 1, size)))
            x, function = (
                system.initial_under(system.start, with_settings(cohort, subjects, sources)),
                self._covariance(system),
            )
            covariance[:, own:, own:] = np.moveaxis(function(system.start, x), -1, 0)
            if slopes:
                first = len(system.states)
                found = function.jacobian(system.start, x)[:, :, first : first + self.shared].transpose(3, 2, 0, 1)
                changes[:, :, own:, own:] = np.nan_to_num(found, posinf=0, neginf=0)
        variances = np.einsum("sii->si", covariance)
        variances[variances == 0] = _NO_VARIANCE
        sound = np.isfinite(covariance).all(axis=(1, 2)) & (variances > 0).all(axis=1)
        covariance[~sound] = np.eye(size)
        sd = np.sqrt(variances)
        correlation = covariance / sd[:, None] / sd[:, :, None]
        if (correlation != np.eye(size)).any():
            # Effects that are perfectly correlated still need a root.
            correlation = (correlation + 1e-10 * np.eye(size)) / (1 + 1e-10)
            sound &= np.linalg.eigvalsh(correlation)[:, 0] > 1e-12
            correlation[~sound] = np.eye(size)
        root = np.linalg.cholesky(correlation) * sd[:, :, None]
        if slopes:
            inverse = np.linalg.inv(root)[:, None]
            changes = inverse @ changes @ inverse.mT
        return root, sound, changes

    def sources(self, values: Array, latents: Array) -> Array:
        """`[source, subject, node]`, from `values[unknown, subject]` and `latents[subject, node, latent]`."""
        sources = np.empty((self.shared + self.latents, *latents.shape[:2]))
        sources[: self.shared], sources[self.shared :] = values[:, :, None], np.moveaxis(latents, -1, 0)
        for row, law in enumerate(self._laws, self.shared):
            sources[row] = quantile(law, sources[row].clip(-_FURTHEST, _FURTHEST))
        return sources

    def _at(self, subjects: _Subjects, u: Array, need: Need) -> Terms:
        """Of the readings and `u[subject, node, latent]` together. Slopes are in the unknowns, and then in u."""
        latents, cut = u @ subjects.root.mT, self.shared
        sources = self.sources(subjects.values, latents)
        log, score, information = self.reader(subjects.cohort.ode).terms(
            subjects.cohort, subjects.places, sources, need
        )
        log = log - np.square(u).sum(axis=-1) / 2
        if need == Need.VALUE:
            return Terms(log, score, information)
        stretch = np.ones_like(latents)
        for row, law in enumerate(self._laws):
            stretch[..., row] = slope(law, latents[..., row].clip(-_FURTHEST, _FURTHEST))  # type: ignore[arg-type]
        score = np.concatenate([score[..., :cut], (score[..., cut:] * stretch) @ subjects.root - u], axis=-1)
        if need > Need.SCORE:
            turn = stretch[..., None] * subjects.root[:, None]
            information[..., cut:] = information[..., cut:] @ turn
            information[..., cut:, :] = turn.mT @ information[..., cut:, :]
            information[..., cut:, cut:] += np.eye(self.latents)
        return Terms(log, score, information)

    def _modes(self, subjects: _Subjects, u: Array, steps: int) -> tuple[Array, Terms]:
        """From `u[subject, latent]`, by Gauss–Newton steps that shrink where they overshoot."""
        cut = self.shared

        def at(chosen: Array, points: Array) -> Terms:
            return Terms(*(part[:, 0] for part in self._at(subjects.of(chosen), points[:, None], Need.CURVATURE)))

        def keep(chosen: Array, points: Array) -> Array:
            found = at(chosen, points)
            better = found.log >= best.log[chosen]
            for old, new in zip((u, *best), (points, *found), strict=True):
                old[chosen[better]] = new[better]
            return better

        active, share = np.arange(len(u)), np.ones(len(u))
        best = at(active, u)
        if steps and len(lost := np.flatnonzero(np.isinf(best.log) & u.any(axis=1))):
            keep(lost, 0 * u[lost])
        for _ in range(steps):
            pull = best.score[active, cut:]
            step = _solved(best.information[active, cut:, cut:], pull[..., None])[..., 0]
            far = (share[active] ** 2 * np.vecdot(step, pull) > _NEAR_ENOUGH**2) & np.isfinite(best.log[active])
            if not far.any():
                break
            active, step = active[far], step[far]
            share[active] = np.minimum(share[active], _LONGEST_STEP / np.linalg.norm(step, axis=1))
            before, step = best.score[active, cut:], step * share[active, None]
            better = keep(active, u[active] + step)
            # Where the slope has turned round, the curvature was too small, and the next step must be shorter.
            turned = np.vecdot(best.score[active, cut:], step) < -0.5 * np.vecdot(before, step)
            share[active] = np.minimum(share[active] * np.where(better, np.where(turned, 0.6, 2), 0.25), 1)
        return u, best

    def evaluate(
        self, cohort: Cohort, subjects: Array, values: Array, need: Need, near: Array, how: Quadrature = COARSE
    ) -> Marginals:
        """At `values[unknown, subject]`. The modes are sought from `near[subject, latent]`."""
        if not self.latents:
            log, score, information = self.reader(cohort.ode).terms(cohort, subjects, values[:, :, None], need)
            shifts, none = np.zeros((len(subjects), 0, self.shared)), np.zeros(len(subjects))
            return Marginals(log[:, 0], score[:, 0], information[:, 0], near, shifts, none, none)
        with np.errstate(all="ignore"):
            root, sound, changes = self.spread(cohort, subjects, values, need > Need.VALUE)
            own, cut = _Subjects(cohort, subjects, values, root), self.shared
            u = np.linalg.solve(root, near[..., None])[..., 0]
            u[~(np.abs(u).max(axis=1) < 100)] = 0
            u, top = self._modes(own, u, how.steps)
            width = _power(top.information[:, cut:, cut:], -0.5, 1, np.inf)
            left = width @ width
            shifts = -left @ top.information[:, cut:, :cut]
            information = top.information[:, :cut, :cut] + top.information[:, :cut, cut:] @ shifts
            if need > Need.VALUE:
                seen = changes @ (np.eye(self.latents) - left)[:, None]
                information += np.einsum("saij,sbji->sab", seen, seen) / 2
            place = _Place(u.copy(), width, shifts, changes)
            found, doubt, nodes = self._refined(own, place, np.einsum("sii->si", information), need, how)
        log = np.where(sound & np.isfinite(top.log), found[:, 0], -np.inf)
        return Marginals(log, found[:, 1:], information, (root @ u[..., None])[..., 0], root @ shifts, doubt, nodes)

    def _refined(
        self, subjects: _Subjects, place: _Place, variances: Array, need: Need, how: Quadrature
    ) -> tuple[Array, Array, Array]:
        """`[subject, (log, score...)]`, by ever finer rules for those who need them; the last change; the nodes."""
        active, (doubt, nodes) = np.arange(len(variances)), np.zeros((2, len(variances)))
        found = np.zeros((len(active), 1 + self.shared * (need > Need.VALUE)))
        variances = np.maximum(variances, variances.mean(axis=0) / 10 + 1e-300)
        units = np.sqrt(np.column_stack([np.ones(len(active)), variances]))[:, : found.shape[1]]
        for level in range(how.level, how.finest + 1):
            nodes[active] += (count := len(rule(self.latents, level)[0]))
            size, last = max(_BLOCK // count, 1), found[active]
            for part in np.array_split(active, -(-len(active) // size)):
                found[part] = self._integrate(subjects, place, part, level, need)
            if level > how.level:
                doubt[active] = np.nan_to_num(np.abs(found[active] - last) / units[active], posinf=0).max(axis=1)
                active = active[doubt[active] > how.accuracy]
            if how.accuracy == np.inf or not len(active):
                break
        return found, doubt, nodes

    def _integrate(self, subjects: _Subjects, place: _Place, part: Array, level: int, need: Need) -> Array:
        """It also moves the place to the posterior's moments, where a finer rule follows a long tail better."""
        (points, log_weights), cut = rule(self.latents, level), self.shared
        centre, width, shifts, changes = (own[part] for own in place)
        u = centre[:, None] + points @ width.mT
        found = self._at(subjects.of(part), u, min(need, Need.SCORE))
        logs = found.log + log_weights
        top = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
        weights = np.exp(logs - top)
        log = top + np.log(total := weights.sum(axis=1, keepdims=True)) + np.linalg.slogdet(width)[1][:, None]
        weights /= np.maximum(total, 1e-300)
        offset = weights @ points
        spread = (points * weights[..., None]).mT @ points - offset[:, None] * offset[:, :, None]
        place.centre[part] += (width @ offset[..., None])[..., 0]
        place.width[part] = width @ _power(spread, 0.5, 0.3, 4)
        if need == Need.VALUE:
            return log
        # By Fisher's identity the score is the posterior mean of the score given the latents. The slope in u has a
        # mean of 0, and adding it as the modes move cancels most of the rule's error.
        mean = (weights[:, None] @ found.score)[:, 0]
        score = mean[:, :cut] + (mean[:, None, cut:] @ shifts)[:, 0]
        excess = (u * weights[..., None]).mT @ u - np.eye(self.latents)
        return np.hstack([log, score + np.einsum("saij,sij->sa", changes, excess) / 2])


def _power(matrices: Array, power: float, least: float, most: float) -> Array:
    """With the eigenvalues kept within limits. It is symmetric, and so turns smoothly, as eigenvectors do not."""
    strengths, axes = np.linalg.eigh(matrices)
    return (axes * strengths.clip(least, most)[:, None] ** power) @ axes.mT


def _solved(matrices: Array, columns: Array) -> Array:
    """Very precise readings can leave a curvature singular within rounding."""
    padded = matrices + 1e-13 * np.einsum("sii->s", matrices)[:, None, None] * np.eye(matrices.shape[-1])
    return np.linalg.solve(padded, columns)


def _reader(ode: OdeSolver, units: Array) -> Reader:
    return (NoisyReader if ode.system.noisy else Reader)(ode, units)
