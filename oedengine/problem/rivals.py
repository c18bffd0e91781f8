"""Rival models, and the one problem that holds them all: an unknown, `model`, picks each one's entries."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from oedengine.errors import Fault, ProblemError, quote
from oedengine.expressions.parser import is_name
from oedengine.problem.distributions import Samples
from oedengine.problem.limits import NO_LIMITS, Limits
from oedengine.problem.noise import NOISE_ENTRIES
from oedengine.problem.sections import Guess, Input, Parameter, Sensor, State
from oedengine.problem.shapes import Expression, Positive, Shape, path_of
from oedengine.problem.subjects import RandomEffect

if TYPE_CHECKING:
    from oedengine.problem.format import Problem

MODEL, GROUP = "model", "rival models"
_SECTIONS = ("parameters", "definitions", "states", "sensors", "random_effects")
_MOST_RIVALS = 32
Document = dict[str, Any]


class Rival(Shape):
    """One of several models. Its entries are added to the problem's, or replace those of the same name."""

    probability: Positive | None = None
    """Before the readings. Those left out share equally what the others leave."""
    parameters: dict[str, Parameter] = {}
    """Entries that are added to the problem's parameters, or replace them."""
    definitions: dict[str, Expression] = {}
    """Entries that are added to the problem's definitions, or replace them."""
    states: dict[str, State] = {}
    """Entries that are added to the problem's states, or replace them."""
    sensors: dict[str, Sensor] = {}
    """Entries that are added to the problem's sensors, or replace them."""
    random_effects: dict[str, RandomEffect] = {}
    """Entries that are added to the problem's random effects, or replace them."""
    inputs: list[Input] | None = None
    """In place of the problem's."""


def probabilities(problem: "Problem") -> list[float]:
    given = [rival.probability for rival in problem.models.values()]
    rest = (1 - sum(filter(None, given))) / max(given.count(None), 1)
    shares = [share or rest for share in given]
    return [share / sum(shares) for share in shares]


def is_merged(problem: "Problem") -> bool:
    return getattr(problem.parameters.get(MODEL), "group", None) == GROUP and not any(
        rival.model_dump(exclude_defaults=True, exclude={"probability"}) for rival in problem.models.values()
    )


def completed(problem: "Problem") -> dict[str, Document]:
    """Each rival as a problem of its own."""
    base, found = problem.document(), {}
    for label, own in base.pop("models").items():
        found[label] = base | {key: base.get(key, {}) | own.get(key, {}) for key in _SECTIONS}
        found[label]["inputs"] = own.get("inputs", base.get("inputs", []))
    return found


def check_rivals(problem: "Problem", limits: Limits) -> list[Fault]:
    if faults := list(_unfit(problem)):
        return faults
    documents = completed(problem)
    for label, document in documents.items():
        try:
            # The objective may name the model.
            picked = {MODEL: Samples(distribution="samples", values=[0, 1])}
            type(problem).model_validate(document | {"parameters": document["parameters"] | picked}, limits=limits)
        except ProblemError as error:
            faults += [_placed(problem, label, fault) for fault in error.errors]
    if faults := faults or list(_unlike(documents)):
        return faults
    try:
        merged(problem, limits)
    except ProblemError as error:
        return [Fault("models", f"cannot be combined: {fault.path} {fault.message}") for fault in error.errors]
    return []


def _placed(problem: "Problem", label: str, fault: Fault) -> Fault:
    own = problem.models[label]
    paths = [path_of((key, name)) for key in _SECTIONS for name in getattr(own, key)]
    paths += ["inputs"] * (own.inputs is not None)
    if any(re.match(rf"{re.escape(path)}($|[.\[])", fault.path) for path in paths):
        return Fault(f"{path_of(('models', label))}.{fault.path}", fault.message)
    return Fault(fault.path, f"under the model {quote(label)}: {fault.message}")


