"""A problem: the model, the sensors, the budget and the objective."""

import json
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Tag, ValidationError

from oedengine.errors import ProblemError
from oedengine.problem.limits import Limits
from oedengine.problem.parts import (
    Correlation,
    Datum,
    Input,
    Linear,
    Objective,
    Parameter,
    PlanSettings,
    Reach,
    Sensor,
    Simulations,
    Solver,
    State,
    Time,
    plain_or_keyed,
)
from oedengine.problem.shapes import Expression, Number, Positive, Shape, choose, faults_of


class Problem(Shape):
    """One subject or run to design readings for."""

    version: Literal[1] = 1
    name: str | None = None
    description: str | None = None
    time: Time
    parameters: dict[str, Parameter] = {}
    """name → a number (known), a distribution (unknown), or a guess (unknown, without a prior)."""
    correlations: list[Correlation] = []
    states: dict[str, State] = {}
    linear: Linear | None = None
    definitions: dict[str, Expression] = {}
    """name → an expression that every other expression may use."""
    inputs: list[Input] = []
    simulations: Simulations | None = None
    sensors: Annotated[dict[str, Sensor], Field(min_length=1)]
    budget: Annotated[
        Annotated[Positive, Tag("<plain>")] | Annotated[Reach, Tag("<keyed>")],
        choose(plain_or_keyed, "must be a number or {reach: value}"),
    ] = 1.0
    """In units of cost."""
    objective: Objective = Objective()
    data: list[Datum] = []
    """Readings already taken. They cost nothing."""
    now: Number | None = None
    """Only later times are planned; the last of the data if left out."""
    plan: Annotated[
        Annotated[PlanSettings, Tag("<keyed>")] | Annotated[bool, Tag("<plain>")],
        choose(plain_or_keyed, "must be a mapping, or false"),
    ] = PlanSettings()
    """Limits on whole readings, or false for the schedule alone."""
    solver: Solver = Solver()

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
            raise ProblemError([*faults_of(error), *check_expressions(data, limits)]) from None
        if faults := [*check_expressions(self.document(), limits), *check_problem(self, limits)]:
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

    def document(self) -> dict[str, Any]:
        """The problem as plain JSON values, without the keys that were left out."""
        return self.model_dump(mode="json", exclude_defaults=True, warnings=False)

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
