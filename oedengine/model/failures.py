"""What users are told about draws on which the model fails."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import Fault, ProblemError, quote
from oedengine.model.system import System
from oedengine.ode.kernel.frame import Status
from oedengine.results import Notice

MOST_FAILED = 0.05
"""With a larger share of the draws failing, the prior that is left is no longer the user's."""
# Less than this share of the prior changes no figure. Only quadrature reaches so far into the tails.
_NEGLIGIBLE = 1e-4
# A state this many times its usual size has blown up.
_BLOWN_UP = 1e6


def unsolved(system: System, status: float, time: float, x: Array, sizes: Array) -> ProblemError:
    """Why a draw got no further than this time and these variables."""
    size, span = len(system.states), system.end - system.start
    with np.errstate(all="ignore"):
        slope = system.drift(time, x)
        grown = np.abs(x[:size]) / sizes
        pace = np.nan_to_num(np.abs(slope) / (sizes + np.abs(x[:size])), nan=np.inf)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(system.parameters[:8], x[size:], strict=False))
    when = f"near t = {time:.4g}" + (f" for the draw {values}" if values else "")
    if np.isnan(x[:size]).any() and system.forgets:
        message = f"{when} a state is set to no finite value, or events set each other off without end"
        return ProblemError.at("events" if system.events else "inputs", message)
    if grown.max() > _BLOWN_UP:
        state = int(grown.argmax())
        fault = f"blows up {when}; check the drift's signs, narrow the prior, or end the horizon earlier"
    elif status == Status.EXHAUSTED:
        state = int(pace.argmax())
        fault = f"swings or switches too often to follow past {when.removeprefix('near ')}; shorten the horizon"
    else:
        # The solver stops at the edge of the drift's domain, so the cause lies just ahead.
        for lapse in (0.0, 1e-12 * span, 1e-9 * span, 1e-6 * span):
            try:
                system.drift.finite(time + lapse, np.append(x[:size] + lapse * np.nan_to_num(slope), x[size:]))
            except ProblemError as error:
                return error
        state = int(pace.argmax())
        fault = f"blows up {when}; check the drift's signs, narrow the prior, or end the horizon earlier"
    return ProblemError.at(system.drift.paths[state], f"{quote(system.states[state])} {fault}")


def left_out(share: float, example: ProblemError) -> tuple[Notice, ...]:
    """The warning for this share of the draws. Raises if it is too large."""
    fault = example.errors[0]
    if share == 1:
        raise example
    shown = f"{100 * share:.2g}%" if share < 0.995 else "nearly all"
    if share > MOST_FAILED:
        raise ProblemError([Fault(fault.path, f"{fault.message} ({shown} of the draws fail, and at most 5% may)")])
    message = f"The model fails for {shown} of the draws, so the figures are for the rest. For example, {fault}."
    return (Notice(code="failed_draws", message=message),) if share > _NEGLIGIBLE else ()
