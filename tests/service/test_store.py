"""The store's own rules, on a real Redis."""

import json
import time

import pytest

from oedengine.results import Iterate
from tests.service.problems import tiny
from tests.stack import Stack
from worker.records import Submission, pack_iterates
from worker.settings import Settings
from worker.sharing import Helper
from worker.slices import Slice
from worker.store import Store

NOTHING = pack_iterates([], 1)


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("store"), workers=0, api=False) as stack:
        yield stack


@pytest.fixture
def store(bare):
    bare.redis.flushall()
    return Store(Settings(redis_url=bare.redis_url, slice_seconds=0.1), timeout=30)


def submit(store, owner="a"):
    return store.submit(owner, Submission(None, "optimise", b"{}", b"{}")).id


def batch(numbers, most_bytes=1e6):
    step = {"value": 1, "standard_error": 0, "relative_gap": 0, "seconds": 0}
    return pack_iterates([Iterate(iteration=n, weights=[[n / 3] * 100], **step) for n in numbers], most_bytes)


def stored(store, job_id):
    return [json.loads(item) for item in store.iterates("a", job_id, -1)[1]]


def test_a_call_whose_answer_was_lost_can_be_repeated(store):
    job_id, _ = submit(store), submit(store)
    assert store.claim("w", "token").lease == (lease := store.claim("w", "token").lease)
    for numbers in ([0, 1], [0, 1], [2], [2]):
        assert store.save(lease, batch(numbers), "{}")
    assert [store.succeed(lease, batch([3]), "{}", 0.1) for _ in range(2)] == [True, False]
    assert [iterate["iteration"] for iterate in stored(store, job_id)] == [0, 1, 2, 3]
    assert (store.read("a", job_id)[0].attempts, store.census().totals["succeeded"]) == (1, "1")


def test_a_lost_lease_writes_nothing(store):
    job_id = submit(store)
    old = store.claim("old", "1").lease
    store.vacate("old", "died")
    store.claim("new", "2")
    assert not any(
        [
            store.save(old, batch([0]), "{}"),
            store.succeed(old, NOTHING, "{}", 0),
            store.fail(old, "x"),
            store.release(old),
            store.beat("old", old).held,
        ]
    )
    assert (store.read("a", job_id)[0].status, stored(store, job_id)) == ("running", [])


def test_only_deaths_in_a_row_without_a_checkpoint_fail_a_job(store):
    job_id = submit(store)
    for turn, event in enumerate(["die", "die", "save and die", "leave", "step back", "die", "leave", "die"]):
        lease = store.claim("w", str(turn)).lease
        if event == "save and die":
            store.save(lease, NOTHING, "{}")
        if event == "step back":
            store.release(lease)
        store.vacate("w", "exploded" if event.endswith("die") else None)
    job, _ = store.read("a", job_id)
    assert (job.status, job.attempts) == ("failed", 5)
    assert job.error.endswith("exploded")


def test_keys_take_turns(store):
    backlog = [submit(store, "a") for _ in range(5)]
    store.claim("w0", "t")
    other = submit(store, "b")
    order = [store.claim(f"w{turn}", "t").job.id for turn in range(1, 6)]
    assert order.index(other) <= 1
    assert [job_id for job_id in order if job_id != other] == backlog[1:]


def test_new_jobs_go_first_but_starve_nobody(store):
    long = submit(store)
    store.release(store.claim("w0", "t").lease)
    first, _ = submit(store), submit(store)
    assert store.claim("w1", "t").job.id == first
    time.sleep(1.1)
    assert store.claim("w2", "t").job.id == long


@pytest.mark.parametrize("size", [1, 7, 300])
@pytest.mark.parametrize("most_bytes", [100, 50_000])
def test_weights_are_thinned_to_the_limit_and_the_latest_stay(store, size, most_bytes):
    job_id = submit(store)
    lease = store.claim("w", "t").lease
    for first in range(0, 300, size):
        store.save(lease, batch(range(first, min(first + size, 300)), most_bytes), "{}")
    iterates = stored(store, job_id)
    kept = {item["iteration"]: item["weights"] for item in iterates if item["weights"]}
    assert [item["iteration"] for item in iterates] == list(range(300))
    assert list(kept) == ([0, 299] if most_bytes == 100 else [*range(0, 300, 16), 299])
    assert all(weights == [[number / 3] * 100] for number, weights in kept.items())


def test_a_redis_that_could_lose_jobs_is_named(bare, store):
    bare.redis.config_set("appendfsync", "everysec")
    try:
        assert store.unsafe_configuration() == {"appendfsync": "always"}
    finally:
        bare.redis.config_set("appendfsync", "always")


def test_no_lease_runs_out_over_a_restart_of_redis(bare, store):
    store.sweep()
    job_id = submit(store)
    store.claim("w", "t")
    bare.redis.zadd("oed:leases", {job_id: 1})
    bare.kill("redis")
    bare.start("redis")
    bare.wait_until_ready()
    assert store.sweep() == []
    bare.redis.zadd("oed:leases", {job_id: 1})
    assert store.sweep() == [job_id]


def test_a_search_goes_through_every_page_once(store, monkeypatch):
    monkeypatch.setattr("worker.store._PAGE", 4)
    names = ["Rare A", *["common"] * 9, "a rare one", "rare", "rare", "rare"]
    ids = [store.submit("a", Submission(name, "optimise", b"{}", b"{}")).id for name in names]

    def found(words):
        jobs, below = store.search("a", None, 2, words)
        while below:
            more, below = store.search("a", below, 2, words)
            jobs += more
        return [ids.index(job.id) for job in jobs]

    assert (found("RARE queued"), found(ids[3]), found("failed")) == ([13, 12, 11, 10, 0], [3], [])
    assert found("") == list(range(14))[::-1]


def submit_tiny(store):
    return store.submit("a", Submission(None, "optimise", json.dumps(tiny()).encode(), b"{}")).id


def test_workers_of_two_versions_do_not_undo_each_other_for_ever(bare, store):
    job_id, makes_way = submit_tiny(store), []
    for turn in range(3):
        claim = store.claim("w", str(turn))
        ours = Slice(store, claim)
        for _ in range(2):
            ours.hear(store.beat("w", claim.lease)._replace(waiting=1, urgent=1))
        makes_way.append(ours._must_make_way(set_up=0, worked=60))
        store.adopt(claim.lease, "{}")
        store.save(claim.lease, NOTHING, "{}")
        store.release(claim.lease)
        bare.redis.hset(f"oed:job:{job_id}", "engine", "another")
    assert makes_way == [True, True, False]


def test_a_helper_computes_nothing_for_another_version(store, caplog):
    submit_tiny(store)
    lease = store.claim("w", "t").lease
    store.offer(lease, json.dumps({"batch": {}, "start": 0, "stop": 4, "size": 1}))
    store.collect(lease, 0, 4)
    Helper(store).run()
    assert "another version of the engine" in caplog.text
    assert store.collect(lease, 0, 4)[1] == []
