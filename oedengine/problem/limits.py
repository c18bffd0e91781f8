"""How large a problem may be."""

import math
from dataclasses import dataclass

from oedengine.errors import ProblemError


@dataclass(frozen=True)
class Limits:
    """Each field is also a setting of the service: `max_times` is OED_MAX_TIMES."""

    max_expression_length: int = 10_000
    """Characters in one expression."""
    max_expression_depth: int = 250
    """Levels of nesting in one expression."""
    max_expression_size: int = 100_000
    """Operations in one expression, with its definitions written out."""
    max_times: int = 200_000
    """Candidate times; also inputs, and readings in a list."""
    max_channels: int = 2_000
    max_states: int = 1_000
    """States and parameters together."""
    max_controls: int = 200
    """Controls, counting each step; also random effects, counting each occasion."""
    max_protocols: int = 2_000
    """Different protocols to plan or to score; also earlier ones."""
    max_subjects: int = 10_000_000
    max_memory_mib: int = 4_096
    """The memory that a job is estimated to need."""

    def afford(self, needed_bytes: float, advice: str) -> int:
        """The memory in MiB, or a ProblemError if that is too much."""
        needed = math.ceil(needed_bytes / 2**20)
        if needed > self.max_memory_mib:
            over = f"over the limit max_memory_mib of {self.max_memory_mib:,}"
            raise ProblemError.at("", f"this problem needs about {needed:,} MiB, {over}; {advice}")
        return needed


NO_LIMITS = Limits(**dict.fromkeys(vars(Limits()), 10**12))
