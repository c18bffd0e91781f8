"""Seeded linear problems of any size."""

import numpy as np


def random_linear(states: int, sensors: int, points: int, seed: int = 0) -> dict:
    """Damped, coupled oscillations with noise on every state, and sensors that each read a random mixture."""
    generator = np.random.default_rng(seed)
    coupling, loadings = generator.standard_normal((2, states, states)) / np.sqrt(states)
    drift = 0.7 * (coupling - coupling.T) - np.diag(generator.uniform(0.05, 0.5, states))
    return {
        "time": {"end": 10, "points": points},
        "linear": {
            "states": [f"x{index}" for index in range(states)],
            "drift": drift.tolist(),
            "diffusion_covariance": (0.05 * (loadings @ loadings.T + np.eye(states))).tolist(),
            "initial_covariance": np.eye(states).tolist(),
        },
        "sensors": {
            f"s{index}": {"matrix": [row.tolist()], "noise": {"sd": 0.3}}
            for index, row in enumerate(generator.standard_normal((sensors, states)) / np.sqrt(states))
        },
        "objective": {"kind": "variance"},
    }
