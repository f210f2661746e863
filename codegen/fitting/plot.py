"""A picture of how each model's error grows along the horizon."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from .horizon import HorizonScore

_STYLES: dict[str, dict[str, Any]] = {
    "nominal": {"label": "nominal", "color": "#777777"},
    "pooled": {"label": "one GP", "color": "#e69f00"},
    "per_mode": {"label": "GP per mode", "color": "#0072b2"},
}
_COLUMNS = 4
_MOST_LOGS = 6


def horizon_plot(scores: Sequence[HorizonScore], dt: float) -> bytes:
    """Return a PNG with a panel for each state of each score."""
    from matplotlib.figure import Figure

    scores = scores[:_MOST_LOGS]
    columns = min(_COLUMNS, max(len(score.states) for score in scores))
    heights = [-(-len(score.states) // columns) for score in scores]
    width, height = 0.6 + 3.2 * columns, 0.4 + 2.5 * sum(heights)
    figure = Figure(figsize=(width, height))
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.2 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.4 / height,
    }
    grid = figure.add_gridspec(sum(heights), columns, wspace=0.3, hspace=0.55, **margins)
    for score, first in zip(scores, np.cumsum([0, *heights]).tolist(), strict=False):
        for place, state in enumerate(score.states):
            axes = figure.add_subplot(grid[first + place // columns, place % columns])
            for model, errors in score.errors.items():
                axes.plot(dt * np.arange(score.steps + 1), np.r_[0, errors[:, place]], **_STYLES[model])
            axes.set_title(f"{state} on {score.logs[-30:]}", fontsize=10, parse_math=False)
            axes.set(xlabel="seconds ahead", ylabel="" if place % columns else "RMS error")
            axes.set(xlim=(0, dt * score.steps), ylim=(0, None))
            axes.locator_params(nbins=4)
            if not place:
                axes.legend(frameon=False, fontsize=9)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()
