"""Which method serves a whole study, and whether by adding Fisher matrices or by stacking its runs."""

from collections.abc import Sequence

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.model.controls import Controls
from oedengine.problem.shapes import path_of
from oedengine.problem.study_checks import targets_of
from oedengine.protocols.stacking import has_own_path, needs_typical_run, stacked
from oedengine.results import Notice
from oedengine.solving.choice import Choice, choose_method, method_class
from oedengine.study import Study

# Each run adds its states to one system, so beyond this many only `linearised` is quick enough.
_MOST_RUNS = 64
# A place in a range that no model is likely to treat specially, as it might 0 or the middle.
_ORDINARY = 0.618034


def ordinary_runs(controls: Sequence[Controls]) -> list[Array]:
    return [own.typical(own.low + _ORDINARY * (own.high - own.low)) for own in controls]


def _stack_obstacle(study: Study, controls: Sequence[Controls]) -> str | None:
    """Why the study's runs cannot be treated as one subject, as a clause."""
    problem, system = study.problem, study.system
    readings = [reading for run in problem.earlier for reading in run.readings]
    groups = zip(problem.all_groups.values(), controls, strict=True)
    runs = sum(group.protocols if own.chosen.any() else 1 for group, own in groups) + len(problem.earlier)
    named = {name for target in targets_of(problem).values() for name in target.of or ()}
    obstacles = {
        "the subjects differ by random effects": problem.random_effects,
        "each subject draws a covariate": any(own.laws for own in (*controls, system.controls)),
        "each of several subjects needs a run of its own": problem.is_population and system.runs,
        "each of several subjects has process noise or an unknown start": problem.is_population
        and has_own_path(system),
        "an earlier reading has no value": any(not reading.taken for reading in readings),
        "an earlier reading lies beyond the horizon": any(reading.time > system.end for reading in readings),
        "an earlier run has its own curves or start": any(
            run.curves or run.steady_state is not None for run in problem.earlier
        ),
        f"the study has more than {_MOST_RUNS} different runs": runs > _MOST_RUNS,
        "a linear model cannot be copied for each run": problem.linear and (runs > 1 or needs_typical_run(study)),
        "a target names a quantity that is not in objective.of": not named <= set(study.objective.names),
    }
    return next((clause for clause, holds in obstacles.items() if holds), None)


def fisher_obstacle(study: Study) -> str | None:
    """Why adding Fisher matrices cannot serve, as a clause."""
    system, quantities = study.system, study.objective.quantities
    if system.runs:
        return "the model is given by simulations, which have no derivatives"
    if study.problem.models:
        return "the models are rivals, which no straight line joins"
    if study.objective.running:
        return "the objective is a running one"
    if system.noisy and study.problem.has_one_subject and not quantities.symbols.isdisjoint(system.states):
        return "the objective follows one subject's states through process noise"
    if system.noisy and system.inputs.resets:
        return "an input sets a state that has process noise"
    if system.noisy and any(sensor.timing_sd for sensor in study.problem.sensors.values()):
        return "timing_sd is combined with process noise"
    if any(node.symbols - {"t"} for node in quantities.steps) and not quantities.jacobian.entries:
        return "the quantities in objective.of are flat between jumps, so they have no derivatives"
    return None


def _first_order(study: Study) -> list[Notice]:
    if not study.problem.random_effects or not any(own.likelihood.uneven for own in study.system.sensors.channels):
        return []
    message = (
        "Counts and readings with limits are weighed to first order, on average over the subjects. The precision is "
        "then only a guide, above all for yes-or-no answers, small counts, and levels near a limit."
    )
    return [Notice(code="typical_weights", message=message)]


def _for_stack(stack: Study) -> Choice:
    """Particles that no process noise moves are atoms, which `ensemble` weighs without resampling them."""
    asked, ensemble = stack.problem.solver.method, method_class("ensemble")
    if asked == "auto" or stack.system.noisy or not method_class(asked).needs_process_noise or ensemble.obstacle(stack):
        return choose_method(stack)
    message = f'Without process noise the particles of {quote(asked)} never part, so "ensemble" weighs them instead.'
    return Choice(ensemble, "there is no process noise", [Notice(code="other_method", message=message)])


def choose(study: Study, controls: Sequence[Controls]) -> tuple[Choice, bool]:
    """The method, and whether it adds Fisher matrices."""
    problem, system = study.problem, study.system
    asked, guessed, linearised = problem.solver.method, system.prior.flat.any(), method_class("linearised")
    if study.objective.running and problem.is_population:
        message = 'follows one subject over time, so it cannot serve several, or random effects; use "final" alone'
        raise ProblemError.at("objective.running", message)
    obstacle, no_fisher = _stack_obstacle(study, controls), fisher_obstacle(study)
    # One subject with process noise has a recursion of its own, which needs no covariance of all its readings.
    adds = not no_fisher and bool(obstacle or not system.noisy)
    if adds and (asked == "linearised" or (asked == "auto" and guessed)):
        reason = "it was asked for" if asked != "auto" else "a parameter is a guess, without a prior"
        return Choice(linearised, reason, _first_order(study)), True
    for name, guess in problem.parameters.items():
        if getattr(guess, "prior", None) and not adds:
            message = f"cannot be added to the readings if {no_fisher or 'the one subject has process noise'}"
            raise ProblemError.at(path_of(("parameters", name, "prior")), f"{message}; give it in place of the guess")
    if obstacle and no_fisher:
        message = f'only "linearised" serves a study in which {obstacle}, and it cannot if {no_fisher}'
        raise ProblemError.at("solver.method", f"{message}; do without one of the two")
    if obstacle and asked != "auto":
        raise ProblemError.at(
            "solver.method", f'{quote(asked)} cannot serve this study, since {obstacle}; use "linearised"'
        )
    if obstacle:
        message = f"The model is linearised, since {obstacle}. The figures are approximate unless the model is linear."
        return Choice(linearised, obstacle, [Notice(code="linearised", message=message), *_first_order(study)]), True
    choice = _for_stack(stacked(study, ordinary_runs(controls)))
    if choice.method.deterministic and adds:
        return choice, True
    if problem.earlier and choice.method is not method_class("ensemble"):
        message = f'{quote(choice.method.name)} cannot use earlier runs; use "ensemble" or "linearised"'
        raise ProblemError.at("solver.method", message)
    return choice, False
