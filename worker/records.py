"""What goes into the job store, and what comes out."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from typing import Any, NamedTuple, Self

from pydantic_core import to_json

from oedengine.results import Iterate

# The longest text of a double, with its comma.
_BYTES_PER_WEIGHT = 24


@dataclass(frozen=True)
class Submission:
    """A checked request, ready to store."""

    name: str | None
    task: str
    request: bytes
    description: bytes
    source: bytes = b""
    """What the dashboard needs to show the problem again as it was typed."""


@dataclass(frozen=True)
class JobRecord:
    id: str
    serial: int
    name: str | None
    task: str
    status: str
    created_at: datetime | None
    started_at: datetime | None
    finished_at: datetime | None
    attempts: int
    iteration: int | None
    value: float | None
    error: str | None
    interrupted: bool
    engine: str | None
    """The version of the engine that described the job, and wrote its checkpoint."""
    restarts: int
    """How often another version has had to start it again."""
    stage: str | None = None

    @classmethod
    def from_hash(cls, flat: list[bytes]) -> Self:
        stored = as_dict(flat)

        def moment(key: str) -> datetime | None:
            return datetime.fromtimestamp(int(stored[key]) / 1000, UTC) if key in stored else None

        return cls(
            id=stored["id"],
            serial=int(stored["serial"]),
            name=json.loads(stored["name"]),
            task=stored["task"],
            status=stored["status"],
            created_at=moment("created_at"),
            started_at=moment("started_at"),
            finished_at=moment("finished_at"),
            attempts=int(stored["attempts"]),
            iteration=int(stored["iteration"]) if "iteration" in stored else None,
            value=json.loads(stored.get("value", "null")),
            error=stored.get("error"),
            interrupted="interrupted" in stored,
            engine=stored.get("engine"),
            restarts=int(stored.get("restarts", 0)),
            stage=stored.get("stage") if stored["status"] == "running" else None,
        )


def compress(document: bytes, level: int = 6) -> bytes:
    return min(document, zlib.compress(document, level), key=len)


def decompress(stored: bytes) -> bytes:
    """A zlib stream starts with "x", and JSON never does."""
    return zlib.decompress(stored) if stored.startswith(b"x") else stored


def as_dict(flat: list[bytes]) -> dict[str, str]:
    return {key.decode(): value.decode() for key, value in zip(flat[::2], flat[1::2], strict=True)}


class Lease(NamedTuple):
    """The right to write to a job."""

    job_id: str
    token: str


class Claim(NamedTuple):
    lease: Lease
    job: JobRecord
    request: bytes
    checkpoint: bytes | None
    spare_workers: int


class Beat(NamedTuple):
    """What a worker learns each time it shows that it is alive."""

    held: bool
    running: bool
    interrupted: bool
    waiting: int
    urgent: int
    """The waiting jobs that have not just had a slice."""
    spare_workers: int
    messages: int


class Assignment(NamedTuple):
    """A chunk of another worker's blocks. What the helper already has is left out."""

    job_id: str
    offer: bytes
    chunk: int
    terms: bytes | None
    request: bytes | None


class Census(NamedTuple):
    queued: int
    running: int
    workers: list[str]
    totals: dict[str, str]


def pack_iterates(iterates: Sequence[Iterate], most_bytes: float) -> bytes:
    """A batch for store.lua: a line of JSON, then the weights.

    The stride doubles whenever a job's weights would pass `most_bytes`.
    """
    batch: dict[str, Any] = {"first": 0, "steps": []}
    weights: list[bytes] = []
    if iterates:
        last = iterates[-1]
        size = _BYTES_PER_WEIGHT * sum(len(row) for row in last.weights or [[0.0]])
        room = max(1, most_bytes // size - 1)
        stride = 1 << int(last.iteration // room).bit_length()
        weights = [
            compress(to_json(iterate.weights), level=1) if iterate is last or iterate.iteration % stride == 0 else b""
            for iterate in iterates
        ]
        batch = {
            "first": iterates[0].iteration,
            "steps": [iterate.model_dump_json(exclude={"weights"}) for iterate in iterates],
            "offsets": [0, *accumulate(map(len, weights))],
            "stride": stride,
            "value": json.dumps(last.value),
        }
    return b"".join([to_json(batch), b"\n", *weights])
