"""What every input shape shares: strict numbers, keywords in any letter case, and readable faults."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    GetJsonSchemaHandler,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic.fields import FieldInfo

from oedengine.errors import Fault, quote, suggest
from oedengine.problem.described import Described

# Squares and products of values within this range stay within double precision.
LARGEST = 1e100
MOST_FAULTS = 100


def _written(text: str) -> float:
    """A decimal, or a fraction such as 1/7."""
    top, slash, bottom = text.replace("−", "-").partition("/")
    return float(top) / float(bottom) if slash else float(top)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        raise ValueError("must be a number")
    try:
        number = _written(value) if isinstance(value, str) else float(value)
    except ZeroDivisionError:
        raise ValueError(f"must be a number, but {quote(value)} divides by 0") from None
    except ValueError:
        raise ValueError(f"must be a number, not {quote(value)}") from None
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {'NaN' if math.isnan(number) else 'infinity'}")
    if abs(number) > LARGEST:
        raise ValueError(f"must be at most {LARGEST:g} in size; choose a larger unit")
    return number


def number_or(value: Any, usual: float) -> float:
    """For input that has not been checked yet."""
    try:
        return _number(value)
    except ValueError:
        return usual


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a whole number")
    return value


def _expression(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("must be a number or an expression")
    return _number(value)


def rejoined(items: Any) -> Any:
    """A YAML list in brackets splits `[at(x, 12)]` at its comma. This puts such calls together again."""
    if not isinstance(items, list):
        return items
    joined: list[Any] = []
    depth = 0
    for item in items:
        if depth > 0 and isinstance(item, str | int | float):
            joined[-1].append(str(item))
        else:
            depth = 0
            joined.append([item])
        depth += item.count("(") - item.count(")") if isinstance(item, str) else 0
    return [parts[0] if len(parts) == 1 else ", ".join(parts) for parts in joined]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else rejoined(value)


class _OrFraction:
    """Tells the JSON Schema that a number may be written as a fraction."""

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler(core)
        return schema | {"type": ["number", "string"], "pattern": _FRACTION} if handler.mode == "validation" else schema


_FRACTION = r"^-?[0-9.]+ */ *[0-9.]+$"
_NUMBER, _OR_FRACTION = BeforeValidator(_number), _OrFraction()
Number = Annotated[float, _NUMBER, _OR_FRACTION]
Positive = Annotated[float, Field(gt=0), _NUMBER, _OR_FRACTION]
NonNegative = Annotated[float, Field(ge=0), _NUMBER, _OR_FRACTION]
Count = Annotated[int, Field(ge=1, le=10**9), BeforeValidator(_whole)]
Natural = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_whole)]
Expression = Annotated[
    float | str,
    PlainValidator(_expression),
    PlainSerializer(lambda value: value),
    WithJsonSchema({"type": ["number", "string"]}),
]
Expressions = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed, str | list[str])]
Matrix = Annotated[list[Annotated[list[Expression], Field(min_length=1)]], Field(min_length=1)]


def choose(tag_of: Callable[[Any], str | None], expected: str) -> Discriminator:
    """Pick one member of a union by its look, so that a fault is reported once. Tags read `<tag>`."""
    return Discriminator(tag_of, custom_error_type="shape", custom_error_message=expected)


def plain_or_keyed(value: Any) -> str:
    return "<keyed>" if isinstance(value, Mapping | BaseModel) else "<plain>"


def plain_or_list(value: Any) -> str:
    return "<list>" if isinstance(value, list | tuple) else "<plain>"


def entry(value: Any, key: str) -> Any:
    """The value under `key`, in any letter case, of a mapping or a shape; None if there is none."""
    if isinstance(value, BaseModel):
        return getattr(value, key, None)
    if not isinstance(value, Mapping):
        return None
    if key in value:
        return value[key]
    return next((item for name, item in value.items() if str(name).casefold() == key), None)


class Shape(Described):
    """An input object. Unknown keys are refused, never ignored."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_case(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        folded, fields = {}, _fields_by_key(cls)
        for key, value in data.items():
            lower = str(key).casefold()
            field = fields.get(lower)
            if field is None:
                # The keys travel with the value, for a suggestion in the fault.
                folded[key] = _Stray(tuple(fields))
            elif lower in folded:
                raise ValueError(f"the key {quote(lower)} is given twice")
            else:
                keyword = isinstance(value, str) and _takes_keywords(field.annotation)
                folded[lower] = value.casefold() if keyword else value
        return folded


@cache
def _fields_by_key(shape: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in shape.model_fields.items()}


class _Stray(tuple[str, ...]):
    """Stands in for the value of an unknown key, and lists the keys that would have been right."""


def _takes_keywords(annotation: Any) -> bool:
    return any(get_origin(part) is Literal for part in (annotation, *get_args(annotation)))


def path_of(location: tuple[int | str, ...]) -> str:
    path = ""
    for part in location:
        if isinstance(part, int):
            path += f"[{part}]"
        elif not (part.startswith("<") and part.endswith(">")) and part != "[key]":
            path += ("." if path else "") + quote(part)[1:-1]
    return path


_PLAIN = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of names to values",
    "list_type": "must be a list",
    "tuple_type": "must be a list",
    "string_type": "must be text",
    **dict.fromkeys(("int_from_float", "int_parsing", "int_type"), "must be a whole number"),
}
# What other tools and laboratories call some keys.
_ALSO_CALLED = {
    "lower_limit": ("loq", "lloq", "lod", "blq"),
    "upper_limit": ("uloq",),
    "relative_sd": ("cv", "proportional"),
    "sd": ("sigma", "additive"),
    "variance": ("omega",),
    "inputs": ("doses", "dosing"),
    "groups": ("arms",),
    "size": ("n", "subjects"),
    "sensors": ("observables", "outputs"),
    "controls": ("covariates",),
}


def _message(detail: Mapping[str, Any]) -> str:
    kind, context, given = detail["type"], detail.get("ctx", {}), detail["input"]
    if kind == "extra_forbidden":
        key, keys = str(detail["loc"][-1]), given if isinstance(given, _Stray) else ()
        meant = next((own for own in keys if key.casefold() in _ALSO_CALLED.get(own, ())), key)
        return f"unknown key {quote(key)}{suggest(meant, keys)}"
    if kind == "literal_error" and isinstance(given, str):
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"unknown choice {quote(given)}{suggest(given, choices)}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "too_short":
        return f"needs at least {context['min_length']} {'entry' if context['min_length'] == 1 else 'entries'}"
    message = _PLAIN.get(kind) or detail["msg"].replace("Input should", "must")
    bounded = kind.startswith(("greater", "less")) and isinstance(given, int | float) and abs(given) < LARGEST
    return f"{message}, not {given:g}" if bounded else message


def faults_of(error: ValidationError, prefix: str = "") -> Iterator[Fault]:
    """Pydantic's complaints in the user's terms."""
    for detail in error.errors(include_url=False)[:MOST_FAULTS]:
        yield Fault(path_of((prefix, *detail["loc"]) if prefix else detail["loc"]), _message(detail))
