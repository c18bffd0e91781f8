"""A piece of work: a problem, and what to do with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import Field, Tag, ValidationError
from pydantic_core import to_jsonable_python

from oedengine.errors import Fault, ProblemError, quote, suggest
from oedengine.problem.distributions import Distribution
from oedengine.problem.format import Problem
from oedengine.problem.limits import Limits
from oedengine.problem.schedules import ScheduleInput, parse_schedule
from oedengine.problem.sections import plain_or_keyed
from oedengine.problem.shapes import Count, Expressions, Number, Shape, choose, entry, faults_of
from oedengine.problem.subjects import Numbers

Task = Literal["optimise", "evaluate", "simulate", "filter", "predict", "fit", "verify"]
_BESIDE = ("task", "schedule", "start", "times", "of", "runs", "truth")


Truth = Annotated[
    Annotated[Number, Tag("<plain>")] | Annotated[Distribution, Tag("<keyed>")],
    choose(plain_or_keyed, "must be a number or a distribution"),
]


class Wanted(Shape):
    """What `predict` is to give."""

    times: Numbers | None = None
    """When to predict; the problem's candidate times if left out."""
    of: Expressions | None = None
    """What to predict; each state, definition and channel if left out."""


class Trial(Shape):
    """How `verify` is to simulate."""

    runs: Annotated[Count, Field(ge=2, le=100_000)] | None = None
    """How many whole studies; 500 if left out."""
    truth: dict[str, Truth] | None = None
    """parameter → its true value or distribution, in place of the problem's."""


Keys = TypeVar("Keys", Wanted, Trial)


def parse_keys(shape: type[Keys], keys: Mapping[str, Any]) -> Keys:
    try:
        return shape.model_validate({key: keys.get(key) for key in shape.model_fields})
    except ValidationError as error:
        raise ProblemError(faults_of(error)) from None


def parse_task(task: Any) -> Task:
    for known in get_args(Task):
        if isinstance(task, str) and task.casefold().replace("optimize", "optimise") == known:
            return known
    raise ProblemError.at("task", f"unknown task {quote(task)}{suggest(str(task), get_args(Task))}")


@dataclass(frozen=True)
class Request:
    problem: Problem
    task: Task = "optimise"
    schedule: ScheduleInput | None = None
    """What `evaluate` scores and `simulate` follows (uniform if None), and `verify` tries (the plan if None).

    `optimise` compares its answer with it.
    """
    start: ScheduleInput | None = None
    """Where `optimise` starts; `schedule` if None."""
    times: list[float] | None = None
    of: list[str] | None = None
    """With `times`, what `predict` is to give."""
    runs: int | None = None
    truth: dict[str, Any] | None = None
    """With `runs`, how `verify` is to simulate."""

    @classmethod
    def from_document(cls, document: Any, limits: Limits | None = None) -> Self:
        """From a problem's keys with the request's own beside them, reporting every fault at once."""
        if not isinstance(document, Mapping):
            raise ProblemError.at("", "a problem must be a mapping of keys to values")
        faults: list[Fault] = []

        def attempt(parse: Callable[..., Any], value: Any, **options: Any) -> Any:
            try:
                return None if value is None else parse(value, **options)
            except ProblemError as error:
                faults.extend(error.errors)

        keys = {key: value for key, value in document.items() if key not in _BESIDE}
        wanted = attempt(partial(parse_keys, Wanted), document) or Wanted()
        trial = attempt(partial(parse_keys, Trial), document) or Trial()
        request = cls(
            attempt(Problem.model_validate, keys, limits=limits),
            attempt(parse_task, document.get("task")) or "optimise",
            attempt(parse_schedule, document.get("schedule")),
            attempt(parse_schedule, document.get("start"), path="start"),
            wanted.times,
            wanted.of,
            trial.runs,
            trial.truth,
        )
        if request.task != "predict":
            faults += [Fault(key, 'is only for the task "predict"') for key, value in wanted if value is not None]
            faults += [Fault("sensors", "is required")] if entry(document, "sensors") is None else []
        if request.task != "verify":
            faults += [Fault(key, 'is only for the task "verify"') for key, value in trial if value is not None]
        if faults:
            raise ProblemError(faults)
        return request

    def document(self) -> dict[str, Any]:
        """The inverse of `from_document`, as plain JSON values."""
        document = self.problem.document()
        for key in _BESIDE:
            if (value := getattr(self, key)) is not None:
                document[key] = to_jsonable_python(value, by_alias=False, exclude_none=True)
        return document
