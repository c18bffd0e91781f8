"""A whole study's run: passing its plan back, resuming, sharing starts, and what is refused."""

import json

import numpy as np
import pytest

import oedengine
from oedengine import Experiment, ProblemError
from oedengine.problem.request import Request
from oedengine.reports.spreadsheet import result_csv
from oedengine.run import BlockServer, Run
from oedengine.runtime import Runtime
from tests.engine.helpers import codes, normal
from tests.engine.study_tools import DECAY, LINE, at, case, guesses

SPARSE = DECAY | {"budget": 2, "controls": {"scale": {"min": 0.5, "max": 2}}, "solver": {"max_iterations": 4}}
SPARSE |= {"groups": {"all": {"size": 20, "protocols": 2}}}
SPARSE |= {"states": {"x": {"initial": "a * scale", "drift": "-k * exp(omega * eta) * x"}}}


@pytest.fixture(scope="module")
def sparse():
    return oedengine.optimise(SPARSE)


def test_a_plan_scores_the_same_as_an_object_as_json_and_as_a_table(sparse, tmp_path):
    (tmp_path / "plan.csv").write_text(result_csv(sparse))
    (tmp_path / "result.json").write_text(sparse.model_dump_json())
    for design in (sparse.plan, sparse.plan.model_dump(), tmp_path / "plan.csv", tmp_path / "result.json"):
        assert oedengine.evaluate(SPARSE, design).value == pytest.approx(sparse.plan.value, abs=1e-8)
    assert oedengine.parse_result(sparse.model_dump_json()) == sparse


def test_every_time_in_a_window_is_as_good_as_claimed(sparse):
    protocols = sparse.plan.model_dump()["protocols"]
    cut = [own | {"readings": [one | {"count": 0.99 * one["count"]} for one in own["readings"]]} for own in protocols]
    worst = oedengine.evaluate(SPARSE, {"protocols": cut}).value
    first, *rest = protocols[0]["readings"]
    assert first["window"][1] > first["window"][0]
    for time in np.linspace(*first["window"], 4):
        moved = [first | {"count": first["count"] - 1}, first | {"count": 1, "time": time}, *rest]
        design = {"protocols": [protocols[0] | {"readings": moved}, *protocols[1:]]}
        assert oedengine.evaluate(SPARSE, design).value <= worst + 1e-8


def numbers(result):
    return result.model_dump(exclude={"seconds": True, "history": {"__all__": {"seconds"}}})


def test_a_search_resumed_at_every_step_ends_the_same(sparse):
    request, checkpoint, iterations = Request.from_document(SPARSE), None, []
    while True:
        run = Run(request, checkpoint=checkpoint and json.loads(json.dumps(checkpoint)))
        progress = next((own for own in run.steps() if own.phase != "setup"), None)
        if progress is None:
            break
        checkpoint = run.checkpoint()
        iterations += [progress.iterate.iteration] if progress.iterate else []
    assert numbers(run.result) == numbers(sparse)
    assert iterations == list(range(sparse.iterations + 1))


def test_starts_that_another_process_computes_change_no_digit(sparse):
    request, shared = Request.from_document(SPARSE), []

    class Elsewhere(Runtime):
        def map_blocks(self, batch):
            shared.append(terms := json.loads(json.dumps(batch.describe())))
            return (BlockServer(request).compute(terms, index) for index in range(batch.blocks))

    run = Run(request, Elsewhere())
    list(run.steps())
    assert shared
    assert numbers(run.result) == numbers(sparse)


def test_a_time_limit_still_gives_an_allowed_design():
    found = oedengine.optimise(case("infusion-limit", solver={"time_limit": 1e-9}))
    assert (found.stop_reason, found.converged) == ("time_limit", False)
    assert "breaks_limits" not in codes(oedengine.evaluate(case("infusion-limit"), found.plan))


