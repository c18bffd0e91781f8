"""The coefficients of the two stepping schemes. Both have order 5, an error estimate and a dense output of order 4.

With stages K, stage i is evaluated at t + c[i] h and x + Σ a[i, j] K[j]. An explicit stage is K[i] = h f. A Rosenbrock
stage solves (I / (γ h) − J) K[i] = f + Σ carry[i, j] K[j] / h + h d[i] ∂f/∂t.
"""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array


@dataclass(frozen=True)
class Tableau:
    a: Array
    b: Array
    c: Array
    error: Array
    dense: Array
    """`[power, stage]`: at the share θ of a step, x has moved by Σ θ^(power + 1) dense[power, j] K[j]."""
    gamma: float = 0.0
    """0 for an explicit scheme."""
    carry: Array | None = None
    d: Array | None = None


def _lower(*rows: list[float]) -> Array:
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in ([], *rows)])


def _powers(b: Array, first: Array, second: Array, third: Array) -> Array:
    """θ b + θ (1 − θ) (first + θ second + θ² third), by powers of θ."""
    return np.array([b + first, second - first, third - second, -third])


def _dormand_prince() -> Tableau:
    """Dormand and Prince (1980), with Shampine's dense output (1986)."""
    a = _lower(
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
    error = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
    bump = np.array([-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945]) / np.array(
        [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
    )
    b, (first, *_, last) = a[-1], np.eye(7)
    c = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
    return Tableau(a, b, c, error, _powers(b, first - b, 2 * b - first - last + bump, -bump))


def _rodas() -> Tableau:
    """Steinebach's Rodas5P (2023). The figures are those of OrdinaryDiffEq.jl."""
    # fmt: off
    sixth = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
    a = _lower(
        [3.0],
        [2.849394379747939, 0.45842242204463923],
        [-6.954028509809101, 2.489845061869568, -10.358996098473584],
        [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        sixth, [*sixth, 1], [*sixth, 1, 1],
    )
    carry = _lower(
        [-14.155112264123755],
        [-17.97296035885952, -2.859693295451294],
        [147.12150275711716, -1.41221402718213, 71.68940251302358],
        [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
        [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
        [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
         -28.087943162872662],
        [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
         -54.66780262877968, -9.48861652309627],
    )
    bumps = np.array([
        [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
         1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
        [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
         15.98066361424651, -6.789040303419874, -6.710236069923372],
        [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
         -59.78993625266729, -0.15582684282751913, 4.883087185713722],
    ])
    # fmt: on
    gamma, b = 0.21193756319429014, np.array([*sixth, 1, 1, 1])
    c = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
    d = np.array([gamma, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
    return Tableau(a, b, c, np.eye(8)[-1], _powers(b, *bumps), gamma, carry, d)


DORMAND_PRINCE, RODAS = _dormand_prince(), _rodas()
