"""The commands, their options and their help."""

import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer

import oedengine

app = typer.Typer(
    help="When to measure, and with which sensor.\n\nStart with `oed run logistic`, or with one of `oed templates`.",
    epilog="Results go to standard output. The exit status is 0 on success, 2 for bad input and 1 otherwise.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
jobs_app = typer.Typer(rich_markup_mode=None)
app.add_typer(jobs_app, name="jobs")


def _example_names(incomplete: str) -> list[str]:
    return [name for name in oedengine.examples.names() if name.startswith(incomplete)]


def _template_names(incomplete: str) -> list[str]:
    from oedengine.templates import CATALOGUE

    return [name for name in CATALOGUE if name.startswith(incomplete)]


def _problem_names(incomplete: str) -> list[str]:
    """A completer replaces the shell's own, so it must offer the files too."""
    import glob

    files = [path + os.sep * os.path.isdir(path) for path in glob.glob(f"{glob.escape(incomplete)}*")]
    return [*_example_names(incomplete), *sorted(files)]


def _task_names(incomplete: str) -> list[str]:
    tasks = ("optimise", "evaluate", "simulate", "filter", "predict", "fit", "verify")
    return [task for task in tasks if task.startswith(incomplete)]


def _file_option(name: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(name, metavar="FILE", help=text)


File = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A problem in JSON, YAML or TOML; the name of an example; or - for standard input.",
        autocompletion=_problem_names,
    ),
]
Task = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="optimise (the default), evaluate, simulate, filter, predict, fit or verify.",
        autocompletion=_task_names,
    ),
]
Schedule = Annotated[
    Path | None,
    _file_option(
        "--schedule",
        "A schedule, or `uniform`: the one to evaluate, simulate or verify, or to compare the optimum with.",
    ),
]
Data = Annotated[Path | None, _file_option("--data", "Readings already taken: time, sensor and value.")]
Earlier = Annotated[Path | None, _file_option("--earlier", "Runs already carried out on other subjects.")]
Times = Annotated[str | None, typer.Option(metavar="LIST", help="When to predict, such as 0.5,1,24.")]
Of = Annotated[list[str] | None, typer.Option(metavar="EXPRESSION", help="What to predict. May be given again.")]
Runs = Annotated[int | None, typer.Option(metavar="N", help="How many studies verify simulates. [default: 500]")]
Truth = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="A parameter's true value, for verify. May be given again."),
]
Save = Annotated[Path | None, _file_option("--save", "With the task fit: write the problem with its new guesses.")]
Start = Annotated[
    str | None,
    typer.Option(metavar="WHEN", help='When time 0 was, as in "2026-03-02 08:00", for tables of dates or clock times.'),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Csv = Annotated[Path | None, _file_option("--csv", "Also write the plan, or the schedule, as a table.")]
Report = Annotated[Path | None, _file_option("--report", "Also write a self-contained HTML report.")]
Url = Annotated[
    str | None,
    typer.Option("--url", metavar="URL", help="The service. [default: OED_URL, or http://localhost:8000]"),
]
ApiKey = Annotated[str | None, typer.Option(metavar="KEY", help="The service's API key. [default: OED_API_KEY]")]
JobId = Annotated[str, typer.Argument(metavar="ID", help="A job's id, as `oed jobs` lists it.")]
Limit = Annotated[int, typer.Option(min=1, metavar="N", help="How many jobs to list.")]
Search = Annotated[
    str | None, typer.Option(metavar="WORDS", help="Only jobs with these in their name, task or status.")
]
Host = Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, set OED_API_KEYS.")]
Port = Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")]
_WORKERS = "How many worker processes share the cores. [default: one for each core]"


def _serving() -> ModuleType:
    if sys.platform == "win32":
        from worker.errors import CannotStart

        raise CannotStart(
            "the service needs Linux or macOS; on Windows run it in WSL or Docker. `oed run` and the client work here"
        )
    return import_module("service.serving")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"oedengine {oedengine.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    file: File,
    task: Task = None,
    schedule: Schedule = None,
    data: Data = None,
    earlier: Earlier = None,
    times: Times = None,
    of: Of = None,
    runs: Runs = None,
    truth: Truth = None,
    start: Start = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Replaces solver.seed.")] = None,
    json: Json = False,
    csv: Csv = None,
    report: Report = None,
    save: Save = None,
    url: Annotated[str | None, typer.Option("--url", metavar="URL", help="Solve on this service, not here.")] = None,
    api_key: ApiKey = None,
) -> None:
    """Solve a problem, and print the answer.

    Ctrl-C gives the best schedule so far. A second Ctrl-C gives up.

    \b
    Examples:
      oed run logistic
      oed run study.yaml --csv plan.csv --report report.html
      oed run study.yaml --task evaluate --schedule protocol.csv
      oed run study.yaml --task fit --earlier pilot.csv --save fitted.yaml
      oed run fitted.yaml --task verify --schedule plan.csv
    """
    from service.cli import solving

    output = solving.Output(json, csv, report, save)
    document, notices = solving.gather(file, task, schedule, data, earlier, start, seed)
    document |= solving.wanted(times, of, runs, truth)
    output.expect(document)
    solving.tell_assumptions(notices)
    output.write(solving.solve_here(document) if url is None else solving.solve_at(url, api_key, document))


@app.command()
def check(
    file: File,
    task: Task = None,
    schedule: Schedule = None,
    data: Data = None,
    earlier: Earlier = None,
    start: Start = None,
    json: Json = False,
) -> None:
    """Check a problem without solving it, and say what was understood."""
    from service.cli import solving

    solving.check(*solving.gather(file, task, schedule, data, earlier, start), json)


