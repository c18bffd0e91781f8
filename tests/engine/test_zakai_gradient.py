"""The sweeps against finite differences, with no sampling: three nodes, five atoms, and Gauss's rule for the data."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse, special
from scipy.linalg import hadamard

from oedengine.methods.base import EstimateOptions
from oedengine.methods.steps import timeline
from oedengine.methods.zakai import chain as chains
from oedengine.methods.zakai.method import Zakai
from oedengine.methods.zakai.sampler import ChainUtility, GridSampler
from oedengine.methods.zakai.transitions import Transitions
from oedengine.methods.zakai.workspace import Workspace, Workspaces
from tests.engine.helpers import normal, sensor, study_of
from tests.engine.noisy import noisy, state

Z, WEIGHTS = special.roots_hermitenorm(14)
POINTS = np.array(list(product(Z, repeat=3)))
SHARES = np.prod(list(product(WEIGHTS / WEIGHTS.sum(), repeat=3)), axis=1)
MIDDLE = 2
MATRICES = np.random.default_rng(0).dirichlet(np.ones(5), (2, 5))


def small_chain(kind, monkeypatch):
    monkeypatch.setattr(chains, "fine_timeline", lambda study, times, *_: timeline(study, times))
    of = ["x"] if kind == "information" else ["x", "x^2"]
    problem = noisy(
        {"x": state(normal(), "-0.5 * x", 1)},
        time={"end": 1, "points": 3},
        sensors={"probe": sensor("x + 0.1 * x^2", 5)},
        objective={"kind": kind, "of": of, "running": 1, "final": 0.7},
        solver={"atoms": 5},
    )
    study = study_of(problem)
    chain = Zakai(study, study.system.grid).utility.chain
    assert chain.starts.tolist() == [0, 5, 10, 15]
    chain.transitions = Transitions([[sparse.csr_array(matrix)] for matrix in MATRICES])
    chain.initial = np.float32([0.125, 0.25, 0.25, 0.25, 0.125])
    return chain


def plain_filter(chain, counts):
    """The value, and the probability of each data point, which is laid out about the middle atoms."""
    study, value, evidence = chain.study, 0.0, SHARES.copy()
    q = np.tile(chain.initial.astype(float), (len(POINTS), 1))

    def utility(node):
        if study.objective.kind == "information":
            return (q * np.log(q)).sum(axis=1)
        f = study.objective.quantities(0.0, chain.grids[node].x)
        deviations = f - (q @ f.T)[:, :, None]
        covariance = (deviations * q[:, None]) @ deviations.swapaxes(1, 2)
        return np.linalg.slogdet(covariance)[1] if study.objective.kind == "logdet" else np.einsum("sii", covariance)

    for node, count in enumerate(counts):
        q = q @ MATRICES[node - 1] if node else q
        value += chain.weights[0, node] * evidence @ utility(node)
        h = study.system.sensors.whitened(0.0, chain.grids[node].x)[0]
        shift = np.sqrt(count) * (h - h[MIDDLE])
        q = q * np.exp(POINTS[:, [node]] * shift - shift**2 / 2)
        evidence *= q.sum(axis=1)
        q /= q.sum(axis=1, keepdims=True)
        value += chain.weights[1, node] * evidence @ utility(node)
    return study.objective.sense * value, evidence


@pytest.mark.parametrize("counts", [(0.3, 0.2, 0.4), (0.3, 0.0, 0.4), (0.0, 0.0, 0.0)])
@pytest.mark.parametrize("kind", ["information", "variance", "logdet"])
def test_gain_matches_finite_differences(kind, counts, monkeypatch):
    chain, counts = small_chain(kind, monkeypatch), np.array(counts)
    sampler, space = GridSampler(ChainUtility(chain, Workspaces()), counts[None], EstimateOptions()), Workspace()
    space.lay_out(chain)
    # With one atom to draw from, the first normal of each reading is its noise about that atom.
    sampler.order[:] = np.repeat(chain.starts[:-1] + MIDDLE, 5)
    # Over the 32 samples the features' signs are orthogonal, so their cross terms cancel exactly.
    words = ((hadamard(32) < 0) @ 2 ** np.arange(32)).astype(np.uint32)
    gain, normals = np.zeros(3), np.zeros((2 * np.count_nonzero(counts), 32), dtype=np.float32)
    distinct, labels = np.unique(POINTS * (counts > 0), axis=0, return_inverse=True)
    for point, weight in zip(distinct, np.bincount(labels, plain_filter(chain, counts)[1]), strict=True):
        normals[::2] = point[counts > 0, None]
        sampler.filter(space, normals)
        sampler.evaluate(space, [words[:16], words[16:]])
        covariances = sampler.covariances(space, chain.signals)[0]
        gain += weight * np.square(covariances, dtype=float).mean(axis=1) * sampler.utility.unit

    step = 1e-4
    merits = np.array([[plain_filter(chain, counts + k * step * unit)[0] for k in range(3)] for unit in np.eye(3)])
    # The kernels work in single precision.
    np.testing.assert_allclose(gain, merits @ [-1.5, 2, -0.5] / step, rtol=3e-6)
