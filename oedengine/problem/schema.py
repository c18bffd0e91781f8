"""The JSON Schema of a problem file, for editors: `python -m oedengine.problem.schema`."""

import json
from typing import Any

from pydantic import Field, create_model

from oedengine.problem.format import Problem
from oedengine.problem.request import Task, Trial, Wanted
from oedengine.problem.schedules import ScheduleInput


def json_schema() -> dict[str, Any]:
    file = create_model(
        "ProblemFile",
        __base__=(Trial, Wanted, Problem),
        __doc__=Problem.__doc__,
        task=(Task, Field("optimise", description="What to do with the problem.")),
        schedule=(ScheduleInput | None, Field(None, description="What to score, simulate or compare with.")),
        start=(ScheduleInput | None, Field(None, description="Where the optimiser starts.")),
    )
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    schema: dict[str, Any] = dialect | file.model_json_schema() | {"title": "oedengine problem"}
    schema["properties"]["$schema"] = {"type": "string", "description": "Where an editor finds this schema."}
    return schema


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))
