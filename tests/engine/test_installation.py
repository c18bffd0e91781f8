"""Installations that are read-only, upgraded in place, or in a container."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import oedengine
from oedengine import cache, runtime
from tests.stack import SmallDisk, can_mount, environment

PACKAGE = Path(oedengine.__file__).parent
mounts = pytest.mark.skipif(not can_mount(), reason="needs a mount namespace")
MODULES = {
    "numbers": "OFFSET = 100.0",
    "inner": "from numba import njit\n@njit\ndef triple(x): return 3 * x",
    "helpers": "from numba import njit\nfrom theirs.inner import triple\n@njit\ndef scale(x): return triple(x)",
    "main": (
        "from oedengine.jit import kernel\nfrom theirs.helpers import scale\nfrom theirs.numbers import OFFSET\n"
        "@kernel('f8(f8)', fastmath={'reassoc', 'contract'})\ndef f(x): return scale(x) + OFFSET\n"
        "print(f(1.0), 'loaded' if f.stats.cache_hits else 'compiled')"
    ),
}


@pytest.fixture
def run_kernel(tmp_path):
    (tmp_path / "theirs").mkdir()
    for name, source in MODULES.items():
        (tmp_path / "theirs" / f"{name}.py").write_text(source)

    def run(folder=tmp_path / "cache"):
        command = [sys.executable, "-B", "-c", "import theirs.main"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment(cache_dir=folder), text=True).strip()

    return run


def test_a_kernel_is_compiled_again_when_anything_in_it_changes_or_its_file_is_damaged(run_kernel, tmp_path):
    assert [run_kernel(), run_kernel()] == ["103.0 compiled", "103.0 loaded"]
    (stored,) = (tmp_path / "cache").rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-500] + bytes(500))
    assert run_kernel() == "103.0 compiled"
    (tmp_path / "theirs/inner.py").write_text(MODULES["inner"].replace("3", "4"))
    assert run_kernel() == "104.0 compiled"
    (tmp_path / "theirs/numbers.py").write_text("OFFSET = 200.0")
    assert run_kernel() == "204.0 compiled"


def test_no_kernel_uses_numbas_own_cache():
    assert [file for file in PACKAGE.rglob("*.py") if re.search(rb"\bcache\W{1,3}True", file.read_bytes())] == []


@mounts
def test_a_full_disk_only_leaves_a_kernel_uncached(run_kernel, tmp_path):
    with SmallDisk(tmp_path / "disk", 1) as disk:
        disk.fill()
        assert run_kernel(disk.path) == "103.0 compiled"
        assert [file.name for file in disk.path.rglob("*") if file.is_file()] == ["filler"]


@mounts
@pytest.mark.parametrize("temporary_files", [True, False])
def test_a_read_only_installation_without_a_home_uses_what_was_compiled_into_it(tmp_path, temporary_files):
    expected = oedengine.optimise(oedengine.examples.path("two-sensors")).value
    frozen = tmp_path / "frozen"
    shutil.copytree(PACKAGE, frozen / "oedengine", ignore=shutil.ignore_patterns("*.nb?", "compiled-*"))
    shutil.copytree(cache.cache_folder(), frozen / "oedengine/__pycache__" / cache.cache_folder().name)
    script = f"""
import json, tempfile
tempfile.tempdir = {str(tmp_path if temporary_files else frozen)!r}
import oedengine, oedengine.cache
from oedengine.methods.gaussian import kernels
value = oedengine.optimise(oedengine.examples.path("two-sensors")).value
misses = sum(len(f.stats.cache_misses) for f in vars(kernels).values() if hasattr(f, "stats"))
print(json.dumps([oedengine.__file__, value, misses, str(oedengine.cache.cache_folder())]))
"""
    freeze = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && cd "$0" && exec "$@"'
    env = {name: value for name, value in environment().items() if "CACHE" not in name} | {"HOME": f"{frozen}/none"}
    command = ["unshare", "-rm", "sh", "-c", freeze, frozen, sys.executable, "-c", script]
    file, value, misses, folder = json.loads(subprocess.check_output(command, env=env))
    assert (file, value, misses) == (f"{frozen}/oedengine/__init__.py", expected, 0)
    assert folder == (f"{tmp_path}/oedengine-0/{cache.cache_folder().name}" if temporary_files else "None")


def test_a_temporary_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cache._private_temporary_folder().chmod(0o777)
    assert not any(tmp_path in folder.parents for folder in cache._candidates())


def test_the_cache_drops_what_has_been_unused_for_longest(tmp_path, monkeypatch):
    for name, value in {"cache_folder": lambda: tmp_path, "_MOST_BYTES": 2500, "_WRITES_BETWEEN_TRIMS": 1}.items():
        monkeypatch.setattr(cache, name, value)
    for age, name in enumerate(["used", "unused"]):
        cache.write_cached(name, bytes(1000))
        os.utime(tmp_path / name, (age, age))
    assert cache.read_cached("used") == bytes(1000)
    cache.write_cached("new", bytes(1000))
    assert {file.name for file in tmp_path.iterdir()} == {"used", "new"}


V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", {"cpu.max": "50000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/pod/own", {"pod/cpu.max": "250000 100000\n", "pod/own/cpu.max": "800000 100000\n"}, 3),
        ("5:memory:/docker/a\n4:cpu,cpuacct:/docker/a", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, 4),
        ("4:cpu,cpuacct:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 64),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("", {}, 64),
    ],
)
def test_threads_keep_to_a_containers_quota(tmp_path, monkeypatch, groups, files, cores):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    quota = runtime._cpu_quota(tmp_path)
    monkeypatch.setattr(runtime, "_cpu_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert runtime.Runtime().threads == cores
