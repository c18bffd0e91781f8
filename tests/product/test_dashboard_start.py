"""Getting to a problem in the dashboard: templates, imports, and the editor's help."""

import math

from playwright.sync_api import expect

from tests.importing import models
from tests.product.chromium import PHONE, button, fits, holds, ready, result_of, tab_to, write

DECAY = """time: {end: 12, unit: h}
parameters:
  amount: {guess: 10}
  rate: {guess: 0.5}
sensors:
  conc: {observes: amount * exp(-rate * t), noise: {sd: 0.3}}
budget: 2
"""


def pictured(page, last):
    """Wait until the model's curve ends at this value."""
    ends = "last => Math.abs(document.getElementById('preview-plot').data?.[0].y.at(-1) / last - 1) < 1e-4"
    page.wait_for_function(ends, arg=last)


def test_keys_words_and_names_are_completed_and_explained(visit, service):
    page = ready(visit(service.url, PHONE))
    options, keys = page.get_by_role("option").filter(has=page.locator(".cm-completionLabel")), page.keyboard

    def complete(typed, *offered):
        keys.type(typed)
        expect(options.locator(".cm-completionLabel")).to_have_text(list(offered))
        page.wait_for_timeout(150)  # The list takes no keys just after it opens.
        keys.press("ArrowDown")
        keys.press("Enter")

    write(page, DECAY)
    complete("objec", "objective")
    keys.press("Enter")
    complete("kin", "kind")
    expect(page.locator("#explanation")).to_contain_text("One of information, variance, logdet, eigenvalue")
    complete("vari", "variance")
    keys.type("\nof: [")
    complete("amo", "amount")
    keys.type(", rate]\n")
    holds(page, DECAY + "objective:\n  kind: variance\n  of: [amount, rate]\n  ")
    expect(page.locator("#verdict")).to_contain_text("Valid: to learn amount, rate")

    page.locator("#text").get_by_text("sd", exact=True).hover()
    expect(page.locator(".hint")).to_contain_text("standard deviation of one reading")
    # A lognormal has no `sd`, and `median` is there already.
    write(page, "parameters:\n  k: {distribution: lognormal, median: 1, ")
    keys.press("Control+Space")
    expect(options).to_have_text(["log_sd", "log_variance"])
    write(page, '{"sensors": {"a": {\n"noise": {"')
    complete("relative_s", "relative_sd")
    holds(page, '{"sensors": {"a": {\n"noise": {"relative_sd')


def test_the_picture_follows_the_text_and_leaves_no_job(visit, service):
    page = ready(visit(service.url, PHONE))
    write(page, "name: Only pictured\n" + DECAY)
    pictured(page, 10 * math.exp(-6))
    write(page, DECAY.replace("0.5", "0.25"))
    pictured(page, 10 * math.exp(-3))
    write(page, DECAY.replace("rate * t", "rat * t"))
    expect(page.locator("#preview-note")).to_contain_text("No picture")
    expect(page.locator("#preview-plot")).to_contain_class("stale")

    timeless = DECAY.replace("time: {end: 12, unit: h}", "controls: {dose: {min: 0, max: 2}}")
    write(page, timeless.replace("* t", "* dose"))
    pictured(page, 10 * math.exp(-1))
    expect(page.locator("#preview-plot .xtitle")).to_have_text("dose")
    with service.client() as client:
        assert client.jobs(search="Only pictured") == []


def test_an_sbml_file_is_dropped_and_its_unknowns_ticked(visit, service):
    page = ready(visit(service.url, PHONE))
    files = """text => {
        const files = new DataTransfer();
        files.items.add(new File([text], "model.xml"));
        return files;
    }"""
    page.dispatch_event("#text", "drop", {"dataTransfer": page.evaluate_handle(files, models.sbml(*models.DECAY))})
    dialog = page.get_by_role("dialog")
    button(dialog, "Import").click()
    expect(dialog).to_contain_text("Tick at least one parameter")
    assert fits(page)
    for name in ("k 0.5", "A"):
        tab_to(page, dialog.get_by_role("checkbox", name=name, exact=True))
        page.keyboard.press("Space")
    dialog.get_by_label("The experiment ends at").fill("8")
    dialog.get_by_label("Readings to plan").fill("3")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_contain_text("to learn k, from 1 channel")
    pictured(page, 6 * (1 - math.exp(-4)))
    readings = result_of(page, service)["plan"]["readings"]
    assert ({own["sensor"] for own in readings}, sum(own["count"] for own in readings)) == ({"B"}, 3)


def test_the_files_of_a_petab_problem_are_opened_together_or_dropped_as_a_folder(visit, service, tmp_path):
    index = models.petab(
        tmp_path,
        models.DECAY,
        1,
        parameters=[
            "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate",
            *("k|log10|0.001|10|0.4|1", "gain|log10|0.1|10|2|1"),
        ],
        conditions=["conditionId", "plain"],
        observables=["observableId|observableFormula|noiseFormula", "band|gain * B|0.5"],
        measurements=["observableId|simulationConditionId|time|measurement", "band|plain|1|4", "band|plain|6|11"],
    )
    page = ready(visit(service.url, PHONE))
    page.locator("#file").set_input_files(index)
    expect(page.locator("#alert")).to_contain_text("together")
    page.locator("#file").set_input_files(list(tmp_path.iterdir()))
    button(page.get_by_role("dialog"), "Cancel").click()
    browser, folder = (
        page.context.new_cdp_session(page),
        {"items": [], "files": [str(tmp_path)], "dragOperationsMask": 1},
    )
    for step in ("dragEnter", "dragOver", "drop"):
        browser.send("Input.dispatchDragEvent", {"type": step, "x": 90, "y": 90, "data": folder})
    expect(page.get_by_role("dialog")).to_be_visible()
    expect(page.locator("#import-unknowns :checked")).to_have_count(2)
    page.get_by_role("checkbox", name="gain").uncheck()
    button(page, "Import").click()
    expect(page.locator("#verdict")).to_contain_text("to learn k,")
    problem = result_of(page, service)["problem"]
    assert (problem["parameters"]["gain"], problem["parameters"]["k"]["guess"]) == (2, 0.4)
    assert [own["value"] for own in problem["earlier"][0]["readings"]] == [4, 11]
