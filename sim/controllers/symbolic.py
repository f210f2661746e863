"""The GPs and the margins as functions of a program's unknowns."""

import casadi as ca
import numpy as np

from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.problem.residual import sensitivities
from ...codegen.step import margins
from ...codegen.step.disturbance import estimate_noise
from ...runtime.result import Array, StageData
from .transcription import Trajectory, Transcription


def stage_signals(program: Transcription) -> ca.SX:
    """Each stage's signals as the GPs and the map know them, [N, signals]. Fill "turns" from `turns`."""
    problem, stages = program.problem, program.z[: program.horizon, :]
    x, u = ca.horzsplit(stages + program.parameter("turns", *stages.shape), [0, problem.nx, stages.shape[1]])
    given = ((table[k, :].T for table in (x, u, program.model_parameters)) for k in range(program.horizon))
    return ca.horzcat(*(problem.signal_values(*stage) for stage in given)).T


def guessed_stages(data: StageData, guess: Trajectory) -> Array:
    """[N, nx + nu]: the guess, from the state that is given."""
    return np.hstack([np.vstack([data.x0, guess[0][1:-1]]), guess[1]])


def turns(problem: Problem, data: StageData, guess: Trajectory) -> Array:
    """The whole turns that wrap the guess. Holding them fixed keeps the solver's problem smooth."""
    z = guessed_stages(data, guess)
    return (problem.wrap(z) - z) * np.isin(range(z.shape[1]), problem.angle_indices)


def hybrid_gp(
    model: Model, problem: Problem, signals: ca.SX, weights: ca.SX, *, variance: bool = False
) -> ca.SX:
    """The sum over modes of weight times GP mean (or variance), [N, rates]. `weights` is [N, modes]."""
    z = ca.SX.sym("z", len(problem.signals))
    table = [
        [
            (gp.variance_expression if variance else gp.mean_expression)(z[indices])
            for gp, indices in zip(gps, problem.gp_indices, strict=True)
        ]
        for gps in model.gps
    ]
    by_mode = ca.Function("by_mode", [z], [ca.blockcat(table)])
    return ca.vertcat(*(weights[k, :] @ by_mode(signals[k, :].T) for k in range(signals.shape[0])))


def row_margins(program: Transcription, model: Model, variance: ca.SX) -> ca.SX:
    """Each row's margin at each stage, [N + 1, rows], for the residuals' variance [N, rates]."""
    problem, open_loop, transitions, gains = program.problem, [], [], []
    for k in range(program.horizon):
        stage = (table[k, :].T for table in (program.x, program.u, program.model_parameters))
        _, A, B, E = map(ca.sparsify, sensitivities(problem)(*stage, 0))
        transitions.append(A + B @ ca.sparsify(ca.DM(margins.feedback_gain(problem))))
        open_loop.append(A)
        gains.append(E)
    covariances = margins.propagate(
        problem,
        transitions,
        gains,
        lambda k, count: variance[k, :].T * margins.counted(model.correlation, count),
        ca.SX(ca.sparsify(ca.DM(np.diag(estimate_noise(model, problem) ** 2)))),
        open_loop[0],
    )
    directions = ca.sparsify(ca.DM(margins.directions(problem, problem.rows.matrix)))
    floor = 1e-6 * program.row_scale  # keeps the root smooth at zero
    squares = [
        ca.densify(ca.sum2((directions @ covariance) * directions)).T for covariance in covariances[1:]
    ]
    deviations = [ca.sqrt(ca.fmax(square, 0) + floor**2) - floor for square in squares]
    return margins.even_quantile(problem) * ca.vertcat(ca.SX(1, len(problem.rows.names)), *deviations)
