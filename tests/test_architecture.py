"""docs/architecture.md matches the tree."""

import pkgutil
import re

import pytest

from testbed.command import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()
QUOTED = set(re.findall(r"`([^`\n]+)`", PAGE))
PACKAGES = (ROOT / "harm_stream", ROOT / "offline" / "harm_offline")


@pytest.mark.parametrize("name", sorted(name for name in QUOTED if re.fullmatch(r"(?!harm\.)\w+(\.\w+)+", name)))
def test_each_dotted_name_exists(name):
    def resolves(prefix):
        try:
            return pkgutil.resolve_name(prefix + name) is not None
        except (ImportError, AttributeError):
            return False

    assert any(map(resolves, ("", "harm_stream.", "harm_offline.", "harm_stream.stream.")))


def test_each_package_and_each_test_file_that_it_names_is_there():
    assert {init.parent.name for package in PACKAGES for init in package.glob("*/__init__.py")} <= QUOTED
    assert all((ROOT / name).exists() for name in QUOTED if "/" in name)
