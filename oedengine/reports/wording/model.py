"""The model and the assumptions of a result, for a reader who has never seen the problem's format."""

import re
from collections.abc import Iterator
from typing import Any

from oedengine.objectives import objective_class
from oedengine.reports.wording.tables import Table
from oedengine.reports.wording.terms import counted, listed
from oedengine.results import Fit, Outcome, Scored, Verification

Keys = dict[str, Any]

_MOST_NUMBERS = 12
_LAWS = {"student": "Student", "laplace": "Laplace", "poisson": "Poisson", "negative_binomial": "negative binomial"}
_TERMS = {
    "log_sd": "sd of the logarithm",
    "log_variance": "variance of the logarithm",
    "dof": "degrees of freedom",
    "values": "one of",
    "value": "by default",
    "together": "one use serves all at once",
    "permanent": "installed for the whole run",
    "before_inputs": "read just before an input",
    "reach": "the least that reaches",
    "windows": "read only",
    "protocols": "different protocols at most",
    "max_rate": "most per unit of time",
    "max_readings": "most readings",
}


def written(value: Any) -> str:
    """A number, an expression, a list, or a distribution with its terms."""
    if isinstance(value, list):
        many = len(value) > _MOST_NUMBERS
        return counted(len(value), "value") if many else f"({', '.join(map(written, value))})"
    if not isinstance(value, dict):
        return f"{value:z.6g}" if isinstance(value, float) else str(value)
    law = [_LAWS.get(value["distribution"]) or value["distribution"]] if "distribution" in value else []
    terms = [
        _TERMS.get(key, key.replace("_", " ")) + f" {written(own)}" * (own is not True)
        for key, own in value.items()
        if key != "distribution"
    ]
    return ", ".join([*law, *terms])


def model_tables(result: Outcome, source: str = "") -> list[Table]:
    problem = result.problem or {}
    rivals = problem.get("models", {})
    found = []
    for suffix, keys in [("", problem), *((f", where the rival {name} differs", own) for name, own in rivals.items())]:
        found += [
            Table(f"Equations{suffix}", ["Quantity", "Is given by"], [*_equations(keys)], (0, 1)),
            _explained(f"Parameters{suffix}", [*_parameters(keys)], source),
            Table(f"Sensors{suffix}", ["Sensor", "Reads", "Error of one reading"], [*_sensors(keys)], (0, 1, 2)),
        ]
    return [table for table in found if table.rows]


def _explained(title: str, rows: list[list[str]], source: str) -> Table:
    """With the comment on each name's line, up to any semicolon."""
    lines = re.findall(r"(?m)^ {0,8}(\w{1,100}) ?[:=][^#\n]{1,300} # *([^;\n]{1,200})", source)
    remarks = {name: remark.strip() for name, remark in reversed(lines)}
    if not any(row[0] in remarks for row in rows):
        return Table(title, ["Parameter", "Taken as", "Value"], rows, (0, 1, 2))
    rows = [[*row, remarks.get(row[0], "")] for row in rows]
    return Table(title, ["Parameter", "Taken as", "Value", "Meaning"], rows, (0, 1, 2, 3))


def _equations(keys: Keys) -> Iterator[list[str]]:
    for name, value in keys.get("definitions", {}).items():
        yield [name, written(value)]
    for name, state in keys.get("states", {}).items():
        noise = f"; plus random noise of strength {written(state['diffusion'])}" if state.get("diffusion") else ""
        yield [f"d({name})/dt", written(state.get("drift", 0.0)) + noise]
        yield [f"{name} at the start", written(state["initial"])]
    if linear := keys.get("linear"):
        yield [listed(linear["states"]), "a linear system, whose matrices are in the problem's file"]
    for name, curve in keys.get("curves", {}).items():
        yield [name, f"a curve, measured at {counted(len(curve['times']), 'time')}"]
    for own in keys.get("inputs") or []:
        yield [f"Input to {own['state']}", _input(own)]
    for event in keys.get("events", []):
        yield [f"When {event['when']}", "; ".join(f"{k} becomes {written(v)}" for k, v in event["set"].items())]


def _input(own: Keys) -> str:
    words = f"set to {written(own['set'])}" if "set" in own else written(own["amount"])
    words += f" at time {written(own['time'])}"
    words += f", spread over {written(own['duration'])}" if own.get("duration") else ""
    return words + (f", every {written(own['every'])}, {own.get('repeat', 1)} in all" if "every" in own else "")


