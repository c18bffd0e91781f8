"""The dashboard loses no work, runs what it shows, and shows what was asked for."""

import json
import re
import uuid

import pytest
from playwright.sync_api import expect

from oedengine import examples
from oedengine.files.documents import parse_document, read_document
from tests.product.chromium import PHONE, button, drawn, fits, holds, ready, result_of, write
from tests.proxy import proxy_to

DECAY = """# My own comment.
name: {name}
time: {{end: 12, unit: h}}
parameters:
  a: {{guess: 10}}
  k: {{guess: 0.5}}
sensors:
  conc: {{observes: a * exp(-k * t), noise: {{sd: 0.3}}}}
budget: 2
"""
PRIOR = "{distribution: lognormal, median: 0.2, log_sd: 0.6}"


@pytest.fixture
def name():
    return f"Decay {uuid.uuid4().hex[:6]}"


@pytest.fixture
def page(visit, service):
    return ready(visit(service.url))


def trace(page, name):
    find = "name => [...document.querySelectorAll('#article .plot')].flatMap(p => p.data).filter(t => t.name == name)"
    return page.evaluate(find, name)


def test_typed_text_outlasts_examples_pastes_reloads_and_the_tab(page, service):
    first, second = DECAY.format(name="First"), "name: Second\ntime: {end: 1}\n"
    picker = page.get_by_label("Example")
    write(page, first)
    for example, words in (("two-sensors", "fine"), ("logistic", "density")):
        picker.select_option(example)
        expect(page.locator("#text")).to_contain_text(words)
    page.reload()
    button(page, "Restore my text").click()
    holds(page, first)
    write(page, second)

    tab = page.context.new_page()
    page.close()
    tab.goto(service.url)
    holds(tab, second)
    tab.get_by_label("Example").select_option(tab.locator("#drafts option", has_text="First").get_attribute("value"))
    holds(tab, first)


def test_a_browser_that_keeps_nothing_asks_first(page):
    page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('full'); }; }")
    page.locator("#text").click()
    page.keyboard.type("# mine")
    asked = []
    page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.dismiss()))
    for leave in (
        lambda: page.get_by_label("Example").select_option("two-sensors"),
        lambda: page.close(run_before_unload=True),
    ):
        with page.expect_event("dialog"):
            leave()
        expect(page.locator("#text")).to_contain_text("# mine")
    assert asked == ["confirm", "beforeunload"]


def test_scoring_and_simulating_take_a_schedule_and_a_seed(page, visit, service, name):
    text = DECAY.format(name=name)
    write(page, text)
    plan = result_of(page, service)["plan"]
    page.get_by_label("Task").select_option("evaluate")
    schedule = page.get_by_label("Schedule", exact=True)
    schedule.select_option(schedule.locator("option", has_text=f"Plan of {name}").get_attribute("value"))
    assert result_of(page, service)["value"] == pytest.approx(plan["value"])

    schedule.select_option("times")
    page.get_by_label("Times", exact=True).fill("1, two")
    expect(page.locator("#verdict")).to_contain_text('"two" is not a number')
    page.get_by_label("Times", exact=True).fill("1, 3/2")
    assert result_of(page, service)["schedule"]["times"] == [1, 1.5]
    (gain,) = trace(page, "conc")[-1:]
    assert (gain["x"][0], gain["x"][-1], None in gain["y"]) == (0, 12, False)

    page.get_by_label("Task").select_option("simulate")
    first = result_of(page, service)
    page.wait_for_timeout(500)  # Sooner, it would count as a double tap.
    assert result_of(page, service)["seed"] != first["seed"]
    page.get_by_label("Seed").fill("7")
    assert result_of(page, service)["seed"] == 7

    # Another browser, so that all of it comes from the job.
    other = visit(page.url, PHONE)
    button(other, "Edit problem").click()
    holds(other, text)
    ready(other)
    shown = [other.locator(field).input_value() for field in ("#task", "#schedule", "#times", "#seed")]
    assert (shown, fits(other)) == (["simulate", "times", "1, 3/2", "7"], True)


