"""Tells one version of the engine from another. Checkpoints and shared blocks fit only the one that made them."""

import hashlib
from pathlib import Path

import oedengine


def _digest(package: Path) -> str:
    """Of the source, since a checkout changes between releases while its version number does not."""
    digest = hashlib.sha256(oedengine.__version__.encode())
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("[!.]*.py")):
        digest.update(b"\0".join([name.encode(), (package / name).read_bytes(), b""]))
    return digest.hexdigest()[:16]


# Taken at import: an upgrade may replace the files under a process that still runs the old code.
ENGINE = _digest(Path(oedengine.__file__).parent)
