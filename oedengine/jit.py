"""Numba's kernels, cached on disk.

Numba's own cache fails where it cannot write, and heeds only a kernel's own file, so it keeps stale code when
a helper in another file changes.
"""

import hashlib
import json
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from oedengine.cache import announce_compiling, read_cached, write_cached

# Settings of Numba that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | np.number | np.ndarray)


def _ingredients(module: str, seen: set[str]) -> Iterator[bytes]:
    """The source and the constants of a module, and of each module of compiled helpers that it draws on."""
    seen.add(module)
    names = vars(sys.modules[module])
    source = Path(names["__file__"]).read_bytes()
    if len(seen) > 1 and b"numba" not in source and not any(map(numba.extending.is_jitted, names.values())):
        return
    yield source
    for name, value in sorted(names.items()):
        home = value.__name__ if isinstance(value, type(sys)) else getattr(value, "__module__", None)
        if _is_constant(value) and not name.startswith("__"):
            yield value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        elif isinstance(home, str) and home.partition(".")[0] == module.partition(".")[0] and home not in seen:
            yield from _ingredients(home, seen)


@dataclass(frozen=True)
class _Bare:
    """A helper's environment, stored without its module. Machine code reads no globals, and Numba's load slowly."""

    environment: Any

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, (_, constants, name) = self.environment.__reduce__()
        return rebuild, ("numba", constants, name)


class _Cache(NullCache):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._name = function.__name__
        versions = [platform.python_version(), numba.__version__, llvmlite.__version__, np.__version__]
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        facts = json.dumps([function.__module__, function.__qualname__, versions, settings, options], default=sorted)
        self._digest = hashlib.sha256(b"\0".join([facts.encode(), *_ingredients(function.__module__, set())]))

    def _file_name(self, codegen: Any) -> str:
        digest = self._digest.copy()
        digest.update(repr(codegen.magic_tuple()).encode())  # The system and the processor.
        return f"{self._name}-{digest.hexdigest()[:32]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not (stored := read_cached(self._file_name(target_context.codegen()))):
            announce_compiling()
            return None
        # Machine code needs only Numba's runtime. Its `refresh` would also load all that compiling takes.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        # Such code holds addresses of this process.
        if not cres.library.has_dynamic_globals:
            *parts, environments = cres._reduce()
            write_cached(self._file_name(cres.codegen), serialize.dumps((*parts, tuple(map(_Bare, environments)))))


def kernel(signature: Any, **options: Any) -> Callable[[Any], Any]:
    """Like `njit(signature, **options)`: it compiles the function at once, or loads it from the cache."""

    def compiled(function: Any) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        if dispatcher is not function:  # It is with NUMBA_DISABLE_JIT.
            dispatcher._cache = _Cache(function, options | {"signature": str(signature)})
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    return compiled
