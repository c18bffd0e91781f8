"""Concentrations in one to three compartments, and the responses to them."""

from oedengine.templates.template import Template

_COUNTS = ("one", "two", "three")
_ROUTES = {"bolus": "by bolus", "infusion": "by infusion", "oral": "by mouth"}
_DOSES = {
    "bolus": "{state: central, amount: dose, time: 0}",
    "infusion": "{state: central, amount: dose, time: 0, duration: 1}",
    "oral": "{state: gut, amount: dose, time: 0}",
}
_CENTRAL = {"CL": (4.0, "clearance, L/h"), "V": (30.0, "central volume, L")}
_ABSORPTION = {"ka": (1.5, "absorption rate, 1/h")}
_PERIPHERAL = {
    "2": {"Q2": (15.0, "flow to the second compartment, L/h"), "V2": (60.0, "its volume, L")},
    "3": {"Q3": (2.0, "flow to the third compartment, L/h"), "V3": (100.0, "its volume, L")},
}
_HOURS = (24, 48, 168)


def _samples(count: int, gap: float) -> str:
    return f"budget: {count}  # samples from each subject\nplan: {{min_gap: {gap:g}}}  # hours between two samples"


def _kinetics(compartments: int, route: str) -> Template:
    others, oral = list(_PERIPHERAL)[: compartments - 1], route == "oral"
    guesses = _CENTRAL | (_ABSORPTION if oral else {})
    for number in others:
        guesses |= _PERIPHERAL[number]
    # Absorption must be well ahead of distribution, or no readings could tell the two apart.
    guesses |= {"ka": (3.0, _ABSORPTION["ka"][1])} if oral and others else {}
    drift = f"{'ka * gut ' * oral}-{' ' * oral}CL * conc" + "".join(f" - flow{number}" for number in others)
    states = {"gut": "-ka * gut"} if oral else {}
    states |= {"central": drift} | {f"tissue{number}": f"flow{number}" for number in others}
    lines = [
        "controls:",
        "  dose: 100  # mg; or have it chosen: {min: 50, max: 200}",
        "  # A covariate: weight: {distribution: normal, mean: 70, sd: 10}",
        "inputs:  # to repeat a dose, add every: 12, repeat: 4",
        f"  - {_DOSES[route]}",
        "states:  # amounts, mg",
        *(f"  {name}: {{initial: 0, drift: {own}}}" for name, own in states.items()),
        "",
        "sensors:",
        "  plasma:",
        "    observes: conc  # mg/L",
        "    # For a limit of quantification, add lower_limit: 0.1",
        f"    noise: {{sd: {0.05 if compartments == 1 else 0.005}, relative_sd: ERROR}}",
        "    windows: [[0.25, 1000]]  # no sooner than a quarter of an hour",
    ]
    count = _COUNTS[compartments - 1]
    return Template(
        name=f"{count}-compartment-{route}",
        family="Concentrations",
        title=f"{count.capitalize()} compartment{'s' * bool(others)} {_ROUTES[route]}",
        time=f"{{end: {_HOURS[compartments - 1]}, unit: h}}",
        guesses=guesses,
        definitions={"conc": "central / V"} | {f"flow{n}": f"Q{n} * (conc - tissue{n} / V{n})" for n in others},
        model="\n".join(lines),
        design=_samples(len(guesses) + 2, 1 if compartments == 1 else 0.5),
        varying=("CL", "V", *["ka"] * oral),
    )


_KNOWN_KINETICS = _CENTRAL | _ABSORPTION
_EMAX = Template(
    name="emax",
    family="Responses",
    title="Emax response",
    time="{end: 36, unit: h}",
    guesses={
        "E0": (10, "response without the drug"),
        "Emax": (50, "the most that the drug can add"),
        "EC50": (1, "concentration that adds half of that, mg/L"),
    },
    known=_KNOWN_KINETICS,
    definitions={"conc": "central / V"},
    model="""
        controls:
          dose: 200  # mg; or have it chosen: {min: 50, max: 400}
        inputs:
          - {state: gut, amount: dose, time: 0}
        states:  # amounts, mg
          gut: {initial: 0, drift: -ka * gut}
          central: {initial: 0, drift: ka * gut - CL * conc}

        sensors:
          effect:
            observes: E0 + Emax * conc / (EC50 + conc)
            noise: {sd: 1, relative_sd: ERROR}
        """,
    design=_samples(5, 2),
    varying=("E0", "EC50"),
)
_TURNOVER = Template(
    name="turnover",
    family="Responses",
    title="Turnover response",
    time="{end: 96, unit: h}",
    guesses={
        "R0": (100, "response without the drug"),
        "kout": (0.1, "rate at which the response is lost, 1/h"),
        "IC50": (1, "concentration that halves its production, mg/L"),
    },
    known=_KNOWN_KINETICS,
    definitions={"conc": "central / V", "production": "R0 * kout * IC50 / (IC50 + conc)"},
    model="""
        controls:
          dose: 200  # mg; or have it chosen: {min: 50, max: 400}
        inputs:
          - {state: gut, amount: dose, time: 0}
        states:
          gut: {initial: 0, drift: -ka * gut}
          central: {initial: 0, drift: ka * gut - CL * conc}
          response: {initial: R0, drift: production - kout * response}

        sensors:
          marker:
            observes: response
            noise: {sd: 1, relative_sd: ERROR}
        """,
    design=_samples(5, 4),
    varying=("R0", "IC50"),
)

TEMPLATES = [*(_kinetics(count, route) for count in (1, 2, 3) for route in _ROUTES), _EMAX, _TURNOVER]
