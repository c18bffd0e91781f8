"""What a result shows beside its value: bands given the data, the gain at all times, and a word on a weak protocol."""

import numpy as np
import pytest
from scipy import stats

import oedengine

NEXT = {"readings": [{"time": 5}]}
DATA = [{"time": 1, "value": 1.5}, {"time": 3, "value": -0.8}]
WANDERING = {
    "time": {"end": 6, "points": 13},
    "states": {"x": {"initial": {"distribution": "normal", "mean": 0, "sd": 1}, "drift": "-0.5 * x", "diffusion": 1}},
    "sensors": {"s": {"observes": "x", "noise": {"sd": 0.2}}},
    "objective": {"kind": "variance"},
    "data": DATA,
}
DECAY = {
    "time": {"end": 6, "points": 13},
    "parameters": {"a": {"guess": 10}, "k": {"guess": 0.5}},
    "sensors": {"s": {"observes": "a * exp(-k * t)", "noise": {"sd": 0.1}}},
    "budget": 2,
}


def assert_band(band, time, low, median, high):
    """400 draws leave a 5% point uncertain by 0.1 sd, which is 0.03 of the band's width."""
    index = int(np.abs(np.array(band.times) - time).argmin())
    found = [band.low[index], band.median[index], band.high[index]]
    assert found == pytest.approx([low, median, high], abs=0.12 * (high - low))


def gaussian_process(time, data):
    """The 5%, 50% and 95% points of the stationary process WANDERING."""
    times, values = np.array([[d["time"], d["value"]] for d in data]).reshape(-1, 2).T
    cross = np.exp(-0.5 * abs(time - times))
    weights = np.linalg.solve(np.exp(-0.5 * abs(times[:, None] - times)) + 0.04 * np.eye(len(times)), cross)
    return stats.norm.ppf([0.05, 0.5, 0.95], weights @ values, np.sqrt(1 - weights @ cross))


@pytest.mark.parametrize(("method", "given"), [("kalman", "data"), ("linearised", "earlier data")])
def test_a_process_is_pinned_at_its_readings(method, given):
    band = oedengine.evaluate(WANDERING | {"solver": {"method": method}}, NEXT).predicted["s"]
    assert (band.given, band.readings) == (given, [(1, 1.5), (3, -0.8)])
    for time in (0, 1, 2, 3, 5):
        assert_band(band, time, *gaussian_process(time, [d for d in DATA if given == "data" or d["time"] <= time]))


def test_without_data_the_band_of_a_linear_process_is_exact():
    dosed = {"inputs": [{"state": "x", "amount": 2, "time": 3}], "data": []}
    dosed["sensors"] = {"s": {"observes": "(1 + t) * x + 5", "noise": {"sd": 0.2}}}
    band = oedengine.evaluate(WANDERING | dosed, NEXT).predicted["s"]
    t = np.array(band.times)
    right = stats.norm.ppf([[0.05], [0.5], [0.95]], 5 + (1 + t) * 2 * (t >= 3) * np.exp(1.5 - t / 2), 1 + t)
    np.testing.assert_allclose([band.low, band.median, band.high], right, atol=5e-3)


@pytest.mark.parametrize("sd", [0.5, 0.001])
def test_the_band_of_a_nonlinear_model_is_that_of_the_posterior(sd):
    problem = DECAY | {
        "parameters": {"a": 10, "k": {"distribution": "lognormal", "median": 0.2, "log_sd": 0.7}},
        "sensors": {"s": {"observes": "a * exp(-k * t)", "noise": {"sd": sd}}},
        "data": [{"time": 1, "value": 6.0}],
    }
    k = np.linspace(0.01, 2, 400_001)
    mass = np.cumsum(stats.lognorm.pdf(k, 0.7, scale=0.2) * stats.norm.pdf(6, 10 * np.exp(-k), sd))
    points = k[np.searchsorted(mass, mass[-1] * np.array([0.95, 0.5, 0.05]))]
    result = oedengine.evaluate(problem, NEXT)
    for time in (1, 4):
        assert_band(result.predicted["s"], time, *10 * np.exp(-points * time))
    assert "They heed your readings." in result.report()


def test_a_band_that_cannot_heed_the_data_says_so():
    sharp = WANDERING | {"sensors": {"s": {"observes": "x", "noise": {"sd": 1e-5}}}, "solver": {"method": "linearised"}}
    result = oedengine.evaluate(sharp, NEXT)
    assert result.predicted["s"].given is None
    assert_band(result.predicted["s"], 1, *gaussian_process(1, []))
    assert "from the prior alone" in result.report()


def test_a_protocols_gain_at_other_times_is_what_a_reading_there_buys():
    readings = [{"time": 0.7}, {"time": 1.2}]
    result = oedengine.evaluate(DECAY, {"readings": readings})
    spread = result.at_all_times
    assert (result.schedule.times, len(spread.times)) == ([0.7, 1.2], 15)
    for time in (0, 2.5, 6):
        more = oedengine.evaluate(DECAY, {"readings": [*readings, {"time": time, "count": 1e-6}]})
        slope = (result.value - more.value) / 1e-6
        assert spread.gain[0][spread.times.index(time)] == pytest.approx(result.budget * slope, rel=1e-3)
    assert oedengine.evaluate(DECAY).at_all_times is None


def test_a_protocol_too_weak_to_score_leaves_the_plan_standing():
    result = oedengine.optimise(DECAY, compare_with={"readings": [{"time": 1, "count": 2}]})
    assert [reading.time for reading in result.plan.readings] == pytest.approx([0, 2], abs=0.01)
    assert result.comparison is None
    (warning,) = result.warnings
    assert (warning.code, '"a"' in warning.message, '"k"' in warning.message) == ("not_compared", True, True)


def test_a_reading_below_a_limit_narrows_the_band_without_being_drawn():
    problem = DECAY | {
        "parameters": {"a": 10, "k": {"distribution": "lognormal", "median": 0.2, "log_sd": 0.7}},
        "sensors": {"s": {"observes": "a * exp(-k * t)", "noise": {"sd": 0.1, "lower_limit": 2}}},
        "data": [{"time": 4, "below": "limit"}],
    }
    k = np.linspace(0.01, 6, 100_001)
    mass = np.cumsum(stats.lognorm.pdf(k, 0.7, scale=0.2) * stats.norm.cdf(2, 10 * np.exp(-4 * k), 0.1))
    band = oedengine.evaluate(problem, NEXT).predicted["s"]
    assert band.readings == []
    assert_band(band, 4, *10 * np.exp(-4 * k[np.searchsorted(mass, mass[-1] * np.array([0.95, 0.5, 0.05]))]))