def test_the_answer_reads_like_a_protocol(sparse):
    text, sizes = str(sparse), [own.size for own in sparse.plan.protocols]
    assert sum(sizes) == 20
    assert sizes == sorted(sizes, reverse=True)
    assert all(words in text for words in ("20 subjects", "Protocols", "scale", "Shrinkage", "starts"))
    assert sparse.report().count('class="plot"') == len(sizes) + 1


def test_a_baseline_that_identifies_too_little_is_not_compared():
    found = oedengine.optimise(LINE, compare_with=at(0))
    assert (found.comparison, codes(found)) == (None, {"not_compared"})


def test_a_design_that_breaks_a_limit_is_scored_with_a_warning():
    found = oedengine.evaluate(case("infusion-limit"), at(2, 4, 8, controls={"rate": [120, 0, 0]}))
    messages = [warning.message for warning in found.warnings if warning.code == "breaks_limits"]
    assert '"rate"' in messages[0]
    assert "level <= 8" in messages[1]


def test_one_subject_is_simulated_and_replanned_under_its_controls():
    problem = {
        "time": {"end": 4},
        "parameters": {"k": normal(1, 0.1)},
        "controls": {"feed": {"min": 0, "max": 9}},
        "states": {"x": {"initial": 0, "drift": "k * feed"}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 1}, "cost": 0}},
        "resources": {"arm": {"sensors": ["y"], "cost": 2}},
        "budget": 5,
    }
    found = oedengine.simulate(problem, at(4, controls={"feed": 7}))
    assert found.signal["x"][-1] == pytest.approx(28 * found.signal["k"][-1])
    with pytest.raises(ProblemError, match="must be fixed"):
        Experiment(problem)
    experiment = Experiment(problem | {"controls": {"feed": 7}})
    experiment.record(1, None, 7.2)
    assert (experiment.budget_left, experiment.next_reading().time) == (3, 4)
    experiment.record(4, None, 28)
    assert experiment.next_reading() is None


@pytest.mark.parametrize(
    ("problem", "task", "words"),
    [
        (LINE | {"constraints": ["x > 2"]}, "optimise", 'no setting of the controls was found that meets "x > 2"'),
        (LINE | {"constraints": ["x + 1"]}, "check", "is not a test"),
        (LINE | {"groups": {"all": {"size": 9}}}, "optimise", 'can identify "a", "b"'),
        (LINE | {"plan": False}, "check", "plan: cannot be false"),
        (LINE | {"solver": {"optimiser": "spectral"}}, "check", "solver.optimiser"),
        (LINE | {"total_budget": 39}, "check", "the fewest subjects with the fewest readings cost 40"),
        (LINE | {"budget": 0.5}, "check", "the cheapest reading costs 1"),
        (
            LINE | {"parameters": guesses(a=1, b=0), "constraints": [{"power": 0.8, "of": "b"}]},
            "check",
            "expected to be 0",
        ),
        (DECAY | {"solver": {"method": "ensemble"}}, "check", 'differ by random effects; use "linearised"'),
        (DECAY | {"objective": {"running": 1}}, "check", "objective.running"),
        (DECAY | {"objective": {"of": ["eta"]}}, "check", "moves with no unknown that the subjects share"),
        (DECAY, "simulate", "follows a single subject"),
        (DECAY | {"random_effects": {"eta": {"variance": "omega - 1"}}}, "check", "random_effects.eta.variance: at"),
        (
            DECAY | {"sensors": {"y": {"observes": "x * t", "noise": {"relative_sd": "sigma"}}}},
            "optimise",
            "add a small sd",
        ),
        (
            case("warfarin", correlations=[{"between": ["eta_CL", "eta_V"], "covariance": 0.05}]),
            "check",
            "not positive definite",
        ),
    ],
)
def test_what_cannot_work_is_named(problem, task, words):
    with pytest.raises(ProblemError) as caught:
        getattr(oedengine, task)(problem)
    assert words in str(caught.value)
