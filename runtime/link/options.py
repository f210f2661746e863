"""Checks of a link's `--option NAME=VALUE`s."""

import math
from collections.abc import Mapping, Sequence

from ..errors import InputError


def refuse_unknown(options: Mapping[str, str], known: Sequence[str], link: str) -> None:
    for name in options:
        if name not in known:
            raise InputError(f"--option {name}: the options of {link} are {', '.join(known)}")


def positive(options: Mapping[str, str], name: str, default: float) -> float:
    if name not in options:
        return default
    try:
        value = float(options[name])
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"--option {name}={options[name]}: expected a number above 0")
    return value


def assign(
    names: Sequence[str],
    signals: Sequence[str],
    options: Mapping[str, str],
    what: str,
    link: str,
    aliases: Mapping[str, str] | None = None,
) -> tuple[str, ...]:
    """The signal that each state or input is: by an option `signal=name`, by its name, or by an alias."""
    for signal in set(signals) & set(options):
        if options[signal] not in names:
            raise InputError(f"--option {signal}={options[signal]}: the problem has no such {what}")

    def signal_of(name: str) -> str:
        renamed = [signal for signal in signals if options.get(signal) == name]
        if len(renamed) > 1:
            raise InputError(f"more than one --option names the {what} {name}")
        usual = (aliases or {}).get(name, name)
        if renamed or (usual in signals and usual not in options and (usual == name or usual not in names)):
            return renamed[0] if renamed else usual
        return ""

    assigned = tuple(map(signal_of, names))
    if unknown := [name for name, signal in zip(names, assigned, strict=True) if not signal]:
        name, others = unknown[0], f", nor {', '.join(unknown[1:])}" * (len(unknown) > 1)
        raise InputError(
            f"{link} does not know the {what} {name}{others}. It has {', '.join(signals)}; "
            f"if {name} is one of these, say which with --option SIGNAL={name}"
        )
    for signal in assigned:
        if assigned.count(signal) > 1:
            raise InputError(f"more than one {what} could be {signal}: say which with --option {signal}=NAME")
    return assigned
