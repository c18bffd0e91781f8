"""A whole study from the dashboard: one's own protocol and data, changes, fits and verification.

Most run at a phone's width, where more can go wrong. The last is at a desk, by the keyboard alone.
"""

import math
import re

import numpy as np
import pytest
from playwright.sync_api import expect

import oedengine
from oedengine import templates
from oedengine.files.documents import parse_document
from tests.product.chromium import DESKTOP, PHONE, button, drawn, fits, ready, result_of, tab_to, write

ORAL = parse_document(templates.text("one-compartment-oral", population=True), "oral.yaml")


def from_template(page, name="One compartment by mouth, in a population", learns="typical_CL"):
    button(ready(page), "Templates").click()
    button(page, name).click()
    expect(page.locator("#verdict")).to_contain_text(f"to learn {learns}")
    expect(page.locator("#text")).to_be_in_viewport()
    return page


def cell(page, column, row):
    return page.get_by_role("textbox", name=f"{column}, row {row}", exact=True)


def paste(field, text):
    field.evaluate(
        """(node, text) => {
            const clipboardData = new DataTransfer();
            clipboardData.setData("text/plain", text);
            node.dispatchEvent(new ClipboardEvent("paste", {clipboardData, bubbles: true, cancelable: true}));
        }""",
        text,
    )


def design(size, times, dose=100):
    return {"protocols": [{"size": size, "controls": {"dose": dose}, "readings": [{"time": time} for time in times]}]}


def test_my_protocol_is_typed_compared_scored_and_kept(visit, service):
    page = from_template(visit(service.url, PHONE))
    page.get_by_role("tab", name="My protocol").click()
    cell(page, "subjects", 1).fill("12")
    cell(page, "dose", 1).fill("150")
    cell(page, "time (h)", 1).focus()
    page.keyboard.type("0:30\n1,5\nsoon\n24")
    expect(page.locator("#verdict")).to_contain_text(re.compile('My protocol, row 3.*"soon"'))
    button(page, "My protocol, row 3").click()
    cell(page, "time (h)", 3).fill("30")
    expect(page.locator("#verdict")).to_contain_text(re.compile("My protocol, row 3.*30"))
    expect(page.locator("#protocol-grid .faulty th")).to_have_text("3")
    cell(page, "time (h)", 3).fill("8")
    assert fits(ready(page))

    mine = oedengine.evaluate(ORAL, design(12, [0.5, 1.5, 8, 24], dose=150)).value
    assert result_of(page, service, "Compare with the best plan")["comparison"]["baseline"] == pytest.approx(mine)
    expect(page.locator("#article section", has_text="which the plan is compared with")).to_contain_text("0.5, 1.5, 8")
    page.reload()
    page.get_by_role("tab", name="My protocol").click()
    assert result_of(page, service, "Score it")["value"] == pytest.approx(mine)
    assert fits(page)

    # The table belongs to its problem: it leaves with it, and comes back with it.
    from_template(page, "SIR epidemic", "beta")
    expect(cell(page, "time (day)", 1)).to_have_value("")
    button(page, "Restore my text").click()
    expect(cell(page, "time (h)", 2)).to_have_value("1,5")


