"""Readings that are not normal, as the chances of counts or of narrow bins. SciPy gives each law."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from audit.oracles import Unfit

_MOST_COUNTS = 3000


@dataclass(frozen=True)
class Law:
    noise: dict[str, Any]
    """As a problem states it, with numbers."""

    def of(self, signal: np.ndarray) -> Any:
        noise = self.noise
        match noise["distribution"]:
            case "normal":
                return stats.norm(signal, noise["sd"])
            case "lognormal":
                return stats.lognorm(noise["log_sd"], scale=signal)
            case "laplace":
                return stats.laplace(signal, noise["scale"])
            case "student":
                return stats.t(noise["dof"], signal, noise["scale"])
            case "poisson":
                return stats.poisson(signal)
            case "negative_binomial":
                return stats.nbinom(noise["dispersion"], noise["dispersion"] / (noise["dispersion"] + signal))
        return stats.binom(noise["trials"], signal)

    def outcomes(self, signals: np.ndarray, bins: int) -> np.ndarray:
        """The edges of outcomes that resolve the readings of all these signals. All beyond a limit is one outcome."""
        if hasattr(law := self.of(signals.max()), "pmf"):
            if not (top := law.ppf(1 - 1e-9)) < _MOST_COUNTS:
                raise Unfit
            return np.arange(top + 1) + 0.5
        levels = stats.norm.cdf(np.linspace(-4.5, 4.5, bins // 2))
        ends = self.of(np.array([[signals.min()], [signals.max()]])).ppf(levels).ravel()
        spacing = np.geomspace if self.noise["distribution"] == "lognormal" else np.linspace
        edges = np.union1d(ends, spacing(signals.min(), signals.max(), bins))
        return np.unique(edges.clip(self.noise.get("lower_limit"), self.noise.get("upper_limit")))

    def chances(self, signals: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """`[outcome, signal]`"""
        return np.diff(self.of(signals).cdf(edges[:, None]), axis=0, prepend=0, append=1).clip(0)

    def information(self, signal: float, bins: int) -> float:
        """Fisher's, of one reading about its signal."""
        step = 1e-4 * min(self.of(signal).interval(0.99)[1] - self.of(signal).interval(0.99)[0] or signal, signal)
        edges = self.outcomes(np.array([signal]), bins)
        low, middle, high = self.chances(signal + step * np.array([-1, 0, 1]), edges).T
        return float((((high - low) / (2 * step)) ** 2 / np.where(middle > 1e-13, middle, np.inf)).sum())
