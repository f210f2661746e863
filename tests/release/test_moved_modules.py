"""A program written against the modules of release 0.1 still finds them."""

import subprocess
import sys

import pytest

from hgpmpc.runtime.moved import MOVED


@pytest.mark.parametrize("folder", ["runtime", "codegen", "sim"])
def test_an_old_name_gives_the_very_module_that_took_its_place(folder):
    pairs = [(f"hgpmpc.{old}", f"hgpmpc.{new}") for old, new in MOVED.items() if old.startswith(folder)]
    program = f"""
from importlib import import_module
for old, new in {pairs!r}:
    assert import_module(old) is import_module(new), old
    assert import_module(old).__spec__.name == new, old
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_old_name_can_be_imported_from_its_package():
    from hgpmpc.runtime import mavlink
    from hgpmpc.runtime.link import mavlink as moved

    assert mavlink is moved
