"""Expected information: the divergence of the quantities' posterior from their law without new readings."""

from oedengine.objectives.base import Objective

# Errors in less information than this, in nats, count as errors in this much.
_LEAST_SCALE = 0.2


class Information(Objective):
    kind, label, unit, sense, least = "information", "Expected information", "nats", 1, 0.0
    logarithmic = relative_to_prior = True

    def scale(self, value: float) -> float:
        return max(abs(value), _LEAST_SCALE * self.weight)
