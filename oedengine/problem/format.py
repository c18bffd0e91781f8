"""A problem: the model, the sensors, the budget and the objective."""

import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, Tag, ValidationError

from oedengine.errors import ProblemError
from oedengine.problem.happenings import AnySteadyState, Curve, Event
from oedengine.problem.limits import Limits
from oedengine.problem.question import Budget, Datum, Objective, PlanSettings, Reach, Solver
from oedengine.problem.rivals import Rival, check_rivals, is_merged
from oedengine.problem.sections import (
    NO_TIME,
    Correlation,
    Input,
    Linear,
    NoTime,
    Parameter,
    Sensor,
    Simulations,
    State,
    Time,
)
from oedengine.problem.shapes import (
    Expression,
    Number,
    Positive,
    Shape,
    choose,
    entry,
    faults_of,
    path_of,
    plain_or_keyed,
    rejoined,
)
from oedengine.problem.subjects import AnyConstraint, AnyControl, Earlier, Group, RandomEffect, Resource

Names = str | Sequence[str] | None


class Problem(Shape):
    """A study to design: of one subject or run, or of groups of them."""

    version: Literal[1] = 1
    """Of the format."""
    name: str | None = None
    """The title of the results."""
    description: str | None = None
    """Free text, which the report repeats."""
    time: Time = Field(default_factory=lambda: NO_TIME)
    """The horizon, and its unit. May be left out if there are no states and nothing uses t."""
    parameters: dict[str, Parameter] = {}
    """name → a number (known), a distribution (unknown), or a guess (unknown, without a prior)."""
    random_effects: dict[str, RandomEffect] = {}
    """name → a normal with mean 0 that is drawn afresh for each subject."""
    correlations: list[Correlation] = []
    """Between unknowns, or between random effects."""
    controls: dict[str, AnyControl] = {}
    """name → a range or a list to choose from; or a covariate, as a number or a distribution."""
    constraints: Annotated[list[AnyConstraint], BeforeValidator(rejoined)] = []
    """Tests that every protocol must pass, and precisions that the study must reach."""
    states: dict[str, State] = {}
    """name → a quantity that changes over time, with its start and its rate of change."""
    linear: Linear | None = None
    """A large linear model, given as matrices."""
    definitions: dict[str, Expression] = {}
    """name → an expression that every other expression may use."""
    inputs: list[Input] = []
    """Doses and kicks: amounts that are added to a state, at once or as an infusion."""
    events: list[Event] = []
    """Resets that happen when a test turns true."""
    steady_state: AnySteadyState = False
    """Start from the rest, or the dosing cycle, that the model reaches from its initial states."""
    curves: dict[str, Curve] = {}
    """name → a measured input, which every expression in t may use."""
    simulations: Simulations | None = None
    """Runs of your own simulator, in place of equations."""
    sensors: dict[str, Sensor] = {}
    """name → what can be read, with what noise and at what cost. Every task but predict needs at least one."""
    models: dict[str, Rival] = {}
    """name → a rival model. The objective is then by default the information about which is true."""
    resources: dict[str, Resource] = {}
    """name → something that several sensors share."""
    groups: dict[str, Group] = {}
    """name → subjects or runs that are planned together. One group, all, of one subject, if left out."""
    budget: Budget = 1.0
    """What one subject's readings may cost. Unless sensors have costs, it is the number of readings."""
    total_budget: Positive | None = None
    """What all subjects and their readings may cost."""
    objective: Objective = Objective()
    """What you want to know. By default, all the unknown parameters."""
    data: list[Datum] = []
    """Readings already taken. They cost nothing."""
    earlier: list[Earlier] = []
    """Protocols already carried out on other subjects."""
    now: Number | None = None
    """Only later times are planned; the last of the data if left out."""
    plan: Annotated[
        Annotated[PlanSettings, Tag("<keyed>")] | Annotated[bool, Tag("<plain>")],
        choose(plain_or_keyed, "must be a mapping, or false"),
    ] = PlanSettings()
    """Limits on whole readings, or false for the schedule alone."""
    solver: Solver = Solver()
    """Numerical settings. The defaults suit nearly every problem."""

    def __init__(self, /, **data: Any) -> None:
        self._validate(data, Limits(), lambda: super(Problem, self).__init__(**data))

    # Otherwise pydantic would route every validation through __init__, and lose the limits.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def model_validate(cls, obj: Any, *, limits: Limits | None = None, **options: Any) -> Self:
        """Check a problem given as a dict. Raises ProblemError with every fault that was found."""
        problem = cls.__new__(cls)
        data = obj.document() if isinstance(obj, Problem) else obj
        validator = cls.__pydantic_validator__
        problem._validate(
            data, limits or Limits(), lambda: validator.validate_python(data, self_instance=problem, **options)
        )
        return problem

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        try:
            data = json.loads(json_data)
        except (ValueError, RecursionError) as error:
            raise ProblemError.at("", f"this is not valid JSON: {error}") from None
        return cls.model_validate(data, **options)

    def _validate(self, data: Any, limits: Limits, fill: Callable[[], object]) -> None:
        from oedengine.problem.checks import check_problem
        from oedengine.problem.names import check_expressions

        try:
            fill()
        except ValidationError as error:
            # Without its rivals' entries, a problem's expressions may not be complete.
            others = [] if entry(data, "models") else check_expressions(data, limits)
            raise ProblemError([*faults_of(error), *others]) from None
        if self.models and not is_merged(self):
            if faults := check_rivals(self, limits):
                raise ProblemError(faults)
        elif faults := [*check_expressions(self.document(), limits), *check_problem(self, limits)]:
            raise ProblemError(faults)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a JSON, YAML or TOML file."""
        from oedengine.files.documents import read_document

        return cls.model_validate(read_document(path))

    @classmethod
    def from_simulator(
        cls, function: Callable[..., Any], problem: Mapping[str, Any] | None = None, /, *, runs: int = 4096, **keys: Any
    ) -> Self:
        """Design for any Python function: draw the priors, call it once a draw, and keep its outputs.

        The problem's keys (`time`, `parameters`, `sensors`, …) come as keywords or as one dict. The function
        gets each parameter by name, and the array of times if it takes `t` or `times`; or, if it takes no
        such names, a dict of parameters and then the times. It returns a dict of outputs, one value a time.
        """
        from oedengine.model.simulator import with_simulations

        return cls.model_validate(with_simulations(function, {**(problem or {}), **keys}, runs))

    @classmethod
    def from_sbml(
        cls, path: str | PathLike[str], /, *, unknown: Names = None, observe: Names = None, **keys: Any
    ) -> Self:
        """Import an SBML model. `unknown` names the parameters to learn, and `observe` what can be read.

        Other keywords are keys of the problem, and replace the imported ones: `parameters` name by name.
        """
        return cls._imported(path, "SBML", unknown, observe, keys)

    @classmethod
    def from_petab(
        cls, path: str | PathLike[str], /, *, unknown: Names = None, observe: Names = None, **keys: Any
    ) -> Self:
        """Import a PEtab problem from its index, its folder or a zip. The keywords are those of `from_sbml`."""
        return cls._imported(path, "PEtab", unknown, observe, keys)

    @classmethod
    def _imported(cls, path: str | PathLike[str], form: Literal["SBML", "PEtab"], *choices: Any) -> Self:
        from oedengine.files.importing.sources import draft_of, on_disk

        return cls.model_validate(draft_of(on_disk(path), form, *choices).finished())

    def document(self) -> dict[str, Any]:
        """The problem as plain JSON values, without the keys that were left out."""
        document = self.model_dump(mode="json", exclude_defaults=True, warnings=False)
        if self.total_budget is not None and "budget" in self.model_fields_set:
            # Beside a total, a budget of 1 is a limit and one that is left out is none.
            document.setdefault("budget", self.budget)
        return document

    @property
    def timeless(self) -> bool:
        return isinstance(self.time, NoTime)

    @property
    def all_sensors(self) -> dict[str, Sensor]:
        """With those of the first rival model. All rivals agree on their costs and limits."""
        return self.sensors | next((rival.sensors for rival in self.models.values()), {})

    @property
    def all_groups(self) -> dict[str, Group]:
        return self.groups or {"all": Group()}

    @property
    def has_one_subject(self) -> bool:
        return [group.size for group in self.groups.values()] in ([], [1])

    @property
    def is_population(self) -> bool:
        """Whether what subjects share must be told from what is each one's own."""
        return bool(self.earlier or self.random_effects) or not self.has_one_subject

    @property
    def reaches(self) -> dict[str, Reach]:
        """The budgets and sizes that are sought, by their paths."""
        asked: dict[str, Any] = {"budget": self.budget}
        for name, group in self.groups.items():
            asked |= {path_of(("groups", name, key)): getattr(group, key) for key in ("budget", "size")}
        return {path: value for path, value in asked.items() if isinstance(value, Reach)}

    @property
    def plan_settings(self) -> PlanSettings | None:
        if isinstance(self.plan, bool):
            return PlanSettings() if self.plan else None
        return self.plan


ProblemLike = Problem | Mapping[str, Any] | str | PathLike[str]


def as_problem(problem: ProblemLike) -> Problem:
    """A checked copy of a problem, a dict or a file. A Problem is checked again: it may have been edited."""
    if isinstance(problem, str | PathLike):
        return Problem.load(problem)
    return Problem.model_validate(problem)
