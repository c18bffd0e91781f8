"""The wheel, installed outside the checkout. It borrows this environment's dependencies."""

import ast
import json
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import httpx
import psutil

import oedengine
from oedclient import Client
from oedengine.cache import cache_folder
from oedengine.files.documents import read_document
from tests.stack import environment, eventually, family, free_port, signal_all
from worker.private_redis import find_redis

ROOT = Path(__file__).parents[2]
PACKAGES = ("oedengine", "oedclient", "service", "worker")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# What our code imports from a dependency's own requirements, and that dependency.
BROUGHT = {
    "anyio": "fastapi",
    "starlette": "fastapi",
    "pydantic-core": "pydantic",
    "kombu": "celery",
    "llvmlite": "numba",
}


def sources():
    files = (file for package in PACKAGES for file in (ROOT / package).rglob("*"))
    return [file for file in files if file.is_file() and "__pycache__" not in file.parts and file.name[0] != "."]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_import_is_a_declared_dependency():
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    modules = set()
    for file in sources():
        for node in ast.walk(ast.parse(file.read_bytes())) if file.suffix == ".py" else ():
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    homes = packages_distributions()
    used = {plain(homes[module][0]) for module in modules - set(PACKAGES) - sys.stdlib_module_names}
    assert {BROUGHT.get(name, name) for name in used} <= set(map(plain, PROJECT["dependencies"]))


def test_the_version_is_the_same_everywhere():
    assert PROJECT["version"] == oedengine.__version__ == read_document(ROOT / "CITATION.cff")["version"]


def test_the_wheel_solves_and_serves(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    held = set(zipfile.ZipFile(wheel).namelist())
    assert {file.relative_to(ROOT).as_posix() for file in sources()} <= held
    assert {f"{package}/py.typed" for package in PACKAGES} <= held
    assert any(name.endswith("LICENSE") for name in held)

    home = tmp_path / "env"
    venv.create(home, symlinks=True)
    python, oed = home / "bin" / "python", home / "bin" / "oed"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-index",
        "--no-compile",
        wheel,
    )
    # A folder named in a .pth file is searched, but its own .pth files, which lead to the checkout, are not.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    away = {
        "cwd": tmp_path,
        "env": {name: value for name, value in environment().items() if name != "PYTHONPATH"},
    }
    # Compiling the kernels again would take most of a minute.
    away["env"]["OED_CACHE_DIR"] = str(cache_folder().parent)
    away["env"]["PATH"] += os.pathsep + str(Path(find_redis()).parent)
    assert run(python, "-c", "import oedengine; print(oedengine.__file__)", **away).startswith(str(home))

    result = json.loads(run(oed, "run", "logistic", "--json", "--report", "report.html", **away))
    assert abs(result["value"] - 0.7683) < 4 * result["standard_error"] + 0.005 * 0.7683
    assert "Logistic growth" in (tmp_path / "report.html").read_text("utf-8")

    port = free_port()
    server = psutil.Popen([oed, "serve", "--port", str(port), "--workers", "1"], **away)
    try:
        check_service(f"http://127.0.0.1:{port}", server, result["value"])
        server.terminate()
        assert server.wait(60) == 0
    finally:
        signal_all(family(server))


def check_service(url, server, value):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http, Client(url) as client:

        def ready():
            assert server.poll() is None
            try:
                return http.get("/readyz").is_success
            except httpx.TransportError:
                return False

        eventually(ready, 120)
        for page in ("/", "/docs"):
            assets = re.findall(r'"(static/[^"]+)"', http.get(page).text)
            assert len(assets) >= 3
            assert all(http.get(asset).is_success for asset in assets)
        job = client.submit(oedengine.examples.path("logistic"))
        assert job.result(timeout=120).value == value
        assert "Take 1 reading" in http.get(f"/dashboard/jobs/{job.id}").text
