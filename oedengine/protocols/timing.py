"""Readings that are taken a little early or late: `timing_sd`."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.protocols.protocol import Protocol
from oedengine.solving.scoring import Stream
from oedengine.study import Study

# More replicates than this are late or early in as many batches.
_MOST_APART = 16


class Timing:
    """Each reading strays by itself, but those that share one use of a resource stray together."""

    def __init__(self, study: Study) -> None:
        self._study, channels = study, study.system.sensors.channels
        self.sds = np.array([channel.sensor.timing_sd for channel in channels])
        """`[channel]`"""

    def __bool__(self) -> bool:
        return bool(self.sds.any())

    def _scores(self, protocol: int, source: int, count: int) -> Array:
        """One for each stratum of a normal law, in an order of their own. They come in pairs of opposite sign."""
        generator = np.random.default_rng([self._study.problem.solver.seed, Stream.TIMING, protocol, source])
        half = special.ndtri(0.5 + (np.arange(count // 2) + 0.5) / count)
        half = generator.permutation(half) * generator.choice([-1, 1], len(half)) / np.sqrt(np.mean(half**2))
        return np.append(half, -half)

    def taken(self, protocol: Protocol, number: int, count: int, subjects: float = 1) -> tuple[Array, Array, Array]:
        """Channels, times and counts, each `[outcome, reading]`, of so many subjects. `number` picks the outcomes."""
        sources: dict[tuple[int, float, int], int] = {}
        channels, times, counts = [], [], []
        for channel, time, readings in protocol.readings:
            parts = int(np.clip(np.ceil(readings * subjects), 1, _MOST_APART)) if self.sds[channel] else 1
            for part in range(parts):
                source = sources.setdefault((self._study.system.sensors.leaders[channel], time, part), len(sources))
                channels.append(channel)
                times.append(time + self.sds[channel] * self._scores(number, source, count))
                whole = readings * subjects
                counts.append((whole // parts + (part < whole % parts)) if whole % 1 == 0 else whole / parts)
        shape, study = (count, len(channels)), self._study
        strayed = np.clip(np.array(times).reshape(shape[::-1]).T, study.now, study.system.end)
        return np.broadcast_to(np.array(channels, dtype=int), shape), strayed, np.broadcast_to(counts, shape)
