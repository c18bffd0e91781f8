"""From a design to subjects that can be simulated."""

from collections.abc import Sequence

import numpy as np

from oedengine.estimation.cohorts import Subject
from oedengine.model.controls import Controls
from oedengine.model.system import System
from oedengine.problem.subjects import Earlier, EarlierReading
from oedengine.protocols.protocol import Protocols


def is_whole(design: Protocols) -> bool:
    """Whether its readings can be carried out. A schedule may hold fractions of them."""
    return all(np.allclose(own.counts, np.rint(own.counts), rtol=1e-9, atol=0) for own in design)


def blank(reading: EarlierReading) -> EarlierReading:
    return reading.model_copy(update=dict.fromkeys(("value", "below", "above")))


def enrolled(
    system: System, controls: Sequence[Controls], design: Protocols, taken: Sequence[EarlierReading] = ()
) -> list[Subject]:
    """One for each protocol. `taken` are the readings that the one subject has had already."""
    names, subjects = system.sensors.names.names, []
    for index, protocol in enumerate(design):
        planned = [
            EarlierReading.model_construct(time=time, sensor=names[channel], count=round(count))
            for channel, time, count in protocol.readings
        ]
        run = Earlier.model_construct(size=round(protocol.size), readings=[*taken, *planned])
        path = "data" if taken else f"schedule.protocols[{index}].readings"
        subjects.append(Subject(run, path, protocol.settings, controls[protocol.group].laws, planned=True))
    return subjects
