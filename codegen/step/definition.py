"""The step: from a measured state, a reference and a plan to the problem that the solver is given."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...runtime.errors import InputError
from ...runtime.result import Array, StageData
from ..mapping import map_probabilities
from ..model import Model
from ..problem import Problem
from ..problem.expansion import expand, expanded_state, source_of, stage_parameters
from ..problem.geometry import wrap_angles
from ..problem.residual import feature_indices, inversion, residual_of
from ..problem.rowwise import rowwise
from ..problem.settings import ControllerSettings
from ..problem.trim import regulator
from . import constants as c
from . import margins
from .arguments import Inputs, Retiming, aligned_reference, delay_steps, interpolated
from .back_off import BackOff
from .disturbance import Disturbance, estimate_noise
from .evidence import Evidence
from .linear import noisy_rows, stage_derivatives, stage_push
from .modes import Belief, Residual, exact_gps, mixture
from .penalties import Scales, penalties
from .response import response
from .risk import Risk, shrunk
from .terminal import terminal_shift, unallowed


@dataclass(frozen=True, eq=False)
class Posed:
    """A step's problem, and what went into it. The penalties are left to `Step.penalties`."""

    data: StageData
    modes: NDArray[np.integer]
    """The likeliest at each stage, [N]."""
    deviations: Array
    """The standard deviation of each row, [N + 1, rows]."""
    squeezed: bool
    """Two margins overlap, and their bounds have met in the middle."""
    unknown_mode: bool
    learnt_share: float


