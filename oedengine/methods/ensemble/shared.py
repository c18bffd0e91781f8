"""What the `ensemble` method keeps for a whole study, whatever its times and resolution."""

from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.ensemble.atoms import AtomPlacer
from oedengine.methods.ensemble.focus import find_focus, quantities_at
from oedengine.methods.ensemble.modes.branches import Branches
from oedengine.methods.ensemble.modes.reserve import Pool
from oedengine.methods.ensemble.modes.sampler import LEVELS, ModeSampler
from oedengine.methods.ensemble.reach import Reach
from oedengine.methods.ensemble.targets import Targets
from oedengine.methods.ensemble.terms import Mesh
from oedengine.methods.gaussian.linearised import Linearised
from oedengine.study import Study

MODE_SAMPLES = 2048
"""The experiments of a value round modes."""
# The seconds that `auto` lets their solves take.
_AFFORDED = 15.0


class Shared:
    def __init__(self, study: Study) -> None:
        def quantities(z: Array) -> Array:
            return quantities_at(study, z).reshape(-1, z.shape[1])

        self.placer = AtomPlacer(study, find_focus(study), study.data, quantities)
        self.atoms = cache(self.placer.atoms)
        self.reach, self._study = Reach(study), study
        self.mesh = cache(lambda level: Mesh.of(study, self.atoms(0), level))
        self.targets: dict[int, Targets] = {}
        """By level, for quantities that are the same at all times."""
        self.round_modes = lru_cache(maxsize=4)(self._round_modes)

    @cached_property
    def branches(self) -> Branches | None:
        """None if the posteriors cannot be held round their modes."""
        study, placer = self._study, self.placer
        if study.data or study.system.runs or study.objective.running or study.problem.solver.atoms:
            return None
        return None if placer.heavy_tailed else Branches.of(study, placer.focus)

    @cached_property
    def linearisation(self) -> Any:
        return Linearised.shared_class(self._study)

    def _round_modes(self, times: bytes, counts: bytes, level: int, exact: bool) -> ModeSampler:
        """Kept, since a design is inspected and then scored, and its reserve takes many solves."""
        assert self.branches is not None
        at = np.frombuffer(times)
        table = np.frombuffer(counts).reshape(-1, len(at))
        pools = self._pools if LEVELS[level].reserve else []
        return ModeSampler(self._study, self.placer.focus, self.branches, at, table, level, exact, pools)

    @cached_property
    def _pools(self) -> list[Pool]:
        assert self.branches is not None
        placer, free = self.placer, self.branches.free
        points = enumerate(self.branches.points)
        return [Pool(self._study, placer.focus.rotation, at, free, seed, placer.expected) for seed, at in points]

    def affords(self, level: int) -> bool:
        """Whether a value at this level of points round modes takes seconds, or the user asked for this method."""
        if self.branches is None or level >= len(LEVELS):
            return False
        asked = self._study.problem.solver.method != "auto"
        return asked or LEVELS[level].seconds(self._study, self.branches, MODE_SAMPLES) <= _AFFORDED
