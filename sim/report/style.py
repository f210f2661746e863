"""The look that all plots share, and their way into the page."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

INK, GREY, ACCENT, ALARM, MARGIN = "#1c2430", "#8a94a3", "#2563b8", "#d11a2a", "#f2b134"
# Okabe and Ito's colours come first: they stay distinct under colour blindness.
_PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a900", "#6a51a3"]
_PALETTE += [to_hex(colour) for colour in matplotlib.colormaps["tab20b"](np.arange(1, 20, 2))]
_COLOUR_WORDS = {"blue": _PALETTE[0], "orange": _PALETTE[1], "green": _PALETTE[2], "red": _PALETTE[5]}

_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": "#566070",
    "ytick.color": "#566070",
    "axes.formatter.limits": (-3, 4),
    "axes.titley": 1.0,
    "legend.frameon": False,
    "text.parse_math": False,  # a name with $ signs is text
    "svg.hashsalt": "hgpmpc",
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw inside this context."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def mode_colours(modes: Sequence[str]) -> dict[str, str]:
    """A colour for each mode. One that is named after a colour gets that colour."""
    named = {mode: _COLOUR_WORDS[mode] for mode in modes if mode in _COLOUR_WORDS}
    free = [colour for colour in _PALETTE if colour not in named.values()]
    others = [mode for mode in modes if mode not in named]
    colours = named | {mode: free[index % len(free)] for index, mode in enumerate(others)}
    return {mode: colours[mode] for mode in modes}


def panels(
    count: int, columns: int, width: float, height: float, even: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, each `width` by `height` inches. `even` margins draw twice as fast."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(columns * width, rows * height), layout=None if even else "constrained")
    if even:
        left, right, below, above = 0.62 / width, 0.05 / width, 0.45 / height, 0.25 / height
        figure.subplots_adjust(
            left=left / columns,
            right=1 - right / columns,
            bottom=below / rows,
            top=1 - above / rows,
            wspace=(left + right) / (1 - left - right),
            hspace=(below + above) / (1 - below - above),
        )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def embedded(figure: Figure) -> str:
    """The figure as an SVG data URL."""
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="svg", dpi=110, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
