"""The routes, on a real service."""

import base64
import io
import json
import uuid
import zipfile

import pytest

import oedengine
from oedclient import InvalidProblem, JobCancelled, JobFailed, JobTimeout, NotFound
from oedengine.files.importing.sources import on_disk, packed
from tests.importing import models
from tests.service.bad_problems import MISTAKES
from tests.service.problems import assert_undisturbed, endless, example, lasting, numbers, tiny, under_way

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("name", "uniform", "optimum"),
    [("logistic", 0.4491, 0.7683), ("brownian-2d", 8.122181, 7.037937), ("two-sensors", None, 0.2)],
)
def test_the_reference_figures_come_through_http_as_they_do_in_process(client, name, uniform, optimum):
    job = client.submit(oedengine.examples.path(name))
    assert_undisturbed(job, example(name))
    scored = [(job.result(), optimum)]
    if uniform:
        scored.append((client.submit(example(name), task="evaluate", schedule="uniform").result(), uniform))
    for result, expected in scored:
        allowed = 4 * result.standard_error + 5e-3 * expected if result.standard_error else 1e-3 * expected
        assert result.value == pytest.approx(expected, abs=allowed)
    assert (job.status, job.attempts, job.value) == ("succeeded", 1, job.result().value)


@pytest.mark.parametrize("task", ["evaluate", "simulate", "filter"])
def test_every_task_runs(client, task):
    problem = example("logistic", task=task, data=[{"time": 2, "value": 0.2}])
    job = client.submit(problem)
    assert_undisturbed(job, problem)
    assert job.task == job.result().task == task


def test_a_stiff_model_with_a_switch_is_planned_by_a_worker_as_it_is_in_process(client):
    """A cascade of kinases, each binding ten thousand times as fast as it acts, behind a pulse of unknown length."""
    states, parameters = {}, {"pulse": {"distribution": "lognormal", "median": 5, "log_sd": 0.2}}
    for level, source in enumerate(["where(t < pulse, 1, 0)", "active0", "active1"]):
        parameters[f"k{level}"] = {"distribution": "lognormal", "median": 0.8, "log_sd": 0.3}
        binding = f"1e4 * ({source} * free{level} - bound{level})"
        states[f"free{level}"] = {"initial": 1, "drift": f"0.2 * active{level} - {binding}"}
        states[f"bound{level}"] = {"initial": 0, "drift": f"{binding} - k{level} * bound{level}"}
        states[f"active{level}"] = {"initial": 0, "drift": f"k{level} * bound{level} - 0.2 * active{level}"}
    sensors = {name: {"observes": name, "noise": {"sd": 0.1}} for name in ("active0", "active2")}
    problem = {"time": {"end": 30, "points": 31}, "parameters": parameters, "states": states, "sensors": sensors}
    problem |= {"budget": 5, "solver": {"method": "linearised"}}
    job = client.submit(problem)
    assert_undisturbed(job, problem)
    assert job.result().plan.value > job.result().uniform > 0


def test_a_submission_answers_with_the_job_and_its_place(service):
    response = service.http.post("/v1/jobs", json=tiny())
    assert response.status_code == 202
    fields = "id name task status created_at started_at finished_at attempts iteration value error stage"
    assert list(response.json()) == fields.split()
    assert service.http.get(response.headers["Location"]).json()["id"] == response.json()["id"]


def test_a_result_passes_back_as_a_schedule(client):
    problem = oedengine.Problem.model_validate(example("brownian-2d"))
    result = client.submit(problem).result()
    for schedule, value in ((result.schedule, result.value), (result.plan, result.plan.value)):
        assert client.submit(problem, "evaluate", schedule).result().value == pytest.approx(value, rel=1e-9)


def test_iterates_can_be_polled_and_followed_from_any_point(service, client):
    job = client.submit(lasting(5))
    path = f"/v1/jobs/{job.id}"
    first = service.http.get(f"{path}/iterates", params={"wait": 60}).json()
    assert first["iterates"][0]["iteration"] == 0
    job.result()

    def polled(**query):
        page = service.http.get(f"{path}/iterates", params=query).json()
        assert page["status"] == "succeeded"
        return page["iterates"]

    assert [iterate["iteration"] for iterate in polled()] == list(range(6))
    assert polled(after=3) == polled()[4:]
    assert polled(after=5, wait=600) == []
    events = service.http.get(f"{path}/events", headers={"Last-Event-ID": "3"})
    assert events.headers["content-type"].startswith("text/event-stream")
    *moves, end = [
        dict(line.split(": ", 1) for line in event.split("\n")) for event in events.text.strip().split("\n\n")
    ]
    assert [(event["id"], json.loads(event["data"])) for event in moves] == list(zip("45", polled()[4:], strict=True))
    assert (end["event"], json.loads(end["data"])["status"]) == ("end", "succeeded")
    assert len(job.description().times) == len(polled()[0]["weights"][0])


