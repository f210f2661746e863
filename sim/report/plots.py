"""The plots of costs, limits, GP fits and step times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ...codegen.model import Model
from ..study import RunResult
from ..study.results import RunFigures, duration
from .style import ACCENT, ALARM, GREY, INK, MARGIN, panels

MOST_PANELS = 24


def cost_figure(figures: Sequence[RunFigures]) -> Figure:
    """Each run's cost beside the nominal controller's. A run that diverged has no bar."""
    figure, (axes,) = panels(1, 1, 5.5, 2.7)
    flown = [run for run in figures if not run.survey and np.isfinite(run.cost)]
    nominal = [run for run in figures if run.nominal_cost is not None and np.isfinite(run.nominal_cost)]
    places = [run.run - (0 if run.survey else 0.2) for run in nominal]
    axes.bar(places, [run.nominal_cost or 0 for run in nominal], 0.4, color=GREY, label="nominal model")
    spread = [run.cost_deviation or 0 for run in flown]
    places, costs = [run.run + 0.2 for run in flown], [run.cost for run in flown]
    axes.bar(places, costs, 0.4, yerr=spread if any(spread) else None, color=ACCENT, label="this controller")
    axes.set(xlabel="run", ylabel="cost", xlim=(0.3, len(figures) + 0.7))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def time_figure(results: Sequence[RunResult]) -> Figure:
    """A histogram of the step times, up to the period that they must fit into."""
    flights = [result.flight for result in results if not result.run.survey] or [results[0].flight]
    times, period = np.concatenate([flight.times for flight in flights]), flights[0].problem.dt
    figure, (axes,) = panels(1, 1, 5.5, 2.7)
    edges = np.geomspace(0.7 * min(times.min(), period), 1.5 * max(times.max(), period), 70)
    axes.hist(times, edges.tolist(), color=ACCENT)
    axes.axvline(period, color=ALARM, linewidth=1, label=f"period: {duration(period)}")
    axes.set(xscale="log", ylabel="steps")
    axes.set_xlabel(f"median {duration(float(np.median(times)))}, worst {duration(times.max())}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: duration(seconds)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper right")
    return figure


def limit_figure(result: RunResult) -> Figure:
    """Each limited quantity with its limits and margins; then the inputs, then the other signals."""
    flight, problem = result.flight, result.flight.problem
    rows, values, broken = problem.rows, flight.row_values, flight.broken
    time = np.arange(flight.steps + 1) * problem.dt
    x_ref, u_ref = flight.reference.window(0, flight.steps)
    x_ref = flight.x + problem.difference(x_ref, flight.x)
    wanted_rows = flight.reference_signals @ rows.matrix.T
    order = (
        np.argsort(-broken.sum(axis=0), kind="stable")
        if len(rows.names) > MOST_PANELS
        else range(len(rows.names))
    )
    free = [i for i, name in enumerate(problem.signals) if name not in (*rows.names, *problem.inputs)]
    flown, aimed = flight.signals.copy(), flight.reference_signals.copy()
    flown[:, : problem.nx], aimed[:, : problem.nx] = flight.x, x_ref
    aimed[:, [problem.signals.index(name) for name in problem.output_weights]] = 0
    figure, axes = panels(min(len(rows.names) + problem.nu + len(free), MOST_PANELS), 4, 2.8, 2.0, even=True)
    unused = iter(axes)

    for row, panel in zip(order, unused, strict=False):
        at = time[:-1] if rows.has_input[row] else time[1:]
        wanted = wanted_rows[:-1, row] if rows.has_input[row] else wanted_rows[1:, row]
        count = broken[:, row].sum()
        _trace(
            panel,
            rows.names[row]
            + (f": broken in {count} steps" if count else " (terminal)" * rows.terminal[row].item()),
            at,
            values[:, row],
            wanted,
        )
        _limits(panel, rows.lower[row], rows.upper[row])
        for side, limit in enumerate((rows.lower[row], rows.upper[row])):
            if result.margins is not None and np.isfinite(limit) and not rows.terminal[row]:
                for edge, alpha in zip(result.margins[:, :, side, row].T, (0.8, 0.25), strict=True):
                    panel.fill_between(at, limit, edge, color=MARGIN, alpha=alpha, linewidth=0)
        panel.plot(at[broken[:, row]], values[broken[:, row], row], "x", color=ALARM, markersize=4)
    for j, panel in zip(range(problem.nu), unused, strict=False):
        _trace(panel, problem.inputs[j], time[:-1], flight.u[:, j], u_ref[:, j])
        _limits(panel, problem.lower[problem.nx + j], problem.upper[problem.nx + j])
    for i, panel in zip(free, unused, strict=False):
        _trace(panel, problem.signals[i], time, flown[:, i], aimed[:, i])
    for panel in axes[-4:]:
        panel.set_xlabel("t (s)")
    return figure


def nearest_limit_figure(result: RunResult) -> Figure | None:
    """A close-up of the limit that the run came nearest to, where a margin is large enough to see."""
    flight, rows = result.flight, result.flight.problem.rows
    if result.margins is None or not rows.names:
        return None
    limits, sign = np.array([rows.lower, rows.upper]), np.array([[1.0], [-1.0]])
    with np.errstate(invalid="ignore"):
        room = sign * (flight.row_values[:, None] - limits)  # [T, side, row]
        margin = np.nan_to_num(sign * (result.margins[:, 0] - limits), nan=0, posinf=0, neginf=0)
    widest = margin.max(axis=0)
    nearness = np.divide(room.min(axis=0), widest, out=np.full_like(widest, np.inf), where=widest > 0)
    side, row = np.unravel_index(nearness.argmin(), nearness.shape)
    if not nearness[side, row] < 3:
        return None
    figure, (axes,) = panels(1, 1, 11.2, 1.9)
    time = (np.arange(flight.steps) + ~rows.has_input[row]) * flight.problem.dt
    axes.fill_between(time, 0, margin[:, side, row], color=MARGIN, alpha=0.7, linewidth=0)
    axes.plot(time, room[:, side, row], ".-", color=ACCENT, linewidth=1, markersize=3)
    _limits(axes, 0.0)
    scale = widest[side, row]
    axes.set_ylim(min(room[:, side, row].min(), 0) - 0.4 * scale, 4 * scale)
    axes.set_title(f"Close up: distance to the limit {rows.names[row]} {'≥≤'[side]} {limits[side, row]:g}")
    axes.set_xlabel("t (s)")
    return figure


def gp_figure(model: Model, rate: int, colours: Mapping[str, str]) -> Figure:
    """One rate's GPs along each of their inputs, with the other inputs at the median of the samples.

    Each sample is drawn as its distance from the GP's mean, added to the curve.
    """
    problem = model.problem
    learnt = problem.rates[rate]
    names = problem.residuals[learnt]
    figure, axes = panels(len(names), 3, *((3.7, 2.6) if len(names) > 1 else (7.0, 3.0)))
    centre = np.median(np.vstack([gps[rate].sample_inputs for gps in model.gps]), axis=0)
    for mode, gps in zip(model.modes, model.gps, strict=True):
        gp, colour = gps[rate], colours[mode]
        scatter = gp.sample_targets - gp.predict(gp.sample_inputs)[0]
        for j, panel in enumerate(axes):
            sweep = np.linspace(gp.lower[j], gp.upper[j], 120)
            inputs = np.tile(centre, (len(sweep) + len(scatter), 1))
            inputs[:, j] = np.r_[sweep, gp.sample_inputs[:, j]]
            mean, variance = gp.predict(inputs)
            curve, band = mean[: len(sweep)], 1.96 * np.sqrt(variance[: len(sweep)])
            panel.fill_between(sweep, curve - band, curve + band, color=colour, alpha=0.18, linewidth=0)
            dots = gp.sample_inputs[:, j], mean[len(sweep) :] + scatter
            panel.plot(*dots, ".", color=colour, markersize=2.5, alpha=0.6, rasterized=len(names) > 1)
            panel.plot(sweep, curve, color=colour, linewidth=1.4)
            panel.set_xlabel(names[j])
    for panel in axes[::3]:
        panel.set_ylabel(f"error in the rate of {learnt}" if learnt in problem.states else f"learnt {learnt}")
    return figure


def _trace(axes: Axes, title: str, time: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> None:
    axes.set_title(title)
    axes.plot(time, values, color=ACCENT, linewidth=1.2)
    axes.plot(time, wanted, color=INK, linewidth=0.7, linestyle=(0, (3, 2)))


def _limits(axes: Axes, *limits: float) -> None:
    for limit in limits:
        if np.isfinite(limit):
            axes.axhline(limit, color=ALARM, linewidth=0.8)
