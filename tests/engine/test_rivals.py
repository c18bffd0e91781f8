"""Rival models, against sums over grids."""

import numpy as np
import pytest
from scipy import special, stats

import oedengine
from tests.engine.helpers import assert_sampled, codes, lognormal, normal, readings, sensor

Z = np.linspace(-5, 5, 101)
WEIGHTS = special.softmax(-(Z**2) / 2)
Y = np.linspace(-3, 6, 3001)[:, None]
CHANCES = np.array([0.5, 0.13, 0.37])
# The rivals differ in a parameter, in states of their own, in their inputs, and in their noise.
RIVALS = {
    "time": {"end": 4},
    "parameters": {"k": lognormal(0.5, 0.3)},
    "states": {"x": {"initial": 2, "drift": "-k * x"}},
    "sensors": {"y": sensor("x", 0.2)},
    "models": {
        "plain": {"probability": 0.5},
        "with a depot": {
            "probability": 0.13,
            "parameters": {"k": 0.5, "size": normal(2, 0.3)},
            "states": {"depot": {"initial": 0, "drift": "-depot"}, "x": {"initial": 0, "drift": "depot - k * x"}},
            "inputs": [{"state": "depot", "amount": "size", "time": 0}],
        },
        "noisy": {
            "parameters": {"k": 0.5},
            "states": {"x": {"initial": normal(2, 0.4), "drift": "-k * x"}},
            "sensors": {"y": {"observes": "x", "noise": {"variance": 0.25}}},
        },
    },
}


def paths(t):
    depot = 2 * (2 + 0.3 * Z) * (np.exp(-t / 2) - np.exp(-t))
    return np.array([2 * np.exp(-0.5 * np.exp(0.3 * Z) * t), depot, (2 + 0.4 * Z) * np.exp(-t / 2)])


def joint(t, y=Y):
    """`[model, reading, draw]`"""
    densities = [stats.norm(x, sd).pdf(y) for x, sd in zip(paths(t), (0.2, 0.2, 0.5), strict=True)]
    return np.array(densities) * WEIGHTS * CHANCES[:, None, None] * 0.003


@pytest.mark.parametrize("more", [{}, {"total_budget": 9}], ids=["one subject", "whole study"])
def test_the_information_about_the_model_and_how_often_each_is_chosen(more):
    found, mass = oedengine.evaluate(RIVALS | more, readings(1)), joint(1).sum(axis=2)
    assert_sampled(found, special.rel_entr(mass, CHANCES[:, None] * mass.sum(axis=0)).sum())
    right = mass @ np.eye(3)[mass.argmax(axis=0)] / CHANCES[:, None]
    np.testing.assert_allclose([list(row.values()) for row in found.models.values()], right, atol=0.02)
    assert list(found.predicted["y"].models) == list(found.models) == list(RIVALS["models"])
    assert found.problem["models"]["noisy"]["states"]
    assert "Which model would be chosen" in str(found)


def test_a_quantity_is_judged_under_the_mixture():
    found, mass = (
        oedengine.evaluate(RIVALS | {"objective": {"kind": "variance", "of": ["at(x, 3)"]}}, readings(1)),
        joint(1),
    )
    total, first, second = (np.einsum("myd,md->y", mass, paths(3) ** power) for power in range(3))
    assert_sampled(found, (second - first**2 / total).sum())
    by_model = mass.sum(axis=2)
    right = by_model @ np.eye(3)[by_model.argmax(axis=0)] / CHANCES[:, None]
    np.testing.assert_allclose([list(row.values()) for row in found.models.values()], right, atol=0.02)


def test_data_move_the_probabilities():
    found, mass = oedengine.filter(RIVALS | {"data": [{"time": 0.5, "value": 0.9}]}), joint(0.5, np.array([[0.9]]))
    shares = [found.mean[name][-1] for name in ("is_plain", "is_1", "is_noisy")]
    np.testing.assert_allclose(shares, mass.sum(axis=(1, 2)) / mass.sum(), atol=0.005)


def test_each_rival_is_predicted():
    found = oedengine.predict(RIVALS | {"data": [{"time": 0.5, "value": 0.9}]}, times=[1], of=["x"])
    assert list(found.values) == [f"x ({label})" for label in RIVALS["models"]]
    np.testing.assert_allclose(np.ravel(list(found.values.values())), paths(1)[:, 50], rtol=1e-7)
    assert "rival_models" in codes(found)


