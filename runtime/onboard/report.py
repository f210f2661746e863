"""How a flight went."""

from dataclasses import dataclass

from .timer import Timing


@dataclass(frozen=True)
class RunReport:
    """One pass over the reference."""

    log: str
    finished: bool
    new_map: bool
    steps: int
    missed_deadlines: int
    statuses: dict[str, int]
    """Steps by the controller's status, or "stale_state"."""


@dataclass(frozen=True)
class LoopReport:
    outcome: str
    """"finished", or in a few fixed words why not: "stopped", "control lost" and so on."""
    timing: Timing
    runs: tuple[RunReport, ...]
    reason: str = ""
    """A sentence on any other outcome than "finished"."""
    warnings: tuple[str, ...] = ()


def describe(report: LoopReport) -> str:
    """The report as a few lines of text."""
    lines = []
    for run in report.runs:
        statuses = ", ".join(f"{count} {status}" for status, count in run.statuses.items())
        cut = "" if run.finished else ", cut short"
        lines.append(
            f"{run.log}: {run.steps} steps ({statuses}), {run.missed_deadlines} missed deadlines{cut}"
        )
    timing = report.timing
    lines.append(
        f"{report.outcome}: {f'{report.reason}. ' if report.reason else ''}"
        f"{timing.commands} commands at {1 / timing.period:g} Hz, "
        f"{timing.missed_deadlines} missed deadlines, latency {1e3 * timing.mean_latency:.2f} ms on average "
        f"and {1e3 * timing.worst_latency:.2f} ms at worst"
    )
    return "\n".join(lines)
