"""What further readings at any one place would add to a final objective, exactly, by rank-one updates."""

from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.study import Study

if TYPE_CHECKING:
    from oedengine.methods.gaussian.flow import Steps

# The joint law of so many readings takes 32 MB.
MOST_JOINT = 2048
# Conditioning subtracts from that law. It serves while no variance falls by more than this, which leaves nine digits.
_MOST_FALL = 1e7


def has_additions(study: Study) -> bool:
    """Each reading must be one number, and the objective a trace or a determinant at the end."""
    objective, sensors = study.objective, study.system.sensors
    smooth = objective.sums_variances or objective.logarithmic
    return smooth and not objective.running and len(sensors.row_channel) == len(sensors.channels)


def improvement(study: Study, count: float, variance: Array, gain: Array) -> Array:
    """From the variance that the readings so far leave in each signal, and the slope of the trace or log det."""
    objective = study.objective
    if not objective.logarithmic:
        return objective.final * count * gain / (1 + count * variance)
    change = np.log1p(count * variance) - np.log1p(count * np.maximum(variance - gain, 0))
    return objective.final * (0.5 if objective.relative_to_prior else 1.0) * change


class JointLaw:
    """The covariances of a linear model's possible readings, with each other and with the quantities at the end."""

    def __init__(
        self, study: Study, root: Array, steps: "Steps", slots: Array, sensors: Array, projection: Array
    ) -> None:
        """As in `StateSpace`. Columns are in the order of time, and then of the rows."""
        self._study, rows, covariance = study, sensors.shape[1], root @ root.T
        size = rows * np.count_nonzero(slots >= 0)
        joint, with_state = np.zeros((size, size)), np.zeros((len(root), size))
        for step, slot in zip(steps.index.tolist(), slots.tolist(), strict=True):
            study.runtime.check()
            if step >= 0:
                transition = steps.transitions[step]
                covariance = transition @ covariance @ transition.T + steps.noises[step]
                with_state = transition @ with_state
            if slot >= 0:
                own, sensor = slice(slot * rows, (slot + 1) * rows), sensors[min(slot, len(sensors) - 1)]
                with_state[:, own] = covariance @ sensor.T
                joint[own, : own.stop] = sensor @ with_state[:, : own.stop]
        joint = np.tril(joint) + np.tril(joint, -1).T
        self._variances, self._size = joint.diagonal().copy(), size
        self._rows = np.hstack([joint, (projection @ with_state).T])
        self._prior = projection @ covariance @ projection.T

    def additions(self, counts: Array, count: float) -> Array | None:
        """None where rounding would show."""
        (used,), size = np.nonzero(counts.T.ravel()), self._size
        roots = np.sqrt(counts.T.ravel()[used])[:, None]
        rows = self._rows[used] * roots
        try:
            lower = np.linalg.cholesky(rows[:, used] * roots.T + np.eye(len(used)))
            signals, quantities = np.split(np.linalg.inv(lower) @ rows, [size], axis=1)
            variances = self._variances - np.einsum("un,un->n", signals, signals)
            cross, covariance = self._rows[:, size:].T - quantities.T @ signals, self._prior - quantities.T @ quantities
            pivots = covariance.diagonal()
            if self._study.objective.logarithmic:
                lower = np.linalg.cholesky(covariance)
                cross, pivots = np.linalg.inv(lower) @ cross, lower.diagonal() ** 2
        except np.linalg.LinAlgError:
            return None
        kept = np.append(variances + 1 / count, pivots) * _MOST_FALL >= np.append(
            self._variances, self._prior.diagonal()
        )
        if not kept.all():
            return None
        found = improvement(self._study, count, np.maximum(variances, 0), np.einsum("qn,qn->n", cross, cross))
        return found.reshape(counts.shape[::-1]).T
