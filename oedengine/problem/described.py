"""Models whose fields take their descriptions from the strings below them, but only when a schema is asked for.

Pydantic's own `use_attribute_docstrings` reads the source of every class at every start, which takes a tenth of it.
"""

import ast
import sys
from functools import cache
from inspect import cleandoc, get_annotations, getsource
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, GetJsonSchemaHandler


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """By class and field."""
    try:
        classes = [node for node in ast.parse(getsource(sys.modules[module])).body if isinstance(node, ast.ClassDef)]
    except (OSError, TypeError):  # It was installed without its source.
        return {}
    found = {}
    for model in classes:
        for pair in pairwise(model.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[model.name, name] = cleandoc(text)
    return found


class Described(BaseModel):
    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler(core)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for name, field in cls.model_fields.items():
            owner = next(base for base in cls.__mro__ if name in get_annotations(base))
            entry = properties.get(field.alias, properties.get(name))
            if entry is not None and (text := _docstrings(owner.__module__).get((owner.__name__, name))):
                entry.setdefault("description", text)
        return schema