def test_the_stream_says_what_a_long_job_is_doing(client):
    job, stages = client.submit(endless()), []
    for _ in job.iterates(on_stage=stages.append):
        if "improving the design" in stages:
            break
    assert job.refresh().info.stage == "improving the design"
    assert job.cancel().info.stage is None


def test_more_iterates_than_a_page_come_in_one_answer(service, client):
    job = client.submit(lasting(2100, samples=1, atoms=8) | {"time": {"end": 6, "points": 4}})
    assert job.result().iterations == 2100
    polled = service.http.get(f"/v1/jobs/{job.id}/iterates").json()["iterates"]
    assert [item["iteration"] for item in polled] == [item.iteration for item in job.iterates()] == list(range(2101))


def test_a_cancelled_job_keeps_its_iterates_and_a_deleted_one_leaves_nothing(service, client):
    job = client.submit(endless())
    under_way(job)
    with pytest.raises(JobTimeout, match="running"):
        job.result(timeout=0.05)
    assert job.cancel().status == "cancelled"
    assert [iterate.iteration for iterate in job.iterates()] == list(range(job.iteration + 1))
    with pytest.raises(JobCancelled):
        job.result()
    for route in ("result", "plan.csv", "report.html"):
        assert service.http.get(f"/v1/jobs/{job.id}/{route}").status_code == 409
    job.delete()
    with pytest.raises(NotFound):
        client.job(job.id)
    assert service.redis.keys(f"*{job.id}*") == []


def test_cancelling_a_finished_job_changes_nothing(client):
    job = client.submit(tiny())
    result = job.result()
    assert job.cancel().status == job.interrupt().status == "succeeded"
    assert job.result() == result


@pytest.mark.parametrize("reason", ["interrupted", "time_limit"])
def test_a_job_that_is_cut_short_gives_its_best_so_far(client, reason):
    job = client.submit(endless(time_limit=1 if reason == "time_limit" else 600))
    if reason == "interrupted":
        under_way(job, after=3)
        job.interrupt()
    result = job.result(timeout=60)
    assert (result.stop_reason, result.converged) == (reason, False)
    assert result.value > result.uniform


def test_an_idempotency_key_gives_one_job(client):
    key = uuid.uuid4().hex
    job = client.submit(tiny(), idempotency_key=key)
    assert client.submit(tiny(), idempotency_key=key).id == job.id != client.submit(tiny()).id
    with pytest.raises(InvalidProblem, match="Idempotency-Key"):
        client.submit(tiny(budget=2), idempotency_key=key)


