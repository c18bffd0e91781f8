"""What a report states beyond the answer, and the verdict on two results."""

import html
import json
import re

import pytest

import oedengine
from oedengine.files.documents import parse_document
from oedengine.files.yaml12 import write_yaml
from oedengine.reports.plots.page import article
from oedengine.reports.wording.verdicts import verdict
from service.views import fitted_source

LINE = {
    "time": {"end": 10, "unit": "h"},
    "parameters": {"a": {"guess": 1}, "b": {"guess": 2}},
    "sensors": {"y": {"observes": "a + b * t", "noise": {"sd": 0.5}}},
    "budget": 2,
}


def at(*times):
    return {"readings": [{"time": time} for time in times]}


def told(page):
    return " ".join(html.unescape(re.sub(r"<(script|details).*?</\1>|<[^>]*>", " ", page, flags=re.S)).split())


def test_the_model_its_limits_and_the_scored_design_are_stated():
    problem = LINE | {
        "parameters": {"k": {"distribution": "lognormal", "median": 0.2, "log_sd": 0.3}, "V": 5},
        "states": {"x": {"initial": 0, "drift": "-k * x"}},
        "inputs": [{"state": "x", "amount": 10, "time": 0, "duration": 1, "every": 4, "repeat": 2}],
        "sensors": {"y": {"observes": "x / V", "noise": {"sd": 0.1, "lower_limit": 0.05}, "windows": [[1, 99]]}},
        "plan": {"min_gap": 0.5},
        "solver": {"method": "linearised"},
    }
    words = told(article(oedengine.evaluate(problem, {"readings": [{"time": 7.25}, {"time": 2, "count": 3}]})))
    for expected in (
        "The design that was scored Times (h) 2 (×3), 7.25",
        "d(x)/dt -k * x x at the start 0 Input to x 10 at time 0, spread over 1, every 4, 2 in all",
        "k unknown, with a prior lognormal, median 0.2, sd of the logarithm 0.3 V known 5",
        "y x / V normal, sd 0.1, lower limit 0.05",
        "read only from 1 to 10",
        "at least 0.5 h apart",
    ):
        assert expected in words
    assert "100% of the budget, spread over 121 times from 0 to 10" in told(article(oedengine.evaluate(LINE)))


def test_a_verdict_ranks_only_what_can_be_ranked():
    ends, near = (oedengine.evaluate(LINE, at(0, time)) for time in (10, 5))
    # The determinant of the information grows with the square of the distance, and there are two parameters.
    assert re.match(r"B is better, by 1.39 .* same cost. A has 50.0% of its D-eff.* for b\.$", verdict(near, ends))
    assert "but costs more: 4 against 2" in verdict(oedengine.evaluate(LINE | {"budget": 4}, at(0, 0, 10, 10)), ends)
    dear = LINE | {"sensors": {"y": LINE["sensors"]["y"] | {"cost": 3}}}
    assert "so choose B, which costs less" in verdict(oedengine.evaluate(dear, at(0, 10)), ends)
    other = oedengine.evaluate(LINE | {"objective": {"kind": "variance"}}, at(0, 5))
    assert re.match("The scores cannot rank .* differ in objective. A has the smaller .* b", verdict(ends, other))


@pytest.mark.parametrize("keys", [{}, {"controls": {"dose": 1}}, {"groups": {"runs": {"size": 3}}}])
def test_a_report_holds_the_verification_of_its_own_design_only(keys):
    result = oedengine.optimise(LINE | keys)
    own = oedengine.verify(LINE | keys, result.plan, runs=20)
    assert own.verdict in told(result.report(own))
    assert "20 simulated studies. Nothing speaks against the design, but so few runs" in told(result.report(own))
    assert own.verdict in told(oedengine.evaluate(LINE | keys, at(10, 0)).report(own))
    for another in (oedengine.evaluate(LINE | keys, at(0, 9)), oedengine.optimise(LINE | keys | {"name": "Another"})):
        with pytest.raises(oedengine.ProblemError, match="another problem or design"):
            another.report(own)


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("# mine\n" + write_yaml(LINE), True),
        ("# mine\n" + write_yaml(LINE).replace("{guess: 1}", "\n    guess: 1"), True),
        (json.dumps({"name": "# mine"} | LINE, indent=1), True),
        ("# mine\n" + write_yaml(LINE).replace("{guess: 1}", "&same {guess: 1}").replace("{guess: 2}", "*same"), False),
    ],
)
def test_a_fit_moves_the_guesses_in_the_users_own_text(text, kept):
    data = [{"time": 0, "value": 3}, {"time": 2, "value": 11}]
    fit = oedengine.fit(parse_document(text, "") | {"data": data})
    source = json.loads(fitted_source(None, json.dumps({"text": text}).encode(), fit.model_dump_json().encode()))
    moved = parse_document(source["text"], "")
    assert [own["guess"] for own in moved["parameters"].values()] == pytest.approx([3, 4], rel=1e-4)
    assert ("# mine" in source["text"], "data" in moved) == (kept, not kept)
