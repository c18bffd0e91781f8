"""The criteria that designs are judged by, one to a file."""

from oedengine.objectives.base import Objective
from oedengine.objectives.eigenvalue import Eigenvalue
from oedengine.objectives.information import Information
from oedengine.objectives.logdet import LogDeterminant
from oedengine.objectives.variance import Variance
from oedengine.problem.question import Kind

_OBJECTIVES: list[type[Objective]] = [Eigenvalue, Information, LogDeterminant, Variance]


def objective_class(kind: Kind) -> type[Objective]:
    return next(objective for objective in _OBJECTIVES if objective.kind == kind)
