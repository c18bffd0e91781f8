"""How large a problem may be."""

from dataclasses import dataclass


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
    max_memory_mib: int = 4_096
    """The memory that a job is estimated to need."""
