"""The predicted bands are drawn from few paths, so those must be spread evenly."""

import numpy as np
import pytest
from scipy import special

import oedengine
from tests.engine.helpers import line, lognormal, normal, readings, sensor
from tests.engine.noisy import noisy, state

SCORES = special.ndtri([0.05, 0.5, 0.95])


def band(problem, seed):
    found = oedengine.evaluate(problem, readings(1), seed=seed).predicted["y"]
    return np.array([found.low, found.median, found.high]).T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("law", "expected"), [(normal(), SCORES), (lognormal(1, 0.5), np.exp(0.5 * SCORES))])
def test_the_band_of_one_unknown_is_its_own_percentiles(law, expected, seed):
    found = band(line(parameters={"a": law}, sensors={"y": sensor("a")}), seed)
    np.testing.assert_allclose(found[-1], expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_median_of_a_linear_diffusion_is_its_mean(seed):
    found = band(noisy({"x": state(normal(), 0, 1)}, sensors={"y": sensor("x")}), seed)
    np.testing.assert_allclose(found[:, 1], 0, atol=1e-9)
    # The 95% point of 400 draws has a standard error of 6.4% of itself, or a little less in mirrored pairs.
    assert found[-1, 2] == pytest.approx(3**0.5 * SCORES[2], rel=0.19)
