"""Methods on the bundled problems, with an even schedule to score."""

import numpy as np

from oedengine import Problem
from oedengine.methods.base import Method
from oedengine.model.system import Model
from oedengine.runtime import Runtime
from oedengine.solving.choice import choose_method, method_class


def method_for(problem: dict, threads: int | None = None) -> Method:
    model = Model(Problem.model_validate(problem), Runtime(threads))
    return method_class(choose_method(model)[0])(model, model.grid)


def evenly(method: Method) -> np.ndarray:
    shape = len(method.model.sensors.channels), len(method.times)
    return np.full(shape, method.model.problem.budget / np.prod(shape))
