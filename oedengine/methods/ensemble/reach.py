"""Whether readings tell so much that no affordable number of atoms could hold their posteriors.

M atoms cannot show more than log M nats. The linearised model estimates the information in milliseconds, where
finding out by adding atoms takes a minute.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.methods.ensemble.atoms import MOST_ATOMS
from oedengine.methods.ensemble.focus import discrete_sizes
from oedengine.methods.gaussian.sensitivities import sensor_sensitivities
from oedengine.methods.sampled import generator_for
from oedengine.model.track import Track
from oedengine.study import Study

# The atoms fail from about a nat below log M. The margin above it allows for a linearisation that promises too much.
_OUT_OF_REACH = math.log(MOST_ATOMS) + 1
_DRAWS, _IMPROVEMENTS = 8, 25
# With fewer unknowns, atoms are a lattice and cheap to try.
_FEWEST_UNKNOWNS = 3


class Reach:
    def __init__(self, study: Study) -> None:
        self._study = study

    @cached_property
    def _track(self) -> Track | None:
        """None where the estimate does not apply: atoms follow any data, and a list of samples may be complete."""
        study, system = self._study, self._study.system
        if study.data or system.prior.dimension < _FEWEST_UNKNOWNS or discrete_sizes(system).any():
            return None
        z = generator_for(0, 105).standard_normal((system.prior.dimension, _DRAWS))
        return study.ode.screen(study.ode.starts(z), system.begin_tangents(z, strict=False))[1]

    def exceeded(self, times: Array, counts: Array, improve: Callable[[Array, Array], Array] | None) -> str | None:
        system = self._study.system
        try:
            if self._track is None:
                return None
            slopes = sensor_sensitivities(system, self._track.paths(times)).transpose(3, 1, 0, 2)
        except ProblemError:
            # The estimate needs derivatives, which a sound model may lack.
            return None
        shape, slopes = slopes.shape[2:], slopes.reshape(*slopes.shape[:2], -1)
        for _ in range(_IMPROVEMENTS if improve else 1):
            weighted = slopes * counts[system.sensors.row_channel].ravel()
            spreads, axes = np.linalg.eigh(weighted @ slopes.swapaxes(1, 2))
            spreads = 1 + np.maximum(spreads, 0)
            if (nats := float(np.median(np.log(spreads).sum(axis=1))) / 2) > _OUT_OF_REACH:
                return f"the readings can give {nats:.0f} nats or more, and {MOST_ATOMS:,} atoms hold about 10"
            if improve:
                gain = (np.square(axes.swapaxes(1, 2) @ slopes) / spreads[:, :, None]).sum(axis=(0, 1))
                counts = improve(counts, system.sensors.by_channel(gain.reshape(shape)))
        return None
