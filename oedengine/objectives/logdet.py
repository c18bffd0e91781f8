"""The D criterion: the log-determinant of the quantities' covariance."""

from oedengine.objectives.base import Objective


class LogDeterminant(Objective):
    kind, label = "logdet", "Log det of the covariance"
    logarithmic = True

    def scale(self, value: float) -> float:
        """Its own size depends on the units, but an error of this much is a factor of e in each variance."""
        return self.weight * len(self.names)

    def sampling_scale(self, value: float) -> float:
        return 3 * self.weight
