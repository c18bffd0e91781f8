"""The log likelihood of whole studies, with any priors, as a function of the coordinates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.cohorts import Cohort
from oedengine.estimation.coordinates import Coordinates
from oedengine.estimation.marginal import COARSE, Marginal, Quadrature
from oedengine.estimation.reader import Need

# Points are taken in blocks whose subjects' matrices hold about this many numbers.
_BLOCK = 2**22


class Points(NamedTuple):
    """Arrays are `[point, ...]`. Slopes are in the coordinates."""

    study: Array
    """Whose data it is judged by."""
    at: Array
    log: Array
    likelihood: Array
    """The part of `log` that is not the priors'."""
    gradient: Array
    information: Array
    modes: Array
    """`[point, subject, latent]`, through all cohorts."""
    shifts: Array
    doubt: Array
    """Roughly by how many standard errors the quadrature may move the top."""

    def of(self, chosen: Array | slice) -> "Points":
        return Points(*(part[chosen] for part in self))

    def put(self, places: Array, others: "Points") -> None:
        for own, new in zip(self, others, strict=True):
            own[places] = new


class Surface:
    """The cohorts may hold many studies, which are then all climbed at once."""

    def __init__(self, marginal: Marginal, coordinates: Coordinates, cohorts: Sequence[Cohort]) -> None:
        self.marginal, self.coordinates, self.cohorts = marginal, coordinates, cohorts
        self.runtime = cohorts[0].ode.runtime
        self.subjects = sum(len(cohort.members) for cohort in cohorts)

    def effort(self, level: int = 0) -> float:
        return self.marginal.effort(self.cohorts, level)

    def evaluate(
        self, study: Array, at: Array, need: Need, how: Quadrature = COARSE, near: Points | None = None
    ) -> Points:
        """`near` are points, one for each, whose modes are moved here to find these."""
        size = max(_BLOCK // (self.subjects * (self.marginal.shared + self.marginal.latents) ** 2), 1)
        if len(at) > size:
            parts = [
                self.evaluate(study[part], at[part], need, how, near and near.of(part))
                for part in (slice(first, first + size) for first in range(0, len(at), size))
            ]
            return Points(*map(np.concatenate, zip(*parts, strict=True)))
        count, coordinates = len(at), self.coordinates
        values, slopes = coordinates.values(at), coordinates.slopes(at)
        modes = np.zeros((count, self.subjects, self.marginal.latents))
        if near:
            modes += near.modes + (near.shifts @ (at - near.at)[:, None, :, None])[..., 0]
        shifts, likelihood, first = np.zeros((*modes.shape, coordinates.size)), np.zeros(count), 0
        doubt = np.zeros(count)
        log, gradient, diagonal = coordinates.log_prior(at)
        information = diagonal[:, :, None] * np.eye(coordinates.size)
        for cohort in self.cohorts:
            members = len(cohort.members)
            own, subjects = slice(first, first + members), (study[:, None] * members + np.arange(members)).ravel()
            start = modes[:, own].reshape(len(subjects), modes.shape[2])
            found = self.marginal.evaluate(cohort, subjects, np.repeat(values, members, 1), need, start, how)
            each = [part.reshape(count, members, *part.shape[1:]) for part in found]
            likelihood += each[0] @ cohort.sizes
            doubt += each[5].sum(axis=1) / self.subjects**0.5
            if need > Need.VALUE:
                gradient += ((cohort.sizes @ each[1])[:, None] @ slopes)[:, 0]
            if need > Need.SCORE:
                information += slopes.mT @ np.tensordot(cohort.sizes, each[2], (0, 1)) @ slopes
            modes[:, own], shifts[:, own], first = each[3], each[4] @ slopes[:, None], own.stop
        usable = np.isfinite(likelihood + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
        likelihood[~usable], gradient[~usable], information[~usable] = -np.inf, 0, 0
        return Points(
            study.copy(), at.copy(), log + likelihood, likelihood, gradient, information, modes, shifts, doubt
        )
