"""The job store: the only code that talks to Redis. The operations themselves are in store.lua."""

import base64
import hashlib
import json
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from oedengine.errors import ProblemError
from worker.connection import ACL_RULES, connection_options, explain
from worker.engine import ENGINE
from worker.errors import KeyReused, NoSuchJob, StoreFull, TooManyJobs, Unavailable, Unusable
from worker.records import Assignment, Beat, Census, Claim, JobRecord, Lease, Submission, as_dict, compress, decompress
from worker.settings import Settings

QUEUE = "oed:messages"
TASK = "oed.work"
Part = Literal["request", "description", "result", "source"]

_PAGE = 1000
_OLDEST_REDIS = (6, 2)
_SLICES_OF_PATIENCE = 10
_SAFE_CONFIGURATION = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
# A task message of Celery's protocol 2. The script sends it, so a job and its wake-up are one write.
_MESSAGE = {
    "body": base64.b64encode(b"[[], {}, {}]").decode(),
    "content-type": "application/json",
    "content-encoding": "utf-8",
    "headers": {"lang": "py", "task": TASK, "id": "SERIAL"},
    "properties": {
        "body_encoding": "base64",
        "delivery_tag": "SERIAL",
        "delivery_info": {"exchange": "", "routing_key": QUEUE},
    },
}


