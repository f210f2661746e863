"""The paper's baseline: the region of each stage is a binary unknown, and BONMIN chooses it."""

import dataclasses
import platform
from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from ...codegen.mapping import map_probabilities
from ...codegen.model import Model
from ...codegen.problem import Problem
from ...runtime.errors import InputError, ToolError
from ...runtime.result import Array, StageData
from .base import Modes, ReferenceController
from .bonmin import Bonmin
from .regions import ModeMap, Region, derive_regions, locate, region_map, region_match, uniform_points
from .symbolic import guessed_stages, hybrid_gp, row_margins, stage_signals, turns
from .transcription import Solution, Trajectory, Transcription


def require_bonmin() -> None:
    if not ca.has_nlpsol("bonmin"):
        raise ToolError(
            f"the MINLP needs BONMIN, which this CasADi {ca.__version__} for {platform.machine()} lacks. "
            "Install a CasADi that has it; its wheels for x86-64 do."
        )


class MinlpController(ReferenceController):
    """Big-M constraints tie each stage to one region, whose mode's GP enters the dynamics.

    The margins are numbers taken along the reference, or with `shrink_inside` functions of the unknowns.
    Without `regions` it derives boxes from the map. `region_match` is then the share of the map's extent on
    which they name the map's likeliest mode.

    With `free_stages`, only the first stages choose a region, and the later ones keep the residual in the
    stage data. That lets BONMIN take on a horizon that is too long for it.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        *,
        regions: Sequence[Region] | None = None,
        mode_map: ModeMap | None = None,
        shrink_inside: bool = False,
        time_limit: float = 30.0,
        free_stages: int | None = None,
    ) -> None:
        if not 0 < time_limit <= 86_400:
            raise InputError(
                f"the MINLP's time limit must be above 0 seconds and at most a day, not {time_limit}"
            )
        require_bonmin()
        self._inside = shrink_inside and problem.controller.shrink and bool(problem.rates)
        super().__init__(model, problem, learnt=True, shrink=not self._inside)
        self._time_limit, self._free = time_limit, min(free_stages or problem.horizon, problem.horizon)
        self._solver: Bonmin | None = None
        if regions is None:
            self.set_map(mode_map)
        else:
            self._set_regions(regions)
            self.region_match = self._match(mode_map) if mode_map else 1.0

    def set_map(self, mode_map: ModeMap | None) -> None:
        """Derive the regions from another map; None is the model's own."""
        source, modes = mode_map or partial(map_probabilities, self.model), self.model.modes
        if self._learnt and self.problem.map_over:
            self._set_regions(derive_regions(source, modes, self.model.extent))
            self.region_match = self._match(source)
        else:
            self._set_regions([Region(modes[0], np.zeros((0, len(self.problem.map_over))), np.zeros(0))])
            self.region_match = 1.0

    def _match(self, mode_map: ModeMap) -> float:
        return region_match(self.regions, self.model.modes, mode_map, uniform_points(self.model.extent))

    def _set_regions(self, regions: Sequence[Region]) -> None:
        modes, over = self.model.modes, self.problem.map_over
        if not regions:
            raise InputError("the MINLP needs at least one region")
        for index, region in enumerate(regions):
            if region.mode not in modes:
                raise InputError(
                    f"regions[{index}]: {region.mode!r} is not one of the modes {', '.join(modes)}"
                )
            if region.matrix.shape[1] != len(over):
                raise InputError(f"regions[{index}] needs a column for each of {', '.join(over)}")
        self.close()
        self.regions, self._solver = tuple(regions), None
        self._step.map = region_map(regions, modes)
        self._region_modes = np.array([modes.index(region.mode) for region in regions])
        self._faces = np.vstack([region.matrix for region in regions])
        self._offsets = np.concatenate([region.upper for region in regions])
        self._owners = np.repeat(np.arange(len(regions)), [len(region.upper) for region in regions])

    @property
    def bonmin(self) -> Bonmin:
        """BONMIN on this controller's program, built when first needed."""
        if self._solver is None:
            program = self._program = self._transcription()
            stages = stage_signals(program)[: self._free, :]
            to_modes = ca.sparsify(ca.DM(np.eye(len(self.model.modes))[self._region_modes]))
            weights = self._require_regions(program, stages) @ to_modes
            later = ca.SX(program.horizon - self._free, len(self.problem.rates))
            residual = margin = None
            if self._learnt:
                residual = ca.vertcat(hybrid_gp(self.model, self.expanded, stages, weights), later)
            if self._inside:
                variance = ca.vertcat(
                    hybrid_gp(self.model, self.expanded, stages, weights, variance=True), later
                )
                margin = row_margins(program, self.model, variance)
            closed = program.finish(residual, margin)
            self._solver = Bonmin(closed, program.discrete("chosen"), self._time_limit)
        return self._solver

    def _require_regions(self, program: Transcription, stages: ca.SX) -> ca.SX:
        """h'y - b <= M (1 - chosen) for each face of each region, and one region for each stage."""
        chosen = program.unknown("chosen", self._free, len(self.regions))
        program.require(ca.sum2(chosen), 1.0, 1.0)
        big_m = program.parameter("big_m", 1, len(self._offsets))
        for k in range(int(self._first_region_known), self._free if len(self._offsets) else 0):
            excess = (
                stages[k, self.expanded.map_indices] @ ca.sparsify(ca.DM(self._faces.T)) - self._offsets[None]
            )
            program.require(excess / big_m + chosen[k, self._owners.tolist()], upper=1.0)
        return chosen

    @property
    def _first_region_known(self) -> bool:
        return set(self.problem.map_over).isdisjoint((*self.problem.inputs, *self.problem.driven_outputs))

    def _big_m(self, points: Array) -> Array:
        """The most that each face is exceeded by in a box twice the size of the map's extent and `points`."""
        corners = np.vstack([*self.model.extent, points])
        centre, width = (corners.min(axis=0) + corners.max(axis=0)) / 2, np.ptp(corners, axis=0)
        reach = np.abs(self._faces) @ width
        return np.maximum(self._faces @ centre - self._offsets + reach, 0.1 * reach)

    def prepare(self) -> None:
        self.bonmin.start()
        if self.bonmin.pid is None:
            raise ToolError("BONMIN's process did not start: check that this CasADi can load its plugin.")

    def close(self) -> None:
        if self._solver:
            self._solver.close()

    def solve(
        self, data: StageData, modes: Modes, guess: Trajectory, first_input: Array | None = None
    ) -> tuple[Solution, Modes]:
        solver, problem = self.bonmin, self.expanded
        kept = (np.arange(problem.horizon) >= self._free)[:, None]
        self._data = data = dataclasses.replace(data, mean=data.mean * kept, slope=data.slope * kept)
        points, wanted = (
            problem.extend(problem.wrap(z), data.parameters)[: self._free, problem.map_indices]
            for z in (guessed_stages(data, guess), np.hstack([data.x_ref[:-1], data.u_ref]))
        )
        start = np.eye(len(self.regions))[locate(self.regions, points)]
        lower, upper = np.zeros_like(start), np.ones_like(start)
        if self._first_region_known:
            lower[0] = upper[0] = start[0]
        parameters = {"turns": turns(problem, data, guess), "big_m": self._big_m(np.vstack([points, wanted]))}
        instance = self._program.instance(
            data, guess, first_input, parameters, {"chosen": (start, lower, upper)}
        )
        answer = solver.solve(instance)
        solution = self._program.solution(instance, answer)
        if not solution.solved:
            return solution, modes
        chosen = self._program.blocks(answer.unknowns)["chosen"].argmax(axis=1)
        return dataclasses.replace(solution, regions=chosen), np.concatenate(
            [self._region_modes[chosen], modes[self._free :]]
        )
