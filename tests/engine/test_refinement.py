"""The refinement loop, and the figures besides the value that it must cover."""

import numpy as np
import pytest

import oedengine
from oedengine.methods.base import Axis, Estimate
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.refinement import refine
from tests.engine.helpers import line, lognormal, readings, sensor, study_of


def converging(value_error, variance_error, last):
    """A method whose errors fall fourfold with each level."""

    class Converging(Kalman):
        def axes(self):
            return [Axis("atoms", 1e-3, 1e-2, self.resolution.atoms < last, ("rough", "so few", "Add some"))]

        def estimate(self, counts, options):
            share = 0.25**self.resolution.atoms
            variances = np.array([1 + variance_error * share] * options.variances)
            return Estimate(1 + value_error * share, variances=variances)

    return Converging(study_of(line()), np.array([1.0]))


@pytest.mark.parametrize(("last", "level", "warnings"), [(9, 4, []), (2, 2, []), (1, 1, ["rough"])])
def test_the_loop_stops_at_the_tolerance_and_states_what_is_left(last, level, warnings):
    found = refine(converging(0.1, 0, last), np.ones((1, 1)))
    assert (found.method.resolution.atoms, [notice.code for notice in found.notices]) == (level, warnings)
    assert found.error == pytest.approx(0.1 * 0.25**level)


def test_the_precisions_are_refined_too_where_they_are_wanted():
    counts = np.ones((1, 1))
    assert refine(converging(0, 0.4, 9), counts).method.resolution.atoms == 3
    assert refine(converging(0, 0.4, 9), counts, precisions=False).method.resolution.atoms == 0
    assert "precisions may be off by about 5%" in refine(converging(0, 0.4, 1), counts).notices[0].message


def curve(observes, sd, end, **parameters):
    return {"time": {"end": end}, "parameters": parameters, "sensors": {"y": sensor(observes, sd)}}


PLATEAU = curve("K * (1 - exp(-r * t))", 3, 48, K=lognormal(100, 0.5), r=lognormal(0.5, 0.3))


def test_the_precisions_of_an_information_objective_are_resolved():
    precision = oedengine.evaluate(PLATEAU, readings(48, count=3)).precision
    assert precision["K"].after == pytest.approx(2.9927**0.5, rel=0.01)
    assert precision["K"].before == pytest.approx(100 * np.sqrt(np.exp(0.5) - np.exp(0.25)), rel=0.01)
