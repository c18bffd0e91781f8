"""The limits on one subject's readings: those of the sensors, of the group, and of shared resources."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.designs.candidates import Candidates
from oedengine.errors import NothingToPlan, ProblemError, quote
from oedengine.plans.rules import Rules
from oedengine.problem.channels import ChannelNames
from oedengine.problem.format import Problem
from oedengine.problem.question import PlanSettings
from oedengine.problem.sections import Windows, spans
from oedengine.problem.shapes import path_of
from oedengine.problem.subjects import Resource
from oedengine.protocols.protocol import Protocol, Reading
from oedengine.study import Study


def _common(problem: Problem, lists: list[Windows | None]) -> list[tuple[float, float]]:
    """The spans that lie in a window of each list."""
    common = [(problem.time.start, problem.time.end)]
    for windows in filter(None, lists):
        ends = np.array(spans(windows, problem.time))
        overlaps = (np.column_stack([ends[:, 0].clip(first), ends[:, 1].clip(None, last)]) for first, last in common)
        common = [(low, high) for pairs in overlaps for low, high in pairs[pairs[:, 0] <= pairs[:, 1]].tolist()]
    return common


def _narrowed(problem: Problem, name: str) -> Problem:
    """With what the group and the resources mean for each sensor alone written into that sensor."""
    group, sensors, settings = problem.all_groups[name], {}, problem.plan_settings
    if not (problem.resources or group.sensors or group.windows):
        return problem
    for label, sensor in problem.sensors.items():
        shared = [resource for resource in problem.resources.values() if label in resource.sensors]
        others = [group.windows, *(resource.windows for resource in shared)]
        windows = _common(problem, [sensor.windows, *others]) if any(others) else sensor.windows
        caps = [sensor.max_readings, *(resource.max_readings for resource in shared)]
        caps += [0.0] if windows == [] or (group.sensors and label not in group.sensors) else []
        sensors[label] = sensor.model_copy(
            update={
                "windows": windows or sensor.windows,
                "max_readings": min((cap for cap in caps if cap is not None), default=None),
                # Only a schedule that is scaled to the budget uses this price, and it must not be 0.
                "cost": sensor.cost + sum(resource.cost for resource in shared) or 1e-9,
            }
        )
    changes: dict[str, object] = {"sensors": sensors}
    if settings and settings.required and group.sensors:
        names = ChannelNames(problem)
        own = [item for item in settings.required if names.sensors[names.find(item, "")] in group.sensors]
        changes["plan"] = settings.model_copy(update={"required": own})
    return problem.model_copy(update=changes)


@dataclass(frozen=True)
class Shared:
    path: str
    resource: Resource
    members: Array
    """`[channel]`: whether its readings use the resource."""

    @property
    def gap(self) -> float:
        return 1 / self.resource.max_rate if self.resource.max_rate else 0.0

    @property
    def most(self) -> float:
        return math.inf if self.resource.max_readings is None else self.resource.max_readings

    def uses(self, protocol: Protocol) -> dict[float, float]:
        """time → how many, in the order of time."""
        uses: dict[float, float] = {}
        for channel, time, count in protocol.readings:
            if self.members[channel]:
                uses[time] = max(uses.get(time, 0), count) if self.resource.together else uses.get(time, 0) + count
        return uses


class Allowance:
    """Of one group. A permanent device counts once, whatever it reads."""

    def __init__(self, study: Study, name: str, fast: Array = NOTHING, barred: Array = NOTHING) -> None:
        """`fast` and `barred` are as for `Candidates`."""
        problem, self.name = study.problem, name
        own = _narrowed(problem, name)
        group_study = study if own is problem else Study(own, study.runtime, free=True)
        self.candidates = Candidates(group_study, fast)
        self.candidates = self.candidates.barring(barred) if len(barred) else self.candidates
        channels, self._slack = study.system.sensors.channels, study.system.slack
        self._names = [channel.name for channel in channels]
        self.costs = np.array([channel.sensor.cost for channel in channels])
        sensors = np.array(study.system.sensors.names.sensors)
        self.shared = [
            Shared(path_of(("resources", label)), resource, np.isin(sensors, resource.sensors))
            for label, resource in problem.resources.items()
        ]
        self.full_costs = self.costs + sum(shared.resource.cost * shared.members for shared in self.shared)
        """`[channel]`: of a reading that shares no use with another."""

    @cached_property
    def rules(self) -> Rules:
        settings = self.candidates.study.problem.plan_settings
        return Rules(self.candidates, settings or PlanSettings())

    def device(self, channel: int) -> list[Reading]:
        return [(channel, time, 1.0) for time in self.rules.devices[channel].tolist()]

    @cached_property
    def required(self) -> tuple[Reading, ...]:
        listed, devices = self.candidates.required_readings, self.rules.devices
        readings: list[Reading] = [reading for reading in listed if reading[0] not in devices]
        readings += [
            reading for channel in {own[0] for own in listed} & set(devices) for reading in self.device(channel)
        ]
        protocol = Protocol(0, 1, NOTHING).reading(readings)
        if fault := next(self._shared_faults(protocol), None):
            raise ProblemError.at("plan.required", f"these readings clash with a limit: {fault}")
        return protocol.readings

    def movable(self, reading: Reading) -> float:
        """How many of its count are not required."""
        return reading[2] - sum(count for channel, time, count in self.required if (channel, time) == reading[:2])

    def cost(self, protocol: Protocol) -> float:
        totals, permanent = np.bincount(protocol.channels, protocol.counts, len(self.costs)), self.candidates.permanent
        if permanent.any():
            whole = (protocol.counts % 1 == 0).all()
            totals = np.where(
                permanent, totals > 0 if whole else totals * self.candidates.prices[:, 0] / self.costs, totals
            )
        uses = sum(shared.resource.cost * sum(shared.uses(protocol).values()) for shared in self.shared)
        return float(f"{totals @ self.costs + uses:.13g}")

    def open(self, times: Array) -> Array:
        """`[channel, time]`: where a first reading may go."""
        rules = self.rules
        since = times - rules.last[:, None]
        clear = (since >= rules.gaps[:, None] - rules.tolerance) & (since > self._slack)
        clear |= rules.replicable[:, None] & (since <= self._slack)
        clear &= self.candidates.clear(times) & ((rules.most_readings >= 1) & ~self.candidates.permanent)[:, None]
        for shared in self.shared:
            too_soon = times - rules.last[shared.members].max() < shared.gap - rules.tolerance
            clear &= ~(shared.members[:, None] & too_soon)
        if not (clear.any() or any(map(len, rules.devices.values()))):
            where = path_of(("groups", self.name)) if self.candidates.study.problem.groups else "sensors"
            raise NothingToPlan.at(where, "the windows and max_readings leave no sensor any reading")
        return clear

    def room(self, protocol: Protocol, times: Array, is_open: Array) -> tuple[Array, Array]:
        """`[channel, time]`: how many more readings the limits allow, and the price of the first."""
        rules, taken = self.rules, np.zeros(is_open.shape)
        left = rules.most_readings - np.bincount(protocol.channels, protocol.counts, len(self.costs))
        room = np.where(is_open, np.where(rules.replicable, left, np.minimum(left, 1))[:, None], 0)
        for channel, time, count in protocol.readings:
            if rules.gaps[channel] or not rules.replicable[channel] or self.shared:
                apart = np.abs(times - time)
                same, near = apart <= self._slack, apart < rules.gaps[channel] - rules.tolerance
                room[channel, near & ~same if rules.replicable[channel] else near | same] = 0
                taken[channel, apart == 0] = count
        prices = np.repeat(self.costs[:, None], len(times), axis=1)
        for shared in self.shared:
            uses, own = shared.uses(protocol), taken[shared.members]
            # Readings that an existing use can serve as well.
            served = own.max(axis=0) - own if shared.resource.together else 0 * own
            more = np.full(
                len(times), min(np.floor(shared.most + 1e-9) - sum(uses.values()), 1 if shared.gap else np.inf)
            )
            for time in uses if shared.gap else ():
                more[np.abs(times - time) < shared.gap - rules.tolerance] = 0
            room[shared.members] = np.minimum(room[shared.members], served + more)
            prices[shared.members] += shared.resource.cost * (served < 1)
        return room, prices

    def bundles(self, protocol: Protocol) -> list[list[int]]:
        """The entries that can move in time, grouped where they share a use of a resource."""
        bundles: list[list[int]] = []
        together = [shared.members for shared in self.shared if shared.resource.together]
        for entry, (channel, time, _) in enumerate(protocol.readings):
            for bundle in bundles[::-1] if together else ():
                others = protocol.channels[bundle]
                if protocol.times[bundle[0]] == time and any(own[channel] and own[others].any() for own in together):
                    bundle.append(entry)
                    break
            else:
                bundles.append([entry])
        fixed = [c in self.rules.devices or self.movable((c, t, n)) < n for c, t, n in protocol.readings]
        return [bundle for bundle in bundles if not any(fixed[entry] for entry in bundle)]

    def separations(self, protocol: Protocol) -> Iterator[tuple[int, int, float]]:
        """Entries that follow each other and must keep a gap, with that gap."""
        limited = [(protocol.channels == own, self.rules.gaps[own]) for own in set(protocol.channels.tolist())]
        limited += [(shared.members[protocol.channels], shared.gap) for shared in self.shared]
        for members, gap in limited:
            for first, second in pairwise(np.flatnonzero(members).tolist() if gap else ()):
                if protocol.times[first] < protocol.times[second]:
                    yield first, second, float(gap)

    def range_of(self, protocol: Protocol, bundle: Sequence[int]) -> tuple[float, float]:
        """How far it can slide within its windows, and without crossing a jump."""
        ranges = [self.rules.range_of(*protocol.readings[entry][:2]) for entry in bundle]
        waits = [
            self.rules.last[own.members].max() + own.gap
            for own in self.shared
            if own.members[protocol.channels[bundle]].any()
        ]
        return max([*(first for first, _ in ranges), *waits]), min(last for _, last in ranges)

    def _shared_faults(self, protocol: Protocol) -> Iterator[str]:
        for shared in self.shared:
            uses = shared.uses(protocol)
            if sum(uses.values()) > shared.most * (1 + 1e-9):
                yield f"{sum(uses.values()):g} uses are over {shared.path}.max_readings ({shared.most:g})"
            if shared.gap and (protocol.counts % 1 == 0).all():
                crowded = [later for time, later in pairwise(uses) if later - time < shared.gap - self.rules.tolerance]
                for time in [*crowded, *(time for time, count in uses.items() if count > 1)]:
                    yield f"the uses about {time:g} come faster than {shared.path}.max_rate ({1 / shared.gap:g})"

    def given_faults(self, protocol: Protocol) -> Iterator[str]:
        """What a user's protocol breaks of the windows, the group's sensors and the resources."""
        sensors, most = self.candidates.study.system.sensors, self.candidates.most_readings
        is_open = sensors.open(protocol.times)[protocol.channels, np.arange(len(protocol.readings))]
        for (channel, time, _), inside in zip(protocol.readings, is_open, strict=True):
            if not most[channel]:
                yield f"the group {quote(self.name)} may not use {quote(self._names[channel])}"
            elif not inside:
                yield f"{quote(self._names[channel])} reads at {time:g}, outside its windows"
        yield from self._shared_faults(protocol)

    def allows(self, protocol: Protocol) -> bool:
        """Whether whole readings that were moved within their ranges keep their gaps, and the resources' limits."""
        times, rules = protocol.times, self.rules
        return (
            all(
                times[second] - times[first] >= gap - rules.tolerance
                for first, second, gap in self.separations(protocol)
            )
            and bool((rules.replicable[protocol.channels] | (protocol.counts <= self._most_at_once(protocol))).all())
            and next(self._shared_faults(protocol), None) is None
        )

    def _most_at_once(self, protocol: Protocol) -> Array:
        return np.array([max(reading[2] - self.movable(reading), 1) for reading in protocol.readings])
