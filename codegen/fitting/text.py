"""A fit's report, as tables and sentences."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from .horizon import MODELS, HorizonScore
from .report import Findings, FitReport

_TITLES = dict(zip(MODELS, ("nominal", "one GP", "GP per mode"), strict=True))


def report_text(report: FitReport) -> str:
    """Return all of the report but its warnings."""
    parts = [_rates(report)] if report.scores else []
    if report.horizons:
        parts.append(_horizons(report.horizons))
    if report.confusion:
        rows = (
            [
                row.mode,
                *(f"{share:.0%}" for share in row.windows.values()),
                row.window,
                f"{row.samples[row.mode]:.0%}",
            ]
            for row in report.confusion
        )
        headers = ["true mode", *report.modes, "samples in a window", "single samples right"]
        parts.append(_table("Which mode each held-out window looks like", headers, rows))
    lines = _findings(report.findings) if report.findings else []
    if report.evidence_weight < 0.95:
        lines.append(
            f"Errors are correlated in time: a sample is worth {report.evidence_weight:.2g} independent ones."
        )
    lines += [str(report.labelling)] if report.labelling else []
    lines += [f"note: {note}" for note in report.notes]
    return "\n\n".join([*parts, "\n".join(lines)] if lines else parts)


def _rates(report: FitReport) -> str:
    headers = ["mode", "rate", "samples", "outliers", *_TITLES.values(), "95% band holds", "noise", ""]
    rows = (
        [
            *(score.mode, score.rate, score.samples, score.outliers, score.nominal_error, score.pooled_error),
            *(score.error, f"{score.coverage:.1%}", score.noise, "" if score.learnt else "left nominal"),
        ]
        for score in report.scores
    )
    return _table("RMS error of each rate on held-out stretches", headers, rows)


def _horizons(scores: Sequence[HorizonScore]) -> str:
    rows: list[list[object]] = []
    for score in scores:
        errors = [score.overall(model) if model in score.errors else None for model in MODELS]
        for place, state in enumerate(score.states):
            rows.append(
                [score.logs, state, score.steps, *(None if e is None else float(e[place]) for e in errors)]
            )
        shares = (f"{score.relative[model]:.0%}" if model in score.relative else None for model in MODELS)
        rows.append([score.logs, "all, as weighted", score.steps, *shares])
    return _table("RMS error of each state over a horizon", ["on", "state", "steps", *_TITLES.values()], rows)


def _findings(found: Findings) -> list[str]:
    def listed(values: dict[str, float], form: str) -> str:
        return ", ".join(f"{name} {form.format(value)}" for name, value in values.items())

    lines = [
        f"Input '{name}' acts {1e3 * (delay + found.lag[name]):.0f} ms late: {1e3 * delay:.0f} as a pure "
        f"delay, and {1e3 * found.lag[name]:.0f} as a first-order lag."
        for name, delay in found.delay.items()
    ]
    if found.state_noise:
        lines.append(f"Noise in the state estimate, as deviations: {listed(found.state_noise, '{:.2g}')}.")
    if found.gust_time:
        lines.append(f"Gusts, by how long they last: {listed(found.gust_time, '{:.2g} s')}.")
    for what, values, form in (("offset", found.offset, "{:.2g}"), ("gain", found.gain, "{:.1%}")):
        if values:
            lines.append(
                f"Drift of the {what} over {found.drift_time:.0f} s, as deviations: {listed(values, form)}."
            )
    return [*lines, f"Add to the Problem: {found.declare}"] if found.declare else lines


def _table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column goes to the left and the others to the right, with floats to four digits."""
    cells = [
        [f"{c:.4g}" if isinstance(c, float) else "-" if c is None else str(c) for c in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(headers, *cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (headers, *cells)
    ]
    return "\n".join([title, *(f"  {line}" for line in (lines[0], "-" * len(lines[0]), *lines[1:]))])
