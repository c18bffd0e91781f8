"""Runs of the user's own simulator, as arrays."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.problem.distributions import Samples
from oedengine.problem.sections import Simulations
from oedengine.results import Notice


@dataclass(frozen=True)
class Runs:
    """The runs that succeeded."""

    times: Array
    outputs: Array
    """`[output, time, run]`"""
    parameters: dict[str, Array]
    notices: list[Notice]

    @classmethod
    def gather(cls, simulations: Simulations, times: list[float]) -> "Runs":
        missing = [None] * len(times)
        outputs = np.array([[run or missing for run in runs] for runs in simulations.outputs.values()], dtype=float)
        outputs = outputs.reshape(len(outputs), -1, len(times))
        parameters = {name: np.array(values, dtype=float) for name, values in simulations.parameters.items()}
        good = np.isfinite(outputs).all(axis=(0, 2))
        for values in parameters.values():
            good &= np.isfinite(values)
        if good.sum() < 2:
            message = f"needs at least 2 runs that succeeded, but {good.sum()} of {len(good)} did"
            raise ProblemError.at("simulations", message)
        order = np.argsort(times)
        kept = {name: values[good] for name, values in parameters.items()}
        notices = [] if good.all() else [_failures(good, parameters)]
        return cls(np.array(times)[order], outputs[:, good][:, :, order].transpose(0, 2, 1), kept, notices)

    def __len__(self) -> int:
        return self.outputs.shape[2]

    @property
    def laws(self) -> dict[str, Samples]:
        """The prior: one group of joint draws, whose first member is the number of the run."""
        columns = {"": np.arange(len(self)), **self.parameters}
        law = partial(Samples.model_construct, distribution="samples", group="runs")
        return {name: law(values=values.tolist()) for name, values in columns.items()}

    def at(self, times: Array, run: Array) -> Array:
        """Outputs and parameters `[variable, time, run]`. Between listed times, outputs are joined by lines."""
        position = np.interp(times, self.times, np.arange(len(self.times)))
        left = np.floor(position).astype(int)
        right, part = np.minimum(left + 1, len(self.times) - 1), (position - left)[:, None]
        chosen = self.outputs[:, :, run]
        outputs = chosen[:, left] * (1 - part) + chosen[:, right] * part
        constants = [np.broadcast_to(values[run], (1, *outputs.shape[1:])) for values in self.parameters.values()]
        return np.concatenate([outputs, *constants])


def _failures(good: Array, parameters: dict[str, Array]) -> Notice:
    failed = np.flatnonzero(~good)
    example = ", ".join(f"{name} = {values[failed[0]]:.4g}" for name, values in list(parameters.items())[:8])
    return Notice(
        code="failed_runs",
        message=f"{len(failed)} of {len(good)} simulator runs failed and were left out; the first is run {failed[0]}"
        f"{f' ({example})' if example else ''}. The design is for the part of the prior where the simulator works.",
    )
