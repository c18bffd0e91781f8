"""Growth, epidemics, reactors and tracking."""

from dataclasses import replace

from oedengine.templates.template import Template


def _growth(name: str, rate: float, curve: str) -> Template:
    return Template(
        name=f"{name}-growth",
        family="Growth",
        title=f"{name.capitalize()} growth",
        time="{end: 20, unit: day}",
        guesses={"N0": (5, "size at the start"), "r": (rate, "growth rate, 1/day"), "K": (100, "final size")},
        definitions={"N": curve},
        model="""
            sensors:
              measured:
                observes: N
                noise: {sd: 1, relative_sd: ERROR}
            """,
        design="budget: 5  # measurements of each\nplan: {min_gap: 1}  # days between two of them",
        varying=("r", "K"),
        error=0.05,
    )


_SIR = Template(
    name="sir",
    family="Epidemics",
    title="SIR epidemic",
    time="{end: 120, unit: day}",
    guesses={"beta": (0.35, "contacts that infect, 1/day"), "gamma": (0.14, "recovery rate, 1/day")},
    known={"N": (10000, "people in all")},
    definitions={"infections": "beta * S * I / N"},
    model="""
        states:
          S: {initial: N - 10, drift: -infections}
          I: {initial: 10, drift: infections - gamma * I}

        sensors:
          survey:  # how many of 500 people test positive
            observes: I / N
            noise: {distribution: binomial, trials: 500}
        """,
    design="budget: 4  # surveys\nplan: {min_gap: 7}  # days between two of them",
)
_SEIR = replace(
    _SIR,
    name="seir",
    title="SEIR epidemic",
    time="{end: 200, unit: day}",
    guesses=dict(_SIR.guesses) | {"alpha": (0.2, "rate of turning infectious, 1/day")},
    model="""
        states:
          S: {initial: N - 10, drift: -infections}
          E: {initial: 0, drift: infections - alpha * E}
          I: {initial: 10, drift: alpha * E - gamma * I}

        sensors:
          survey:  # how many of 500 people test positive
            observes: I / N
            noise: {distribution: binomial, trials: 500}
          antibodies:  # how many of 500 have recovered
            observes: 1 - (S + E + I) / N
            noise: {distribution: binomial, trials: 500}
        """,
    design="budget: 6  # surveys of either kind\nplan: {min_gap: 7}  # days between two of one kind",
)
_BATCH = Template(
    name="batch-reactor",
    family="Reactors",
    title="Batch reactor, A to B to C",
    time="{end: 60, unit: min}",
    guesses={"k1": (0.2, "rate of A to B, 1/min"), "k2": (0.05, "rate of B to C, 1/min")},
    model="""
        controls:
          charge: 1  # A at the start, mol/L
        states:
          A: {initial: charge, drift: -k1 * A}
          B: {initial: 0, drift: k1 * A - k2 * B}

        sensors:
          assay:
            observes: B
            noise: {sd: 0.01, relative_sd: ERROR}
        """,
    design="budget: 4  # samples\nplan: {min_gap: 2}  # minutes between two samples",
    error=0.03,
)
_FED_BATCH = Template(
    name="fed-batch-reactor",
    family="Reactors",
    title="Fed-batch culture",
    time="{end: 24, points: 49, unit: h}",
    guesses={
        # A plan for one value would read in the very minute in which the sugar runs out.
        "mu_max": ((0.3, 0.4), "fastest growth, 1/h"),
        "Ks": (0.8, "sugar at which growth is half of that, g/L"),
        "Y": (0.5, "cells made from a gram of sugar, g"),
    },
    known={"stock": (100, "sugar in the feed, g/L")},
    definitions={"growth": "mu_max * sugar / (Ks + sugar) * cells", "dilution": "feed / volume"},
    model="""
        controls:
          feed: {min: 0, max: 0.02, steps: 3}  # L/h, chosen for each third
        constraints: [volume <= 1.3]  # L, what the vessel holds
        states:
          volume: {initial: 1, drift: feed}
          cells: {initial: 0.5, drift: growth - dilution * cells}
          sugar:
            initial: 15
            drift: dilution * (stock - sugar) - growth / Y

        sensors:
          density: {observes: cells, noise: {sd: 0.05, relative_sd: ERROR}}
          assay: {observes: sugar, noise: {sd: 0.1, relative_sd: ERROR}}
        """,
    design="budget: 6  # readings of either kind\nplan: {min_gap: 1}  # hours between two of one kind",
    error=0.05,
)
_TARGET = Template(
    name="tracked-target",
    family="Tracking",
    title="A tracked target",
    time="{end: 60, unit: s}",
    guesses={},
    known={"drag": (0.05, "rate at which speed is lost, 1/s"), "gusts": (0.5, "strength of the random pushes")},
    model="""
        states:
          position:  # m
            initial: {distribution: normal, mean: 0, sd: 10}
            drift: velocity
          velocity:  # m/s
            initial: {distribution: normal, mean: 5, sd: 2}
            drift: -drag * velocity
            diffusion: gusts

        sensors:
          radar: {observes: position, noise: {sd: 3}}
        """,
    design="""
        budget: 8  # looks
        plan: {min_gap: 1}  # seconds between two of them
        objective:  # know the position well all along, not only at the end
          {kind: variance, of: [position], running: 1}
        """,
)

TEMPLATES = [
    _growth("logistic", 0.5, "K / (1 + (K / N0 - 1) * exp(-r * t))"),
    _growth("gompertz", 0.25, "K * (N0 / K)^exp(-r * t)"),
    *(_SIR, _SEIR, _BATCH, _FED_BATCH, _TARGET),
]
