"""All of `hgpmpc run` but its parser, shared with `python -m hgpmpc.runtime`."""

import contextlib
import gc
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ..controller import Controller
from ..errors import InputError
from ..link import open_link
from ..manifest import MAP_FILE
from .inputs import MapWatcher, read_full_reference
from .loop import Loop
from .report import LoopReport, describe
from .settings import LoopSettings

__all__ = ["describe", "run_onboard"]

# All that would end or suspend the process with its last command in force. No system has every one.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")


def run_onboard(
    export: Path,
    reference: Path | None,
    logs: Path,
    link: str,
    address: str | None,
    options: Sequence[str],
    map_file: Path | None,
    settings: LoopSettings,
) -> LoopReport:
    """Check every file, connect, and fly until done or until a signal."""
    for option in options:
        if "=" not in option:
            raise InputError(f"--option {option}: expected NAME=VALUE")
    if reference is None and link == "mavlink":
        raise InputError("the MAVLink link needs --reference")
    controller = Controller.load(export)
    manifest = controller.manifest
    x_ref = u_ref = None
    if reference is not None:
        x_ref, u_ref = read_full_reference(reference, manifest.states, manifest.inputs, manifest.dt)
    with contextlib.ExitStack() as stack:
        say = stack.enter_context(_messages())
        maps = None
        if map_file is not None or (manifest.map_over and len(manifest.modes) > 1):
            path = map_file or export / MAP_FILE
            maps = stack.enter_context(MapWatcher(path, controller.prepare_map, say))
            controller.set_map(maps.current)
        named = dict(option.split("=", 1) for option in options)
        loop = Loop(
            controller, open_link(link, address, manifest.states, manifest.inputs, named), settings, say
        )
        stack.enter_context(_on_signals(loop.stop))
        # A full collection of the start-up's objects would take longer than a period.
        gc.freeze()
        stack.callback(gc.unfreeze)
        return loop.fly(x_ref, u_ref, logs, maps)


@contextlib.contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            number = getattr(signal, name, None)
            under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
            if number and not under_nohup:
                stack.callback(
                    signal.signal, number, signal.signal(number, lambda *_: stop()) or signal.SIG_DFL
                )
        yield


@contextlib.contextmanager
def _messages() -> Iterator[Callable[[str], None]]:
    """Prints from another thread: a terminal that has stalled or gone away must not hold up a command."""
    waiting: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def work() -> None:
        while (message := waiting.get()) is not None:
            with contextlib.suppress(OSError, ValueError):
                print(message, file=sys.stderr, flush=True)

    thread = threading.Thread(target=work, name="messages", daemon=True)
    thread.start()
    try:
        yield waiting.put
    finally:
        waiting.put(None)
        thread.join()
