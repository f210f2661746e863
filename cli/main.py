"""The entry point: gathers the commands, and turns a user's mistakes into messages."""

import atexit
import gc
import importlib
import io
import signal
import sys

import typer

from ..runtime.errors import InputError, ToolError
from . import commands
from .common import print_json

_ORDER = [
    "demo",
    "init",
    "logs",
    "fit",
    "map",
    "label",
    "reference",
    "export",
    "sim",
    "validate",
    "bench",
    "run",
]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hgpmpc {version('hgpmpc')}")
        raise typer.Exit


def build_app(wanted: str | None = None) -> typer.Typer:
    """The application, with its commands in the order of the work; or, to start sooner, with one alone."""
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    @app.callback()
    def options(
        version: bool = typer.Option(False, "--version", callback=_show_version, help="Print the version."),
    ) -> None:
        """Turn a robot's logs into a model-predictive controller in C."""

    for name in [wanted] if wanted in _ORDER else _ORDER:
        app.command(name)(importlib.import_module(f"{commands.__name__}.{name}").command)
    return app


def main() -> None:
    """Run the command line. Exit codes: 1 for a failed tool, 2 for bad input, 3 for a failed check."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names in any script, on any terminal
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # like Ctrl-C, which removes temporary files
    wanted = sys.argv[1] if len(sys.argv) > 1 else None
    if wanted == "export":  # after a new map it mostly imports, which leaves no garbage to look for
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        build_app(wanted)(prog_name="hgpmpc")
    except SystemExit as leaving:
        usage = leaving.__context__  # Typer has printed it already
        if "--json" in sys.argv and usage and hasattr(usage, "format_message"):
            print_json({"error": usage.format_message()})
        raise
    except (InputError, ToolError, OSError) as error:
        about_file = isinstance(error, OSError) and error.filename
        message = (
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and about_file else str(error)
        )
        print(f"error: {message}", file=sys.stderr)
        if "--json" in sys.argv:
            print_json({"error": message})
        sys.exit(1 if isinstance(error, ToolError) else 2)
