"""What an SBML model says, in formulas. What cannot be run is refused by name."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from oedengine.errors import ProblemError, quote
from oedengine.files.importing import formulas
from oedengine.files.importing.folders import Folder
from oedengine.files.importing.formulas import Formula, FormulaError
from oedengine.files.importing.mathml import MathReader
from oedengine.files.importing.sbml_files import flat_document
from oedengine.files.text import fault

_SECONDS = {1e-3: "ms", 1: "s", 60: "min", 3600: "h", 86400: "day", 604800: "week"}


@dataclass
class Quantity:
    """Anything that has an id and a value. Its formulas are in the terms that its id stands for."""

    kind: str
    start: Formula | None = None
    rule: Formula | None = None
    """Its value at all times."""
    rate: Formula | None = None
    compartment: str | None = None
    """For a species that stands for its concentration."""
    flows: list[Formula] = field(default_factory=list)
    """What each reaction adds to a species' amount in unit time."""


@dataclass
class Event:
    name: str
    trigger: Formula
    values: dict[str, Formula]
    at_start: bool
    ordered: bool
    """Whether it has a priority."""
    persistent: bool
    late_values: bool
    """Whether its values are worked out when its turn comes, after other events of that instant."""


@dataclass
class Model:
    file: str
    name: str | None
    time_unit: str | None
    quantities: dict[str, Quantity] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out, as sentences."""
    taken: set[str] = field(default_factory=set)
    """Names that are in use, though not for a quantity."""

    def fresh(self, name: str) -> str:
        """Takes a name that is not yet in use."""
        while name in self.quantities or name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def refusal(self, message: str) -> ProblemError:
        return fault(self.file, None, message)


@contextmanager
def blaming(file: str, line: int | None, what: str) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise fault(file, line, f"{what} {error}") from None


def _time_unit(model: Any) -> str | None:
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "s" if name == "second" else None
    unit = definition.getUnit(0)
    if not unit.isSecond() or unit.getExponent() != 1 or abs(unit.getScale()) > 30:
        return None
    return _SECONDS.get(unit.getMultiplier() * 10.0 ** unit.getScale())


class _Reader:
    def __init__(self, source: Any, file: str) -> None:
        self._source, self._math = source, MathReader(source)
        self.model = model = Model(file, source.getName() or source.getId() or None, _time_unit(source))
        self._declare_all()
        for reaction in source.getListOfReactions():
            self._reaction(reaction)
        self._assignments()
        for number, event in enumerate(source.getListOfEvents(), 1):
            self._event(event, quote(event.getId()) if event.isSetId() else str(number))
        for name, quantity in model.quantities.items():
            if quantity.kind == "compartment" and quantity.start is None and quantity.rule is None:
                quantity.start = 1.0
                if any(other.compartment == name for other in model.quantities.values()):
                    model.notes.append(f"The compartment {quote(name)} has no size, so it is taken as 1.")
        if source.getNumConstraints():
            model.notes.append("The model's constraints do not change its paths, and are not checked.")
        if self._math.open_ended:
            model.notes.append('A piecewise formula has no "otherwise", so it is taken as 0 where no piece holds.')

    def _refusal(self, element: Any, message: str) -> ProblemError:
        return fault(self.model.file, element.getLine(), message)

    def _formula(self, element: Any, what: str, local: Mapping[str, Formula] | None = None) -> Formula | None:
        if element is None or not element.isSetMath():
            return None
        with blaming(self.model.file, element.getLine(), what):
            formula = self._math.read(element.getMath(), local or {})
        for name in formulas.names_in(formula):
            self._quantity(element, name, what)
        return formula

    def _quantity(self, element: Any, name: str, what: str) -> Quantity:
        if name not in self.model.quantities:
            raise self._refusal(element, f"{what} uses {quote(name)}, which the model does not define")
        return self.model.quantities[name]

    def _declare(self, element: Any, kind: str, start: Formula | None = None) -> Quantity:
        if not element.getId() or element.getId() in self.model.quantities:
            raise self._refusal(element, f"each {kind} needs an id of its own, and {quote(element.getId())} is not")
        return self.model.quantities.setdefault(element.getId(), Quantity(kind, start))

    def _declare_all(self) -> None:
        source = self._source
        for item in source.getListOfCompartments():
            self._declare(item, "compartment", item.getSize() if item.isSetSize() else None)
        for item in source.getListOfParameters():
            self._declare(item, "parameter", item.getValue() if item.isSetValue() else None)
        for item in source.getListOfSpecies():
            self._species(item)
        for reaction in source.getListOfReactions():
            self._declare(reaction, "reaction")
            for item in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if item.isSetId():
                    self._declare(item, "stoichiometry", self._stoichiometry(item))

    @staticmethod
    def _stoichiometry(reference: Any) -> float | None:
        return reference.getStoichiometry() if reference.getLevel() < 3 or reference.isSetStoichiometry() else None

    def _species(self, item: Any) -> None:
        species, place = self._declare(item, "species"), item.getCompartment()
        if (compartment := self._source.getCompartment(place)) is None:
            raise self._refusal(item, f"the species {quote(item.getId())} is in no compartment of the model")
        if not item.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0:
            species.compartment = place
        if item.isSetInitialAmount():
            species.start = formulas.divide(item.getInitialAmount(), species.compartment or 1.0)
        elif item.isSetInitialConcentration():
            species.start = formulas.multiply(item.getInitialConcentration(), 1.0 if species.compartment else place)

    def _reaction(self, reaction: Any) -> None:
        name, law, quantities = reaction.getId(), reaction.getKineticLaw(), self.model.quantities
        what = f"the reaction {quote(name)}"
        if reaction.isSetFast() and reaction.getFast():
            raise self._refusal(reaction, f"{what} is a fast reaction, which cannot be run; give it a large rate")
        local: dict[str, Formula] = {}
        for item in map(law.getParameter, range(law.getNumParameters())) if law else ():
            local[item.getId()] = own = self.model.fresh(f"{name}_{item.getId()}")
            quantities[own] = Quantity("parameter", item.getValue() if item.isSetValue() else None)
        quantities[name].rule = self._formula(law, what, local)
        if quantities[name].rule is None:
            raise self._refusal(reaction, f"{what} has no kinetic law, so its rate is unknown")
        for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
            for reference in references:
                if (species := self._source.getSpecies(reference.getSpecies())) is None:
                    raise self._refusal(reference, f"{what} uses {quote(reference.getSpecies())}, which is no species")
                count = self._count(reference, what)
                factor = species.getConversionFactor() or self._source.getConversionFactor()
                if factor:
                    self._quantity(species, factor, f"the conversion factor of {quote(species.getId())}")
                if not species.getBoundaryCondition() and not species.getConstant():
                    quantities[species.getId()].flows.append(formulas.multiply(sign, factor or 1.0, count, name))

    def _count(self, reference: Any, what: str) -> Formula:
        count = self._formula(reference.getStoichiometryMath(), what)
        if reference.isSetId():
            self.model.quantities[reference.getId()].rule = count
            return str(reference.getId())
        if count is None and (count := self._stoichiometry(reference)) is None:
            raise self._refusal(reference, f"{what} gives no stoichiometry for {quote(reference.getSpecies())}")
        return count

    def _assignments(self) -> None:
        assigned: set[str] = set()
        for item in self._source.getListOfInitialAssignments():
            what = f"the initial assignment to {quote(item.getSymbol())}"
            quantity = self._quantity(item, item.getSymbol(), what)
            if (value := self._formula(item, what)) is not None:
                if item.getSymbol() in assigned:
                    raise self._refusal(item, f"{what} is given twice")
                quantity.start = value
                assigned.add(item.getSymbol())
        for rule in self._source.getListOfRules():
            if rule.isAlgebraic():
                if not rule.isSetMath():
                    continue
                raise self._refusal(rule, "an algebraic rule cannot be run; solve it for one variable, and assign that")
            what = f"the rule for {quote(rule.getVariable())}"
            quantity = self._quantity(rule, rule.getVariable(), what)
            if (value := self._formula(rule, what)) is None:
                continue
            if quantity.rule is not None or quantity.rate is not None or quantity.flows:
                raise self._refusal(rule, f"{what} conflicts with another rule or a reaction that sets it")
            setattr(quantity, "rate" if rule.isRate() else "rule", value)

    def _event(self, event: Any, name: str) -> None:
        what, trigger = f"the event {name}", event.getTrigger()
        test, values = self._formula(trigger, what), {}
        for item in event.getListOfEventAssignments():
            if self._quantity(item, item.getVariable(), what).rule is not None:
                raise self._refusal(item, f"{what} sets {quote(item.getVariable())}, which a rule already sets")
            if (value := self._formula(item, what)) is not None:
                values[item.getVariable()] = value
        if test is None or not values:
            return
        if self._formula(event.getDelay(), what) not in (None, 0.0):
            raise self._refusal(event, f"{what} has a delay, which cannot be run")
        ordered = self._formula(event.getPriority(), what) is not None
        flags = (trigger.getInitialValue(), trigger.getPersistent()) if event.getLevel() > 2 else (True, True)
        late = not event.getUseValuesFromTriggerTime()
        self.model.events.append(Event(name, formulas.truth(test), values, not flags[0], ordered, flags[1], late))


def read_model(folder: Folder, name: str) -> Model:
    # The document owns the model's memory, so it must outlive the reading.
    document = flat_document(folder, name)
    return _Reader(document.getModel(), name).model
