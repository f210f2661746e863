"""What a validation reports."""

import math
from dataclasses import dataclass, field
from enum import Enum


class Verdict(Enum):
    PASS = "pass"
    MISS = "miss"
    MEASURED = "measured"
    """There is a figure, and nothing that it must meet."""
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Finding:
    """One check. `name` is stable, for programs; `measure` says in words what `value` is."""

    name: str
    verdict: Verdict
    measure: str
    value: float | None = None
    allowed: float | None = None
    detail: str = ""
    figures: dict[str, float] = field(default_factory=dict)


def judged(
    name: str, measure: str, value: float, allowed: float | None, detail: str = "", **figures: float
) -> Finding:
    """A finding that passes if `value` is at most `allowed`, which a NaN never is."""
    verdict = Verdict.MEASURED if allowed is None else Verdict.PASS if value <= allowed else Verdict.MISS
    return Finding(name, verdict, measure, float(value), allowed, detail, figures)


def worst_of(name: str, measure: str, errors: dict[str, float], allowed: float) -> Finding:
    """`judged` on the largest of some errors, whose key is told."""
    where = max(errors, key=lambda key: math.inf if math.isnan(errors[key]) else errors[key])
    return judged(name, measure, errors[where], allowed, f"worst for {where}" if errors[where] else "")


def skipped(name: str, reason: str) -> Finding:
    return Finding(name, Verdict.SKIPPED, reason)


@dataclass(frozen=True)
class Validation:
    """All findings about one export."""

    name: str
    backend: str
    precision: str
    source: str
    """Where the steps came from, in words."""
    steps: int
    passed: bool
    findings: tuple[Finding, ...]
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Finding:
        return {finding.name: finding for finding in self.findings}[name]
