"""The dashboard and the API's description, in Chromium against a real service."""

import json
import re
import uuid

import httpx
import pytest
from playwright.sync_api import expect

from oedengine import examples
from oedengine.files.documents import parse_document, read_document, read_schedule
from oedengine.problem.schema import json_schema
from tests.product.chromium import PHONE, button, drawn, fits, holds, ready, tab_to, write

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
SMALL = """name: {name}
time: {{end: 4, points: 21, unit: h}}
states:
  x: {{initial: {{distribution: normal, mean: 0, sd: 1}}, drift: -0.5 * x, diffusion: 0.8}}
sensors:
  "{sensor}":
    observes: x
    noise: {{sd: 0.3}}
budget: {budget}
objective: {{kind: variance, running: 1}}
"""
ENDLESS = {"optimiser": "projected", "step": 0.01, "samples": 4096, "tolerance": 0, "max_iterations": 900_000}


def small(name="Small", sensor="probe", budget=2):
    return SMALL.format(name=json.dumps(name, ensure_ascii=False), sensor=sensor, budget=budget)


def downloaded(page, name):
    with page.expect_download() as download:
        button(page, name).click()
    return download.value.path()


def test_from_an_example_to_a_downloaded_plan(visit, service):
    page = ready(visit(service.url))
    page.get_by_label("Example").select_option("brownian-2d")
    expect(page.locator("#verdict")).to_contain_text("kalman")
    button(page, "Run").click()
    drawn(page)

    result = json.loads(downloaded(page, "JSON").read_bytes())
    assert result["value"] == pytest.approx(7.037937, rel=1e-3)
    expect(page.locator("#article")).to_contain_text(f"{result['plan']['value']:.6g}")
    readings = read_schedule(downloaded(page, "Download CSV"), result["problem"])["readings"]
    assert [r["time"] for r in readings] == [r["time"] for r in result["plan"]["readings"]]
    assert page.locator("#article .answer").inner_text() in downloaded(page, "Report").read_text("utf-8")

    page.reload()
    drawn(page)
    button(page, "Delete").click()
    button(page, "Delete for good?").click()
    expect(page.locator("#welcome")).to_be_visible()


def test_faults_stand_at_their_lines_and_files_open(visit, service):
    page = ready(visit(service.url))
    broken = small("Café").replace("observes: x", "observes: xx").replace("budget: 2", "budget: -2")
    page.locator("#file").set_input_files({"name": "p.yaml", "mimeType": "", "buffer": broken.encode("utf-16")})
    faulty = page.locator(".cm-line:has(.cm-lintRange-error)")
    expect(faulty).to_have_text(["observes: xx", "budget: -2"])
    faulty.first.locator(".cm-lintRange-error").first.hover()
    expect(page.locator(".cm-diagnostic")).to_contain_text('did you mean "x"')
    button(page, "Line 7").click()
    page.keyboard.press("Backspace")
    expect(faulty).to_have_count(1)

    write(page, small() + "budget: 3\n")
    expect(page.locator("#verdict")).to_contain_text('Line 11the key "budget" is given twice')
    write(page, small("Mine"))
    page.get_by_label("Example").select_option("two-sensors")
    button(page, "Restore my text").click()
    page.reload()
    holds(page, small("Mine"))


OUTLINES = {
    "inputs:\n- state: a\n  time: 1\n- {state: b,\n   time: 2}\ntime:\n  End: 3 # at: 4\n  at: [1,\n    2]": {
        **{"inputs[0].time": 3, "inputs[1].time": 5, "inputs[1].amount": 4},
        **{"time": 6, "time.end": 7, "time.at[1]": 9, "sensors": None},
    },
    '{"inputs": [\n{"time": "a, }"},\n{"time": 2}],\n"time": {\n"end": 3}}': {
        "inputs[1].time": 3,
        "time.end": 5,
    },
    '[time]\nend = 3\n[[inputs]]\ntime = 1\n[[inputs]]\ntime = 2\n[sensors."a b"]\nnoise.sd = 1': {
        "time.end": 2,
        "inputs[1].time": 6,
        "sensors.a b.noise.sd": 8,
        "sensors.a b.cost": 7,
    },
}