def _unfit(problem: "Problem") -> Iterator[Fault]:
    if not 2 <= len(problem.models) <= _MOST_RIVALS:
        yield Fault("models", f"needs from 2 to {_MOST_RIVALS} rivals; {{}} stands for the problem's own model")
    given = [rival.probability for rival in problem.models.values()]
    total = sum(filter(None, given))
    if total > 1 - 1e-6 if None in given else abs(total - 1) > 0.011:
        need = "leave some for the models that state none" if None in given else "add up to 1"
        yield Fault("models", f"the probabilities add up to {total:g}, but must {need}")
    if problem.objective.running:
        yield Fault("objective.running", 'cannot be combined with rival models; use "final" alone')
    if problem.simulations:
        yield Fault("models", "cannot be combined with simulations; give the model's number there as a parameter")
    owners: list[tuple[tuple[str, ...], Problem | Rival]] = [
        ((), problem),
        *((("models", label), rival) for label, rival in problem.models.items()),
    ]
    for place, owner in owners:
        for key in ("parameters", "definitions", "states", "random_effects", "controls", "curves"):
            if MODEL in getattr(owner, key, {}):
                yield Fault(path_of((*place, key, MODEL)), '"model" stands for the true rival; choose another name')
        for name, value in owner.parameters.items():
            if isinstance(value, Guess):
                size = value.guess if isinstance(value.guess, float) else 1.0
                prior = (
                    f"lognormal, median: {size:g}, log_sd: 0.5"
                    if size > 0
                    else f"normal, mean: {size:g}, sd: {-size or 1:g}"
                )
                message = f"rival models need priors, not guesses; write such as {{distribution: {prior}}}"
                yield Fault(path_of((*place, "parameters", name)), message)
        for name, state in owner.states.items():
            if state.diffusion:
                yield Fault(path_of((*place, "states", name, "diffusion")), "rival models cannot have process noise")
    if problem.linear and problem.linear.diffusion_covariance:
        yield Fault("linear.diffusion_covariance", "rival models cannot have process noise")


def _frame(sensor: Document) -> Document:
    """What all rivals must agree on."""
    noise, observes = sensor["noise"], sensor.get("observes")
    fixed = {
        f"noise.{key}": noise.get(key) for key in ("distribution", "covariance", "trials", "lower_limit", "upper_limit")
    }
    return sensor | fixed | {"noise": None, "observes": len(observes) if isinstance(observes, list) else None}


def _unlike(documents: dict[str, Document]) -> Iterator[Fault]:
    sensors = {label: document["sensors"] for label, document in documents.items()}
    names = dict.fromkeys(name for own in sensors.values() for name in own)
    if names and not any(all(name in own for own in sensors.values()) for name in names):
        yield Fault("models", "the rivals have no sensor in common, so no reading can tell them apart")
        return
    for name in names:
        if lacking := [label for label, own in sensors.items() if name not in own]:
            message = f"has no sensor {quote(name)}; each rival must say what every sensor would read"
            yield Fault(path_of(("models", lacking[0])), message)
            continue
        (leader, first), *others = ((label, _frame(own[name])) for label, own in sensors.items())
        for label, frame in others:
            for key in [key for key in first | frame if first.get(key) != frame.get(key)][:1]:
                message = f"the sensor {quote(name)} has another {quote(key)} than under {quote(leader)}"
                hint = "rivals may differ only in what it observes and in the size of its noise"
                yield Fault(path_of(("models", label)), f"{message}; {hint}")


def _picked(options: dict[int, Any]) -> Any:
    """The expression of whichever rival is true, among those that have one."""
    *others, (_, text) = options.items()
    last = text
    for index, own in reversed(others):
        text = text if own == last else f"where({MODEL} == {index}, {own}, {text})"
    return text


