"""What the engine returns. A field may be added here, with a default; none may be taken away."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import ConfigDict, Field, TypeAdapter

from oedengine.problem.described import Described
from oedengine.problem.question import Kind, MethodName, OptimiserName

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

StopReason = Literal["converged", "max_iterations", "stalled", "time_limit", "interrupted"]
Side = Literal["before", "after"]


class Record(Described):
    model_config = ConfigDict(
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )


class Notice(Record):
    """A repair, a fallback or a doubt about accuracy."""

    code: str
    message: str


def distinct(notices: list[Notice]) -> list[Notice]:
    """Without repeats. Of warnings that differ only in their figures, the first stays."""
    kept: dict[object, Notice] = {}
    for notice in notices:
        kept.setdefault((notice.code, "".join(letter for letter in notice.message if letter.isalpha())), notice)
    return list(kept.values())


class Schedule(Record):
    times: list[float]
    channels: list[str]
    weights: list[list[float]]
    """[channel][time]: shares of the budget, which sum to 1."""
    gain: list[list[float]]
    """[channel][time]: the improvement of the value per unit of weight."""
    budget: float | None = None
    """What the weights are shares of, if the problem's budget is `reach`."""


class Burst(Record):
    """Neighbouring times with weight, whose mean time would serve about as well as they do."""

    sensor: str
    time: float
    share: float
    site: dict[str, float] | None = None


class Certificate(Record):
    gap: float
    relative_gap: float
    global_: bool = Field(alias="global")
    """True if no schedule on these candidate times is better by more than `gap`."""
    gap_at_all_times: float | None = None
    """The gap if the times between the candidates count too; null if they were not all scanned."""
    excluded: list[tuple[float, float]] = []
    """Spans round kinks whose place is a guess. The search kept out of them, and the gap does not cover them."""
    starts: int | None = None
    """How many independent starts a whole study was searched from."""
    agreed: int | None = None
    """How many of them found a design as good as this one."""


class Precision(Record):
    """The root of a quantity's expected variance without and with the readings; null if unbounded."""

    before: float | None
    after: float | None
    standard_error: float | None = None
    """Of `after`, from sampling. Null where nothing was sampled; a whole study does not measure it."""
    estimate: float | None = None
    """Its value at the guesses and the priors' medians."""
    relative: float | None = None
    """`after` over the estimate's size; for a logarithm, `after` itself."""
    power: float | None = None
    """Of a two-sided Wald test, at 5%, that it is 0."""


class PlannedReading(Record):
    time: float
    sensor: str
    """The channel: a sensor's name, or `sensor[i]` at a site."""
    count: int
    window: tuple[float, float]
    """Where this reading alone can move, losing less than a 1% cut of the budget would."""
    site: dict[str, float] | None = None
    protocol: int | None = None
    """In `Plan.readings`, if there are several protocols: the index of its own."""
    side: Side | None = None
    """If an input or a switch falls at this instant, and it matters which comes first: when to read."""


class PlannedProtocol(Record):
    """What each of `size` subjects undergoes."""

    group: str
    size: int
    controls: dict[str, float | list[float]]
    """Without the covariates that each subject draws."""
    readings: list[PlannedReading]


class EvenPlan(Record):
    """A plan's own sensors, read at evenly spaced times."""

    readings: int
    """The fewest that do as well as the plan; or the most that were tried, if none do."""
    budget_multiple: float
    """Their cost over the plan's."""
    matches: bool


class Plan(Record):
    readings: list[PlannedReading]
    """Of all protocols."""
    cost: float
    """Of the dearest subject's readings."""
    value: float
    standard_error: float
    discretisation_error: float = 0.0
    precision: dict[str, Precision] = {}
    efficiency: float | None = None
    """The share of the plan's cost with which the schedule would do as well; null if it was not measured."""
    even: EvenPlan | None = None
    """Null if it was not measured."""
    protocols: list[PlannedProtocol] = []
    """In the order of the groups, and then largest first."""
    total_cost: float | None = None
    """Of all subjects and their readings."""


