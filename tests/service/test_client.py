"""The client's retries and errors, against a scripted transport."""

import json
import pickle

import httpx
import numpy as np
import pytest

import oedclient
from oedengine import ProblemError

JOB = {"id": "j", "name": None, "task": "optimise", "status": "running", "created_at": "2030-01-01T00:00:00Z"}
JOB |= {
    "started_at": None,
    "finished_at": None,
    "attempts": 1,
    "iteration": None,
    "value": None,
    "error": None,
}


def scripted(*answers, **options):
    requests, script = [], iter(answers)

    def handle(request):
        requests.append(request)
        if isinstance(answer := next(script), Exception):
            raise answer
        return answer

    return oedclient.Client("http://service.test", transport=httpx.MockTransport(handle), **options), requests


def refusal(status, **members):
    return httpx.Response(status, json={"title": "No", "status": status, "detail": "the reason", **members})


def event(number):
    iterate = {
        "iteration": number,
        "value": 1,
        "standard_error": 0,
        "relative_gap": 0,
        "seconds": 0,
        "weights": None,
    }
    return f"id: {number}\nevent: iterate\ndata: {json.dumps(iterate)}\n\n".encode()


def test_a_submission_is_retried_under_one_idempotency_key():
    client, requests = scripted(httpx.ReadError("cut"), refusal(503), httpx.Response(202, json=JOB), api_key="k")
    assert client.submit({"time": {"at": np.arange(2.0)}}).id == "j"
    assert len(requests) == 3
    assert len({request.headers["Idempotency-Key"] for request in requests}) == 1
    assert requests[-1].headers["Authorization"] == "Bearer k"
    assert json.loads(requests[-1].content) == {"time": {"at": [0, 1]}}


def test_a_stream_that_breaks_inside_an_event_resumes_without_repeats():
    def broken():
        yield event(0) + b": waiting\n\n" + event(1)[:-20]
        raise httpx.ReadError("cut")

    end = f"event: end\ndata: {json.dumps(JOB | {'status': 'cancelled'})}\n\n".encode()
    streams = [httpx.Response(200, content=content) for content in (broken(), event(1)[:-20], event(1) + end)]
    client, requests = scripted(httpx.Response(200, json=JOB), *streams)
    job = client.job("j")
    assert [iterate.iteration for iterate in job.iterates()] == [0, 1]
    assert [request.headers.get("Last-Event-ID") for request in requests[1:]] == [None, "0", "0"]
    assert job.info.status == "cancelled"


def test_a_stream_is_split_at_line_feeds_only_however_it_arrives():
    ended = JOB | {"status": "cancelled", "name": "a\u2028b\x85é"}
    sent = event(0).replace(b"\n", b"\r\n") + f"event: end\ndata: {json.dumps(ended, ensure_ascii=False)}\n\n".encode()
    client, _ = scripted(httpx.Response(200, json=JOB), httpx.Response(200, content=(bytes([byte]) for byte in sent)))
    job = client.job("j")
    assert [iterate.iteration for iterate in job.iterates()] == [0]
    assert job.info.name == ended["name"]


@pytest.mark.parametrize(
    ("answer", "kind", "words"),
    [
        (refusal(401), oedclient.Unauthorised, "the reason"),
        (refusal(404), oedclient.NotFound, "the reason"),
        (refusal(413), oedclient.TooLarge, "the reason"),
        (refusal(422, errors=[{"path": "a", "message": "b"}]), ProblemError, "the reason"),
        (refusal(429), oedclient.TooManyJobs, "the reason"),
        (refusal(503), oedclient.Unavailable, "the reason"),
        (httpx.Response(500, text="<html>"), oedclient.ResponseError, "answered 500"),
        (httpx.ConnectError("refused"), oedclient.Unavailable, "cannot reach http://service.test"),
    ],
)
def test_errors_are_typed(answer, kind, words):
    client, _ = scripted(answer, retry_seconds=0)
    with pytest.raises(kind, match=words) as caught:
        client.jobs()
    assert isinstance(caught.value, oedclient.ClientError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_an_id_stays_one_segment_of_the_path():
    client, requests = scripted(refusal(404))
    with pytest.raises(oedclient.NotFound):
        client.job("../../metrics?x")
    assert requests[0].url.raw_path == b"/v1/jobs/%2E%2E%2F%2E%2E%2Fmetrics%3Fx"


@pytest.mark.parametrize("url", ["ftp://service.test", "http://", "http://service.test:port"])
def test_a_bad_address_is_named(url):
    with pytest.raises(ProblemError, match="url: must look like"):
        oedclient.Client(url)