class _Merger:
    def __init__(self, problem: "Problem") -> None:
        self.labels, self.rivals = list(problem.models), list(completed(problem).values())
        self.sections: dict[str, Document] = {key: {} for key in _SECTIONS}
        self.renamed: list[dict[str, str]] = [{} for _ in self.rivals]
        keys = (*_SECTIONS, "controls", "curves")
        self._taken = {name for rival in self.rivals for key in keys for name in rival.get(key, {})}
        self._taken |= set(problem.linear.states if problem.linear else ())
        self._several = not problem.has_one_subject or bool(problem.earlier)
        self._tied = {name for correlation in problem.correlations for name in correlation.between}

    def fresh(self, stem: str, index: int) -> str:
        name = f"{stem}_{self.labels[index]}"
        name = name if is_name(name) else f"{stem}_{index}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _own(self, key: str, name: str, index: int, body: Any) -> Any:
        """What stands for one rival's entry in an expression. An unknown becomes one of that rival's own."""
        if not isinstance(body, dict):
            return body
        own = self.renamed[index][name] = self.fresh(name, index)
        self.sections[key][own] = body | ({"group": f"{body['group']} {index}"} if body.get("group") else {})
        return own

    def add_names(self) -> None:
        keys = [key for key in _SECTIONS if key != "sensors"]
        for name in dict.fromkeys(name for key in keys for rival in self.rivals for name in rival[key]):
            found = {
                index: (key, rival[key][name])
                for index, rival in enumerate(self.rivals)
                for key in keys
                if name in rival[key]
            }
            key, body = first = next(iter(found.values()))
            if all(own == "states" for own, _ in found.values()):
                self._add_state(name, {index: state for index, (_, state) in found.items()})
            elif any(own == "states" for own, _ in found.values()):
                raise ProblemError.at(quote(name), "is a state in one rival and not in another; rename one of them")
            elif all(own == first for own in found.values()) and not self._is_tied(name, body):
                self.sections[key][name] = body
            else:
                options = {index: self._own(own, name, index, body) for index, (own, body) in found.items()}
                self.sections["definitions"][name] = _picked(options)

    def _is_tied(self, name: str, body: Any) -> bool:
        """An unknown that is correlated with others is copied along with them."""
        return name in self._tied or (isinstance(body, dict) and bool(body.get("group")))

    def _add_state(self, name: str, states: dict[int, Document]) -> None:
        initial = next(iter(states.values()))["initial"]
        if any(state["initial"] != initial for state in states.values()) or self._is_tied(name, initial):
            if self._several and any(isinstance(state["initial"], dict) for state in states.values()):
                raise ProblemError.at(quote(name), "has an unknown start of each rival's own, which needs one subject")
            initial = _picked({i: self._own("parameters", name, i, state["initial"]) for i, state in states.items()})
        drifts = {index: states.get(index, {}).get("drift", 0) for index in range(len(self.rivals))}
        self.sections["states"][name] = {"initial": initial, "drift": _picked(drifts)}

    def add_sensors(self) -> None:
        for name, first in self.rivals[0]["sensors"].items():
            sensors = [rival["sensors"][name] for rival in self.rivals]
            noises = [sensor["noise"] for sensor in sensors]
            noises = noises if all(own.keys() == noises[0].keys() for own in noises) else list(map(_variances, noises))
            keys = [key for key in NOISE_ENTRIES if key != "covariance" and any(key in own for own in noises)]
            entries = {key: _picked({index: own.get(key, 0) for index, own in enumerate(noises)}) for key in keys}
            self.sections["sensors"][name] = whole = first | {"noise": noises[0] | entries}
            observed = [sensor.get("observes") for sensor in sensors]
            if isinstance(observed[0], list):
                whole["observes"] = [_picked(dict(enumerate(row))) for row in zip(*observed, strict=True)]
            elif observed[0] is not None:
                whole["observes"] = _picked(dict(enumerate(observed)))

    def inputs(self) -> list[Document]:
        lists = [rival["inputs"] for rival in self.rivals]
        if all(own == lists[0] for own in lists):
            return lists[0]
        return [
            dose | {key: f"where({MODEL} == {index}, {dose[key]}, {idle})"}
            for index, own in enumerate(lists)
            for dose in own
            for key, idle in [("set", dose["state"]) if "set" in dose else ("amount", 0)]
        ]


def _variances(noise: Document) -> Document:
    """The same noise without sds, so that rivals which write it in different ways have the same keys."""
    squared = {key.replace("sd", "variance"): f"({value})^2" for key, value in noise.items() if key.endswith("sd")}
    return {key: value for key, value in noise.items() if not key.endswith("sd")} | squared


def merged(problem: "Problem", limits: Limits = NO_LIMITS) -> "Problem":
    """The rivals share each state, and each unknown that they write alike. `models` keeps their probabilities."""
    if not problem.models or is_merged(problem):
        return problem
    merger, document, count = _Merger(problem), problem.document(), len(problem.models)
    drawn = {"distribution": "samples", "group": GROUP}
    merger.sections["parameters"][MODEL] = drawn | {"values": list(range(count))}
    for index in range(count):
        # The mean of each of these, in a filter's result, is that rival's probability.
        marks = [int(other == index) for other in range(count)]
        merger.sections["parameters"][merger.fresh("is", index)] = drawn | {"values": marks}
    merger.add_names()
    merger.add_sensors()
    correlations = [
        own | {"between": [names[name] for name in own["between"]]}
        for names in merger.renamed
        for own in document.get("correlations", [])
    ]
    objective = {"of": [MODEL]} | document.get("objective", {})
    if merger.sections["random_effects"] and objective["of"] == [MODEL] and problem.has_one_subject:
        objective["individual"] = True
    if merger.sections["random_effects"] and not objective.get("individual"):
        raise ProblemError.at("random_effects", "of rivals need a design of one subject, and objective.individual")
    shares = {label: {"probability": own} for label, own in zip(problem.models, probabilities(problem), strict=True)}
    changes = {"inputs": merger.inputs(), "correlations": correlations, "objective": objective, "models": shares}
    return type(problem).model_validate(document | merger.sections | changes, limits=limits)
