"""Methods on the bundled problems, with an even schedule to score."""

import numpy as np

from oedengine import Problem
from oedengine.methods.base import Method
from oedengine.runtime import Runtime
from oedengine.solving.choice import choose_method
from oedengine.study import Study


def method_for(problem: dict, threads: int | None = None) -> Method:
    study = Study(Problem.model_validate(problem), Runtime(threads))
    return choose_method(study).method(study, study.system.grid)


def evenly(method: Method) -> np.ndarray:
    shape = len(method.system.sensors.channels), len(method.times)
    return np.full(shape, method.study.problem.budget / np.prod(shape))
