"""The disk under a private Redis: whether it has room, and what a power cut leaves on it."""

import errno
import os
import shutil
import tempfile
import time
from pathlib import Path

from worker.settings import MIB

# Redis ends when a write fails, so it starts only with room for some; and new jobs leave room for the accepted.
ROOM_TO_RUN, ROOM_FOR_NEW_JOBS = 4 * MIB, 32 * MIB
_BLOCK = 1 << 16


def free_bytes(folder: Path) -> int:
    usage = os.statvfs(folder)
    return (usage.f_bfree if os.geteuid() == 0 else usage.f_bavail) * usage.f_frsize


def is_full(folder: Path) -> bool:
    """It tries a write too, since a quota or a lack of inodes does not show in the free bytes."""
    try:
        if free_bytes(folder) < ROOM_TO_RUN:
            return True
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            return file.write(bytes(_BLOCK)) < _BLOCK
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)


def _last_written(folder: Path) -> Path:
    """Redis 7 lists its append-only files in a manifest, the newest last. Redis 6 has one."""
    parts = folder / "appendonlydir"
    if (manifest := parts / "appendonly.aof.manifest").is_file():
        entries = [line.split() for line in manifest.read_text(errors="replace").splitlines()]
        if names := [words[1] for words in entries if words[4:6] == ["type", "i"]]:
            return parts / names[-1]
    return folder / "appendonly.aof"


def _length_without_zeros(path: Path) -> int:
    with path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(end - _BLOCK, 0))
            if kept := len(file.read(end - start).rstrip(b"\0")):
                return start + kept
            end = start
    return 0


def cut_trailing_zeros(folder: Path) -> str | None:
    """Mend an append-only file that grew before its last write reached the disk. Returns what was done.

    Redis syncs before it answers, so no write that it confirmed is among the zeros.
    """
    path = _last_written(folder)
    if not path.is_file():
        return None
    kept = _length_without_zeros(path)
    zeros = path.stat().st_size - kept
    # Redis 6's file may be a snapshot alone, whose checksum of 8 bytes may end in zeros.
    if zeros < (1 if path.parent != folder else 8):
        return None
    copy = folder / f"{path.name}.damaged-{time.strftime('%Y%m%d-%H%M%S')}"
    try:
        shutil.copyfile(path, copy)
        with copy.open("rb") as file:
            os.fsync(file.fileno())
    except OSError:
        copy.unlink(missing_ok=True)
        raise
    os.truncate(path, kept)
    return f"{path} ended in {zeros:,} zero bytes, as after a power cut; they are cut off, and {copy} is the old file"
