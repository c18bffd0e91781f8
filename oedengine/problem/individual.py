"""`objective.individual`: for the one subject who is read, a random effect is a parameter with a normal prior."""

from oedengine.errors import ProblemError
from oedengine.problem.distributions import Normal
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.shapes import path_of


def as_individual(problem: Problem, whole_study: bool) -> Problem:
    if whole_study:
        message = (
            "needs a design of one subject under fixed conditions; give each control a number, and leave out "
            "groups, earlier, constraints, resources, total_budget, timing_sd and targets"
        )
        raise ProblemError.at("objective.individual", message)
    for index, correlation in enumerate(problem.correlations):
        if correlation.covariance is not None:
            raise ProblemError.at(f"correlations[{index}]", 'with objective.individual, give its "value"')
    scope, parameters, definitions = Scope(problem.document()), dict(problem.parameters), dict(problem.definitions)
    wanted = [name for name, value in parameters.items() if not isinstance(value, float)]
    renamed = {}
    for name, effect in problem.random_effects.items():
        path = path_of(("random_effects", name))
        if effect.occasions:
            raise ProblemError.at(f"{path}.occasions", "cannot be combined with objective.individual")
        written, power = (effect.sd, 1) if effect.variance is None else (effect.variance, 0.5)
        if not (size := scope.compile(written or 0)).is_number:
            renamed[name] = f"{name}_in_sds"
            while renamed[name] in scope.kinds:
                renamed[name] += "_"
            parameters[renamed[name]] = Normal(distribution="normal", mean=0, sd=1)
            definitions[name] = f"({written})^{power} * {renamed[name]}"
        elif size.value < 0:
            raise ProblemError.at(path, "has a negative sd or variance")
        else:
            parameters[name] = Normal(distribution="normal", mean=0, sd=size.value**power) if size.value else 0.0
        wanted += [name] * (parameters.get(name) != 0)
    correlations = [
        own.model_copy(update={"between": tuple(renamed.get(name, name) for name in own.between)})
        for own in problem.correlations
        if all(parameters.get(name) != 0 for name in own.between)
    ]
    default = wanted if problem.random_effects and wanted else None
    objective = problem.objective.model_copy(update={"individual": False, "of": problem.objective.of or default})
    changes = {"parameters": parameters, "definitions": definitions, "correlations": correlations}
    return problem.model_copy(update=changes | {"random_effects": {}, "objective": objective})
