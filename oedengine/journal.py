"""The record of a run's stages, from which it resumes."""

import base64
import json
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, TypeAdapter

from oedengine.results import Iterate

Found = TypeVar("Found")


def _pack(array: Any) -> dict[str, Any]:
    return {"shape": list(array.shape), "doubles": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _unpack(stored: Any) -> Any:
    if isinstance(stored, np.ndarray):
        return stored
    return np.frombuffer(base64.b64decode(stored["doubles"]), "<f8").reshape(stored["shape"]).copy()


Stored = Annotated[Any, PlainValidator(_unpack), PlainSerializer(_pack)]
"""An array that survives JSON bit for bit."""
_CONFIG = ConfigDict(ser_json_inf_nan="strings", defer_build=True)


class State(BaseModel):
    """What a stage keeps. New fields need defaults, since older checkpoints must still open."""

    model_config = _CONFIG


@dataclass(frozen=True)
class Progress:
    phase: str
    iterate: Iterate | None = None


Stage = Generator[Progress, None, Found]
"""Work that pauses wherever it can be saved, and at last returns what it found."""


class Journal:
    """A resumed run takes the same path from the top, and finds here what it has already worked out."""

    def __init__(self, saved: dict[str, Any] | None = None, enter: Callable[[str], None] | None = None) -> None:
        """`enter` hears each phase before its new work begins."""
        self._enter = enter
        self._saved = dict(saved or {})
        self._live: dict[str, tuple[Any, Any]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._live or key in self._saved

    def open(self, key: str, kind: Any, make: Callable[[], Found]) -> Found:
        """The entry under this key, made if there is none. Changes to it in place are saved too."""
        if key in self._saved:
            self._live[key] = (kind, _adapter(kind).validate_python(self._saved.pop(key)))
        elif key not in self._live:
            self._live[key] = (kind, make())
        return self._live[key][1]

    def stage(self, phase: str, key: str, kind: Any, make: Callable[[], Found]) -> Stage[Found]:
        """Like `open`, with a pause after any new work."""
        known = key in self
        if self._enter and not known:
            self._enter(phase)
        found = self.open(key, kind, make)
        if not known:
            yield Progress(phase)
        return found

    def dump(self) -> dict[str, Any]:
        live = {key: json.loads(_adapter(kind).dump_json(entry)) for key, (kind, entry) in self._live.items()}
        return self._saved | live


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    own = isinstance(kind, type) and issubclass(kind, BaseModel)
    return TypeAdapter(kind, config=None if own else _CONFIG)
