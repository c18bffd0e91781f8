"""Whether a reading that has been taken is one that its sensor can give."""

from collections.abc import Iterator

from oedengine.errors import Fault
from oedengine.problem.noise import COUNTS
from oedengine.problem.question import Outcome
from oedengine.problem.sections import Sensor


def check_outcome(reading: Outcome, sensor: Sensor, path: str) -> Iterator[Fault]:
    noise = sensor.noise
    values = [] if reading.value is None else reading.value if isinstance(reading.value, list) else [reading.value]
    if reading.value is not None and len(values) != sensor.width:
        yield Fault(f"{path}.value", f"holds {len(values)} numbers, but this sensor reads {sensor.width} at a time")
    for value in values:
        if noise.distribution in COUNTS and (value < 0 or value % 1):
            yield Fault(f"{path}.value", f"is a count, so it must be a whole number of 0 or more, not {value:g}")
    for key, limit in (("below", "lower_limit"), ("above", "upper_limit")):
        if (bound := getattr(reading, key)) is None:
            continue
        if noise.distribution in COUNTS:
            yield Fault(f"{path}.{key}", f"a {noise.distribution} count has no limits; give its value")
        elif getattr(noise, limit) is None:
            yield Fault(f"{path}.{key}", f'the reading lies {key} a limit, so its sensor\'s noise needs a "{limit}"')
        elif sensor.width > 1:
            yield Fault(f"{path}.{key}", "needs a sensor that reads one number; give each entry a sensor of its own")
        elif noise.distribution == "lognormal" and bound != "limit" and bound <= 0:
            yield Fault(f"{path}.{key}", f"must be greater than 0 for lognormal noise, not {bound:g}")
