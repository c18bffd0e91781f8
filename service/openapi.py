"""The API's description. Bodies are parsed in the sandbox, so FastAPI must be told their schemas."""

import json
from typing import Any

from fastapi import FastAPI
from pydantic import Field, create_model
from pydantic.json_schema import models_json_schema

from oedclient.models import ErrorDocument
from oedengine import examples
from oedengine.problem.format import Problem
from oedengine.problem.request import Task, Trial, Wanted
from oedengine.problem.schedules import ScheduleInput
from service.bodies import ModelFile, ProblemFile, Replan, TableFile
from service.errors import MEDIA_TYPE
from service.guards import HEALTH_PATHS

_SCHEMAS = "#/components/schemas/"
_REFUSALS = {
    401: "The API key is missing or wrong.",
    403: "The service has no keys, and the request could have come from a foreign web page.",
    404: "There is no such job under this key, or no such example.",
    409: "The job has no result.",
    413: "The body is too large.",
    415: "The body is not marked as JSON.",
    422: "The input has faults, which `errors` lists.",
    429: "This key has too many unfinished jobs.",
    503: "Redis is away or full, or (for readiness) no worker is alive.",
}
_SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="decay">
<listOfParameters><parameter id="k" value="0.05"/><parameter id="x" value="1" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>-1</cn><ci>k</ci><ci>x</ci></apply></math></rateRule></listOfRules>
</model></sbml>"""
_YAML = """time: {end: 6}
parameters:
  rate: {distribution: normal, mean: 1.6, sd: 0.3}
sensors:
  density: {observes: 1 / (1 + 99 * exp(-rate * t)), noise: {sd: 0.1}}
"""


def _examples(body: str) -> dict[str, Any]:
    logistic = json.loads(examples.path("logistic").read_bytes())
    reading = {"time": 2.5, "sensor": "density", "value": 0.41}
    by_body: dict[str, dict[str, Any]] = {
        "JobRequest": {
            "Find the best schedule": logistic,
            "Score a schedule": {**logistic, "task": "evaluate", "schedule": {"density": "exp(-t)"}},
            "Compare with a protocol": {
                **logistic,
                "budget": 2,
                "schedule": {"readings": [{"time": 2}, {"time": 5}]},
            },
        },
        "Replan": {"Plan one more reading": {"data": [reading], "budget": 1}},
        "ProblemFile": {"A YAML file": {"name": "logistic.yaml", "text": _YAML}},
        "ModelFile": {"An SBML model": {"name": "decay.xml", "text": _SBML, "unknown": ["k"]}},
        "TableFile": {
            "Readings by date": {
                "text": "date,time,density\n2026-03-02,10:30,0.41\n",
                "start": "2026-03-02 08:00",
                "problem": logistic | {"time": {"end": 6, "unit": "h"}},
            }
        },
    }
    return {
        summary.lower().replace(" ", "-"): {"summary": summary, "value": value}
        for summary, value in by_body[body].items()
    }


def schema_of(name: str, media_type: str = "application/json", **more: Any) -> dict[str, Any]:
    return {"content": {media_type: {"schema": {"$ref": _SCHEMAS + name}, **more}}}


def body_of(name: str) -> dict[str, Any]:
    return {"requestBody": {"required": True, **schema_of(name, examples=_examples(name))}}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"description": _REFUSALS[status], **schema_of("ErrorDocument", MEDIA_TYPE)} for status in statuses}


def _input_schemas() -> dict[str, Any]:
    job_request = create_model(
        "JobRequest",
        __base__=(Trial, Wanted, Problem),
        __doc__="A problem, with what to do beside its keys.",
        task=(Task, "optimise"),
        schedule=(
            ScheduleInput | None,
            Field(None, description="What to evaluate or simulate; for optimise, the protocol to compare with."),
        ),
        start=(
            ScheduleInput | None,
            Field(None, description="Where optimise starts; `schedule` if left out."),
        ),
    )
    models = [
        (model, "validation") for model in (job_request, Replan, ProblemFile, ModelFile, TableFile, ErrorDocument)
    ]
    return models_json_schema(models, ref_template=_SCHEMAS + "{model}")[1]["$defs"]  # type: ignore[arg-type]


def install(app: FastAPI, needs_key: bool) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            description = generate()
            components = description["components"]
            components["schemas"] = dict(sorted((_input_schemas() | components["schemas"]).items()))
            components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
            # Relative, so that the examples also work under a proxy's prefix.
            description["servers"] = [{"url": "."}]
            description["security"] = [{"key": []}] if needs_key else [{}, {"key": []}]
            for path in HEALTH_PATHS:
                description["paths"][path]["get"]["security"] = []
        return app.openapi_schema or {}

    app.openapi = openapi  # type: ignore[method-assign]
