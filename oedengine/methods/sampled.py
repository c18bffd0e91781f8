"""The Monte Carlo loop that the sampled methods share: fixed blocks, each with its own seed, summed in order."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.base import Estimate, EstimateOptions, Method
from oedengine.objectives.base import Form
from oedengine.runtime import Batch, Tally
from oedengine.study import Study

Sampler = Callable[[np.random.Generator, int, int], Tally]
"""Given a generator, a number of replicates and the samples in each, returns each replicate's means:
`value[replicate]`, and where asked `gain` and `published[replicate, channel, time]` and
`variances[replicate, quantity]`. Replicates are independent; the samples within one need not be."""

WIDEST_ERROR = 1.5e-2
"""The share of its scale that a resolution may leave wrong in a value without a warning. The result states it."""
# Fewer would make the standard error itself too uncertain.
_LEAST_REPLICATES = 64
# Once time is up, so many will do.
_FEWEST_LATE = 12


def generator_for(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


class EvenGenerator(np.random.Generator):
    """Along their last axis its normals are evenly spaced quantiles, in a random order and in mirrored pairs.

    The percentiles of a few hundred such draws are exact for one unknown, and so is the median of any sum.
    """

    def standard_normal(self, size: Any = None, *args: Any, **options: Any) -> Any:
        *rows, draws = np.atleast_1d(size)
        quantiles = special.ndtri((np.arange(draws // 2) + 0.5) / draws)
        half = self.permuted(np.tile(quantiles, (*rows, 1)), axis=-1) * self.choice([-1, 1], (*rows, draws // 2))
        return np.concatenate([half, -half, np.zeros((*rows, draws % 2))], axis=-1)


def paired_error(first: Estimate, second: Estimate) -> float:
    """The standard error of the difference of two estimates from one stream."""
    size = min(len(first.replicates), len(second.replicates))
    differences = first.replicates[:size, 0] - second.replicates[:size, 0]
    return float(np.std(differences, ddof=1) / size**0.5) if size > 1 else 0.0


class SampledMethod(Method):
    deterministic = False
    form: ClassVar[Form]
    """What it needs of the objective."""
    block_size = 256
    """Samples in a block: a power of two, for some milliseconds of work."""
    group_size = 1
    """The most samples that it can draw as one replicate: a power of two, such as 2 for antithetic pairs."""

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        return (
            "a parameter is a guess, and has no prior"
            if study.system.prior.flat.any()
            else study.objective.obstacle(cls.form)
        )

    @property
    def plan_effort(self) -> int:
        return 120 if self.system.noisy else 500

    @abstractmethod
    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        """Do what all blocks share, and return what computes one. It may be called from several threads."""

    def batch(self, counts: Array, options: EstimateOptions) -> Batch:
        most = max(1, min(self.group_size, self.block_size, options.samples // _LEAST_REPLICATES))
        group = 1 << (most.bit_length() - 1)
        replicates, per_block = -(-options.samples // group), self.block_size // group
        sampler = self.sampler(counts, options)

        def compute(index: int) -> Tally:
            size = min(per_block, replicates - index * per_block)
            means = sampler(generator_for(self.study.problem.solver.seed, *options.stream, index), size, group)
            tally = {name: values.sum(axis=0, dtype=float) for name, values in means.items()}
            if "gain" in means:
                tally["gain_squares"] = np.square(means["gain"], dtype=float).sum(axis=0)
            figures = np.column_stack([means[name] for name in ("value", "variances") if name in means]).astype(float)
            return tally | {"figures": figures, "samples": np.array(float(size * group))}

        def describe() -> dict[str, Any]:
            where = {"method": self.name, "resolution": asdict(self.resolution), "times": self.times.tolist()}
            return where | {"counts": counts.tolist(), "options": asdict(replace(options, enough=None))}

        return Batch(-(-replicates // per_block), compute, describe)

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        runtime, total = self.study.runtime, _Total(options.paired)
        tallies: Any = runtime.map_blocks(self.batch(counts, options))
        with closing(tallies):
            for tally in tallies:
                total.add(tally)
                if runtime.out_of_time and total.count >= _FEWEST_LATE and total.sums["samples"] >= 256:
                    break
                if options.enough and options.enough(total.estimate()):
                    break
        return total.estimate()


class _Total:
    def __init__(self, paired: bool) -> None:
        self.count, self.sums = 0, dict[str, Any]()
        self._kept: list[Array] | None = [] if paired else None
        self._origin = 0.0

    def add(self, tally: Tally) -> None:
        values = tally["figures"][:, 0]
        if not self.count:
            # Squares are taken about the first value, so that a small spread survives rounding.
            self._origin = float(values[0])
        self.count += len(values)
        if self._kept is not None:
            self._kept.append(tally["figures"])
        offsets = values - self._origin
        squares = {"figures": 0.0, "value": offsets.sum(), "value_squares": offsets @ offsets}
        for name, part in (tally | squares).items():
            self.sums[name] = self.sums.get(name, 0.0) + part

    def _error(self, name: str) -> Any:
        spread = self.sums[f"{name}_squares"] / self.count - (self.sums[name] / self.count) ** 2
        return np.sqrt(np.maximum(spread, 0) / max(self.count - 1, 1))

    def estimate(self) -> Estimate:
        mean, nothing = {name: part / self.count for name, part in self.sums.items()}, np.empty(0)
        return Estimate(
            value=self._origin + float(mean["value"]),
            standard_error=float(self._error("value")) if self.count > 1 else None,
            gain=np.maximum(mean.get("gain", nothing), 0),
            gain_error=self._error("gain") if "gain" in mean else 0.0,
            variances=mean.get("variances", nothing),
            published=mean.get("published"),
            replicates=np.concatenate(self._kept) if self._kept else np.empty((0, 1)),
            samples=int(self.sums["samples"]),
        )
