"""What the solver begins from."""

from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.model.rest import SteadyStart
from oedengine.model.system import System
from oedengine.ode.solver import Start
from oedengine.runtime import Runtime


class Starts:
    def __init__(self, system: System, runtime: Runtime) -> None:
        self._system, self._runtime = system, runtime

    @cached_property
    def _steady(self) -> SteadyStart:
        return SteadyStart(self._system, self._runtime)

    def of(
        self, x: Array, tangents: Array | None, resume: float | None, last: float, tolerance: float, strict: bool
    ) -> Start:
        """The draws with their doses, moved to their steady state if the problem starts from one."""
        system = self._system
        columns = x[:, None] if tangents is None else np.concatenate([x[:, None], tangents], axis=1)
        first, resumes = (system.start, False) if resume is None else (resume, True)
        # A steady state repeats the inputs of its whole period.
        doses = system.inputs.doses(x, tangents, np.inf if system.problem.steady_state else max(last, first))
        start = Start(columns, doses, first, max(last, first), system.slack, resumes, opens=not resumes)
        return self._steady(start, tolerance, strict) if system.problem.steady_state and not resumes else start
