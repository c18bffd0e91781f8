"""What one subject undergoes, and how many subjects do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array

Reading = tuple[int, float, float]
"""(channel, time, count)"""


@dataclass(frozen=True, eq=False)
class Protocol:
    group: int
    size: float
    """Whole, unless a design is being scaled to compare it with another."""
    settings: Array
    """`[setting]`, as in `Controls`."""
    readings: tuple[Reading, ...] = ()
    """In the order of time, with each channel and time once."""

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for protocols that differ only in size."""
        return self.group, self.settings.tobytes(), self.readings

    @cached_property
    def table(self) -> Array:
        """`[(channel, time, count), reading]`"""
        return np.array(self.readings, dtype=float).reshape(-1, 3).T

    @cached_property
    def channels(self) -> Array:
        return self.table[0].astype(int)

    @property
    def times(self) -> Array:
        return self.table[1]

    @property
    def counts(self) -> Array:
        return self.table[2]

    def reading(self, readings: Iterable[Reading]) -> "Protocol":
        """With these readings instead. Counts at one place add up."""
        totals: dict[tuple[float, int], float] = {}
        for channel, time, count in readings:
            totals[float(time), int(channel)] = totals.get((time, channel), 0.0) + float(count)
        kept = tuple((channel, time, count) for (time, channel), count in sorted(totals.items()) if count > 0)
        return Protocol(self.group, self.size, self.settings, kept)

    def plus(self, *readings: Reading) -> "Protocol":
        """A negative count takes readings away."""
        return self.reading((*self.readings, *readings))

    def moved(self, entries: Sequence[int], time: float) -> "Protocol":
        return self.reading((c, time if index in entries else t, n) for index, (c, t, n) in enumerate(self.readings))

    def set(self, row: int, value: float) -> "Protocol":
        settings = self.settings.copy()
        settings[row] = value
        return Protocol(self.group, self.size, settings, self.readings)

    def sized(self, size: float) -> "Protocol":
        return replace(self, size=size)


Protocols = list[Protocol]
"""A design."""
Change = tuple[int, Protocol]
"""A protocol, and the index of the one in a design that it replaces."""


def changed(design: Protocols, index: int, protocol: Protocol) -> Protocols:
    return [*design[:index], protocol, *design[index + 1 :]]


def sizes_of(design: Protocols) -> Array:
    return np.array([protocol.size for protocol in design], dtype=float)


def resized(design: Protocols, sizes: Array) -> Protocols:
    return [protocol.sized(float(size)) for protocol, size in zip(design, sizes, strict=True)]


def merged(design: Protocols) -> Protocols:
    """Equal protocols as one and empty ones left out, in the order of the groups and then largest first."""
    found: dict[tuple[Any, ...], Protocol] = {}
    for protocol in design:
        twin = found.get(protocol.key)
        found[protocol.key] = twin.sized(twin.size + protocol.size) if twin else protocol
    kept = [protocol for protocol in found.values() if protocol.size > 0]
    return sorted(kept, key=lambda own: (own.group, -own.size, np.nan_to_num(own.settings).tolist(), own.readings))


def packed(design: Protocols) -> Array:
    """As one flat array, for a journal or another worker."""
    parts = [[own.group, own.size, len(own.readings), *own.settings, *own.table.T.ravel()] for own in design]
    return np.array([len(design[0].settings) if design else 0, *(number for part in parts for number in part)])


def unpacked(numbers: Array) -> Protocols:
    width, at, design = int(numbers[0]), 1, []
    while at < len(numbers):
        group, size, count = numbers[at : at + 3].tolist()
        first, last = at + 3 + width, at + 3 + width + 3 * int(count)
        readings = tuple((int(channel), time, n) for channel, time, n in numbers[first:last].reshape(-1, 3).tolist())
        design.append(Protocol(int(group), size, numbers[at + 3 : first].copy(), readings))
        at = last
    return design