def test_pages_run_from_the_newest_job_without_repeats(service, client):
    submitted = [client.submit(tiny()).id for _ in range(5)]
    first = service.http.get("/v1/jobs", params={"limit": 2}).json()
    newer = client.submit(tiny())
    second = service.http.get("/v1/jobs", params={"limit": 3, "after": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == submitted[::-1]
    assert [job.id for job in client.jobs()][:2] == [job.id for job in client.jobs(2)] == [newer.id, submitted[-1]]


@pytest.mark.parametrize("route", ["/v1/jobs", "/v1/problems/validate"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_422_with_its_cause(service, route, mistake):
    problem, path, words = MISTAKES[mistake]
    response = service.http.post(route, content=json.dumps(problem), headers=JSON)
    assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    (fault,) = response.json()["errors"]
    assert fault["path"].startswith(path)
    assert words in fault["message"]


def test_every_fault_comes_at_once_as_a_problem_error(client):
    with pytest.raises(oedengine.ProblemError) as caught:
        client.submit(MISTAKES["misspelt name"][0] | {"budget": -1}, task="optimse")
    assert {fault.path for fault in caught.value.errors} == {"sensors.density.observes", "budget", "task"}


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"null", b"\xff\xfe\x00", b'{"name": "\\ud800"}', b'{"a":1,"a":2}'])
@pytest.mark.parametrize("route", ["/v1/jobs", "/v1/problems/parse"])
def test_a_body_that_is_no_problem_gets_422(service, route, body):
    response = service.http.post(route, content=body, headers=JSON)
    assert response.status_code == 422
    assert response.json()["errors"]


def test_a_path_in_a_body_is_never_opened(service, tmp_path):
    (file := tmp_path / "schedule.json").write_text('"uniform"')
    assert service.http.post("/v1/jobs", json=tiny(schedule=str(file))).status_code == 422


def test_a_model_that_fails_while_solving_fails_its_job_with_the_cause(client):
    job = client.submit(
        example(
            "logistic",
            states={"x": {"initial": 1, "drift": "rate * x^2"}},
            sensors={"gauge": {"observes": "x", "noise": {"sd": 1}}},
        )
    )
    with pytest.raises(JobFailed, match=r"states\.x"):
        job.result()
    assert (job.status, job.attempts) == ("failed", 1)


def test_a_job_gives_its_problem_plan_and_report(service, client):
    job = client.submit(tiny(name="<script>alert(1)</script>"))
    result = job.result()
    assert numbers(client.submit(job.problem()).result()) == numbers(result)
    table, report = (service.http.get(f"/v1/jobs/{job.id}/{name}") for name in ("plan.csv", "report.html"))
    assert table.headers["content-type"].startswith("text/csv")
    assert table.text.splitlines()[1].startswith("1.0,fine,1")
    assert report.headers["content-type"].startswith("text/html")
    assert "<script>alert(1)" not in report.text
    assert "&lt;script&gt;alert(1)" in report.text


def test_replanning_takes_new_readings_and_spends_what_is_left(service, client, tmp_path):
    first = client.submit(example("logistic", budget=3))
    second = first.replan([{"time": 2.5, "sensor": "density", "value": 0.41}])
    plan = second.result().plan
    assert second.id != first.id
    assert plan.cost == 2
    assert min(reading.time for reading in plan.readings) >= 2.5
    (file := tmp_path / "data.csv").write_text("time;value\n3;0,6\n")
    third = second.replan(file, now=4, budget=5)
    assert [datum["value"] for datum in third.problem()["data"]] == [0.41, 0.6]
    assert third.result().plan.cost == 5
    assert min(reading.time for reading in third.result().plan.readings) >= 4
    with pytest.raises(InvalidProblem, match='did you mean "density"'):
        first.replan([{"time": 1, "sensor": "densty", "value": 0}])
    unfinished = client.submit(endless()).cancel()
    assert service.http.post(f"/v1/jobs/{unfinished.id}/replan", json={"data": []}).status_code == 409


def test_validating_stores_nothing(client):
    before = len(client.jobs())
    description = client.validate(example("logistic"))
    assert (description.method, description.unknowns) == ("ensemble", ["rate"])
    assert len(client.jobs()) == before


def test_a_file_is_parsed_from_text_or_bytes(service):
    text = "name: Café\nbudget: 1e-3\n"
    for content in ({"text": text}, {"base64": base64.b64encode(text.encode("utf-16")).decode()}):
        parsed = service.http.post("/v1/problems/parse", json={"name": "a.yaml", **content}).json()
        assert parsed == {"problem": {"name": "Café", "budget": 0.001}, "text": text}
    assert service.http.post("/v1/problems/parse", json={"base64": "?"}).json()["errors"][0]["path"] == "base64"


def test_a_model_is_imported_from_what_was_sent_alone(service, tmp_path):
    tables = {
        "parameters": ["parameterId|lowerBound|upperBound|nominalValue|estimate", "k|0|9|0.25|true"],
        "observables": ["observableId|observableFormula|noiseFormula", "a|2 * A|0.1"],
        "measurements": ["observableId|time|measurement", "a|1|4"],
    }
    index = models.petab(tmp_path, models.DECAY, 2, **tables)
    imported = service.client().import_problem(index, budget=3)
    assert oedengine.Problem(**imported) == oedengine.Problem.from_petab(index, budget=3)
    models.saved(tmp_path, "private", "notes.tsv")
    assert "notes.tsv" not in zipfile.ZipFile(io.BytesIO(packed(on_disk(tmp_path))[0])).namelist()
    answer = service.http.post(
        "/v1/problems/import", json={"text": models.sbml(*models.DECAY), "unknown": ["k"]}
    ).json()
    assert answer["problem"]["parameters"]["k"] == {"guess": 0.5}
    assert "# Decide" in answer["text"]
    for name, words in (("model.xml", "send a zip"), (str(tmp_path / "model.xml"), "outside its folder")):
        refused = service.http.post("/v1/problems/import", json={"text": index.read_text().replace("model.xml", name)})
        assert (refused.status_code, words in refused.text) == (422, True)


def test_the_examples_are_served(service):
    listed = service.http.get("/v1/examples").json()["examples"]
    assert [item["name"] for item in listed] == oedengine.examples.names()
    assert service.http.get("/v1/examples/logistic").json()["problem"] == example("logistic")
    assert 'did you mean "logistic"' in service.http.get("/v1/examples/logistik").json()["detail"]


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/nothing", 404),
        ("GET", "/v1/jobs/none/events", 404),
        ("PUT", "/v1/jobs", 405),
        ("GET", "/v1/jobs?limit=0", 422),
    ],
)
def test_every_refusal_is_a_problem_document(service, method, path, status):
    response = service.http.request(method, path)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status


def test_health_and_metrics(service, client):
    before = service.metrics()
    client.submit(tiny()).result()
    after = service.metrics()
    assert service.http.get("/readyz").json() == {"status": "ready", "workers": 2}
    counted = 'oed_http_request_seconds_count{route="submit_job",status="202"}'
    assert after[counted] == before.get(counted, 0) + 1
    assert after["oed_jobs_submitted_total"] == before["oed_jobs_submitted_total"] + 1
    assert after['oed_jobs_finished_total{status="succeeded"}'] > before['oed_jobs_finished_total{status="succeeded"}']
