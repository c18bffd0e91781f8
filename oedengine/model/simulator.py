"""Filling `simulations` by calling the user's own function. The function stays here; only its numbers travel."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.model.system import System
from oedengine.problem.format import Problem

_TIME_NAMES = ("t", "times", "time")


def _priors(keys: Mapping[str, Any]) -> System:
    """The problem without its sensors, whose outputs have no names yet."""
    kept = {key: keys[key] for key in ("time", "parameters", "correlations", "solver") if key in keys}
    system = System(Problem.model_validate(kept | {"sensors": {"none": {"observes": 0, "noise": {"sd": 1}}}}))
    if not system.prior.names:
        raise ProblemError.at("parameters", "nothing is unknown, so no reading can help; give a parameter a prior")
    if system.prior.flat.any():
        raise ProblemError.at("parameters", "a guess needs equations; with a simulator give each unknown a prior")
    return system


def _caller(function: Callable[..., Any], names: list[str]) -> Callable[[dict[str, float], Array], Any]:
    accepted = inspect.signature(function).parameters
    anything = any(item.kind is item.VAR_KEYWORD for item in accepted.values())
    if anything or accepted.keys() & set(names):
        time = next((name for name in _TIME_NAMES if name in accepted and name not in names), None)
        taken = [name for name in names if anything or name in accepted]
        return lambda values, times: function(
            **{name: values[name] for name in taken}, **({time: times} if time else {})
        )
    if len(accepted) < 2:
        return lambda values, times: function(values)
    if next(iter(accepted)) in _TIME_NAMES:
        return lambda values, times: function(times, values)
    return function


def _outputs(returned: Any, size: int) -> dict[str, list[float | None]]:
    outputs = {}
    for name, path in (returned if isinstance(returned, Mapping) else {"output": returned}).items():
        values = np.asarray(path, dtype=float).ravel()
        if len(values) != size:
            raise ValueError(f"the output {quote(name)} has {len(values)} values, but there are {size} times")
        outputs[str(name)] = np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
    return outputs


def with_simulations(function: Callable[..., Any], keys: Mapping[str, Any], runs: int) -> dict[str, Any]:
    """The problem's keys with `simulations` added. A run that raises or gives NaN is kept as a failed one."""
    if not isinstance(runs, int) or runs < 2:
        raise ProblemError.at("runs", "must be a whole number, at least 2")
    system = _priors(keys)
    problem = system.problem
    # Sobol points cover the prior evenly; they are shuffled, since a regular subset of them would be biased.
    generator = np.random.default_rng(problem.solver.seed)
    uniforms = qmc.Sobol(system.prior.dimension, rng=generator).random_base2((runs - 1).bit_length())[:runs]
    scores = special.ndtri(generator.permutation(uniforms).T + 2.0**-31)
    draws = dict(zip(system.prior.names, system.prior.draw(scores).tolist(), strict=True))
    known = {name: value for name, value in problem.parameters.items() if isinstance(value, float)}
    call, results, first_error = _caller(function, list(problem.parameters)), [], None
    for run in range(runs):
        try:
            values = known | {name: column[run] for name, column in draws.items()}
            results.append(_outputs(call(values, system.grid.copy()), len(system.grid)))
        except Exception as error:
            results.append({})
            first_error = first_error or error
    if not any(results):
        message = f"all {runs} runs failed; the first raised {first_error!r}"
        raise ProblemError.at("simulations", message) from first_error
    names = dict.fromkeys(name for result in results for name in result)
    outputs = {name: [result.get(name) for result in results] for name in names}
    return {key: value for key, value in keys.items() if key != "correlations"} | {
        "time": problem.time.model_dump(exclude_defaults=True, exclude={"points"}) | {"at": system.grid.tolist()},
        "parameters": known,
        "simulations": {"parameters": draws, "outputs": outputs},
    }