def test_the_menu_shows_the_task_that_runs(page, service, name):
    write(page, DECAY.format(name=name) + "task: evaluate\nschedule: {readings: [{time: 1}, {time: 4}]}")
    expect(page.get_by_label("Task")).to_have_value("evaluate")
    assert result_of(page, service)["schedule"]["times"] == [1, 4]
    page.get_by_label("Task").select_option("optimise")
    page.reload()
    expect(ready(page).locator("#task-note")).to_contain_text('overrides "task: evaluate"')
    assert result_of(page, service)["task"] == "optimise"
    write(page, DECAY.format(name=name) + "task: verify\nruns: 20")
    expect(page.get_by_label("Task")).to_have_value("verify")
    page.get_by_label("Task").select_option("optimise")
    assert result_of(page, service)["task"] == "optimise"


def test_my_readings_and_my_weak_protocol_show_beside_the_plan(page, service, name):
    text = DECAY.format(name=name)
    write(page, text + "schedule: {readings: [{time: 1, count: 2}]}")
    assert result_of(page, service)["plan"]
    expect(page.locator("#article")).to_contain_text("Your schedule has no score to compare with")

    text = text.replace("{guess: 10}", "10").replace("{guess: 0.5}", PRIOR)
    write(page, text + "data: [{time: 1, value: 6.1}, {time: 2, value: 3.6}]")
    result_of(page, service)
    ((mine,), (model,)) = trace(page, "Your readings"), trace(page, "Model")
    assert (mine["x"], mine["y"]) == ([1, 2], [6.1, 3.6])
    # The prior's median there is 6.7.
    assert model["y"][model["x"].index(2)] == pytest.approx(3.65, abs=0.2)


def test_a_double_click_is_one_click(page, service, name):
    write(page, DECAY.format(name=name))
    button(page, "Run").click()
    drawn(page)
    page.wait_for_timeout(500)
    # However late it comes, the browser counts this as the second click of the same pair.
    box = button(page, "Run").bounding_box()
    page.mouse.move(box["x"] + 5, box["y"] + 5)
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    button(page, "Delete").dblclick()
    expect(button(page, "Keep it")).to_be_focused()
    for _ in range(3):
        page.keyboard.down("Enter")
    page.keyboard.up("Enter")
    expect(button(page, "Delete")).to_be_focused()
    with service.client() as client:
        assert len(client.jobs(search=name)) == 1


def test_finishing_early_claims_no_window(page):
    endless = {"optimiser": "projected", "step": 0.01, "samples": 4096, "tolerance": 0, "max_iterations": 900_000}
    write(page, json.dumps(read_document(examples.path("logistic")) | {"solver": endless}))
    button(page, "Run").click()
    expect(page.locator("#progress")).to_contain_text("Iteration")
    button(page, "Finish now").dblclick()
    drawn(page)
    expect(page.locator("#article tbody tr").first).to_contain_text("not worked out")
    assert trace(page, "Plan, with windows") == []


def test_wrong_indentation_is_marked_on_its_own_line(page):
    write(page, DECAY.format(name="A").replace("  a:", "    a:"))
    expect(page.locator(".cm-line:has(.cm-lintRange-error)")).to_have_text("a: {guess: 10}")
    expect(page.locator("#verdict")).to_contain_text("start it with 2 spaces")


def test_search_signing_out_and_an_outage_behind_a_proxy(visit, stack):
    keyed = stack(workers=0, api_keys="first")
    with keyed.client() as client:
        for index in range(20):
            client.submit(parse_document(DECAY.format(name="Straße pilot" if index == 0 else f"Other {index}"), ""))
    with proxy_to(keyed.url, "/oed", {"X-Forwarded-Prefix": "/oed"}) as (proxy, _):
        page = visit(f"{proxy}/oed")
        page.get_by_label("API key").fill("first")
        button(page, "Use key").click()
        jobs = ready(page).locator("#job-list li")
        expect(jobs).to_have_count(15)
        page.get_by_label("Search jobs").fill("queued STRASSE")
        expect(jobs).to_have_text([re.compile("Straße pilot")])

        keyed.kill("api")
        write(page, DECAY.format(name="Secret"))
        expect(page.locator("#verdict")).to_contain_text("Not checked")
        button(page, "Run").click()
        expect(page.locator("#alert")).to_be_visible()
        keyed.start("api")
        expect(page.locator("#alert")).to_be_hidden()
        ready(page)

        page.on("dialog", lambda dialog: dialog.accept())
        button(page, "Sign out").click()
        expect(page.locator("#key-reason")).to_contain_text("needs a key")
        expect(jobs).to_have_count(0)
        assert not re.search("first|Secret", page.evaluate("JSON.stringify([localStorage, sessionStorage])"))
