"""`python -m hgpmpc.runtime`: `hgpmpc run` for a computer that has only the runtime's dependencies."""

import argparse
import contextlib
import dataclasses
import json
import sys
from pathlib import Path

from .errors import InputError, ToolError
from .onboard import describe, run_onboard
from .onboard.settings import HELP, LoopSettings


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m hgpmpc.runtime", description="Fly an exported controller at its fixed rate."
    )
    parser.add_argument("export", type=Path, help=HELP["export"])
    parser.add_argument("--reference", type=Path, help=HELP["reference"])
    parser.add_argument("--logs", type=Path, required=True, help=HELP["logs"])
    parser.add_argument("--link", required=True, help=HELP["link"])
    parser.add_argument("--address", help=HELP["address"])
    parser.add_argument("--option", action="append", default=[], help=HELP["option"])
    parser.add_argument("--map", type=Path, help=HELP["map"])
    for field in dataclasses.fields(LoopSettings):
        flag, kind = f"--{field.name.replace('_', '-')}", int if field.type is int else float
        parser.add_argument(flag, type=kind, default=field.default, help=HELP[field.name])
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    return parser.parse_args()


def main() -> int:
    """Exit codes: 1 for a flight cut short or a failed tool, 2 for bad input."""
    a = _parse()
    try:
        settings = LoopSettings(*(getattr(a, field.name) for field in dataclasses.fields(LoopSettings)))
        report = run_onboard(a.export, a.reference, a.logs, a.link, a.address, a.option, a.map, settings)
    except (InputError, ToolError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        if a.json:
            print(json.dumps({"error": str(error)}))
        return 1 if isinstance(error, ToolError) else 2
    except KeyboardInterrupt:
        return 130
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(json.dumps(dataclasses.asdict(report), indent=2) if a.json else describe(report))
    return 0 if report.outcome == "finished" else 1


if __name__ == "__main__":
    sys.exit(main())