class Step(Record):
    """An iterate without its weights."""

    iteration: int
    value: float
    standard_error: float | None
    """Null when a single sample leaves it unknown."""
    relative_gap: float
    seconds: float


class Iterate(Step):
    """The schedule after one iteration. Iteration 0 is the start."""

    weights: list[list[float]] | None = Field(repr=False)
    """[channel][time]; null where the service has thinned them out."""


class Band(Record):
    """What the model predicts that a channel will read, without noise: its 5%, 50% and 95% points."""

    times: list[float]
    low: list[float]
    median: list[float]
    high: list[float]
    given: Literal["data", "earlier data"] | None = None
    """What it heeds: all the problem's data, those up to each time, or none."""
    readings: list[tuple[float, float]] = []
    """The time and the value of each reading of this channel in the problem's data."""
    beyond: list[tuple[float, float]] = []
    """Likewise the time and the limit of each that lay beyond a limit."""
    lower_limit: list[float] | None = None
    upper_limit: list[float] | None = None
    counts: tuple[list[float], list[float]] | None = None
    """For a count, the 5% and 95% points of the reading itself. The band is then that of its expected value."""
    models: dict[str, "Band"] = {}
    """rival model → its own band."""


class ScoredReading(Record):
    time: float
    sensor: str
    count: float


class ScoredProtocol(Record):
    """One protocol of a whole study, as it was scored."""

    group: str
    size: int
    controls: dict[str, float | list[float]]
    readings: list[ScoredReading]
    cost: float
    """Of one subject's readings."""
    predicted: dict[str, Band] = {}
    """channel → its band over this protocol's subjects. Only the first few protocols have them."""


class Comparison(Record):
    """Two schedules scored on common random numbers."""

    value: float
    baseline: float
    advantage: float
    """How much better `value` is than `baseline`, whichever way the objective points."""
    standard_error: float
    """Of the advantage."""
    warnings: list[Notice] = []
    efficiency: float | None = None
    """How many times the subjects, or for one subject the budget, the baseline needs to do as well."""


class ExactScore(Record):
    """A population's design, scored by the exact likelihood of simulated subjects."""

    value: float | None
    """Null if it is unbounded."""
    standard_error: float
    after: dict[str, float | None]
    """quantity → its expected sd."""
    first_order: dict[str, float | None]
    """The same to first order in the random effects."""
    subjects: int
    """How many were simulated."""
    reported: bool
    """Whether the result's `value` and `precision` are these exact ones."""


class Change(Record):
    """A changed design beside its original, for the dashboard. Each pair has the original first."""

    advantage: float
    standard_error: float
    efficiency: float | None
    costs: tuple[float, float]
    precisions: tuple[dict[str, Precision], dict[str, Precision]]
    warnings: list[Notice]


class Marginal(Record):
    """Densities of one variable at the end of the horizon, without and with the readings."""

    x: list[float]
    prior: list[float]
    posterior: list[float]


class Description(Record):
    """What the engine understood of a problem, without solving it."""

    name: str | None
    unknowns: list[str]
    states: list[str]
    channels: list[str]
    times: list[float] = Field(repr=False)
    time_unit: str | None
    objective: Kind | None
    """Null for the tasks predict and fit, as is `method`."""
    of: list[str]
    method: MethodName | None
    method_reason: str
    memory_mib: int
    expected_seconds: float | None = None
    """Roughly how long the task takes, to within a factor of about three."""
    warnings: list[Notice]
    controls: list[str] = []
    random_effects: list[str] = []
    groups: list[str] = []
    task: Literal["fit", "verify"] | None = None
    """If it is one of these two."""


