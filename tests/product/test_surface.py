"""A program written against a release keeps working. Each file in released/ is that release's surface."""

import re
from pathlib import Path

import pytest

from tests.product.surface import surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.txt"))


@pytest.fixture(scope="module")
def today():
    return surface()


def lines_of(release):
    return set(release.read_text(encoding="utf-8").splitlines())


def owner(requirement):
    """The call, command, route or section that asks for a required argument or key."""
    return re.sub(r"(\(\w+\)|(\[\])*\.\w+| \S+)$", "", requirement.removeprefix("required "))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_has_gone_or_changed(release, today):
    assert sorted(line for line in lines_of(release) - today if not line.startswith("required ")) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_requires_more(release, today):
    released = lines_of(release)
    # A key that is new as well belongs to a new form of its section, such as another distribution.
    added = [line for line in today - released if line.startswith("required ") and owner(line) in released]
    assert [line for line in added if " field " not in line or line.removeprefix("required ") in released] == []


def test_the_first_release_is_pinned():
    assert RELEASES[0].stem == "0.1.0"
