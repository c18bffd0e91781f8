"""What a table cannot say for itself."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from oedengine.files.dates import Start, StartLike
from oedengine.problem.shapes import entry


@dataclass(frozen=True)
class TableOptions:
    time_unit: str | None = None
    """The problem's. Times in another unit are converted to it."""
    sensors: Collection[str] = ()
    """The names of the problem's sensors, if they are known."""
    start: Start | None = None

    @classmethod
    def of(cls, problem: Any, start: StartLike | None = None) -> Self:
        """From a problem's keys, which need not have been checked."""
        sensors = entry(problem, "sensors")
        return cls(
            str(entry(entry(problem, "time"), "unit") or "") or None,
            list(map(str, sensors)) if isinstance(sensors, Mapping) else (),
            None if start is None else Start.of(start),
        )
