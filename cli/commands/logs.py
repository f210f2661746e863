"""`hgpmpc logs`: what a log holds, and what a problem makes of it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...runtime.errors import InputError
from ..common import JsonFlag, plain, print_json, print_table, warn

if TYPE_CHECKING:
    from ...codegen.logs.summary import LogSummary, SignalSummary


def command(
    log: Annotated[str, typer.Argument(help="A log, or FILE+FILE for the files of one run.")],
    match: Annotated[str, typer.Option(help="List only the signals whose name holds this text.")] = "",
    everything: Annotated[
        bool, typer.Option("--all", help="List every signal, not only the topics.")
    ] = False,
    problem: Annotated[
        Path | None, typer.Option(help="Read the log as this problem file does, and show the result.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="With --problem: write the result as a plain log.")
    ] = None,
    time: Annotated[str | None, typer.Option(help="The time column, if it has an unusual name.")] = None,
    time_unit: Annotated[str | None, typer.Option(help="s, ms, us, ns, min, h or days.")] = None,
    time_format: Annotated[str | None, typer.Option(help="The strptime form of the times.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The code page of text that is not Unicode.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if the file leaves it open.")] = None,
    json: JsonFlag = False,
) -> None:
    """List a log's topics or signals, with their rates and gaps."""
    from ...codegen.logs import LogFormat, read_log, split_label
    from ...codegen.logs.sources import run_files
    from ...codegen.logs.summary import summarise
    from ...codegen.logs.writing import plain_columns, write_csv

    if output and not problem:
        raise InputError("--output needs --problem, which says what the states and inputs are")
    label, source = split_label(log)
    if (
        output
        and output.exists()
        and any(path.exists() and output.samefile(path) for path in run_files(source))
    ):
        raise InputError(f"{output}: is the log itself; choose another name for --output")
    given = {"time": time, "time_unit": time_unit, "time_format": time_format}
    given |= {"encoding": encoding, "decimal": decimal}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if problem is None:
        summary = summarise(
            source, LogFormat(**options), match=match, brief=not (match or everything or json)
        )
        warn(summary.notes)
        return print_json(summary) if json else _print_signals(summary)

    from ...codegen.problem.file import load_problem

    loaded = load_problem(problem)
    read = read_log(source, loaded.replace(log=replace(loaded.log, **options)), labels=label is None)
    if output:
        write_csv(output, plain_columns(read, loaded, label))
    ranges = [*zip(loaded.variables, [*read.x.T, *read.u.T], strict=True)]
    rows = [(name, float(values.min()), float(values.mean()), float(values.max())) for name, values in ranges]
    modes = [label] if label else sorted(set(read.modes) - {""}) if read.modes is not None else []
    warn(read.notes)
    if json:
        variables = {name: {"minimum": low, "mean": mean, "maximum": high} for name, low, mean, high in rows}
        result = {"source": read.source, "dt": loaded.dt, "variables": variables, "modes": plain(modes)}
        return print_json({**result, "counts": read.counts, "notes": read.notes, "digest": read.digest})
    print_table(["variable", "minimum", "mean", "maximum"], rows, f"{read.source}, every {loaded.dt:g} s")
    if modes:
        print("modes:", ", ".join(modes))
    _print_counts(read.counts)


def _print_signals(summary: "LogSummary") -> None:
    if not summary.signals:
        return _print_topics(summary)
    headers = [
        "signal",
        "samples",
        "Hz",
        "from (s)",
        "to (s)",
        "gaps",
        "longest (s)",
        "empty",
        "repeated",
        "values",
    ]
    for file in dict.fromkeys(signal.file for signal in summary.signals):
        print_table(headers, [_row(signal) for signal in summary.signals if signal.file == file], file)
    print("format:", ", ".join(dict.fromkeys(summary.formats)))
    _print_counts(summary.counts)


def _print_topics(summary: "LogSummary") -> None:
    headers = ["topic", "samples", "Hz", "from (s)", "to (s)", "gaps", "holds"]
    for file in dict.fromkeys(topic.file for topic in summary.topics):
        rows = [
            [t.name, t.samples, t.rate or "", f"{t.start:.2f}", f"{t.end:.2f}", t.gaps, t.content[:44]]
            for t in summary.topics
            if t.file == file and t.samples
        ]
        print_table(headers, rows, file)
    print("format:", ", ".join(dict.fromkeys(summary.formats)))
    _print_counts(summary.counts)
    print("--match TEXT lists the signals whose name holds that text, and --all lists every one.")


def _row(signal: "SignalSummary") -> list[Any]:
    if not signal.samples:
        return [signal.name, 0, "", "", "", "", "", signal.empty, "", ""]
    values = (
        ", ".join(signal.labels)[:50] if signal.labels else f"{signal.minimum:.5g} to {signal.maximum:.5g}"
    )
    timing = [
        signal.rate or "",
        f"{signal.start:.2f}",
        f"{signal.end:.2f}",
        signal.gaps,
        signal.longest_gap or "",
    ]
    return [signal.name, signal.samples, *timing, signal.empty, signal.repeated, values]


def _print_counts(counts: dict[str, int]) -> None:
    print("; ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items()))
