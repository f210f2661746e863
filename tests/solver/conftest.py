"""The suite's problems, each exported once."""

import functools
import sys
from pathlib import Path

import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))


@pytest.fixture(scope="session")
def controller_for(tmp_path_factory):
    """A new controller for a problem. Problems of one name share an export."""
    folders = {}

    def make(problem, backend="c"):
        if (key := (problem.name, backend)) not in folders:
            folders[key] = export(
                Model.nominal(problem), tmp_path_factory.mktemp(problem.name), backend
            ).folder
        return Controller.load(folders[key])

    return make


@pytest.fixture(scope="session")
def by_ipopt():
    """IPOPT's run of a case, by the case's name."""
    from suite import CASES
    from suite.case import fly
    from suite.peer import ipopt

    return functools.cache(lambda name: fly(case := CASES[name](), ipopt(case)))
