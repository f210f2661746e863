"""The modules of release 0.1 that have moved. Importing an old name gives the very module of the new one."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "codegen.acados": "codegen.export.backends.acados",
    "codegen.acados.bundle": "codegen.export.backends.acados.bundle",
    "codegen.acados.installation": "codegen.export.backends.acados.installation",
    "codegen.acados.ocp": "codegen.export.backends.acados.ocp",
    "codegen.acados.solver": "codegen.export.backends.acados.solver",
    "codegen.export.backend": "codegen.export.backends.files",
    "codegen.expression": "codegen.problem.expression",
    "codegen.fitting_data": "codegen.fitting.data",
    "codegen.fitting_folder": "codegen.fitting.folder",
    "codegen.fitting_report": "codegen.fitting.report",
    "codegen.gp.onboard": "codegen.export.gp_code",
    "codegen.logs.ulog": "codegen.logs.formats.ulog",
    "codegen.logs.usd": "codegen.logs.formats.usd",
    "codegen.mapping.files": "codegen.fitting.maps",
    "codegen.mapping.onboard": "codegen.export.map_code",
    "codegen.mapping.settings": "codegen.problem.mapper",
    "codegen.model_store": "codegen.model.store",
    "codegen.problem_checks": "codegen.problem.checks",
    "codegen.problem_dynamics": "codegen.problem.dynamics",
    "codegen.problem_file": "codegen.problem.file",
    "codegen.problem_limits": "codegen.problem.limits",
    "codegen.reference_planner": "codegen.reference.planner",
    "codegen.reference_route": "codegen.reference.route",
    "codegen.samples": "codegen.gp.samples",
    "codegen.settings": "codegen.problem.settings",
    "codegen.tightening": "codegen.step.margins",
    "codegen.trim": "codegen.problem.trim",
    "runtime.flight_log": "runtime.onboard.flight_log",
    "runtime.loop": "runtime.onboard.loop",
    "runtime.loop_inputs": "runtime.onboard.inputs",
    "runtime.loop_settings": "runtime.onboard.settings",
    "runtime.loop_timer": "runtime.onboard.timer",
    "runtime.mavlink": "runtime.link.mavlink",
    "runtime.mavlink_signals": "runtime.link.mavlink_signals",
    "sim.campaign_store": "sim.campaign.store",
    "sim.loop": "sim.scenario.flight",
    "sim.plant": "sim.plants.modes",
    "sim.scenario_logs": "sim.scenario.logs",
    "sim.scenario_starter": "sim.examples.starter",
    "sim.study_choice": "sim.study.choice",
    "sim.study_job": "sim.report.job",
    "sim.study_results": "sim.study.results",
    "sim.study_setup": "sim.study.setup",
    "sim.timing": "sim.study.timing",
}
_PREFIX = "hgpmpc."


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever stands in sys.modules once this has run.
        new = MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)


def install() -> None:
    """Make the old names importable."""
    # First, or a moved package's modules would be found in its new folder and be loaded a second time.
    sys.meta_path.insert(0, _OldNames())
