"""Imported once by the sandbox's fork server, so that each of its processes starts warm."""

import gc
from contextlib import suppress

from oedengine import examples
from service import chores
from worker.settings import Settings

# The example may lie outside the operator's limits, and is as good a warm-up if it is refused.
with suppress(ValueError):
    chores.check(Settings(), examples.path("two-sensors").read_bytes())
gc.freeze()
