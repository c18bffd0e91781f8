"""What a table cannot say for itself."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from oedengine.files.dates import Start, StartLike
from oedengine.files.dosing import Dosing
from oedengine.problem.sections import NoTime
from oedengine.problem.shapes import entry


@dataclass(frozen=True)
class TableOptions:
    time_unit: str | None = None
    """The problem's. Times in another unit are converted to it."""
    sensors: Collection[str] = ()
    """The names of the problem's sensors, if they are known."""
    start: Start | None = None
    controls: Collection[str] = ()
    groups: Collection[str] = ()
    timeless: bool = False
    """Whether the problem has no time, so that a table needs no column for it."""
    dosing: Dosing = field(default_factory=Dosing)

    @classmethod
    def of(cls, problem: Any, start: StartLike | None = None) -> Self:
        """From a problem's keys, which need not have been checked."""

        def names(key: str) -> list[str]:
            return list(map(str, section)) if isinstance(section := entry(problem, key), Mapping) else []

        time = entry(problem, "time")
        rivals = entry(problem, "models")
        owners = [problem, *(rivals.values() if isinstance(rivals, Mapping) else ())]
        listed = [own for owner in owners if isinstance(own := entry(owner, "sensors"), Mapping)]
        return cls(
            str(entry(time, "unit") or "") or None,
            list(dict.fromkeys(str(name) for own in listed for name in own)),
            None if start is None else Start.of(start),
            names("controls"),
            names("groups"),
            bool(names("controls")) and (time is None or isinstance(time, NoTime)),
            Dosing.of(problem),
        )
