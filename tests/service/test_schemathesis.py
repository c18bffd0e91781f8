"""Generated requests get no 500, and every answer is as the API's description says."""

import json
import subprocess
import sys
from pathlib import Path

from tests.service.problems import tiny

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_generated_requests_get_the_documented_answers(stack, tmp_path):
    running = stack(api_keys="fuzz", max_run_seconds=2, wrap_up_seconds=2)
    with running.client() as client:
        job = client.submit(tiny())
        job.result()
    # Most requests name a real job, so that they reach the routes' insides; none may delete it.
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path-regex = "job_id"\nexclude-method = "DELETE"\n'
        f'parameters = {{ job_id = "{job.id}" }}\n'
    )
    options = f"--checks {CHECKS} --phases examples,fuzzing --max-examples 20 --seed 1 --generation-database none"
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{running.url}/openapi.json",
        *options.split(),
    ]
    command += ["--header", "Authorization: Bearer fuzz", "--suppress-health-check", "all"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False, timeout=400)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert running.metrics()['oed_http_request_seconds_count{route="submit_job",status="422"}'] > 0
    assert "Traceback" not in running.logs()


def test_the_descriptions_examples_are_accepted(service, client):
    description = service.http.get("/openapi.json").json()
    submission = description["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    job = client.submit(next(iter(submission["examples"].values()))["value"])
    job.result()
    bodies = {
        path: item["post"]["requestBody"]
        for path, item in description["paths"].items()
        if "requestBody" in item.get("post", {})
    }
    assert len(bodies) == 6
    for path, body in bodies.items():
        for example in body["content"]["application/json"]["examples"].values():
            response = service.http.post(path.format(job_id=job.id), json=example["value"])
            assert response.is_success, response.text
            if response.status_code == 202:
                assert client.job(response.json()["id"]).result().value > 0
    for name in json.dumps(description).split('"#/components/schemas/')[1:]:
        assert name.partition('"')[0] in description["components"]["schemas"]