@app.command("import")
def import_model(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An SBML model, or a PEtab index, folder or zip.")],
    unknown: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="The parameters to learn.")] = None,
    observe: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="What can be read.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON instead of YAML with comments.")] = False,
) -> None:
    """Print a problem from an SBML model or a PEtab problem.

    \b
    Examples:
      oed import model.xml --unknown k1,k2 --observe "S1,S2 + S3" > study.yaml
      oed import petab-folder > study.yaml
    """
    from service.cli import solving

    solving.print_imported(file, unknown, observe, json)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", autocompletion=_example_names)] = None,
    yaml: Annotated[bool, typer.Option("--yaml", help="Print it as YAML instead of JSON.")] = False,
) -> None:
    """List the bundled problems, or print one.

    To start a problem of your own: oed examples logistic --yaml > study.yaml
    """
    import json

    from service.cli.terminal import print_table

    if name is not None:
        text = oedengine.examples.path(name).read_text(encoding="utf-8")
        if yaml:
            from oedengine.files.yaml12 import write_yaml

            text = write_yaml(json.loads(text))
        sys.stdout.buffer.write(text.rstrip("\n").encode() + b"\n")
        return
    paths = map(oedengine.examples.path, oedengine.examples.names())
    print_table([(path.stem, json.loads(path.read_bytes()).get("name", "")) for path in paths])


@app.command()
def templates(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", autocompletion=_template_names)] = None,
    population: Annotated[bool, typer.Option("--population", help="With subjects who differ from each other.")] = False,
) -> None:
    """List the common models to start from, or print one.

    \b
    Example:
      oed templates one-compartment-oral --population > study.yaml
    """
    from oedengine.templates import CATALOGUE, text
    from service.cli.terminal import print_table

    if name is not None:
        sys.stdout.write(text(name, population))
        return
    shown = [own for own in CATALOGUE.values() if own.varying or not population]
    print_table([(own.name, own.title, "also --population" * bool(own.varying)) for own in shown])


@app.command()
def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int | None, typer.Option(min=0, metavar="N", help=_WORKERS)] = None,
    data_dir: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the jobs are kept.")] = Path(".oed"),
) -> None:
    """Run the whole service here: Redis, workers, API and dashboard.

    It starts a private Redis, unless OED_REDIS_URL names one.
    """
    _serving().serve(host, port, workers, data_dir)


@app.command()
def api(host: Host = "127.0.0.1", port: Port = 8000) -> None:
    """Run the API alone, against OED_REDIS_URL."""
    _serving().api(host, port)


@app.command()
def worker(
    concurrency: Annotated[int | None, typer.Option(min=1, metavar="N", help=_WORKERS)] = None,
    probe: Annotated[bool, typer.Option("--probe", help="Only check that a worker on this host is alive.")] = False,
) -> None:
    """Run workers alone, against OED_REDIS_URL."""
    serving = _serving()
    if probe:
        serving.probe_worker()
    else:
        serving.worker(concurrency)


@jobs_app.callback(invoke_without_command=True)
def jobs(
    context: typer.Context,
    url: Url = None,
    api_key: ApiKey = None,
    limit: Limit = 20,
    json: Json = False,
    search: Search = None,
) -> None:
    """List, show, follow and cancel the jobs of a service.

    Without a command, it lists them.
    """
    context.obj = {"url": url, "api_key": api_key}
    if context.invoked_subcommand is None:
        list_jobs(context, url, api_key, limit, json, search)


@jobs_app.command("list")
def list_jobs(
    context: typer.Context,
    url: Url = None,
    api_key: ApiKey = None,
    limit: Limit = 20,
    json: Json = False,
    search: Search = None,
) -> None:
    """List the newest jobs."""
    from service.cli.jobs import connect, print_jobs

    print_jobs(connect(context, url, api_key).jobs(limit, search=search), json)


@jobs_app.command()
def show(context: typer.Context, job_id: JobId, url: Url = None, api_key: ApiKey = None, json: Json = False) -> None:
    """Show a job, and its answer if it has one."""
    from service.cli.jobs import connect, print_job

    print_job(connect(context, url, api_key).job(job_id), json)


@jobs_app.command()
def follow(
    context: typer.Context,
    job_id: JobId,
    url: Url = None,
    api_key: ApiKey = None,
    json: Json = False,
    csv: Csv = None,
    report: Report = None,
    save: Save = None,
) -> None:
    """Wait for a job, and print its answer. Ctrl-C leaves the job running."""
    from service.cli import solving
    from service.cli.jobs import connect

    output, job = solving.Output(json, csv, report, save), connect(context, url, api_key).job(job_id)
    output.expect({"task": job.task})
    output.write(solving.follow(job))


@jobs_app.command()
def cancel(context: typer.Context, job_id: JobId, url: Url = None, api_key: ApiKey = None) -> None:
    """Stop a job. It keeps its iterates."""
    from service.cli.jobs import connect

    job = connect(context, url, api_key).job(job_id).cancel()
    print(f"job {job.id} is cancelled" if job.status == "cancelled" else f"job {job.id} had already {job.status}")


@jobs_app.command()
def delete(context: typer.Context, job_id: JobId, url: Url = None, api_key: ApiKey = None) -> None:
    """Remove a job, with its iterates and result."""
    from service.cli.jobs import connect

    connect(context, url, api_key).job(job_id).delete()
    print(f"job {job_id} is deleted")
