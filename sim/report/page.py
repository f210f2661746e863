"""Put the plots and the table on one page."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from ...codegen.fitting.discovery import picture
from ..study import RunResult
from ..study.results import RunFigures, table
from ..study.unlabelled import Found
from . import maps, plots, style

MOST_RUNS_DRAWN = 12


def render_report(
    results: Sequence[RunResult],
    figures: Sequence[RunFigures],
    seeds: int,
    controller: str,
    warnings: Sequence[str] = (),
    target: Sequence[tuple[str, str]] = (),
    found: Found | None = None,
) -> str:
    """The report: pictures of one seed's `results`, and the `figures` over all seeds."""
    model = results[-1].model
    numbered = list(enumerate(results, start=1))
    half = MOST_RUNS_DRAWN // 2
    drawn = numbered if len(numbered) <= MOST_RUNS_DRAWN else numbered[:half] + numbered[-half:]
    view = maps.choose_view(results)
    truths = [maps.true_modes_in_view(result, view) for _, result in drawn]
    seen = sorted({str(mode) for truth in truths if truth is not None for mode in set(truth)})
    colours = style.mode_colours(list(dict.fromkeys([*(model.modes if model.problem.rates else ()), *seen])))

    with style.styled():
        runs = []
        for (number, result), truth in zip(drawn, truths, strict=True):
            close_up = plots.nearest_limit_figure(result)
            runs.append(
                {
                    "title": f"Run {number}" + (f": {result.run.name}" if result.run.name else ""),
                    "summary": result.summary(),
                    "map": style.embedded(maps.map_figure(result, view, truth, colours)),
                    "limits": style.embedded(plots.limit_figure(result)),
                    "close_up": close_up and style.embedded(close_up),
                }
            )
        gps = {
            name: style.embedded(plots.gp_figure(model, rate, colours))
            for rate, name in enumerate(model.problem.rates)
        }
        cost, times = style.embedded(plots.cost_figure(figures)), style.embedded(plots.time_figure(results))

    headers, rows = table(figures)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(
        Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    )
    return template.render(
        problem=model.problem,
        controller=controller,
        seeds=seeds,
        warnings=warnings,
        target=target,
        headers=headers,
        rows=rows,
        cost=cost,
        times=times,
        runs=runs,
        left_out=len(numbered) - len(drawn),
        map_note=view.note,
        colours=colours,
        gps=gps,
        found=found,
        found_picture=found and base64.b64encode(picture(results[0].model, found.discovery)).decode(),
        most_panels=plots.MOST_PANELS,
        style=style,
    )
