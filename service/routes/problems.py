"""Reading and checking problems without solving them, and the bundled examples."""

import json
from functools import cache
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from oedengine import examples
from oedengine.errors import ProblemError
from oedengine.results import Description
from service.backend import backend_of
from service.bodies import Example, Examples, ImportedProblem, ParsedFile, ParsedTable
from service.errors import Refusal
from service.guards import read_body
from service.openapi import body_of, refusals

router = APIRouter(prefix="/v1", tags=["problems"], responses=refusals(401, 403))
_BAD_BODY = refusals(413, 415, 422)


@router.post("/problems/validate", response_model=Description, responses=_BAD_BODY, openapi_extra=body_of("JobRequest"))
async def validate_problem(request: Request) -> Response:
    """Check a problem as a submission would, and say what was understood: unknowns, method and size."""
    submission = await backend_of(request).sandbox.run("chores.check", await read_body(request))
    return Response(submission.description, media_type="application/json")


@router.post("/problems/parse", response_model=ParsedFile, responses=_BAD_BODY, openapi_extra=body_of("ProblemFile"))
async def parse_problem(request: Request) -> Response:
    """Turn a JSON, YAML or TOML file into the JSON that the other routes take."""
    parsed = await backend_of(request).sandbox.run("chores.parse", await read_body(request))
    return Response(parsed, media_type="application/json")


@router.post(
    "/problems/import", response_model=ImportedProblem, responses=_BAD_BODY, openapi_extra=body_of("ModelFile")
)
async def import_problem(request: Request) -> Response:
    """Turn an SBML model, or a zip of a PEtab problem, into a problem. No other file is read."""
    imported = await backend_of(request).sandbox.run("chores.import_problem", await read_body(request))
    return Response(imported, media_type="application/json")


@router.post("/tables/parse", response_model=ParsedTable, responses=_BAD_BODY, openapi_extra=body_of("TableFile"))
async def parse_table(request: Request) -> Response:
    """Turn a CSV or XLSX table into a problem's `data` or `earlier`, or into a `schedule`."""
    parsed = await backend_of(request).sandbox.run("chores.parse_table", await read_body(request))
    return Response(parsed, media_type="application/json")


@cache
def _example(name: str) -> Example:
    problem = json.loads(examples.path(name).read_bytes())
    return Example(name=name, title=problem.get("name", name), description=problem.get("description"), problem=problem)


@router.get("/examples")
def list_examples() -> Examples:
    """The bundled problems."""
    return Examples(examples=list(map(_example, examples.names())))


@router.get("/examples/{name}", responses=refusals(404, 422))
def get_example(name: Annotated[str, Path(examples=["logistic"])]) -> Example:
    """One bundled problem."""
    try:
        return _example(name)
    except ProblemError as error:
        raise Refusal(404, str(error)) from None