def test_rivals_may_bring_the_sensors_and_random_effects():
    rivals = {
        "fixed": {"sensors": {"y": sensor(0)}},
        "varied": {"random_effects": {"eta": {"sd": 3}}, "sensors": {"y": sensor("eta")}},
    }
    y = np.linspace(-25, 25, 5001)
    mass = stats.norm(0, np.sqrt([[1], [10]])).pdf(y) * 0.005
    problem = {"time": {"end": 1}, "models": rivals}
    assert_sampled(oedengine.evaluate(problem, readings(1)), special.rel_entr(mass, mass.sum(axis=0) / 2).sum())


@pytest.mark.parametrize(
    ("rival", "changes", "words"),
    [
        (
            {"parameters": {"k": {"guess": 0.3}}},
            {},
            r"models.b.parameters.k: .* \{distribution: lognormal, median: 0.3",
        ),
        ({"sensors": {"z": sensor("x")}}, {}, 'models.a: has no sensor "z"'),
        ({"sensors": {"z": sensor("x")}}, {"sensors": {}}, "no sensor in common"),
        ({"sensors": {"y": sensor("x", cost=2)}}, {}, 'models.b: the sensor "y" has another "cost"'),
        ({"sensors": {"y": {"observes": "x", "noise": {"distribution": "poisson"}}}}, {}, "noise.distribution"),
        ({"states": {"x": {"initial": 1, "drift": "-q"}}}, {}, 'models.b.states.x.drift: unknown name "q"'),
        ({"states": {"x": {"initial": 1, "diffusion": 1}}}, {}, "cannot have process noise"),
        ({"parameters": {"q": normal()}}, {"objective": {"of": ["q"]}}, 'under the model "a": unknown name "q"'),
        ({"probability": 1}, {}, "probabilities add up to 1, but must leave some"),
        ({"parameters": {"model": 1}}, {}, "choose another name"),
        ({"parameters": {"k": 1}}, {"solver": {"method": "linearised"}}, "the models are rivals"),
        ({"random_effects": {"e": {"sd": 1}}}, {"groups": {"all": {"size": 4}}}, "need a design of one subject"),
    ],
)
def test_what_cannot_work_is_named(rival, changes, words):
    with pytest.raises(oedengine.ProblemError, match=words):
        oedengine.evaluate(RIVALS | {"models": {"a": {}, "b": rival}} | changes, readings(1))


def test_two_schedules_are_compared_under_rivals():
    sensor = {"observes": "slope * t", "noise": {"sd": 1}}
    models = {"flat": {"parameters": {"slope": 0}}, "rising": {"parameters": {"slope": 1}}}
    problem = {"time": {"end": 3}, "sensors": {"y": sensor}, "models": models}
    late, early = ({"readings": [{"time": time}]} for time in (3, 0))
    # A reading at the start tells nothing, so the advantage is the other's whole value.
    found = oedengine.compare(problem, late, early)
    assert found.advantage == pytest.approx(oedengine.evaluate(problem, late).value, abs=0.02)  # sampled


def test_a_count_that_leaves_the_rivals_nearly_level_goes_to_the_right_one():
    """One count, which b gives 12% of the time, leaves b with a probability of 0.502. The figures are by quadrature."""
    noise = {"distribution": "binomial", "trials": 40}
    sensors = {"y": {"observes": "1 / (1 + exp(2 - 4 * A * exp(-225 * t) * cos(w * t) / 0.00472))", "noise": noise}}
    models = {"a": {"parameters": {"w": lognormal(978.5, 0.2756)}, "probability": 0.71}}
    models["b"] = {"parameters": {"A": lognormal(0.003051952, 0.1532)}}
    problem = {"time": {"end": 0.01543}, "parameters": {"A": 0.00472, "w": 978.5}, "sensors": sensors, "models": models}
    found = oedengine.evaluate(problem, readings(0.004663)).models
    assert (found["a"]["a"], found["b"]["b"]) == pytest.approx((0.8158, 0.4977), abs=0.02)
