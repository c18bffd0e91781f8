"""Many clients submit jobs while the service's processes are killed at random, and its disk fills and empties."""

import json
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import httpx

from benchmarks.harness import duration, table
from oedclient import ClientError
from tests.service.problems import example, lasting, numbers, pilot_jobs, tiny, undisturbed
from tests.stack import SmallDisk, Stack, can_mount, eventually, fresh_stack

STUDIES = Path(__file__).parents[1] / "tests/engine/studies"
JOBS, CLIENTS = 500, 20
SECONDS_BETWEEN_KILLS = (2, 4)
OVERLAPPING = 0.3
MOST_SECONDS = 1200
DISK_MIB, SECONDS_FULL = 512, (1, 9)


def _fill_the_disk(stack: Stack, disk: SmallDisk, seconds: float) -> None:
    """Redis ends at each write that fails, and is started again at once, as Docker would."""
    disk.fill()
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.2)
        if stack.parts["redis"].poll() is not None:
            stack.start("redis")
    disk.empty()
    stack.kill("redis")
    stack.start("redis")


def _kill_something(stack: Stack, disk: SmallDisk | None, chance: random.Random) -> str:
    worker = chance.choice(stack.workers)
    victims = {"Redis": ["redis"], "API": ["api"], "worker": [worker], "everything": list(stack.parts)}
    (kind,) = chance.choices([*victims, "pool process", "full disk"], weights=[3, 3, 2, 1, 2, 2 * bool(disk)])
    if kind in victims:
        stack.kill(*victims[kind])
        stack.start(*victims[kind])
    elif disk and kind == "full disk":
        _fill_the_disk(stack, disk, chance.uniform(*SECONDS_FULL))
    else:
        stack.pool_process(worker).kill()
    return kind


def _is_ready(stack: Stack) -> bool:
    with suppress(httpx.TransportError):
        return stack.http.get("/readyz").is_success
    return False


def _run_client(stack: Stack, problems: list[dict[str, Any]], deadline: float) -> list[str]:
    outcomes = []
    with stack.client(retry_seconds=MOST_SECONDS) as client:
        for problem in problems:
            if time.monotonic() > deadline:
                outcomes.append("lost")
                continue
            try:
                job = client.submit(problem)
                followed, result = list(job.iterates()), job.result()
            except ClientError:
                outcomes.append("lost")
            else:
                outcomes.append("same" if (numbers(followed), numbers(result)) == undisturbed(problem) else "different")
    return outcomes


def main() -> None:
    chance = random.Random(0)
    kinds = [
        tiny(),
        example("brownian-2d", plan=False),
        *(lasting(8, seed=seed) for seed in range(4)),
        lasting(40),
        example("ornstein-uhlenbeck", task="evaluate"),
        example("ornstein-uhlenbeck", task="simulate"),
        example("compartment", task="predict"),
        json.loads((STUDIES / "quadratic.json").read_bytes())["problem"],
        example("ornstein-uhlenbeck", task="filter", data=[{"time": 1, "value": 0.4}]),
        *pilot_jobs(),
    ]
    for problem in kinds:
        undisturbed(problem)
    work = [chance.choices(kinds, k=JOBS // CLIENTS) for _ in range(CLIENTS)]
    kills: Counter[str] = Counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        SmallDisk(folder, DISK_MIB) if can_mount() else nullcontext() as disk,
        fresh_stack(workers=2, redis_options=["--dir", disk.path] if disk else []) as stack,
        ThreadPoolExecutor(CLIENTS) as pool,
    ):
        started = time.monotonic()
        clients = [pool.submit(_run_client, stack, problems, started + MOST_SECONDS) for problems in work]
        while wait(clients, chance.uniform(*SECONDS_BETWEEN_KILLS)).not_done:
            if time.monotonic() - started > MOST_SECONDS:
                stack.kill(*stack.parts)
                raise TimeoutError(f"the soak did not end within {MOST_SECONDS} s")
            kills[_kill_something(stack, disk, chance)] += 1
            # Some faults strike during a recovery. If all did, a slow machine would never get any work done.
            if chance.random() > OVERLAPPING:
                eventually(lambda: _is_ready(stack), MOST_SECONDS)
        seconds = time.monotonic() - started
        outcomes = Counter(outcome for client in clients for outcome in client.result())
        totals = stack.store.census().totals
    # A job is doubled if it was stored twice, or ended twice.
    doubled = max(int(totals["submitted"]), sum(int(totals.get(end, 0)) for end in ("succeeded", "failed"))) - JOBS
    table(
        f"Soak: {JOBS} jobs from {CLIENTS} clients, with kill -9 or a full disk every few seconds",
        ["Time", "Faults", "Lost", "Doubled", "Different"],
        [
            (
                duration(seconds),
                ", ".join(f"{kind} {count}" for kind, count in kills.items()),
                outcomes["lost"],
                doubled,
                outcomes["different"],
            )
        ],
    )


if __name__ == "__main__":
    main()
