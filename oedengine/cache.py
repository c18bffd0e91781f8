"""Where compiled code is kept between runs. Losing any of it costs only the time to compile it again."""

import hashlib
import itertools
import logging
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from oedengine import __version__

_VERSIONED = f"compiled-{__version__}"
_INSTALLED = Path(__file__).parent / "__pycache__" / _VERSIONED
_CHECKSUM_BYTES = 32
# The kernels take a few MiB, so this leaves room for thousands of models.
_MOST_BYTES = 256 << 20
_WRITES_BETWEEN_TRIMS = 100
_writes = itertools.count()


def _private_temporary_folder() -> Path:
    """What is read from the cache is run, so nobody else may be able to write there."""
    if sys.platform == "win32":
        return Path(tempfile.gettempdir(), "oedengine")
    folder = Path(tempfile.gettempdir(), f"oedengine-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o022:
        raise PermissionError(folder)
    return folder


def _candidates() -> Iterator[Path]:
    for name in ("OED_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if chosen := os.environ.get(name):
            yield Path(os.path.expanduser(chosen)).absolute() / _VERSIONED
    yield _INSTALLED
    from platformdirs import user_cache_path

    with suppress(OSError, RuntimeError):
        # Without a home directory the path may begin with a literal "~".
        if (own := user_cache_path("oedengine", appauthor=False)).is_absolute():
            yield own / _VERSIONED
    with suppress(OSError):
        yield _private_temporary_folder() / _VERSIONED


@cache
def cache_folder() -> Path | None:
    """A folder for this version's compiled code that can be written to, or None if there is no such place."""
    for folder in _candidates():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Not tempfile, which on Windows takes a refusal for a name in use, and tries for hours.
            (probe := folder / f"{secrets.token_hex(8)}.partial").touch()
            probe.unlink()
            return folder
    return None


@cache
def announce_compiling() -> None:
    """Once in a process, before a wait that would otherwise look like a hang. Without handlers it goes to stderr."""
    logging.getLogger("oedengine").warning(
        "oedengine is compiling numerical kernels, which can take half a minute. Later runs reuse them."
    )


def read_cached(name: str) -> bytes | None:
    """What `write_cached` stored, if it is whole. A read-only installation serves what was compiled into it."""
    for folder in filter(None, (cache_folder(), _INSTALLED)):
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(content := stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
                with suppress(OSError):
                    os.utime(folder / name)
                return content
    return None


def write_cached(name: str, content: bytes) -> None:
    """Keep this if there is room. `name` must change with everything that the content depends on."""
    if (folder := cache_folder()) is None:
        return
    partial = folder / f"{secrets.token_hex(8)}.partial"
    with suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)
        if next(_writes) % _WRITES_BETWEEN_TRIMS == 0:
            _trim(folder)


def _trim(folder: Path) -> None:
    """Remove what has been unused for longest."""
    files = sorted(((file.stat(), file) for file in folder.iterdir()), key=lambda entry: -entry[0].st_mtime)
    sizes = itertools.accumulate(found.st_size for found, _ in files)
    for total, (_, file) in zip(sizes, files, strict=True):
        if total > _MOST_BYTES:
            file.unlink(missing_ok=True)
