"""The modes that were found, as a picture: along time, on the map, and their GPs."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ...mapping import map_probabilities
from ...model import Model
from .result import Discovery

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours come first: they stay distinct under colour blindness. The last is for no mode.
_COLOURS = "0072b2 e69f00 009e73 cc79a7 56b4e9 d55e00 b8a900 6a51a3 "
_COLOURS += "8c564b 17becf 7f7f00 e7298a 1b4f72 66a61e 000000 f4a582 b0b0b0"
_MOST_POINTS, _MOST_RATES, _MOST_NAMED = 6000, 3, 8
_PIXELS = 160


def picture(model: Model, found: Discovery) -> bytes:
    """A PNG file's content."""
    from matplotlib import rc_context
    from matplotlib.colors import to_rgba_array
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    palette = to_rgba_array([f"#{colour}" for colour in _COLOURS.split()])
    problem, rates = model.problem, range(min(len(model.problem.rates), _MOST_RATES))
    z, residual = (np.vstack([getattr(run, part) for run in found.runs]) for part in ("z", "residual"))
    names = np.concatenate([run.modes for run in found.runs if run.modes is not None])
    modes = np.full(len(names), -1)
    for number, mode in enumerate(model.modes):
        modes[names == mode] = number
    shown = np.sort(np.random.default_rng(0).permutation(len(z))[:_MOST_POINTS])
    mapped = bool(problem.map_over) and np.isfinite(z[:, list(problem.map_indices)]).all()

    settings = {
        "font.size": 9,
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure = Figure(figsize=(12, 4.6 + 1.4 * len(rates)), layout="constrained")
        rows = figure.add_gridspec(2, height_ratios=[0.6 + 1.4 * len(rates), 4])
        top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        along = top.subplots(len(rates), sharex=True, squeeze=False)[:, 0]
        below = bottom.subplots(1, len(rates) + mapped, squeeze=False)[0]
        times = _draw_runs(along, found, problem.dt)
        for rate in rates:
            along[rate].scatter(times[shown], residual[shown, rate], 3, palette[modes[shown]], linewidths=0)
            along[rate].set(ylabel=f"error in {problem.rates[rate]}", ylim=_range(residual[:, rate]))
            _draw_gps(
                below[rate + mapped], model, rate, z[shown], residual[shown, rate], modes[shown], palette
            )
        if mapped:
            _draw_map(
                below[0],
                model,
                z[shown][:, list(problem.map_indices)],
                times[shown],
                palette[modes[shown]],
                palette,
            )
        keys = [
            Line2D([], [], color=colour, marker="o", linestyle="") for colour in palette[: len(model.modes)]
        ]
        top.legend(keys, model.modes, loc="outside upper center", ncols=min(len(keys), 8), frameon=False)
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=110, metadata={"Software": None})
    return stream.getvalue()


def _draw_runs(along: np.ndarray, found: Discovery, dt: float) -> np.ndarray:
    """Mark where each log begins, and return the samples' times with the logs laid end to end."""
    times, start = [], 0.0
    for run in found.runs:
        for axes in along if start else ():
            axes.axvline(start, color="0.6", linewidth=0.8)
        if len(found.runs) <= _MOST_NAMED:
            name = " " + run.source[-(160 // len(found.runs)) :].rpartition("+")[2].split("/")[-1]
            along[0].text(
                start, 1.0, name, transform=along[0].get_xaxis_transform(), size=8, color="0.4", va="bottom"
            )
        times.append(start + run.t - run.t.min())
        start = times[-1].max() + dt
    along[-1].set(xlabel="seconds, one log after another", xlim=(0, start))
    return np.concatenate(times)


def _draw_gps(
    axes: Axes,
    model: Model,
    rate: int,
    z: np.ndarray,
    residual: np.ndarray,
    modes: np.ndarray,
    palette: np.ndarray,
) -> None:
    """Each GP along the input that matters most. The others are at their medians, also for the samples."""
    indices, gps = list(model.problem.gp_indices[rate]), [row[rate] for row in model.gps]
    axis = int(np.sum([gp.inverse_lengths * (gp.upper - gp.lower) for gp in gps], axis=0).argmax())
    middle, moved = np.median(z[:, indices], axis=0), residual.copy()

    def sliced(values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(indices)) == axis, values[:, None], middle)

    for mode, gp in enumerate(gps):
        if len(inputs := z[modes == mode][:, indices]):
            moved[modes == mode] += gp.predict(sliced(inputs[:, axis]))[0] - gp.predict(inputs)[0]
        values = np.linspace(gp.lower[axis], gp.upper[axis], 80)
        mean, variance = gp.predict(sliced(values))
        axes.fill_between(
            values,
            *(mean + k * np.sqrt(variance) for k in (-2, 2)),
            color=palette[mode],
            alpha=0.15,
            linewidth=0,
        )
        axes.plot(values, mean, color=palette[mode])
    axes.scatter(z[:, indices[axis]], moved, 3, palette[modes], linewidths=0, alpha=0.5)
    others = ", other inputs at their medians" * (len(indices) > 1)
    axes.set(
        xlabel=model.problem.signals[indices[axis]], ylim=_range(moved), xlim=_range(z[:, indices[axis]])
    )
    axes.set_title(f"GPs of {model.problem.rates[rate]} ± 2σ{others}", size=9)


def _draw_map(
    axes: Axes, model: Model, points: np.ndarray, times: np.ndarray, colours: np.ndarray, palette: np.ndarray
) -> None:
    """The samples over the map's first two variables, or over its only one and time."""
    names = [*model.problem.map_over, "seconds"]
    plane = np.column_stack([points, times])[:, :2]
    box = [_range(column) for column in plane.T]
    if model.map is not None:
        mesh = np.stack(np.meshgrid(*(np.linspace(*side, _PIXELS) for side in box)), axis=-1).reshape(-1, 2)
        asked = np.tile(np.median(points, axis=0), (len(mesh), 1))
        asked[:, :2] = mesh[:, : points.shape[1]]
        found = map_probabilities(model, asked)
        image = palette[found.argmax(axis=1)]
        even = 1 / len(model.modes)
        image[:, 3] = 0.35 * np.clip((found.max(axis=1) - even) / max(1 - even, 1e-9), 0, 1)
        axes.imshow(
            image.reshape(_PIXELS, _PIXELS, 4), origin="lower", extent=(*box[0], *box[1]), aspect="auto"
        )
    axes.scatter(plane[:, 0], plane[:, 1], 4, colours, linewidths=0)
    axes.set(xlabel=names[0], ylabel=names[1], xlim=box[0], ylim=box[1])
    axes.set_title("Samples, and the map" if model.map else "Samples", size=9)


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.08 * (high - low) or max(1e-6 * abs(high), 1e-9)
    return float(low - margin), float(high + margin)
