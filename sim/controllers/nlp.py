"""The controllers that take their modes from the map and solve with IPOPT."""

import dataclasses

import numpy as np

from ...codegen.model import Model
from ...codegen.problem import Problem
from ...runtime.result import StageData
from .base import Modes, ReferenceController
from .ipopt import ORDINARY, Ipopt
from .symbolic import hybrid_gp, stage_signals, turns
from .transcription import Solution, Trajectory


class ExoController(ReferenceController):
    """Exo-NLP: the GP means are numbers. Also the nominal controller, and the one that holds its mode."""

    def __init__(
        self, model: Model, problem: Problem, *, learnt: bool = True, hold_mode: bool = False
    ) -> None:
        super().__init__(model, problem, learnt=learnt, hold_mode=hold_mode)
        self._program = self._transcription()
        self._solver = Ipopt(self._program.finish(), ORDINARY)

    def solve(self, data: StageData, modes: Modes, guess: Trajectory) -> tuple[Solution, Modes]:
        instance = self._program.instance(data, guess)
        return self._program.solution(instance, self._solver.solve(instance)), modes


class EndoController(ReferenceController):
    """Endo-NLP: each stage's mode is given, and that mode's GP mean is a function of the unknowns."""

    def __init__(self, model: Model, problem: Problem) -> None:
        super().__init__(model, problem, learnt=True)
        program = self._program = self._transcription()
        weights = program.parameter("weights", problem.horizon, len(model.modes))
        residual = hybrid_gp(model, self.expanded, stage_signals(program), weights)
        self._solver = Ipopt(program.finish(residual), ORDINARY)

    def solve(self, data: StageData, modes: Modes, guess: Trajectory) -> tuple[Solution, Modes]:
        self._data = data = dataclasses.replace(data, mean=np.zeros_like(data.mean))
        parameters = {
            "weights": np.eye(len(self.model.modes))[modes],
            "turns": turns(self.expanded, data, guess),
        }
        instance = self._program.instance(data, guess, parameters=parameters)
        return self._program.solution(instance, self._solver.solve(instance)), modes
