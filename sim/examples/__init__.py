"""The shipped examples. Each is a folder with a `problem.py`, whose first docstring line sums it up."""

from __future__ import annotations

import ast
from pathlib import Path

from ...runtime.errors import InputError


def summaries() -> dict[str, str]:
    """Each example's name and summary."""
    files = sorted(Path(__file__).parent.glob("*/problem.py"))
    return {file.parent.name: description(file).partition("\n")[0] for file in files}


def description(problem_file: Path) -> str:
    """A problem file's docstring, read without running it."""
    return ast.get_docstring(ast.parse(problem_file.read_text(encoding="utf-8"))) or ""


def example_file(name: str) -> Path:
    """The path of an example's `problem.py`."""
    if name not in summaries():
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(summaries())}.")
    return Path(__file__).parent / name / "problem.py"