def test_paths_are_found_in_each_format(visit, service):
    page = visit(f"{service.url}/healthz")
    find = """async ([text, paths]) => {
        const {lineOf, outline} = await import("/static/locate.js");
        return Object.fromEntries(paths.map((path) => [path, lineOf(path, outline(text))]));
    }"""
    for text, lines in OUTLINES.items():
        assert page.evaluate(find, [text, list(lines)]) == lines


def test_a_running_job_moves_and_can_be_cancelled(visit, service):
    page = ready(visit(service.url))
    write(page, json.dumps(read_document(examples.path("logistic")) | {"solver": ENDLESS}))
    button(page, "Run").click()
    try:
        for plot in ("#live-schedule", "#live-value"):
            curve = page.locator(f"{plot} .scatterlayer .js-line")
            expect(curve).not_to_have_attribute("d", curve.get_attribute("d"))
    finally:
        button(page, "Cancel").click()
    expect(page.locator("#view-status")).to_have_text("cancelled")
    page.reload()
    expect(page.locator("#progress")).to_contain_text("Iteration")
    expect(button(page, "Download CSV")).to_be_hidden()


def test_two_jobs_are_listed_reopened_and_compared_and_their_names_stay_text(visit, service):
    name = f"{MARKUP} {uuid.uuid4().hex[:8]}"
    with service.client() as client:
        jobs = [client.submit(parse_document(small(name, MARKUP, budget), "")) for budget in (1, 3)]
        values = [job.result().plan.value for job in jobs]
    page = visit(service.url)
    page.get_by_role("link", name=name).last.click()
    drawn(page)
    expect(page.locator("#view-title")).to_have_text(name)
    expect(page.locator(".legendtext", has_text=MARKUP)).to_have_count(1)
    button(page, "Edit problem").click()
    expect(page.locator("#text")).to_contain_text(name)
    assert page.locator("main img, main b").count() == 0

    for tick in page.get_by_label(f"Compare {name}").all():
        tick.check()
    button(page, "Compare").click()
    scores = page.locator("tr", has_text=re.compile("^Score")).locator("td")
    expect(scores).to_have_text(["Score", *(f"{value:.6g}" for value in values)])
    expect(page.locator("#article")).to_contain_text("The problems differ in budget.")
    expect(page.locator("#article > :last-child")).to_contain_text("VerdictB is better")
    drawn(page)
    assert page.locator("main img, main b").count() == 0


def test_on_a_phone(visit, service):
    page = ready(visit(service.url, PHONE))
    write(page, small())
    button(page, "Run").tap()
    drawn(page)
    expect(page.locator("#view-title")).to_be_in_viewport()
    assert fits(page)


def test_with_keys_and_a_keyboard_alone(visit, stack):
    keyed = stack(api_keys="first,second")
    page = visit(keyed.url)
    for key, reason in (("wrong", "needs a key"), ("first", "refused")):
        expect(page.locator("#key-reason")).to_contain_text(reason)
        expect(page.get_by_label("API key")).to_be_focused()
        page.keyboard.type(f"{key}\n")
    ready(page)

    tab_to(page, page.locator("#text"))
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(small())
    page.keyboard.press("Control+Enter")
    drawn(page)
    tab_to(page, page.locator("#download-plan"))
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert download.value.suggested_filename == "small.csv"

    job = page.url.rpartition("/")[2]
    for path in (f"jobs/{job}", f"jobs/{job}/beside/{job}", f"jobs/{job}/problem.yaml"):
        for key, status in (("first", 200), ("second", 404), ("wrong", 401)):
            assert (
                keyed.http.get(f"/dashboard/{path}", headers={"Authorization": f"Bearer {key}"}).status_code == status
            )
    assert httpx.get(f"{keyed.url}/schema.json", trust_env=False).json() == json_schema()


def test_the_api_description_works_offline_and_has_examples(visit, service):
    page = visit(f"{service.url}/docs")
    page.locator('.opblock-post [data-path="/v1/jobs"]').click()
    expect(page.locator(".opblock-body")).to_contain_text("Logistic growth")


def test_static_files_are_only_those_meant_and_are_cached(service):
    first = service.http.get("/static/main.js")
    assert first.headers["content-type"].startswith("text/javascript")
    assert service.http.get("/static/main.js", headers={"If-None-Match": first.headers["etag"]}).status_code == 304
    for name in ("page.py", "..%2Fpages.py", "nothing.js"):
        assert service.http.get(f"/static/{name}").status_code == 404
