"""A problem from an SBML model, which says nothing of the experiment: that part is a start for the user to edit."""

import statistics
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from oedengine.errors import ProblemError, quote, suggest
from oedengine.expressions.graph import substitute
from oedengine.expressions.parser import ExpressionError
from oedengine.files.importing.drafts import Draft
from oedengine.files.importing.equations import Equations
from oedengine.files.importing.folders import Folder
from oedengine.files.importing.sbml import Model, Quantity, read_model
from oedengine.problem.names import Scope

_COMMENTS = {
    "time": "Decide: when does the experiment end? SBML does not say.",
    "parameters": "Decide: which are to be learnt? Write each as {guess: 0.3}, or give it a prior.",
    "sensors": "Decide: keep what you can measure, and give each its real noise. These figures are placeholders.",
    "budget": "Decide: how many readings can you take?",
}


def free_value(model: Model, name: str) -> str:
    """The parameter that holds this quantity's value or start, which is made if there is none."""
    quantity = model.quantities.get(name)
    if quantity is None:
        local = [own for own in model.taken if own.endswith(f"_{name}")]
        hint = f"; a reaction's own parameter is called like {quote(min(local))}" if local else ""
        raise ProblemError.at("unknown", f"the model has no {quote(name)}{hint or suggest(name, model.quantities)}")
    if quantity.rule is not None:
        raise ProblemError.at("unknown", f"{quote(name)} is worked out from other values; name those instead")
    is_set = any(name in event.values for event in model.events)
    if quantity.kind != "species" and quantity.rate is None and not is_set and isinstance(quantity.start, float):
        return name
    own = model.fresh(f"{name}_initial")
    model.quantities[own] = Quantity("parameter", quantity.start)
    quantity.start = own
    return own


def values_at_start(document: dict[str, Any], expressions: Sequence[str]) -> dict[str, float]:
    """Of those that have one. The check of the whole problem reports what is wrong with the others."""
    scope, found = Scope(document).guarded(), {}
    with suppress(ExpressionError):
        starts = {name: scope.compile(state["initial"]) for name, state in document["states"].items()}
        for text in expressions:
            with suppress(ExpressionError):
                if (node := substitute(substitute([scope.compile(text)], starts), {"t": 0.0})[0]).is_number:
                    found[text] = node.value
    return found


def _sensors(observed: Sequence[str], starts: dict[str, float]) -> dict[str, Any]:
    usual = statistics.median([abs(value) for value in starts.values() if value] or [1.0])
    floors = {text: float(f"{abs(starts.get(text) or usual) / 100:.1g}") for text in observed}
    return {text: {"observes": text, "noise": {"sd": floors[text], "relative_sd": 0.1}} for text in observed}


def draft_from_sbml(folder: Folder, name: str, unknown: Sequence[str], observe: Sequence[str]) -> Draft:
    model = read_model(folder, name)
    freed = [free_value(model, name) for name in unknown]
    equations = Equations(model)
    document = {"name": model.name, **equations.sections()}
    species = [equations.name(name) for name, quantity in model.quantities.items() if quantity.kind == "species"]
    readable, freed = species or list(document["states"]), list(map(equations.name, freed))
    starts = values_at_start(document, [*readable, *observe, *freed])
    for name in freed:
        if name not in starts:
            raise ProblemError.at("unknown", f"the model gives {quote(name)} no value to take as the guess")
        document["definitions"].pop(name, None)
        document["parameters"][name] = {"guess": starts[name]}
    levels = {text: value for text, value in starts.items() if text not in freed}
    document["time"] = {"end": 100.0} | ({"unit": model.time_unit} if model.time_unit else {})
    document |= {"sensors": _sensors(observe or readable, levels), "budget": max(10.0, 2.0 * len(freed))}
    comments = {key: text for key, text in _COMMENTS.items() if key != "parameters" or not freed}
    return Draft(model.file, document, comments, model.notes)