class Outcome(Record):
    """What every task's result has."""

    version: Literal[1] = 1
    name: str | None = None
    time_unit: str | None = None
    method: MethodName | None
    """Null for a prediction or a fit, which need none."""
    method_reason: str
    warnings: list[Notice]
    seed: int
    seconds: float
    engine: str
    """The version of oedengine that made this result."""
    problem: dict[str, Any] | None = None
    """The problem that was solved; null if it is too large to repeat here."""

    def plot(self) -> "Figure":
        """The report's figures, as one Plotly figure."""
        from oedengine.reports.plots import plot

        return plot(self)

    def report(self, *verifications: "Verification") -> str:
        """A self-contained HTML page, with any verifications of this result's design."""
        from oedengine.reports.plots import report

        return report(self, verifications)

    def __repr__(self) -> str:
        from oedengine.reports.summary import summarise

        return summarise(self)

    __str__ = __repr__


class Scored(Outcome):
    method: MethodName
    objective: Kind
    value: float
    standard_error: float
    """0 if the value is exact."""
    discretisation_error: float = 0.0
    """Roughly what the atoms, the grid or the particles leave wrong in a sampled value. More samples would not help."""
    budget: float
    """What the schedule spends."""
    schedule: Schedule
    precision: dict[str, Precision]
    predicted: dict[str, Band] = {}
    """channel → its band; `channel.i` for the i-th entry of a list. Large problems keep the busiest."""
    sites: dict[str, dict[str, float]] = {}
    """channel → its coordinates."""
    correlation: dict[str, dict[str, float]] = {}
    """quantity → quantity → that of their estimates, where the method has their covariance."""
    shrinkage: dict[str, float] = {}
    """random effect → the share of its variance that a subject's readings leave, averaged over subjects."""
    models: dict[str, dict[str, float]] = {}
    """true model → chosen model → probability, choosing the most probable after the plan, if there is one."""
    protocols: list[ScoredProtocol] = []
    """The design, if this is a whole study. `schedule` then pools all its subjects' readings."""
    total_cost: float | None = None
    """Of all subjects and their readings, if this is a whole study."""
    control_changes: dict[str, list[float]] = {}
    """control with steps → the times at which it may change."""
    exact: ExactScore | None = None
    """Null unless subjects have effects of their own; and if it was not asked for, and would take long."""
    given: dict[str, Any] | str | None = None
    """The schedule or design that was scored or compared with, as it was given; null if `problem` is."""


class Evaluation(Scored):
    task: Literal["evaluate"] = "evaluate"
    at_all_times: Schedule | None = None
    """A list of readings laid on the candidate times too, with the gain at each; null if `schedule` has them all."""


class Optimisation(Scored):
    task: Literal["optimise"] = "optimise"
    optimiser: Literal[OptimiserName, "exchange"]
    uniform: float | None
    """The uniform schedule's value; null if it is unbounded."""
    budget_multiple: float | None
    """How many times the budget the uniform schedule needs to do as well; null if it cannot."""
    support: list[Burst]
    certificate: Certificate
    converged: bool
    stop_reason: StopReason
    iterations: int
    history: list[Step] = []
    """Up to 500 of the iterates."""
    plan: Plan | None
    robustness: dict[str, float] = {}
    """guess → the share of the plan's efficiency that is left, at worst, if that guess is out by up to 10%."""
    reached: bool | None = None
    """With `budget: {reach: v}`, whether any budget reaches v. If none does, this is the best possible."""
    comparison: Comparison | None = None
    """The plan, or the schedule if there is none, against the schedule that was given to compare with."""


class Tracked(Outcome):
    method: MethodName
    times: list[float]
    mean: dict[str, list[float]]
    sd: dict[str, list[float | None]]
    """Null while it is unbounded."""
    densities: dict[str, Marginal]


class Filtering(Tracked):
    task: Literal["filter"] = "filter"


class Simulation(Tracked):
    task: Literal["simulate"] = "simulate"
    signal: dict[str, list[float]]
    """The true path of each state and unknown parameter."""
    observations: dict[str, list[float]]
    """channel → the running sum of its readings, the paper's Z; `channel.i` for the i-th entry of a list."""


