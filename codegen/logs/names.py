"""Matching the names of columns and modes however people spell them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_INVISIBLE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_UNIT_SUFFIX = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
# A column "x [m]" is x. A column "x [mm]" is not: reading it as x would be wrong by a factor.
_SI_UNIT = re.compile(r"-?|(m|s|rad|kg|N|Nm|V|A|W|K|Pa|Hz)([/*·. ](m|s|rad|kg))*(\^?-?[123]|[²³])?")


def tidy(text: str) -> str:
    """The text with composed accents, single spaces and no invisible characters."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", _COLOUR_CODE.sub("", text))).split())


def fold(name: str) -> str:
    """What is left of a name when letter case and spacing do not count."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", tidy(name)).casefold())


def split_unit(name: str) -> tuple[str, str]:
    """("speed", "m/s") from "speed [m/s]". An array index is no unit."""
    match = _UNIT_SUFFIX.fullmatch(name)
    return (match[1], match[2].strip()) if match and not match[2].isdigit() else (name, "")


def matches(wanted: str, names: Sequence[str], taken: Collection[str] = ()) -> list[int]:
    """Where `wanted` is among `names`: as spelt, else in any case and spacing, else before an SI unit.

    Names in `taken` belong to something else, so they match only as spelt.
    """
    if exact := [i for i, name in enumerate(names) if name == wanted]:
        return exact
    free = [(i, name) for i, name in enumerate(names) if name not in taken]
    key = fold(wanted)
    if folded := [i for i, name in free if fold(name) == key]:
        return folded
    parts = [(i, *split_unit(name)) for i, name in free]
    return [i for i, stem, unit in parts if fold(stem) == key and _SI_UNIT.fullmatch(unit)]


def nearest(wanted: str, names: Iterable[str], count: int = 5) -> str:
    """The names most like `wanted`, as a list for a message."""
    key = fold(wanted)

    def distance(name: str) -> float:
        folded = fold(name)
        is_a_part = key in (fold(split_unit(name)[0]), *re.split(r"[\W_]+", folded))
        return -difflib.SequenceMatcher(None, key, folded[:200]).ratio() - is_a_part

    return ", ".join(
        quoted(name) for name in sorted(dict.fromkeys(filter(None, names)), key=distance)[:count]
    )


def quoted(text: str) -> str:
    """A piece of a user's file, short and printable, for a message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def tidy_label(text: str) -> str:
    """A mode's name as it is kept. Spreadsheets and data frames write the label 1 as 1.0."""
    label = tidy(text)
    whole = re.fullmatch(r"(-?\d+)[.,]0+(?:[eE]\+?0+)?", label)
    return whole[1] if whole else label


def unify_labels(labels: Iterable[str] | Counter[str]) -> dict[str, str]:
    """Maps each label to the one spelling that stands for all of its letter cases and spacings.

    That is the spelling of at least three quarters of its uses, else the lower-case one.
    """
    groups: dict[str, Counter[str]] = defaultdict(Counter)
    key_of = {}
    for label, uses in Counter(labels).items():
        name = tidy_label(label)
        key_of[label] = fold(name).rstrip(".") or name
        groups[key_of[label]][name] += uses
    chosen = {}
    for key, spellings in groups.items():
        usual, uses = min(spellings.items(), key=lambda item: (-item[1], len(item[0]), item[0]))
        one_case = len({re.sub(r"[\W_]", "", name) for name in spellings}) == 1
        chosen[key] = usual if one_case or uses >= 0.75 * spellings.total() else usual.lower()
    return {label: chosen[key] for label, key in key_of.items()}