class Step:
    """A controller without its solver. Each step calls `observe`, then `pose` once or more, then `record`.

    `problem` may be a copy of the model's with other weights, bounds, probability or horizon, and `settings`
    stand in for its `controller`. States and plans are those of `self.problem`, the expanded problem; only
    the measured state and the reference are the user's. `map` and `gps` may be replaced at any time.
    """

    def __init__(
        self, model: Model, problem: Problem | None = None, settings: ControllerSettings | None = None
    ) -> None:
        self.user = source_of(problem or model.problem)
        if settings is not None and settings != self.user.controller:
            self.user = self.user.replace(controller=settings)
        self.model, self.problem, self.settings = model, expand(self.user), self.user.controller
        self.map: Callable[[Array], ArrayLike] = partial(map_probabilities, model)
        self.gps: Callable[[Array], Residual] = partial(exact_gps, model, slope=self.settings.slope)
        self._learnt = self.settings.learnt and bool(self.problem.rates)
        self._risk = Risk(self.problem, self.settings, len(model.modes))
        self._disturbance, self._state_noise = (
            Disturbance.of(model, self.user),
            estimate_noise(model, self.user),
        )
        self._noisy = noisy_rows(self.problem, self._state_noise > 0)
        self._shrinks = self.settings.learnt and self.settings.shrink
        self._can_measure = ~self.user.rows.has_input & ~self.user.rows.terminal
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        problem, disturbance = self.problem, self._disturbance
        self._inputs = Inputs(problem, regulator(problem).u)
        self._retiming = Retiming(problem, disturbance.delay, disturbance.lag)
        self._evidence = Evidence(disturbance, len(self.model.modes), problem.dt, problem.horizon)
        self._back_off = BackOff(self.problem, self._noisy & self._can_measure)
        self._previous: tuple[Array, Array] | None = None  # the last state, and its parameters
        self._prior: Belief | None = None  # there
        self._belief: Belief | None = None  # the same, after the residual that followed
        self._first_chances = np.zeros(0)
        self._pressed = False
        self._shift: Array | None = None  # of the terminal reference, in this step

    def observe(
        self, x: ArrayLike, applied: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> Array:
        """Learn from the measured state, and return the state at which the next input will start to act.

        `parameters` are the user's: one row, or N + 1 from now on.
        """
        problem, given = self.problem, self.user.parameter_values if parameters is None else parameters
        self._parameters = np.broadcast_to(given, (problem.horizon + 1, self.user.sizes[2])).astype(float)
        held, known = self._inputs.recall(None if applied is None else np.array(applied, dtype=float))
        now = self._parameters_at(0.0)[0]
        x = expanded_state(problem, self.user.wrap(x), held, now, self._inputs.actuators)
        self._correct(x, held, known)
        self._previous, self._held = (x, now), held

        for ahead, (u, begins, lasts) in enumerate(self._inputs.on_their_way()):
            z, now = np.concatenate([x, u]), self._parameters_at(begins)[0]
            if self._learnt and self._prior is None:
                self._first_chances = self._look_up(z[None], now)[0]
            chances = self._belief.chances if self._belief else self._first_chances
            mean = self._residual(z, now, chances, c.UNLIKELY, ahead)[0].mean
            x = problem.wrap(x + lasts * (problem.next_state(x, u, now, mean) - x))
        if problem.delay > 0:
            now = self._parameters_at(problem.delay / problem.dt)[0]
            x = expanded_state(problem, x[: self.user.nx], self._inputs.sent[0], now, self._actuators(x))
        self.start, self._shift = x, None
        return x

    def reference(self, x_ref: Array, u_ref: Array) -> tuple[Array, Array]:
        """The user's reference, [N + 1, nx] and [N, nu] from now, as the stages see it."""
        x, u = aligned_reference(self.problem, self.start, x_ref, u_ref)
        return x, u[:-1]

    def pose(
        self,
        reference: tuple[Array, Array],
        plan: tuple[Array, Array] | None = None,
        inset: Array | float = 0.0,
    ) -> Posed:
        """The problem about a plan, by default the reference. Soft limits are drawn in by `inset` first."""
        problem, N = self.problem, self.problem.horizon
        xs, us = plan or reference
        planned = np.hstack([np.vstack([self.start, xs[1:]]), np.vstack([us[:N], us[N - 1]])])
        z = np.hstack([reference[0][:N], reference[1]]) if self.settings.along_reference else planned[:N]
        parameters = self._parameters_at(problem.delay / problem.dt, N)

        modes, residuals, surprise = self._forecast(z, parameters)
        if self._shift is None:
            self._shift = self._terminal_shift(*reference, residuals.mean)
        deviations = self._deviations(z, parameters, residuals, surprise)
        inputs, (row_lower, row_upper), squeezed = self._bounds(planned, deviations, inset)
        data = StageData(
            x0=self.start,
            x_ref=np.vstack([reference[0][:N], reference[0][N] + self._shift]),
            u_ref=reference[1],
            last_input=self._inputs.last,
            **vars(residuals),
            anchor=problem.extend(z, parameters)[:, feature_indices(problem)] * self._learnt,
            input_lower=inputs[0],
            input_upper=inputs[1],
            row_lower=row_lower,
            row_upper=row_upper,
            penalty=np.zeros(len(problem.rows.names)),
            Q=problem.Q,
            R=problem.R,
            P=regulator(problem).terminal_weight,
            parameters=parameters if problem.varying else parameters[0],
        )
        unknown, share = self._evidence.unknown > 0.5, float(self._evidence.guard.share.min(initial=1.0))
        return Posed(data, modes, deviations[:, problem.nu :], squeezed, unknown, share)

    def penalties(self, scales: Scales, cost: float) -> Array:
        """The soft limits' penalties, [N + 1, rows], about a plan of that cost."""
        return penalties(self.problem, scales, cost, self._noisy & self._shrinks)

    def record(self, u: ArrayLike, solved: bool = True) -> None:
        """Take note of the input that was returned. `solved` is false if it came from an older plan."""
        self._inputs.record(np.array(u, dtype=float))
        if not solved:
            self._prior = None

    def skip(self, u: ArrayLike) -> None:
        """Take note of an input from a step with no usable state, or from another controller."""
        self._inputs.recall(None)
        self._previous = None
        self.record(u, solved=False)

    def _parameters_at(self, ahead: float, stages: int = 1) -> Array:
        return stage_parameters(self.problem, interpolated(self._parameters, ahead + np.arange(stages + 1)))

    def _actuators(self, x: Array) -> Array:
        reached = self._inputs.sent[0].copy()
        for i, state in self.problem.lag_states.items():
            reached[i] = x[state]
        return reached

    def _signals(self, z: Array, parameters: Array) -> Array:
        """As the GPs and the map see them. A plan's quaternions are not normalised."""
        problem = self.problem
        signals = rowwise(problem.signal_values, z[..., : problem.nx], z[..., problem.nx :], parameters)
        return wrap_angles(signals, problem.angle_indices, problem.angle_centres).reshape(*z.shape[:-1], -1)

    def _each_mode(self, z: Array, parameters: Array) -> Residual:
        return self.gps(self._signals(z, parameters)[feature_indices(self.problem)])

    def _push(self, z: Array, parameters: Array) -> Array:
        if not self._disturbance.gain.any():
            return np.zeros(len(self.problem.rates))
        return stage_push(self.problem)(*np.split(z, [self.problem.nx]), parameters).full().ravel()

    def _look_up(self, z: Array, parameters: Array) -> Array:
        chances = np.asarray(self.map(self._signals(z, parameters)[:, self.problem.map_indices]), dtype=float)
        if chances.shape != (len(z), len(self.model.modes)):
            raise InputError(
                f"a map must give {len(self.model.modes)} probabilities for each of its {len(z)} points, "
                f"not an array of shape {chances.shape}"
            )
        return chances / chances.sum(axis=1, keepdims=True)

    def _correct(self, x: Array, held: Array, known: bool) -> None:
        """Weigh the residual of the step that has just ended."""
        problem, evidence, rows = self.problem, self._evidence, self.problem.rows
        before, parameters = self._previous or (x, problem.parameter_values)
        linked = known and self._previous is not None
        acted = self._retiming.acted(before, held, linked)
        last, self._belief = self._belief, self._prior if self._learnt and self.settings.correction else None
        if self._belief is None:
            evidence.linked = False
            return
        prior = self._belief.chances
        evidence.mix(last.chances if last else 0 * prior, prior)
        miss = problem.difference(x, problem.next_state(*acted, parameters))
        measured, leverage = (
            values.full().ravel() for values in inversion(problem)(*acted, parameters, miss)
        )
        linked = linked and bool(np.isfinite(measured).all())
        if linked:
            z = np.concatenate(acted)
            each, push = self._each_mode(z, parameters), self._push(z, parameters)
            chances = evidence.weigh(prior, each, measured, leverage, push)
            self._belief = dataclasses.replace(self._belief, chances=chances)
        evidence.linked = linked
        values = rows.matrix[:, : len(before)] @ before
        was_outside = (
            self._previous is not None
            and (((values < rows.lower) | (values > rows.upper)) & self._can_measure).any()
        )
        self._back_off.update(x, prior[self._belief.chances.argmax()] < c.UNANNOUNCED, bool(was_outside))

    def _residual(
        self, z: Array, parameters: Array, chances: Array, least: float, ahead: int
    ) -> tuple[Residual, Array]:
        """The residual at a point, `ahead` steps from now, and its surprise."""
        if not self._learnt:
            nothing = np.zeros(len(self.problem.rates))
            return Residual(nothing, nothing, np.zeros(len(feature_indices(self.problem)))), nothing
        least = least if self.settings.doubt else np.inf
        residual, surprise = mixture(self._each_mode(z, parameters), chances, least, self._risk.least)
        owners = [rate for rate, inputs in enumerate(self.problem.gp_indices) for _ in inputs]
        residual = self._evidence.corrected(
            residual, self._push(z, parameters), ahead, owners, self.settings.doubt
        )
        return dataclasses.replace(residual, slope=residual.slope * self.settings.slope), surprise

    def _chances(self, z: Array, parameters: Array) -> Array:
        """The belief at each stage: the last one, carried along the map."""
        assert self._previous is not None
        N, ahead = self.problem.horizon, int(self.problem.delay > 0)
        z, parameters = (z[:1], parameters[:1]) if self.settings.hold_mode else (z, parameters)
        if ahead:  # the measured position comes before stage 0
            z = np.vstack([np.concatenate([self._previous[0], self._held]), z])
            parameters = np.vstack([self._previous[1], parameters])
        beliefs, belief, fading = [], self._belief, c.WARY if self._pressed else 1.0
        for here in self._look_up(z, parameters):
            belief = belief and belief.carried(here, fading)
            beliefs.append(belief or Belief(here, here, 0 * here))
        chances = np.array([belief.chances for belief in beliefs])
        self._prior, self._first_chances = beliefs[0], chances[ahead]
        return np.broadcast_to(chances[ahead:], (N, chances.shape[1]))

    def _forecast(self, z: Array, parameters: Array) -> tuple[NDArray[np.integer], Residual, Array]:
        """Each stage's likeliest mode, residual and surprise."""
        chances = self._chances(z, parameters) if self._learnt else np.ones((len(z), 1))
        # After stage 0 the plan can still be changed once the evidence is in, so fewer modes count.
        least = [self._risk.negligible] + [max(self._risk.negligible, c.UNLIKELY)] * (len(z) - 1)
        ahead = range(delay_steps(self.problem), delay_steps(self.problem) + len(z))
        stages, surprise = zip(*map(self._residual, z, parameters, chances, least, ahead), strict=True)
        residuals = Residual(*map(np.array, zip(*(vars(s).values() for s in stages), strict=True)))
        return chances.argmax(axis=1), residuals, np.maximum(surprise, surprise[0])

    def _terminal_shift(self, x_ref: Array, u_ref: Array, mean: Array) -> Array:
        problem = self.problem
        if not (self._learnt and self.settings.correction):
            return np.zeros(problem.nx)
        k = max(problem.horizon - 1 - delay_steps(problem), 0)  # later ones are cut short by the delay
        parameters = self._parameters_at(problem.delay / problem.dt + k)[0]
        implied = residual_of(problem, x_ref[k], u_ref[k], x_ref[k + 1], parameters)[0]
        return terminal_shift(problem) @ unallowed(
            mean[: k + 1], implied if np.isfinite(implied).all() else mean[k]
        )

    def _deviations(self, z: Array, parameters: Array, residuals: Residual, surprise: Array) -> Array:
        """The standard deviation of each input and then each row, at stages 0 to N."""
        problem, N, nx = self.problem, self.problem.horizon, self.problem.nx
        rows = np.vstack([np.eye(nx + problem.nu)[nx:], problem.rows.matrix[:, : nx + problem.nu]])
        if not self._shrinks:
            return np.zeros((N + 1, len(rows)))
        given = (z[:, :nx], z[:, nx:], parameters, residuals.mean, residuals.slope)
        derivatives = stage_derivatives(problem)(*(values.T for values in given))
        A, B, E = (np.stack(np.hsplit(matrix.full(), N)) for matrix in derivatives)
        transition = A + B @ margins.feedback_gain(problem)
        lasting = list(islice(self._evidence.lasting(), delay_steps(problem) + N))

        def noise(k: int, count: int) -> Array:
            if not self.settings.correction:
                return residuals.variance[k] * margins.counted(self.model.correlation, count)
            white = self._evidence.white(residuals.variance[k])
            return white * margins.counted(self._disturbance.correlation, count) + lasting[count]

        covariance = np.array(
            margins.propagate(problem, transition, E, noise, np.diag(self._state_noise**2), A[0])
        )
        deviations = margins.deviations_of(problem, rows, covariance)
        one_step = np.einsum("kjr,kr->kj", (rows[:, :nx] @ E) ** 2, surprise)
        deviations[1:] = np.sqrt(deviations[1:] ** 2 + one_step)
        deviations = deviations[np.minimum(np.arange(N + 1), self.settings.margin_stages)]
        if self.settings.correction:
            of_rows = deviations[:, problem.nu :]
            of_rows[:] = response(self.model).applied(of_rows, self.settings.margin_stages)
        return deviations

    def _bounds(self, planned: Array, deviations: Array, inset: Array | float) -> tuple[Array, Array, bool]:
        """The shrunk bounds of the inputs, [2, N, nu], and of the rows, [2, N + 1, rows]; whether any met."""
        problem, rows, nu = self.problem, self.problem.rows, self.problem.nu
        lower, upper = problem.lower[problem.nx :], problem.upper[problem.nx :]
        margin = np.minimum(self._risk.even * deviations[:-1, :nu], c.INPUT_MARGIN * (upper - lower))
        inputs = np.array([lower + margin, upper - margin])

        inset = np.minimum(inset, (rows.upper - rows.lower) / 2)
        applies = rows.applies(problem.horizon)
        sides = np.array(
            [np.where(applies, rows.lower + inset, -np.inf), np.where(applies, rows.upper - inset, np.inf)]
        )
        squeezed = self._pressed = False
        if not self._shrinks:
            return inputs, sides, squeezed
        values = planned @ rows.matrix[:, : planned.shape[1]].T
        spare = self._risk.spare(self._first_chances)
        backed = self._back_off.now * (self.settings.doubt and self.settings.correction)
        for k in range(1, len(planned)):
            room = np.array([values[k] - sides[0, k], sides[1, k] - values[k]])
            margin, close = self._risk.margins(room, deviations[k, nu:], spare)
            sides[0, k], sides[1, k], overlap = shrunk(sides[0, k], sides[1, k], margin + backed)
            self._pressed, squeezed = self._pressed or close, squeezed or overlap
        return inputs, sides, squeezed
