"""The paths flown, over the true map and the learnt one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ...codegen.mapping import map_probabilities
from ...runtime.errors import InputError
from ..plants.modes import true_modes
from ..study import RunResult
from .style import ALARM, GREY, INK, panels

PIXELS = 160
TINT = 0.5


@dataclass(frozen=True)
class View:
    """The plane that all runs are drawn in. A third map variable follows the references."""

    axes: list[int]  # among the signals
    low: np.ndarray
    high: np.ndarray
    points: np.ndarray  # [PIXELS * PIXELS, map variables]
    note: str


def choose_view(results: Sequence[RunResult]) -> View:
    """The map's first two variables; where it has fewer, the most heavily weighted states fill in."""
    problem = results[0].flight.problem
    by_weight = np.argsort(-np.diag(problem.Q), kind="stable").tolist()
    axes = list(dict.fromkeys([*problem.map_indices, *by_weight, problem.nx]))[:2]
    flights = [result.flight for result in results]
    wanted = np.vstack([flight.reference_signals for flight in flights])
    z = np.vstack([*(flight.signals for flight in flights if not flight.diverged), wanted])
    bounds = np.transpose([problem.bounds.get(name, (-np.inf, np.inf)) for name in problem.signals])
    shown = np.vstack([z, np.where(np.isfinite(bounds), bounds, z[0])])[:, axes]
    low, high = shown.min(axis=0), shown.max(axis=0)
    pad = np.where(high > low, 0.03 * (high - low), 1.0)
    low, high = low - pad, high + pad
    pixels = np.stack(np.meshgrid(*np.linspace(low, high, PIXELS).T), axis=-1).reshape(-1, 2)
    grid, note = np.zeros((len(pixels), z.shape[1])), ""
    if len(problem.map_over) > 2:
        grid = wanted[KDTree(wanted[:, axes] / (high - low)).query(pixels / (high - low))[1]]
        note = f"Each point is shown at the {problem.map_over[2]} of the nearest point of a reference."
    grid[:, axes] = pixels
    return View(axes, low, high, grid[:, problem.map_indices], note)


def true_modes_in_view(result: RunResult, view: View) -> np.ndarray | None:
    """The true mode at each pixel, if the plant tells it as a function of the map's variables."""
    where = getattr(result.run.plant, "where", None)
    try:
        return None if where is None else true_modes(result.flight.problem, where, view.points)
    except InputError:
        return None


def map_figure(result: RunResult, view: View, truth: np.ndarray | None, colours: Mapping[str, str]) -> Figure:
    """The path over the true map, and beside it the map as it stood after the run."""
    flight, model, problem = result.flight, result.model, result.flight.problem
    figure, axes = panels(2 if problem.map_over and problem.rates else 1, 2, 2.8, 2.7, even=True)
    axes[0].set_title("Path" if truth is None else "Path on the true map")
    if truth is not None:
        _paint(
            axes[0],
            view,
            truth[:, None] == np.array(list(colours)),
            list(colours.values()),
            np.ones(len(truth)),
        )
    path = flight.signals[:, view.axes]
    if result.nominal is not None and result.nominal is not flight:
        nominal = result.nominal.signals[:, view.axes]
        axes[0].plot(*nominal.T, color="white", linewidth=1.3)
    axes[0].plot(*flight.reference_signals[:, view.axes].T, color=INK, linewidth=0.8, linestyle=(0, (3, 2)))
    axes[0].plot(*path.T, color=INK, linewidth=1.3)
    axes[0].plot(*path[1:][flight.broken.any(axis=1)].T, "x", color=ALARM, markersize=4)
    if truth is None:
        axes[0].set_facecolor("#dde2e8")

    if len(axes) == 2:
        right = "" if result.accuracy is None else f": {result.accuracy:.0%} right"
        axes[1].set_title(f"Learnt map after it{right}" if model.map else "No map yet")
        probabilities = map_probabilities(model, view.points)
        even = 1 / len(model.modes)
        sureness = (probabilities.max(axis=1) - even) / (1 - even) if even < 1 else probabilities[:, 0]
        _paint(axes[1], view, probabilities, [colours[mode] for mode in model.modes], sureness)
        axes[1].plot(*path.T, color=INK, linewidth=0.5, alpha=0.6)
    for panel in axes:
        for index, line in zip(view.axes, (panel.axvline, panel.axhline), strict=True):
            for bound in problem.bounds.get(problem.signals[index], ()):
                if np.isfinite(bound):
                    line(bound, color=GREY, linewidth=0.7)
        panel.set(xlim=(view.low[0], view.high[0]), ylim=(view.low[1], view.high[1]))
        panel.set(xlabel=problem.signals[view.axes[0]], ylabel=problem.signals[view.axes[1]])
    return figure


def _paint(axes: Axes, view: View, shares: np.ndarray, colours: list[str], strength: np.ndarray) -> None:
    mixed = shares @ np.array([to_rgb(colour) for colour in colours])
    image = np.clip(1 - TINT * strength[:, None] * (1 - mixed), 0, 1).reshape(PIXELS, PIXELS, 3)
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="none")