class Prediction(Outcome):
    """The model without noise, at the guesses or the priors' medians. A value that does not exist is null."""

    task: Literal["predict"] = "predict"
    times: list[float]
    values: dict[str, list[float | None]]
    """name → its path, under the first protocol."""
    protocols: list[dict[str, list[float | None]]] = []
    """The values under each protocol or group, if there are several."""
    earlier: list[list[float | list[float | None] | None]] = []
    """[protocol][reading]: what is predicted for each earlier reading."""
    log_likelihood: float | None = None
    """Of all readings that have values, with its constants; null if none has."""


class FittedReading(Record):
    time: float | None
    """Null for a reading at rest."""
    sensor: str
    """The channel; `channel.i` for the i-th entry of a list."""
    value: float
    """What was read, or else the limit that it lay beyond."""
    beyond: Literal["below", "above"] | None = None
    fitted: float | None
    """The model's value, with this subject's own effects."""
    typical: float | None
    """The same for a subject whose effects are 0."""
    residual: float | None
    """How far the reading lies from `fitted`, as the score that is as rare under N(0, 1)."""


class FittedRun(Record):
    """One of the problem's `earlier` runs, or its `data`."""

    source: str
    """`earlier[i]` or `data`."""
    controls: dict[str, float | list[float]] = {}
    effects: dict[str, float] = {}
    """The likeliest values of its random effects, and of its own unknown initial states."""
    readings: list[FittedReading]
    times: list[float] = []
    curves: dict[str, list[float | None]] = {}
    """channel → its fitted value at `times`. Only the first few runs have them."""


class Fit(Outcome):
    """The maximum likelihood for guesses, and the posterior's means for priors."""

    task: Literal["fit"] = "fit"
    problem: dict[str, Any]
    """With its guesses moved to the estimates. It keeps its priors and its readings, so it is ready to plan from."""
    estimates: dict[str, float]
    standard_errors: dict[str, float | None]
    """For a prior, the posterior's sd. Null if the data do not identify it."""
    correlation: dict[str, dict[str, float]]
    log_likelihood: float
    """At the estimates, with its constants and without any prior; random effects are integrated out."""
    from_priors: list[str] = []
    """The estimates that are the posterior's means."""
    models: dict[str, float] = {}
    """rival model → its probability, given the readings."""
    converged: bool
    starts: int
    agreed: int
    """How many of the starts ended as high as the best."""
    runs: list[FittedRun] = []


class Verified(Record):
    """One quantity over the simulated studies whose analysis ended well. Figures are null if none did."""

    promised: float | None
    """`precision.after`; null if it is unbounded."""
    realised: float | None
    """The root mean square error."""
    standard_error: float | None
    """Of `realised`."""
    bias: float | None
    coverage: float | None
    """The share of 95% intervals that held the truth."""
    errors: list[float] = Field(default=[], repr=False)
    """Estimate less truth, in up to 500 studies. Only the first few quantities have them."""


class Verification(Outcome):
    """What a design promises, beside what simulating and analysing the whole study gives."""

    task: Literal["verify"] = "verify"
    quantities: dict[str, Verified]
    runs: int
    """How many studies were simulated."""
    failed: int
    """How many of their analyses did not converge."""
    delivers: bool
    """Whether nothing falls clearly short of the promise."""
    verdict: str
    analysis: str
    """How each simulated study was analysed."""
    truth: dict[str, Any] = {}
    """The parameters that the simulation had in place of the problem's."""
    protocols: list[ScoredProtocol] = []
    """The design that was simulated."""
    planned: bool = False
    """Whether that design is the engine's own plan, because none was given."""
    models: dict[str, dict[str, float]] = {}
    """true model → chosen model → the share of those studies."""


Result = Annotated[
    Optimisation | Evaluation | Simulation | Filtering | Prediction | Fit | Verification, Field(discriminator="task")
]
_RESULT: TypeAdapter[Result] = TypeAdapter(Result, config=ConfigDict(defer_build=True))


def parse_result(stored: str | bytes | dict[str, Any]) -> Result:
    """Open a result that was saved as JSON."""
    return _RESULT.validate_python(stored) if isinstance(stored, dict) else _RESULT.validate_json(stored)
