"""How much readings tell about all the unknowns, which sets how many atoms their posteriors need.

M atoms cannot show more than log M nats. The linearised model estimates the information in milliseconds, where
finding out by adding atoms takes a minute.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.ensemble.focus import discrete_sizes
from oedengine.methods.gaussian.sensitivities import sensor_sensitivities
from oedengine.methods.sampled import generator_for
from oedengine.model.track import Track
from oedengine.study import Study

_DRAWS, _IMPROVEMENTS = 8, 25


class Reach:
    def __init__(self, study: Study) -> None:
        self._study = study

    @cached_property
    def _track(self) -> Track | None:
        """None where the estimate does not apply: atoms follow any data, and a list of samples may be complete."""
        study, system, prior = self._study, self._study.system, self._study.system.prior
        discrete = discrete_sizes(system) > 0
        if study.data or system.runs or discrete.all():
            return None
        z = generator_for(0, 105).standard_normal((prior.dimension, _DRAWS))
        tangents = system.begin_tangents(z, strict=False)
        tangents[:, prior.mixing[:, discrete].any(axis=1)] = 0
        return study.ode.screen(study.ode.starts(z), tangents)[1]

    def nats(
        self, times: Array, counts: Array, improve: Callable[[Array, Array], Array] | None = None
    ) -> tuple[float, Array]:
        """About the continuous unknowns, or 0 if there is no estimate; and the counts, as `improve` leaves them."""
        system, used = self._study.system, slice(None) if improve else counts.any(axis=0)
        try:
            if not counts.any() or self._track is None:
                return 0.0, counts
            slopes = sensor_sensitivities(system, self._track.paths(times[used])).transpose(3, 1, 0, 2)
        except ProblemError:
            # The estimate needs derivatives, which a sound model may lack.
            return 0.0, counts
        shape, slopes, most = slopes.shape[2:], slopes.reshape(*slopes.shape[:2], -1), 0.0
        if not np.isfinite(np.vecdot(slopes, slopes)).all():
            return 0.0, counts
        for _ in range(_IMPROVEMENTS if improve else 1):
            weighted = slopes * counts[system.sensors.row_channel][:, used].ravel()
            spreads, axes = np.linalg.eigh(weighted @ slopes.swapaxes(1, 2))
            spreads = 1 + np.maximum(spreads, 0)
            most = max(most, float(np.median(np.log(spreads).sum(axis=1))) / 2)
            if improve:
                gain = (np.square(axes.swapaxes(1, 2) @ slopes) / spreads[:, :, None]).sum(axis=(0, 1))
                counts = improve(counts, system.sensors.by_channel(gain.reshape(shape)))
        return most, counts