def _parameters(keys: Keys) -> Iterator[list[str]]:
    for name, value in keys.get("parameters", {}).items():
        if not isinstance(value, dict):
            yield [name, "known", written(value)]
        elif "guess" in value:
            rest = {key: own for key, own in value.items() if key != "guess"}
            yield [name, "unknown, guessed", written(value["guess"]) + (f" ({written(rest)})" if rest else "")]
        else:
            yield [name, "unknown, with a prior", written(value)]
    for name, effect in keys.get("random_effects", {}).items():
        whose = "occasions" if "occasions" in effect else "subjects"
        yield [name, f"differs between {whose}", f"normal, mean 0, {written(effect)}"]
    for own in keys.get("correlations", []):
        kind = "covariance" if "covariance" in own else "value"
        yield [listed(own["between"]), "correlated", f"{kind.replace('value', 'correlation')} {written(own[kind])}"]
    for name, value in keys.get("controls", {}).items():
        drawn = isinstance(value, dict) and "distribution" in value
        yield [name, "known for each subject" if drawn else "set by the experimenter", written(value)]


def _sensors(keys: Keys) -> Iterator[list[str]]:
    for name, sensor in keys.get("sensors", {}).items():
        sites = max(map(len, sensor.get("sites", {}).values()), default=0)
        reads = written(sensor.get("observes", "rows of a matrix")) + f", at {counted(sites, 'site')}" * bool(sites)
        yield [name, reads, written({"distribution": "normal"} | sensor["noise"])]


def assumptions(result: Outcome) -> list[str]:
    """What the figures take for granted, and the limits that the design had to keep."""
    if not (problem := result.problem):
        return []
    limits = _limits(problem) if isinstance(result, Scored | Verification) else ()
    return [*_beliefs(result, problem), *_evidence(problem), *limits]


def _beliefs(result: Outcome, problem: Keys) -> Iterator[str]:
    if rivals := list(problem.get("models", {})):
        yield f"One of the rival models {listed(rivals)} is true."
    else:
        yield "The model is true, and the parameters called known are exact."
    yield "Readings have independent errors, and do not disturb the system."
    if rest := problem.get("steady_state"):
        cycle = isinstance(rest, dict) and rest.get("every")
        yield "The run starts from " + (f"a steady cycle of period {cycle:g}." if cycle else "a steady state.")
    if isinstance(result, Fit):
        yield "The guesses above are the fit's estimates."
    if not isinstance(result, Scored):
        return
    if any(isinstance(own, dict) and "guess" in own for own in problem.get("parameters", {}).values()):
        yield "The figures hold for true values near the guesses."
    if result.exact and result.exact.reported:
        yield "Standard errors come from the Fisher information of the exact likelihood, found by simulation."
    elif result.shrinkage:
        yield "Standard errors come from the Fisher information, to first order in the differences between subjects."
    elif result.method == "linearised":
        yield "Standard errors come from the Fisher information, and may be optimistic for few or noisy readings."
    running = " over the whole run" if problem.get("objective", {}).get("running") else ""
    about = listed(list(result.precision), 12) or "the states"
    yield f"A design is judged by {objective_class(result.objective).phrase.format(about)}{running}."


def _evidence(problem: Keys) -> Iterator[str]:
    if data := problem.get("data"):
        yield f"This subject or run has already given {counted(len(data), 'reading')}."
    if earlier := problem.get("earlier"):
        sizes = [own.get("size", 1) for own in earlier]
        each = [sum(one.get("count", 1) for one in own["readings"]) for own in earlier]
        readings = sum(size * count for size, count in zip(sizes, each, strict=True))
        yield f"The figures include {counted(readings, 'reading')} from {counted(sum(sizes), 'earlier subject')}."


def _windows(windows: list[Any], end: float) -> str:
    spans = [own if isinstance(own, dict) else {"from": own[0], "to": min(own[1], max(end, own[0]))} for own in windows]
    return listed([written(own).replace(",", "") for own in spans], 12)


def _limits(problem: Keys) -> Iterator[str]:
    if time := problem.get("time"):
        yield f"The study runs from {time.get('start', 0):g} to {time['end']:g} {time.get('unit', '')}".strip() + "."
    if isinstance(budget := problem.get("budget"), float):
        yield f"The readings of one subject or run may cost {budget:g}; each costs 1 unless stated here."
    if "total_budget" in problem:
        yield f"The whole study may cost {problem['total_budget']:g}."
    for section, noun in (("groups", "Group"), ("sensors", "Sensor"), ("resources", "Resource")):
        for name, own in problem.get(section, {}).items():
            if limits := {k: v for k, v in own.items() if k not in ("observes", "noise", "matrix", "sites")}:
                spans = {"windows": _windows(own["windows"], time["end"])} if time and "windows" in own else {}
                yield f"{noun} {name}: {written(limits | spans)}."
    plan = problem.get("plan")
    if isinstance(plan, dict) and plan.get("min_gap"):
        yield (
            f"Readings by one sensor are at least {plan['min_gap']:g} {(time or {}).get('unit', '')}".strip()
            + " apart."
        )
    if isinstance(plan, dict) and plan.get("required"):
        yield f"Readings are required at t = {listed([written(own['time']) for own in plan['required']], 12)}."
    for constraint in problem.get("constraints", []):
        yield f"Every protocol must keep to this: {written(constraint)}."