def test_tables_are_pasted_and_uploaded(visit, service, saved):
    page = from_template(visit(service.url, PHONE))
    page.get_by_role("tab", name="My protocol").click()
    paste(cell(page, "protocol", 1), "A\t10\t50\t1\r\n\t\t\t4\r\nB\t14\t100\t0,5\r\n")
    paste(cell(page, "time (h)", 4), "2, 6, 12")
    both = {"protocols": design(10, [1, 4], 50)["protocols"] + design(14, [0.5, 2, 6, 12])["protocols"]}
    assert result_of(page, service, "Score it")["value"] == pytest.approx(oedengine.evaluate(ORAL, both).value)
    paste(cell(page, "protocol", 1), "Time (min);count\n30;2\n90;1\n")
    expect(cell(page, "time (h)", 2)).to_have_value("1.5")
    button(page, "Undo").click()
    expect(cell(page, "time (h)", 2)).to_have_value("4")

    page.get_by_role("tab", name="My data").click()
    paste(cell(page, "subject", 1), "ID\tTime\tConc\n1\t2\t0.9")
    expect(page.locator("#data-notes")).to_contain_text('unknown column "Conc"')
    page.locator("#data-text").fill("ID\tTime\tplasma\n1\t2\t0.9")
    button(page, "Read it again").click()
    expect(cell(page, "value", 1)).to_have_value("0.9")
    rows = [
        ["ID", "Dose", "Date", "Time", "Value"],
        [7, 50, "2026-03-02", "09:00", 1.2],
        [9, 80, "2026-03-03", "7:30", 0.2],
    ]
    page.locator("#data-file").set_input_files(saved({"Pilot": rows}, "pilot.xlsx"))
    page.locator("#data").get_by_label("Time 0 was").fill("2026-03-02 08:00")
    page.keyboard.press("Enter")
    expect(cell(page, "time (h)", 2)).to_have_value("23.5")
    earlier = result_of(page, service, "Plan the next readings")["problem"]["earlier"]
    found = [(own["controls"]["dose"], one["time"], one["value"]) for own in earlier for one in own["readings"]]
    assert found == [(50, 1, 1.2), (80, 23.5, 0.2)]
    page.get_by_role("tab", name="Prediction").click()
    expect(page.locator("#preview-plot .legendtext")).to_have_text(["Model", "Your readings", "Your protocol"])

    other = visit(page.url)
    button(other, "Edit problem").click()
    other.get_by_role("tab", name="My data").click()
    expect(cell(other, "value", 2)).to_have_value("0.2")

    # No column holds a subject's own doses, so the file itself is kept.
    nonmem = "ID,TIME,AMT,DV,EVID\n1,0,40,.,1\n1,3,.,0.9,0\n1,12,60,.,1\n1,14,.,1.6,0\n"
    other.locator("#file").set_input_files(saved(nonmem, "trial.csv"))
    expect(other.locator("#data-notes")).to_contain_text("trial.csv holds more than these columns show")
    (subject,) = result_of(other, service, "Plan the next readings")["problem"]["earlier"]
    assert [(own["time"], own["amount"]) for own in subject["inputs"]] == [(0, 40), (12, 60)]


def test_a_change_shows_what_it_costs(visit, service):
    page = from_template(visit(service.url, PHONE))
    plan = result_of(page, service)["plan"]
    times = [own["time"] for own in plan["readings"]]
    button(page, "Try a change").click()
    outcome = page.locator("#trial-outcome")
    page.get_by_label("Subjects", exact=True).fill("12")
    # Half the subjects give half the information, and so standard errors that are larger by the root of 2.
    expect(outcome).to_contain_text("50.0% of the original's efficiency, for a cost of 60 against 120")
    expect(outcome.locator("tbody td:last-child")).to_have_text(["+41%"] * 7)
    button(page, "Reset").click()
    button(page, "Drop reading 2").click()
    page.get_by_label("Move reading 4").press("End")
    changed = oedengine.evaluate(ORAL, design(24, [times[0], *times[2:4], 24])).value
    expect(outcome).to_contain_text(f"has {math.exp((plan['value'] - changed) / 7):.1%} of")
    assert fits(page)
    page.get_by_label("Time of reading 1").fill("25")
    expect(outcome).to_contain_text("No score")
    page.get_by_label("Time of reading 1").fill(str(times[0]))
    assert result_of(page, service, "Keep as a job")["value"] == pytest.approx(changed)
    button(page, "Edit problem").click()
    assert result_of(page, service)["value"] == pytest.approx(changed)


def test_a_change_for_one_subject_whose_score_is_sampled(visit, service):
    page = ready(visit(service.url, PHONE))
    write(page, oedengine.examples.path("logistic").read_text("utf-8"))
    result_of(page, service)
    button(page, "Try a change").click()
    page.get_by_label("Time of reading 1").fill("6")
    expect(page.locator("#trial-outcome")).to_contain_text(re.compile(r"has \d% of the original's efficiency"))


