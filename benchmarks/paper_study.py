"""The paper's quad2d study: six runs on the authors' samples and references, with a shift after run 3.

Prints the cost and the map's accuracy for each controller and for each value of alpha_min, and draws the
paper's three figures. The network of the paper's mapper takes most of the time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import study_common as common

from hgpmpc.codegen import ControllerSettings, MapperSettings
from hgpmpc.runtime.manifest import Manifest
from hgpmpc.sim import Scenario
from hgpmpc.sim.report import render_report, style
from hgpmpc.sim.scenario.logs import file_name
from hgpmpc.sim.study import Maps, RunResult
from hgpmpc.sim.study.choice import run_time_settings
from hgpmpc.sim.study.results import over_seeds

PAPER = run_time_settings(ControllerSettings.paper())
ALPHAS = (0.099, 0.3, 0.5, 0.8, 0.99)


@dataclass(frozen=True)
class Method:
    settings: Mapping[str, Any] = field(default_factory=dict)
    mapper: MapperSettings = field(default_factory=MapperSettings)
    maps: Maps = "learn"


METHODS = {
    "Nominal model": Method({"learnt": False}, maps="keep"),
    "Paper's baseline: mode fixed over the horizon": Method(
        PAPER | {"hold_mode": True}, MapperSettings.paper()
    ),
    "Paper's method": Method(PAPER, MapperSettings.paper()),
    "Default controller and mapper": Method(),
    "Paper's controller, true map": Method(PAPER, maps="true"),
    "Default controller, true map": Method(maps="true"),
}
ABLATION = {
    f"α_min = {alpha}": Method(PAPER, MapperSettings.paper(alpha_min=alpha, alpha_max=max(alpha, 0.9)))
    for alpha in ALPHAS
}


def study(
    bench: common.Bench, scenario: Scenario, method: Method, seed: int, compare: bool = False
) -> list[RunResult]:
    mapper = replace(method.mapper, seed=seed)
    if (
        mapper.method == "siren"
    ):  # the network itself is flown, so spend little time on its table for firmware
        mapper = replace(mapper, blob_bytes=8192)
    problem = bench.model.problem.replace(mapper=mapper)
    bench = replace(bench, model=bench.model.replace(problem=problem))
    return bench.study(scenario, seed, method.maps, compare=compare, **method.settings)


def figures(bench: common.Bench, scenario: Scenario, method: Method, seed: int) -> np.ndarray:
    """[2, runs]: the cost, and the accuracy of the map that the run left."""
    results = study(bench, scenario, method, seed)
    accuracy = [result.accuracy if method.maps == "learn" else np.nan for result in results]
    return np.array([[result.flight.cost for result in results], accuracy], dtype=float)


def print_tables(title: str, results: dict[str, np.ndarray]) -> None:
    runs = [f"Run {run}" for run in range(1, 7)]
    costs = [
        [name, *(f"{run.mean():.1f} ± {run.std():.1f}" for run in seeds[:, 0, 1:].T)]
        for name, seeds in results.items()
    ]
    common.print_table([f"Cost, {title}", *runs[1:]], costs)
    mapped = {
        name: seeds[:, 1].mean(axis=0) for name, seeds in results.items() if np.isfinite(seeds[:, 1]).all()
    }
    rows = [[name, *(f"{share:.1%}" for share in mean)] for name, mean in mapped.items()]
    common.print_table([f"Map accuracy after the run, {title}", *runs], rows)


def draw(path: Path, results: dict[str, np.ndarray]) -> None:
    """Box plots over the seeds: accuracy to the left, cost to the right."""
    colours = style.mode_colours(list(results))
    width = 0.8 / len(results)
    with style.styled():
        figure, (accuracy, cost) = style.panels(2, 2, 5.5, 3.8)
        for index, (name, seeds) in enumerate(results.items()):
            places = np.arange(1, 7) - 0.4 + width * (index + 0.5)
            look = {
                "widths": 0.85 * width,
                "patch_artist": True,
                "manage_ticks": False,
                "boxprops": {"facecolor": colours[name], "edgecolor": colours[name]},
                "medianprops": {"color": style.INK},
                "flierprops": {"markersize": 2},
            }
            accuracy.boxplot(seeds[:, 1], positions=places, label=name, **look)
            cost.boxplot(seeds[:, 0, 1:], positions=places[1:], **look)
        accuracy.set(xlabel="after run", ylabel="map accuracy on 10,000 points", xticks=range(1, 7))
        cost.set(xlabel="run", ylabel="closed-loop cost", xticks=range(2, 7), ylim=(0, None))
        figure.legend(loc="outside upper center", ncols=len(results))
        figure.savefig(path, dpi=130)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--no-ablation", action="store_true", help="leave out the runs over alpha_min")
    parser.add_argument(
        "--out", type=Path, default=Path("build/paper-study"), help="the folder for the plots"
    )
    parser.add_argument(
        "--resume", type=Path, metavar="FOLDER", help="keep finished seeds here, and skip them"
    )
    flags = parser.parse_args()
    quad2d = common.example("quad2d")
    model, scenario = common.authors_model(quad2d), common.authors_scenario(quad2d)
    methods = METHODS | ({} if flags.no_ablation else ABLATION)
    results: dict[str, np.ndarray] = {}
    with common.exported(model, flags) as bench:
        for name, method in methods.items():
            twin = next((other for other in results if methods[other] == method), None)
            work = partial(figures, bench, scenario, method)
            store = {
                "folder": flags.resume and flags.resume / file_name(name),
                "settings": {
                    "method": repr(method),
                    "set": flags.set,
                    "export": Manifest.load(bench.folder).id,
                },
            }
            results[name] = results[twin] if twin else np.array(common.over_seeds(work, flags, name, **store))
        shown = study(bench, scenario, METHODS["Paper's method"], seed=0, compare=True)

    flags.out.mkdir(parents=True, exist_ok=True)
    summary = over_seeds([[result.summary() for result in shown]])
    page = render_report(shown, summary, 1, "the paper's method, seed 0")
    (flags.out / "maps-and-paths.html").write_text(page, encoding="utf-8")
    print_tables(f"{flags.seeds} seeds", {name: results[name] for name in METHODS})
    draw(
        flags.out / "controllers.png",
        {name: results[name] for name in METHODS if METHODS[name].maps == "learn"},
    )
    if not flags.no_ablation:
        print_tables("paper's method", {name: results[name] for name in ABLATION})
        draw(flags.out / "alpha-min.png", {name: results[name] for name in ABLATION})
    print(f"Plots: {flags.out}")


if __name__ == "__main__":
    main()
