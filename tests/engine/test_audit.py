"""The audit's oracles against closed forms, and its verdicts on answers that are known to be wrong."""

import math

import numpy as np
import pytest

import oedengine
from audit import running
from audit.oracles.outcomes import Noise, Outcomes
from audit.oracles.priors import normal_points
from audit.trials import Verdict
from oedengine.results import Notice


def test_binned_outcomes_match_a_linear_gaussian_model():
    rows = np.array([[3.0, 1.0], [0.5, -2.0], [3.5, -1.0]])
    scores, weights = normal_points(2, 16, 0)
    outcomes = Outcomes(scores @ rows.T, weights, Noise(1.0))
    covariance = np.linalg.inv(np.eye(2) + rows.T @ rows)
    variances, logdet = outcomes.summary(scores)
    # The error of 2^16 Sobol points.
    assert outcomes.information() == pytest.approx(-0.5 * np.linalg.slogdet(covariance)[1], abs=1e-3)
    assert variances == pytest.approx(np.diag(covariance), rel=2e-3)
    assert logdet == pytest.approx(np.linalg.slogdet(covariance)[1], abs=3e-3)


def test_binned_outcomes_match_direct_quadrature_under_relative_noise():
    noise, signals, y = Noise(0.2, 0.15), np.array([2.0, 3.0, 3.5]), np.linspace(-2, 10, 4001)
    variances = noise.variance(signals)[:, None]
    densities = np.exp(-0.5 * (y - signals[:, None]) ** 2 / variances) / np.sqrt(2 * math.pi * variances)
    exact = np.trapezoid(densities * np.log(densities / densities.mean(axis=0)), y).mean()
    assert Outcomes(signals[:, None], np.ones(3) / 3, noise).information() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("factor", "warnings", "verdict"),
    [(1, 0, Verdict.RIGHT), (1, 1, Verdict.NEEDLESS), (1.05, 1, Verdict.WARNED), (1.05, 0, Verdict.WRONG)],
)
def test_the_audit_tells_the_verdicts_apart(monkeypatch, factor, warnings, verdict):
    evaluate = oedengine.evaluate

    def spoilt(*arguments):
        result = evaluate(*arguments)
        doubts = [Notice(code="doubt", message="")] * warnings
        return result.model_copy(update={"value": factor * result.value, "warnings": doubts})

    monkeypatch.setattr(oedengine, "evaluate", spoilt)
    assert running.run("linear-value:0:1").verdict is verdict


def test_the_audit_counts_a_refusal(monkeypatch):
    def refuse(*_):
        raise oedengine.ProblemError.at("", "no")

    monkeypatch.setattr(oedengine, "evaluate", refuse)
    assert running.run("linear-value:0:1").verdict is Verdict.REFUSED


@pytest.mark.parametrize("name", list(running.names(seed=0, count=50)))
def test_a_slice_of_the_audit(name):
    finding = running.run(name, limit=300)
    assert finding.verdict is Verdict.RIGHT, str(finding)


@pytest.mark.parametrize("name", list(running.names(0, 9, ["study-value", "study-sparse", "study-doses"])))
def test_a_slice_of_the_audit_of_studies(name):
    finding = running.run(name, limit=300)
    assert finding.verdict is Verdict.RIGHT, str(finding)