class Store:
    """Safe to use from several threads."""

    def __init__(self, settings: Settings, timeout: float = 2) -> None:
        if settings.redis_url is None:
            raise ProblemError.at(
                "OED_REDIS_URL",
                "is not set; give a Redis such as redis://localhost:6379/0, or use `oed serve`",
            )
        self.settings = settings
        options: dict[str, Any] = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
        options |= {"retry": Retry(NoBackoff(), 0), **connection_options(settings.redis_url)}
        self._redis = redis.Redis.from_pool(redis.ConnectionPool(**options))
        source = Path(__file__).with_suffix(".lua").read_text(encoding="utf-8")
        self._script = self._redis.register_script(f"local MESSAGE = [==[{json.dumps(_MESSAGE)}]==] {source}")
        self._commands = sorted(set(re.findall(r"\bcall\('(\w+)'", source)))
        self._lease_ms = round(settings.lease_seconds * 1000)
        self._silent = False
        self._obstacle: str | None = None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (redis.RedisError, OSError) as error:
            self._silent = isinstance(error, redis.TimeoutError)
            raise (Unusable(cause) if (cause := explain(error)) else Unavailable(str(error))) from None
        self._silent = False

    def _call(self, *arguments: Any) -> Any:
        with self._reaching():
            return self._script(args=arguments)

    def _ask(self, *arguments: Any) -> Any:
        """A call that someone waits for. If Redis hangs these fail at once, until a sweep gets through."""
        if self._obstacle:
            raise Unusable(self._obstacle)
        if self._silent:
            raise Unavailable("Redis does not answer")
        if (answer := self._call(*arguments)) is None:
            raise NoSuchJob
        return answer

    def close(self) -> None:
        self._redis.close()

    def check(self) -> None:
        """Raises Unusable if this Redis cannot serve. A script that is refused half-way would leave half a job."""
        with self._reaching():
            self._obstacle = self._find_obstacle()
        if self._obstacle:
            raise Unusable(self._obstacle)

    def _find_obstacle(self) -> str | None:
        with suppress(redis.ResponseError):  # Hosted servers often hide INFO.
            server: Any = self._redis.info("server")
            if "cluster" in (server.get("redis_mode"), server.get("server_mode")):
                return "Redis Cluster is not supported; point OED_REDIS_URL at a Redis with cluster mode off"
            version = str(server.get("redis_version", "7"))
            if tuple(map(int, re.findall("[0-9]+", version))) < _OLDEST_REDIS:
                return f"Redis {version} is too old; install 6.2 or later"
        refused: Any = self._script(args=["rehearse", *self._commands])
        denied = [name.decode() for name, reply in refused if re.search(b"(?i)permission|user executing|ACL", reply)]
        # Celery's two commands.
        for command in (["PING"], ["BRPOP", "oed:nothing", 0.01]):
            try:
                self._redis.execute_command(*command)
            except redis.exceptions.NoPermissionError:
                denied.append(command[0])
        if denied:
            return f"the Redis user of OED_REDIS_URL may not run {', '.join(denied)}; give it `{ACL_RULES}`"
        return None

    # For the API

    def submit(self, owner: str, submission: Submission, idempotency_key: str | None = None) -> JobRecord:
        outcome, *stored = self._ask(
            "submit",
            secrets.token_hex(8),
            owner,
            idempotency_key or "",
            hashlib.sha256(submission.request).hexdigest(),
            self.settings.max_queued_jobs,
            ENGINE,
            json.dumps(submission.name),
            submission.task,
            compress(submission.request),
            compress(submission.description),
            compress(submission.source),
        )
        if not stored:
            raise {b"key reused": KeyReused, b"too many": TooManyJobs, b"full": StoreFull}[outcome]
        return JobRecord.from_hash(stored[0])

    def read(self, owner: str, job_id: str, *parts: Part) -> tuple[JobRecord, list[bytes]]:
        """A job, and some of its JSON documents. One that it does not have yet is empty."""
        record, *documents = self._ask("read", owner, job_id, *parts)
        return JobRecord.from_hash(record), [decompress(document or b"") for document in documents]

    def iterates(self, owner: str, job_id: str, after: int) -> tuple[JobRecord, list[bytes]]:
        """A job, and one page of its iterates as JSON."""
        record, iterates = self._ask("iterates", owner, job_id, after + 1, _PAGE)
        page = [b'%s,"weights":%s}' % (step[:-1], decompress(weights)) for step, weights in iterates]
        return JobRecord.from_hash(record), page

    def jobs(self, owner: str, below: int | None, most: int) -> list[JobRecord]:
        """The newest jobs whose `serial` is below the given one."""
        records = self._ask("list", owner, "inf" if below is None else f"({below}", most)
        return [JobRecord.from_hash(record) for record in records]

    def search(self, owner: str, below: int | None, most: int, words: str) -> tuple[list[JobRecord], int | None]:
        """The newest jobs that have all these words, and the `serial` to go on from. One call looks only so far."""
        wanted = words.casefold().split()
        size = _PAGE if wanted else most
        jobs = self.jobs(owner, below, size + 1)
        found = [
            job
            for job in jobs[:size]
            if all(word in f"{job.name or ''} {job.task} {job.status}".casefold() or word == job.id for word in wanted)
        ]
        if len(found) > most:
            return found[:most], found[most - 1].serial
        return found, jobs[size - 1].serial if len(jobs) > size else None

    def command(self, action: Literal["cancel", "interrupt", "delete"], owner: str, job_id: str) -> JobRecord:
        return JobRecord.from_hash(self._ask(action, owner, job_id)[0])

    def census(self) -> Census:
        queued, running, workers, totals = self._ask("census")
        return Census(queued, running, [worker.decode() for worker in workers], as_dict(totals))

    def changes(self) -> Iterator[str | None]:
        """The id of each job that changes, and None at least once a second. It ends if Redis allows no channel."""
        with (
            self._reaching(),
            suppress(redis.ResponseError),
            self._redis.pubsub(ignore_subscribe_messages=True) as subscription,
        ):
            subscription.subscribe("oed:changes")
            while True:
                message = subscription.get_message(timeout=1)
                yield message["data"].decode() if message else None

    # For workers

    def claim(self, worker: str, token: str) -> Claim | None:
        patience = round(_SLICES_OF_PATIENCE * self.settings.slice_seconds * 1000)
        if (answer := self._call("claim", worker, token, self._lease_ms, patience)) is None:
            return None
        job = JobRecord.from_hash(answer[0])
        return Claim(Lease(job.id, token), job, decompress(answer[1]), *answer[2:])

    def beat(self, worker: str, lease: Lease) -> Beat:
        return Beat(*self._call("beat", worker, self._lease_ms, *lease))

    def save(self, lease: Lease, iterates: bytes, checkpoint: str) -> bool:
        """This and the next five write nothing, and return False, if the lease has been lost."""
        return bool(self._call("save", *lease, iterates, checkpoint))

    def tell(self, lease: Lease, stage: str) -> bool:
        return bool(self._call("tell", *lease, stage))

    def adopt(self, lease: Lease, description: str) -> bool:
        return bool(self._call("adopt", *lease, ENGINE, compress(description.encode())))

    def succeed(self, lease: Lease, iterates: bytes, result: str, value: float | None) -> bool:
        return bool(self._call("succeed", *lease, iterates, compress(result.encode()), json.dumps(value)))

    def fail(self, lease: Lease, reason: str) -> bool:
        return bool(self._call("fail", *lease, reason.encode(errors="replace")))

    def release(self, lease: Lease) -> bool:
        return bool(self._call("release", *lease))

    # For sharing one job's blocks

    def offer(self, lease: Lease, terms: str) -> None:
        self._call("offer", *lease, f"{lease.token}:{time.monotonic_ns()}", terms)

    def collect(self, lease: Lease, needed: int, chunks: int) -> tuple[int | None, list[bytes]]:
        chunk, tallies = self._call("collect", *lease, needed, chunks)
        return chunk, tallies

    def withdraw(self, lease: Lease) -> None:
        self._call("withdraw", *lease)

    def assist(self, job_id: str, offer: bytes, tallies: bytes, declined: str) -> Assignment | None:
        if (answer := self._call("assist", job_id, offer, tallies, declined)) is None:
            return None
        offered, offer, chunk, terms, request = answer
        return Assignment(offered.decode(), offer, chunk, terms, request and decompress(request))

    # For supervisors

    def vacate(self, worker: str, reason: str | None) -> str | None:
        """Requeue the job of a worker that has ended, and return its id. A reason counts against the job."""
        job_id = self._call("vacate", worker, reason or "")
        return job_id and job_id.decode()

    def sweep(self) -> list[str]:
        """Expire leases, whose jobs it returns; delete old jobs; and replace lost messages."""
        days = self.settings.retention_days
        expired = self._call("sweep", self._lease_ms, round(days * 86_400_000) if days else "")
        return [job_id.decode() for job_id in expired]

    def unsafe_configuration(self) -> dict[str, str]:
        """The Redis settings that must change before no job can be lost, with the values that they need."""
        found: dict[Any, Any] = {}
        with self._reaching(), suppress(redis.ResponseError):  # Hosted servers often hide CONFIG.
            for name in _SAFE_CONFIGURATION:
                found |= self._redis.config_get(name)
        return {name: safe for name, safe in _SAFE_CONFIGURATION.items() if found.get(name, safe) != safe}

    def shut_down_redis(self) -> None:
        with self._reaching():
            self._redis.shutdown()
