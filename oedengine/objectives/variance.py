"""The A criterion: the sum of the quantities' variances."""

from oedengine.objectives.base import Objective


class Variance(Objective):
    kind, label = "variance", "Expected variance"
    sums_variances = True
