"""Loading the Python file in which a user defines `problem`."""

import sys
import traceback
import types
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ...runtime.errors import InputError
from .definition import Problem


def run_file(path: str | Path) -> dict[str, Any]:
    """Run a Python file as a script would be, with its folder importable, and return its globals.

    What it prints goes to standard error, so that a command's JSON stays whole.
    """
    file = Path(path).resolve()
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    hint = "" if file.suffix == ".py" else " (a problem file, PROBLEM.py, is expected here)"
    module = types.ModuleType("hgpmpc_problem_file")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # dataclasses look their module up while they are defined
    sys.path.insert(0, str(file.parent))
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(source, str(file), "exec"), module.__dict__)
    except SyntaxError as error:
        place = f", line {error.lineno}" if error.lineno and error.filename == str(file) else ""
        raise InputError(f"{path}{place}: is not valid Python: {error.msg}{hint}") from error
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        place = f", line {lines[-1]}" if lines else ""
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if isinstance(error, SystemExit):
            cause = 'it exits while it is loaded; put a script\'s work under `if __name__ == "__main__":`'
        raise InputError(f"{path}{place}: {cause}{hint}") from error
    finally:
        sys.path.remove(str(file.parent))
        sys.modules.pop(module.__name__, None)  # so that workers are sent its functions by value
    return module.__dict__


def load_problem(path: str | Path) -> Problem:
    """The `problem` that a Python file defines."""
    problem = run_file(path).get("problem")
    if not isinstance(problem, Problem):
        raise InputError(f"{path}: must define `problem = Problem(...)`")
    return problem
