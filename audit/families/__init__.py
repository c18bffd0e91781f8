"""The kinds of problem. To add one, write a `Family` and give it a line here."""

from audit.families import bayesian, classical, invariants, noisy, readings, studies
from audit.trials import Family

# name → the family, and its share of every hundred problems. One without a share runs when it is named.
FAMILIES: dict[str, tuple[Family, int]] = {
    "value": (bayesian.value, 20),
    "subset": (bayesian.subset, 4),
    "running": (bayesian.running, 4),
    "posterior": (bayesian.posterior, 6),
    "plan": (bayesian.plan, 7),
    "local-value": (classical.value, 8),
    "local-averaged": (classical.averaged, 2),
    "local-plan": (classical.plan, 14),
    "local-reach": (classical.reach, 2),
    "linear-value": (noisy.linear_value, 8),
    "linear-filter": (noisy.linear_filter, 3),
    "linear-plan": (noisy.linear_plan, 5),
    "diffusion": (noisy.diffusion, 3),
    "units": (invariants.units, 3),
    "shift": (invariants.shift, 3),
    "order": (invariants.order, 2),
    "one-more": (invariants.one_more, 3),
    "random-plans": (invariants.random_plans, 3),
    "law-value": (readings.law_value, 0),
    "law-local": (readings.law_local, 0),
    "path": (readings.path, 0),
    "rivals": (readings.rivals, 0),
    "study-value": (studies.value, 0),
    "study-sparse": (studies.sparse_plan, 0),
    "study-doses": (studies.dose_plan, 0),
}
