"""The bodies of the routes that do not take a whole problem."""

from typing import Any, Literal, Self

from pydantic import model_validator

from oedengine.problem.question import Datum
from oedengine.problem.shapes import Number, Positive, Shape
from oedengine.results import Notice, Record


class Replan(Shape):
    data: list[Datum]
    """The readings taken since the job was submitted."""
    now: Number | None = None
    """Only later times are planned; the last reading's time if left out."""
    budget: Positive | None = None
    """What is left to spend; the job's budget less the cost of these readings if left out."""


class ProblemFile(Shape):
    name: str = "file"
    """Its suffix gives the format, which is otherwise guessed."""
    text: str | None = None
    base64: str | None = None
    """The file's bytes, in whatever text encoding it was saved."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.text is None) == (self.base64 is None):
            raise ValueError('give exactly one of "text" and "base64"')
        return self


class TableFile(ProblemFile):
    holds: Literal["data", "schedule", "earlier"] = "data"
    problem: dict[str, Any]
    """The problem that the table is for. Only `time.unit` and the names of sensors, controls and groups are used."""
    start: str | None = None
    """When time 0 was, such as "2026-03-02 08:00", for a table of dates or clock times."""


class ModelFile(ProblemFile):
    """An SBML model, or a zip that holds one or a PEtab problem."""

    main: str | None = None
    """The file to import, if the zip holds several."""
    unknown: list[str] = []
    """The parameters to learn."""
    observe: list[str] = []
    """What can be read."""
    keys: dict[str, Any] = {}
    """Keys of the problem, which replace the imported ones: `parameters` name by name."""


class ImportedProblem(Record):
    problem: dict[str, Any]
    """Checked, and ready to submit."""
    text: str
    """The same as YAML, with comments where you must decide something."""
    warnings: list[Notice]
    """What was assumed or left out."""


class ParsedTable(Record):
    data: list[dict[str, Any]] | None
    schedule: dict[str, Any] | str | None
    earlier: list[dict[str, Any]] | None
    warnings: list[Notice]
    """The columns that were passed over, and what was assumed."""


class ParsedFile(Record):
    problem: dict[str, Any]
    """Read, but not yet checked."""
    text: str


class Example(Record):
    name: str
    title: str
    description: str | None
    problem: dict[str, Any]


class Examples(Record):
    examples: list[Example]