def test_a_design_without_time_is_changed_and_verified(visit, service):
    page = ready(visit(service.url, PHONE))
    write(
        page,
        "parameters: {a: {guess: 1}, b: {guess: 2}}\ncontrols: {dose: {min: 0, max: 1}}\n"
        "sensors: {y: {observes: a + b * dose, noise: {sd: 1}}}\ngroups: {all: {size: 8, protocols: 2}}",
    )
    expect(page.locator("#verdict")).to_contain_text("to learn a, b")
    page.get_by_role("tab", name="My protocol").click()
    paste(cell(page, "subjects", 1), "4\t0\n4\t0.5")
    # A line's slope from two means of 4, half a unit apart.
    assert result_of(page, service, "Score it")["precision"]["b"]["after"] == pytest.approx(math.sqrt(2))
    verification = result_of(page, service, "Verify")
    assert (verification["runs"], verification["quantities"]["b"]["promised"]) == (200, pytest.approx(math.sqrt(2)))
    assert fits(page)
    button(page, "Back to the plan").click()
    expect(page.locator(".verification")).to_contain_text(verification["verdict"])
    # Another design for the same problem has not been verified.
    result_of(page, service, "Compare with the best plan")
    expect(page.locator(".verification")).to_have_count(0)


def pilot():
    """Eight subjects after a bolus of 100, with CL = 6 and V = 40."""
    generator, rows = np.random.default_rng(0), []
    for subject in range(8):
        clearance, volume = [6, 40] * np.exp(generator.normal(0, 0.3, 2))
        levels = {time: 100 / volume * math.exp(-clearance / volume * time) for time in (0.5, 4, 12)}
        rows += [f"{subject}\t\t{time}\t{level * generator.normal(1, 0.1):.3f}" for time, level in levels.items()]
    return "\n".join(rows)


def test_from_nothing_to_a_verified_population_plan_by_keyboard(visit, service, tmp_path):
    page = ready(visit(service.url, DESKTOP | {"permissions": ["clipboard-read", "clipboard-write"]}))

    def press(name, key="Tab"):
        tab_to(page, button(page, name), key)
        page.keyboard.press("Enter")

    def answer(words):
        expect(page.locator("#article .answer")).to_contain_text(words)
        drawn(page)

    press("Templates")
    press("One compartment by bolus, in a population")
    expect(page.locator("#verdict")).to_contain_text("to learn typical_CL")
    tab_to(page, page.get_by_role("tab", name="Prediction"))
    page.keyboard.press("ArrowLeft")
    tab_to(page, cell(page, "subject", 1))
    page.evaluate("text => navigator.clipboard.writeText(text)", pilot())
    page.keyboard.press("Control+v")
    press("Fit the model")
    answer("Fitted 5 unknowns to 24 readings of 8 subjects")
    clearance = service.http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/result").json()["estimates"]["typical_CL"]
    assert clearance == pytest.approx(6, rel=0.3)  # three standard errors

    press("Plan from this fit")
    answer("For each of 24 subjects, take 4 readings")
    expect(page.locator("#text")).to_contain_text(f"typical_CL: {{guess: {clearance:.4g}}}  # clearance, L/h")
    press("Try a change")
    press("Drop reading 2")
    expect(page.locator("#trial-outcome")).to_contain_text("for a cost of 72 against 96")

    def fewer_runs(route):
        body = route.request.post_data_json
        route.continue_(post_data=body | {"request": body["request"] | {"runs": 12}})

    page.route("**/dashboard/jobs", fewer_runs)
    press("Verify", "Shift+Tab")
    answer("12 simulated studies")
    expect(button(page, "Back to the plan")).to_be_visible()
    with page.expect_download() as download:
        press("Report")
    download.value.save_as(tmp_path / "report.html")

    page.context.set_offline(True)
    page.goto((tmp_path / "report.html").as_uri())
    page.emulate_media(media="print")
    drawn(page)
    printed = page.locator("main").inner_text()
    parts = ["Checked by 12 simulated", "Protocols", "Robustness", "Promised and realised errors", "d(central)/dt"]
    parts += ["clearance, L/h", "24 readings from 8 earlier subjects", "the D criterion"]
    assert [part for part in parts if part not in printed] == []
