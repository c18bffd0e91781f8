"""A law whose entries depend on unknowns or states. They travel with the signal, as further rows of each channel.

So every method learns of them as it learns of a signal: a fraction of a reading sees the logarithm of each entry
through normal noise that gives about the same information, and a whole reading has the law itself.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import Node
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.likelihoods.family import Family

# About the root of one reading's information on the logarithm of an entry.
_STRENGTHS = {"scale": 1.3, "dof": 0.3, "dispersion": 0.4}


class Carried(Likelihood):
    """A channel's rows are its signals, and then as many rows for each entry. Readings have only the first."""

    departure = "a sensor's noise depends on what is unknown"
    modelled = True

    def __init__(self, law: Family, names: list[str]) -> None:
        self._law, self.names = law, names
        self.sensor, self._slack, self.windows = law.sensor, law._slack, law.windows
        self.steady, self.linear = law.steady, law.linear

    @property
    def plain(self) -> Likelihood:
        return self._law

    def _parts(self, rows: Array) -> Array:
        """`[part, row of the reading, ...]`"""
        width, rest, parts = self.sensor.width, rows.shape[1:], 1 + len(self.names)
        sites = len(rows) // (parts * width)
        return rows.reshape(sites, parts, width, *rest).swapaxes(0, 1).reshape(parts, sites * width, *rest)

    def _joined(self, parts: Array) -> Array:
        count, rows, *rest = parts.shape
        by_site = parts.reshape(count, rows // self.sensor.width, self.sensor.width, *rest)
        return by_site.swapaxes(0, 1).reshape(count * rows, *rest)

    def _padded(self, first: Array) -> Array:
        return self._joined(np.array([first, *[np.zeros_like(first)] * len(self.names)]))

    def _split(self, g: Array) -> tuple[Family, Array]:
        signal, *entries = self._parts(g)
        return self._law.under(dict(zip(self.names, entries, strict=True))), signal

    def _own(self, counts: Array, g: Array) -> Array:
        """Counts that are given by row, for the signals' rows."""
        return self._parts(counts)[0] if np.ndim(counts) == g.ndim and len(counts) == len(g) else counts

    def limits(self, t: Array) -> tuple[Array, Array]:
        return self._law.limits(t)

    def centre(self, t: Array, g: Array) -> Array:
        return self._law.centre(t, self._parts(g)[0])

    def impossible(self, t: Array, value: Array) -> str | None:
        return self._law.impossible(t, value)

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        signal, *entries = self._parts(g)
        found = self._law.undefined(t, signal)
        if found and found[0].any():
            return self._padded(found[0]), found[1]
        bad = np.array([np.zeros(signal.shape, dtype=bool), *(entry <= 0 for entry in entries)])
        return self._joined(bad), "is not above 0, as it must be; give its unknowns priors that keep it positive"

    def variance(self, signal: Node) -> Node:
        return self._law.variance(signal)

    def sd(self, t: Array, g: Array) -> Array:
        law, signal = self._split(g)
        rest = (law.entry(name, t) / _STRENGTHS[name] for name in self.names)
        return self._joined(np.array(np.broadcast_arrays(law.sd(t, signal), *rest)))

    def whiten(self, t: Array, g: Array) -> Array:
        signal, *entries = self._parts(g)
        rest = (_STRENGTHS[name] * np.log(entry) for name, entry in zip(self.names, entries, strict=True))
        return self._joined(np.array(np.broadcast_arrays(self._law.whiten(t, signal), *rest)))

    def unwhiten(self, t: Array, h: Array) -> Array:
        signal, *entries = self._parts(h)
        rest = (np.exp(entry / _STRENGTHS[name]) for name, entry in zip(self.names, entries, strict=True))
        return self._joined(np.array([self._law.unwhiten(t, signal), *rest]))

    def _applied(self, root: Array, g: Array, slopes: Array) -> Array:
        units = self._parts(g).copy()
        units[0] = 1
        return self._joined((root[:, :, :, None] * (self._parts(slopes) / units[:, :, None])).sum(axis=1))

    def standardise(self, t: Array, g: Array, slopes: Array) -> Array:
        law, signal = self._split(g)
        return self._applied(law.root(t, signal, ["g", *self.names]), g, slopes)

    def fitted(self, t: Array, g: Array, span: Span, slopes: Array) -> tuple[Array, Array]:
        law, signal = self._split(g)
        residuals, root = law.least_squares(t, signal, span, ["g", *self.names])
        return self._joined(residuals), self._applied(root, g, slopes)

    def surprise(self, t: Array, g: Array, span: Span) -> Array:
        law, signal = self._split(g)
        return self._padded(law.surprise(t, signal, span))

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        law, signal = self._split(g)
        return law.draw(t, signal, generator)

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        law, signal = self._split(g)
        return self._padded(law.log_probability(t, signal, span))

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        law, signal = self._split(g)
        return law.factors(t, signal, self._parts(origin)[0])

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        law, signal = self._split(g)
        return law.statistics(t, signal, self._parts(origin)[0], self._own(counts, g), generator)

    def log_likelihood(self, t: Array, g: Array, origin: Array, statistics: Array, counts: Array) -> Array:
        law, signal = self._split(g)
        return self._padded(law.log_likelihood(t, signal, self._parts(origin)[0], statistics, self._own(counts, g)))
