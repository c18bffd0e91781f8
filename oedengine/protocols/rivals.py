"""The task `predict` for rival models: each one's paths, side by side."""

from collections.abc import Callable
from dataclasses import replace

from oedengine.errors import quote
from oedengine.journal import Journal, Stage
from oedengine.problem.format import Problem
from oedengine.problem.limits import NO_LIMITS, Limits
from oedengine.problem.request import Request
from oedengine.problem.rivals import MODEL, completed
from oedengine.protocols.predicting import Predictor
from oedengine.results import Description, Notice, Prediction
from oedengine.runtime import Runtime


class RivalPredictor:
    def __init__(self, request: Request, runtime: Runtime, limits: Limits) -> None:
        self._problem, self._parts = request.problem, {}
        for index, (label, own) in enumerate(completed(request.problem).items()):
            problem = Problem.model_validate(own | {"parameters": own["parameters"] | {MODEL: index}}, limits=NO_LIMITS)
            self._parts[label] = Predictor(replace(request, problem=problem), runtime, limits)

    def describe(self) -> Description:
        found = {label: part.describe() for label, part in self._parts.items()}
        names = [f"{name} ({label})" for label, own in found.items() for name in own.of]
        memory = sum(own.memory_mib for own in found.values())
        return next(iter(found.values())).model_copy(update={"of": names, "memory_mib": memory})

    def run(self, journal: Journal, seconds: Callable[[], float]) -> Stage[Prediction]:
        found: dict[str, Prediction] = {}
        for label, part in self._parts.items():
            found[label] = yield from part.run(journal, seconds)
        columns = [own.protocols or [own.values] for own in found.values()]
        values = [
            {f"{name} ({label})": path for label, own in zip(found, row, strict=True) for name, path in own.items()}
            for row in zip(*columns, strict=True)
        ]
        notices = list({own.message: own for result in found.values() for own in result.warnings}.values())
        last = list(found.values())[-1]
        if last.earlier or last.log_likelihood is not None:
            fits = [f"{quote(label)} {own.log_likelihood:.6g}" for label, own in found.items() if own.log_likelihood]
            message = "Each rival predicts the readings so far in its own way, so none is listed."
            message += f" Their log likelihoods at the priors' medians are {', '.join(fits)}." * bool(fits)
            notices.append(Notice(code="rival_models", message=message))
        changes = {"values": values[0], "protocols": values if len(values) > 1 else [], "warnings": notices}
        rest: dict[str, object] = {
            "earlier": [],
            "log_likelihood": None,
            "problem": last.problem and self._problem.document(),
        }
        return last.model_copy(update=changes | rest)
