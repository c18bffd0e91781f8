"""Which variables are the grid's axes, and how many cells each has. Nothing here is costly."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.problem.distributions import Law
from oedengine.study import Study

# By dimension: the cells along an axis at level 0, their growth with each level, and the last level.
_CELLS = {1: (40, 1.5, 7), 2: (30, 1.3, 5), 3: (17, 1.2, 3)}
_TAIL = {1: 1e-6, 2: 1e-5, 3: 5e-5}


@dataclass(frozen=True)
class GridShape:
    states: list[int]
    """The states that are random even if the parameters are known, those in the objective first."""
    rotation: Array
    """Gives the prior's z from coordinates in which the parameters depend on the first few alone."""
    owners: list[str]
    """The unknown that each of those coordinates brings in."""
    parameters: int
    """How many of them belong to parameters."""
    atoms: int | None
    times: int

    @property
    def dimension(self) -> int:
        return len(self.states) + self.parameters

    @property
    def tail(self) -> float:
        """The mass that may lie beyond each side of a grid."""
        return _TAIL[self.dimension]

    @property
    def fineness(self) -> float:
        """Of the steps. In three dimensions each is costly, and the cells' error is the larger."""
        return 0.6 if self.dimension == 3 else 1.0

    @property
    def last_level(self) -> int:
        return 0 if self.atoms else _CELLS[self.dimension][2]

    def cells(self, level: int) -> int:
        """Along one axis."""
        first, growth, _ = _CELLS[self.dimension]
        if self.dimension == 3:
            # Many times leave room for fewer cells.
            first = max(13, min(first, round(first * (40 / self.times) ** (1 / 3))))
        start = self.atoms ** (1 / self.dimension) if self.atoms else first
        return max(2, round(start * growth**level))


def grid_shape(study: Study) -> GridShape:
    system = study.system
    prior, states = system.prior, system.states
    random = {name for name, noisy in zip(states, system.diffusion.noisy, strict=True) if noisy or name in prior.laws}
    if not study.problem.linear:
        started = set(states) & set(prior.laws)
        random |= {name for row, name in enumerate(states) if system.initial.row_symbols(row) & started}
    while len(random) <= 3 and (
        driven := {name for row, name in enumerate(states) if system.drift.row_symbols(row) & random} - random
    ):
        random |= driven
    wanted = study.objective.quantities.symbols
    rows = sorted((row for row, name in enumerate(states) if name in random), key=lambda row: states[row] not in wanted)
    leaders: dict[bytes, int] = {}
    for row, name in enumerate(prior.names):
        if isinstance(prior.laws[name], Law):
            leaders.setdefault(prior.mixing[row].tobytes(), row)
    rotation, triangle = np.linalg.qr(prior.mixing[list(leaders.values())].T)
    owners = [prior.names[row] for row in leaders.values()][: prior.dimension]
    rotation = rotation * np.where(np.diagonal(triangle) < 0, -1, 1)
    parameters = sum(name in system.parameters for name in owners)
    return GridShape(rows, rotation, owners, parameters, study.problem.solver.atoms, len(system.grid))
