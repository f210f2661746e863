"""All of `hgpmpc run` but its parser, shared with `python -m hgpmpc.runtime`."""

import contextlib
import gc
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from ..controller import Controller
from ..errors import InputError
from ..link import open_link
from ..manifest import MAP_FILE
from .inputs import MapWatcher, read_full_reference
from .loop import Loop, LoopReport
from .settings import LoopSettings


def run_onboard(
    export: Path,
    reference: Path,
    logs: Path,
    link: str,
    address: str | None,
    options: Sequence[str],
    map_file: Path | None,
    settings: LoopSettings,
) -> LoopReport:
    """Check every file, connect, and fly until done or until SIGINT or SIGTERM."""
    for option in options:
        if "=" not in option:
            raise InputError(f"--option {option}: expected NAME=VALUE")
    controller = Controller.load(export)
    manifest = controller.manifest
    x_ref, u_ref = read_full_reference(reference, manifest.states, manifest.inputs, manifest.dt)
    with contextlib.ExitStack() as stack:
        maps = None
        if map_file is not None or (manifest.map_over and len(manifest.modes) > 1):
            path = map_file or export / MAP_FILE
            maps = stack.enter_context(MapWatcher(path, controller.prepare_map, _say))
            controller.set_map(maps.current)
        named = dict(option.split("=", 1) for option in options)
        loop = Loop(
            controller, open_link(link, address, manifest.states, manifest.inputs, named), settings, _say
        )
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: loop.stop()))
        # A full collection of the start-up's objects would take longer than a period.
        gc.freeze()
        stack.callback(gc.unfreeze)
        return loop.fly(x_ref, u_ref, logs, maps)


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
        f"{report.outcome}: {timing.commands} commands at {1 / timing.period:g} Hz, "
        f"{timing.missed_deadlines} missed deadlines, latency {1e3 * timing.mean_latency:.2f} ms on average "
        f"and {1e3 * timing.worst_latency:.2f} ms at worst"
    )
    return "\n".join(lines)


def _say(message: str) -> None:
    with contextlib.suppress(OSError):  # a terminal that has gone away must not end the flight
        print(message, file=sys.stderr, flush=True)
