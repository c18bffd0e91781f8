"""The names of channels, and which one a reading means."""

import math
from typing import TYPE_CHECKING

from oedengine.errors import ProblemError, quote, suggest
from oedengine.problem.question import Placed

if TYPE_CHECKING:
    from oedengine.problem.format import Problem


class ChannelNames:
    """A channel is a sensor, or a sensor at one site."""

    def __init__(self, problem: "Problem") -> None:
        self.names: list[str] = []
        self.sensors: list[str] = []
        self.sites: list[dict[str, float] | None] = []
        for name, sensor in problem.all_sensors.items():
            for index, site in enumerate(sensor.places or [{}]):
                self.names.append(f"{name}[{index}]" if site else name)
                self.sensors.append(name)
                self.sites.append(site or None)
        self._named: dict[str, list[int]] = {}
        for index, labels in enumerate(zip(self.names, self.sensors, strict=True)):
            for label in set(labels):
                self._named.setdefault(label, []).append(index)

    def find(self, reading: Placed, path: str) -> int:
        """The index of the reading's channel."""
        matches = self._by_name(reading.sensor, path)
        if reading.site is not None:
            matches = [index for index in matches if _same_site(self.sites[index], reading.site)]
            if not matches:
                shown = ", ".join(f"{quote(key)}: {value:g}" for key, value in reading.site.items())
                raise ProblemError.at(f"{path}.site", f"{{{shown}}} is not one of this sensor's sites")
        if len(matches) > 1:
            hint = suggest("", [self.names[index] for index in matches])
            raise ProblemError.at(f"{path}.sensor", f"more than one sensor or site could be meant{hint}")
        return matches[0]

    def _by_name(self, name: str | None, path: str) -> list[int]:
        if not self.names:
            raise ProblemError.at("sensors", "is required, to say what the readings are of")
        if name is None:
            return list(range(len(self.names)))
        if name in self._named:
            return self._named[name]
        if alike := [found for label, found in self._named.items() if label.casefold() == name.casefold()]:
            return [index for found in alike for index in found]
        raise ProblemError.at(f"{path}.sensor", f"unknown sensor {quote(name)}{suggest(name, self._named)}")


def _same_site(known: dict[str, float] | None, given: dict[str, float]) -> bool:
    ours, theirs = ({key.casefold(): value for key, value in site.items()} for site in (known or {}, given))
    return ours.keys() == theirs.keys() and all(math.isclose(ours[key], theirs[key], rel_tol=1e-9) for key in ours)
