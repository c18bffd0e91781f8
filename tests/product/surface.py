"""What a program can rely on, as one line for each fact. `python -m tests.product.surface` prints the lines."""

import inspect
from importlib import import_module

from pydantic import BaseModel, TypeAdapter
from typer.main import get_command

import oedengine
from oedengine.problem.limits import Limits
from service.app import create_app
from service.cli.commands import app
from worker.settings import Settings

# Besides the two packages' own exports, the manual names these.
DOCUMENTED = {
    "oedengine.examples": ["names", "path"],
    "oedengine.export": ["result_csv"],
    "oedengine.plots.paper": [],
    "oedengine.problem.schema": [],
    "oedengine.warm": [],
}


def signature(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({parameter.name})" if parameter.kind != parameter.POSITIONAL_ONLY else f"python {name}"
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"python {name}({parameter.name}) is argument {position}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) defaults to {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"required python {name}({parameter.name})"


def python_names(name, value):
    yield f"python {name}"
    if inspect.isroutine(value):
        yield from signature(name, value)
    elif inspect.isclass(value):
        if issubclass(value, BaseException):
            yield from (f"python {name} is a {base.__name__}" for base in value.__mro__[1:-2])
        ours = [base for base in value.__mro__ if base.__module__.startswith("oed")]
        for member in {member for base in ours for member in vars(base)}:
            inherited = issubclass(value, BaseModel) and hasattr(BaseModel, member)
            if member == "__init__" or not (member.startswith("_") or inherited):
                yield from python_names(f"{name}.{member}", getattr(value, member))


def flags(name, command):
    yield f"command {name}"
    for parameter in command.params:
        yield from (f"command {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
        if parameter.required:
            yield f"required command {name} {parameter.opts[0]}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def fields(name, schema, root, is_input, within=()):
    """Every key and every listed value that a JSON Schema allows, by its path. A shape inside itself is skipped."""
    if reference := schema.get("$ref"):
        if reference in within:
            return
        schema, within = root, (*within, reference)
        for key in reference.split("/")[1:]:
            schema = schema[key]
    for value in [schema["const"]] if "const" in schema else schema.get("enum", []):
        yield f"{name} = {value}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{name}.{key}"
        if is_input and key in schema.get("required", []):
            yield f"required {name}.{key}"
        yield from fields(f"{name}.{key}", inner, root, is_input, within)
    for inner in (*schema.get("anyOf", []), *schema.get("oneOf", [])):
        yield from fields(name, inner, root, is_input, within)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from fields(f"{name}[]", schema[key], root, is_input, within)


def routes():
    for path, operations in create_app(Settings(redis_url="redis://localhost")).openapi()["paths"].items():
        for verb, operation in operations.items():
            name = f"route {verb.upper()} {path}"
            yield name
            for parameter in operation.get("parameters", []):
                yield f"{name} {parameter['in']} {parameter['name']}"
                if parameter.get("required"):
                    yield f"required {name} {parameter['name']}"


def surface():
    lines = {*flags("oed", get_command(app)), *routes()}
    lines |= {f"setting OED_{name.upper()}" for name in (*Settings.model_fields, *vars(Limits()))}
    exported = {name: import_module(name).__all__ for name in ("oedengine", "oedclient")}
    for module, names in (exported | DOCUMENTED).items():
        lines.add(f"python {import_module(module).__name__}")
        for name in names:
            lines |= set(python_names(f"{module}.{name}", getattr(import_module(module), name)))
    tasks = (oedengine.optimise, oedengine.evaluate, oedengine.simulate, oedengine.filter, oedengine.compare)
    returned = [inspect.signature(task, eval_str=True).return_annotation for task in (*tasks, oedengine.check)]
    for kind in (oedengine.Problem, oedengine.Iterate, import_module("oedclient").JobInfo, *returned):
        schema = TypeAdapter(kind).json_schema()
        lines |= set(fields(f"field {kind.__name__}", schema, schema, kind is oedengine.Problem))
    return lines


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
