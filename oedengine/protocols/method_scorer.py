"""Scores designs with a method that serves one subject, on the problem that stacks their runs."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, nearest
from oedengine.designs.design import Design
from oedengine.methods.base import Estimate, EstimateOptions, Method, Resolution
from oedengine.protocols import bands
from oedengine.protocols.protocol import Change, Protocol, Protocols, changed, resized
from oedengine.protocols.quantities import Quantities
from oedengine.protocols.scorer import Appraisal, DesignScorer, promising
from oedengine.protocols.stacking import stacked
from oedengine.protocols.timing import Timing
from oedengine.results import Band
from oedengine.solving.bands import DRAWS, band_generator, band_times, bands_of
from oedengine.solving.scoring import Scorer, Stream
from oedengine.study import Study

Readings = tuple[Array, Array, Array]
"""Channels of the stacked problem, times and counts."""

# How many outcomes of the timing a reported value averages over: for a sampled method, and for another.
_OUTCOMES = (16, 256)
# A method's `plan_effort` is for this many seconds. Building it for other settings costs some estimates, and more.
_EFFORT_SECONDS, _BUILD_ESTIMATES, _BUILD_SECONDS = 3, 4, 0.02


class MethodScorer(DesignScorer):
    batched = False

    def __init__(
        self,
        study: Study,
        quantities: Quantities,
        lattice: Array,
        kind: type[Method],
        usual: Protocols,
        outcomes: int = 1,
    ) -> None:
        """A search runs at the resolution that the `usual` design needs, over so many outcomes of the timing."""
        super().__init__(study, quantities, lattice)
        self._kind, self._usual, self._outcomes, self._timing = kind, usual, outcomes, Timing(study)
        self.sampled, self.smooth = not kind.deterministic, kind.deterministic and outcomes == 1
        self._channels = len(study.system.sensors.channels)
        self._stack = lru_cache(maxsize=4)(self._build)
        self._searching = lru_cache(maxsize=4)(self._for_search)

    def _build(self, runs: tuple[bytes, ...]) -> Method:
        return self._kind(stacked(self.study, [np.frombuffer(run) for run in runs]), self.lattice)

    def _for_search(self, runs: tuple[bytes, ...]) -> Method:
        return self._stack(runs).at_resolution(self._resolution).for_search()

    @cached_property
    def _resolution(self) -> Resolution:
        base = self._stack(_runs(self._usual))
        return Scorer(base, False).refine(self._design(base, self._readings(self._usual, 1)[0])).method.resolution

    @cached_property
    def _seconds(self) -> float:
        """Of one estimate."""
        return _EFFORT_SECONDS / self._searching(_runs(self._usual)).plan_effort

    def _readings(self, design: Protocols, outcomes: int) -> list[Readings]:
        """For each outcome of the timing. A protocol's subjects follow one path, so their readings are replicates."""
        parts = []
        for index, own in enumerate(design):
            channels, times, counts = (
                self._timing.taken(own, index, outcomes, own.size)
                if outcomes > 1
                else (own.channels[None], own.times[None], own.size * own.counts[None])
            )
            parts.append((channels + _place(design, index) * self._channels, times, counts))
        return list(zip(*(np.hstack(columns) for columns in zip(*parts, strict=True)), strict=True))

    def _design(self, method: Method, readings: Readings, times: Array | None = None) -> Design:
        """On these times, or else on the readings' own."""
        system, (channels, at, amounts) = method.system, readings
        if times is None:
            times = merge_times(NOTHING, at if len(at) else np.array([system.end]), system.slack)
        counts = np.zeros((len(system.sensors.channels), len(times)))
        np.add.at(counts, (channels, nearest(times, at)), amounts)
        return Design(times, counts, np.ones((len(counts), 1)), bool((counts % 1 == 0).all()))

    def _estimate(self, design: Protocols, gain: bool = False) -> Estimate:
        """The gain is on the lattice, and leaves the timing out."""
        method, outcomes = self._searching(_runs(design)), self._readings(design, 1 if gain else self._outcomes)
        taken = np.concatenate([times for _, times, _ in outcomes])
        if not self.sampled and not np.isin(taken, self.lattice).all():
            method = method.at(merge_times(self.lattice if gain else NOTHING, taken, method.system.slack))
            self.work += 3 * self._seconds + 1e-3
        options = EstimateOptions(gain, bool(self.quantities.binding), method.search_samples, (Stream.PLAN,))
        found = [method.estimate(self._design(method, own, method.times).counts, options) for own in outcomes]
        self.study.runtime.check()
        self.work += (self._seconds * (1 + gain) + 1e-4) * len(found)
        gains = found[0].gain[:, nearest(method.times, self.lattice)] if gain else NOTHING
        variances = np.mean([own.variances for own in found], axis=0)
        return Estimate(sum(own.value for own in found) / len(found), gain=gains, variances=variances)

    def _assess(self, designs: Sequence[Protocols], usual: Protocols) -> Array:
        self.work += len({*map(_runs, designs)} - {_runs(usual)}) * (_BUILD_ESTIMATES * self._seconds + _BUILD_SECONDS)
        found = [self._estimate(design) for design in designs]
        variances = np.array([own.variances for own in found]) if self.quantities.binding else None
        return self._assessment(np.array([own.value for own in found]), variances)

    def assess(self, design: Protocols, changes: Sequence[Change], fresh: bool = False) -> Array:
        return self._assess([changed(design, *change) for change in changes], [] if fresh else design)

    def assess_sizes(self, design: Protocols, sizes: Array) -> Array:
        return self._assess([resized(design, own) for own in sizes], design)

    def assess_additions(self, design: Protocols, index: int, channels: Array, times: Array, counts: Array) -> Array:
        best = np.arange(len(times))
        if len(times) > (affordable := int(np.clip(0.01 / (self._seconds * self._outcomes), 3, 24))):
            gain = self._estimate(design, gain=True).gain
            gain = gain[channels + _place(design, index) * self._channels, nearest(self.lattice, times)]
            best = promising(gain * counts, channels, affordable)
        readings = zip(channels[best], times[best], counts[best], strict=True)
        tried = self.assess(design, [(index, design[index].plus(reading)) for reading in readings])
        found = np.zeros((len(times), tried.shape[1]))
        found[:, 0] = -np.inf
        # A design that identifies too little must still rank above those that were not tried.
        found[best] = np.maximum(tried, -1e300 * (1 + np.arange(len(best)) / len(best))[:, None])
        return found

    def gain(self, design: Protocols, times: Array) -> Array:
        method = self._stack(_runs(design)).at_resolution(self._resolution).at(times)
        counts = self._design(method, self._readings(design, 1)[0], times).counts
        gain = method.estimate(counts, EstimateOptions(samples=method.search_samples, stream=(Stream.REPORT,))).gain
        by_run = gain.reshape(-1, self._channels, len(times))
        return np.sum([own.size * by_run[_place(design, index)] for index, own in enumerate(design)], axis=0)

    def appraise(self, design: Protocols) -> Appraisal:
        base = self._stack(_runs(design))
        scorer, planned = Scorer(base, False), self._design(base, self._readings(design, 1)[0])
        score = scorer.score(planned, gain=False)
        precision = scorer.precision(score).values()
        appraisal = Appraisal(
            value=score.value,
            standard_error=score.standard_error,
            discretisation_error=score.discretisation_error,
            before=np.array([math.inf if own.before is None else own.before**2 for own in precision]),
            after=score.variances,
            models=scorer.choices(planned, score.resolution),
            notices=[*base.system.notices, *score.notices],
        )
        return self._with_timing(appraisal, design, base.at_resolution(score.resolution)) if self._timing else appraisal

    def _with_timing(self, planned: Appraisal, design: Protocols, method: Method) -> Appraisal:
        outcomes, found = _OUTCOMES[0 if self.study.runtime.out_of_time else not self.sampled], []
        for number, readings in enumerate(self._readings(design, outcomes)):
            self.study.runtime.check()
            taken, samples = self._design(method, readings), max(method.report_samples // (4 * outcomes), 64)
            options = EstimateOptions(False, True, min(samples, 4096), (Stream.REPORT, number), taken.whole)
            found.append(method.at(taken.times).estimate(taken.counts, options))
        # Each outcome has a mirror image.
        pairs = np.reshape([own.value for own in found], (2, -1)).mean(axis=0)
        error = float(pairs.std(ddof=1) / math.sqrt(len(pairs))) if np.isfinite(pairs).all() else 0.0
        after = np.mean([own.variances for own in found], axis=0)
        return planned.model_copy(update={"value": float(pairs.mean()), "standard_error": error, "after": after})

    def bands(self, protocol: Protocol) -> dict[str, Band]:
        method, system = self._stack(_runs([protocol])), self.study.system
        times, generator = band_times(system), band_generator(self.study)
        x, sensors = method.sample_paths(times, DRAWS, generator).x, method.system.sensors
        places = bands.shown_rows(system, protocol.channels)
        return bands_of(method.system, times, x, sensors.signal(times[:, None], x)[sensors.shown[places]], places)


def _runs(design: Protocols) -> tuple[bytes, ...]:
    """Protocols with the same settings share a run."""
    return tuple(dict.fromkeys(protocol.settings.tobytes() for protocol in design))


def _place(design: Protocols, index: int) -> int:
    return _runs(design).index(design[index].settings.tobytes())
