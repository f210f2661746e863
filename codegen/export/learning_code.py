"""What the templates of the modes and the margins are filled with."""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from ...runtime.result import Array
from ..gp.inducing import SIZES
from ..model import Model
from ..problem.dynamics import lag_response
from ..step.arguments import delay_steps
from ..step.constants import all_chosen
from ..step.disturbance import Disturbance, estimate_noise
from ..step.linear import stage_likeness, stage_push
from ..step.response import NEVER, response
from ..step.target import input_features, lasting_steps
from .algebra import Algebra
from .ctext import literal
from .structure import Entry, Structure

MOST_WRITTEN_OUT = 12
"""States that a rate reaches. The products of more are added in a loop, which compiles far sooner."""


def learning_context(model: Model, structure: Structure, precision: str, unrolled: bool) -> dict[str, Any]:
    """`model` holds the expanded problem."""
    writer, d = _Writer(model.problem, structure, precision, unrolled), Disturbance.of(model)
    noise = estimate_noise(model)
    stages = np.r_[np.full(model.problem.nu, NEVER), response(model).stages][structure.noisy]
    columns = (d.spread, d.weight, d.noise, d.retained, d.stray, d.leverage, d.offset, d.gain)
    late = [
        {"index": i, "whole": int(d.delay[i]), "fraction": float(d.delay[i] % 1)}
        | dict(zip(("decay", "mean"), lag_response(lag, model.problem.dt), strict=True))
        for i, lag in d.lag.items()
        if model.problem.rates
    ]
    return {
        "covariance": writer.covariance(bool(noise.any())),
        "deviations": writer.deviations(),
        "chosen": all_chosen(),
        "gp_room": SIZES[-1],
        "disturbance": d,
        "tracked": [("NOISE", "GUST", "OFFSET", "GAIN")[state] for state in d.states],
        "tracked_decay": d.decay[:, d.states],
        "rate_table": np.column_stack(columns),
        "late_inputs": late,
        "late_depth": int(d.delay.max()) + 2,
        "response": np.ceil(stages).astype(int),
        "early": np.ceil(stages) - stages,
        "growth": np.r_[np.ones(model.problem.nu), response(model).growth][structure.noisy],
        "lasting_steps": lasting_steps(model.problem),
        "input_features": input_features(model.problem),
        "pushes": writer.pushes(),
        "transposed": writer.transposed(),
        "waiting": delay_steps(model.problem),
        "state_noise": noise,
        "smoothed": np.flatnonzero(noise).tolist() if structure.noisy else [],
        "first_deviations": writer.first_deviations() if noise.any() or model.problem.delay else [],
    }


def learning_functions(model: Model, structure: Structure) -> dict[str, dict[str, ca.SX]]:
    """Further functions for NAME_model.c, each with its results."""
    problem, (z, p) = model.problem, (structure.arguments[name] for name in "zp")
    wanted = {"push": stage_push} if model.flaws.gain.any() else {}
    wanted |= {"likeness": stage_likeness} if lasting_steps(problem) else {}
    return {name: {name: made(problem)(z[: problem.nx], z[problem.nx :], p)} for name, made in wanted.items()}


def _quadratic_form(h: Array) -> list[tuple[Entry, str]]:
    """The terms of h' S h."""
    return [((2 - (i == j)) * h[i] * h[j], f"S[{i}][{j}]") for i in range(len(h)) for j in range(i + 1)]


class _Writer(Algebra):
    def products(self, terms: Iterable[tuple[Entry, Entry, str]]) -> str:
        """The C for a sum of first * second * name."""
        return self.sum(
            (second, f"{first} * {name}")
            if isinstance(first, str)
            else (first, f"{second} * {name}")
            if isinstance(second, str)
            else (first * second, name)
            for first, second, name in terms
            if first != 0.0
        )

    def covariance(self, uncertain_start: bool) -> list[str]:
        s = self.s
        states = [i for i in s.spread if i < s.ns]
        if not states:
            return []
        lines = self.congruence([[s.G[i][j] for j in s.spread] for i in states], "S")
        if self.unrolled:
            lines += [f"S[{m}][{j}] = h[{m}][{j}];" for m in range(len(states)) for j in range(m + 1)]
        else:
            lines.append(f"for (int m = 0; m < {len(states)}; m++)")
            lines.append("    for (int j = 0; j <= m; j++) S[m][j] = h[m][j];")
        if not uncertain_start:
            lines = ["if (count > 0) {", *(f"    {line}" for line in lines), "}"]
        lines += self._added_noise([s.E[i] for i in states])
        if not self.unrolled:
            lines.append(f"for (int m = 0; m < {len(states)}; m++)")
            lines.append("    for (int j = 0; j < m; j++) S[j][m] = S[m][j];")
        if len(states) < len(s.spread):
            lines += [
                "for (int m = NX; m < NZ; m++) /* the inputs follow the states through the feedback */",
                "    for (int j = 0; j <= m; j++) {",
                "        real sum = 0;",
                "        for (int i = 0; i < NX; i++)",
                "            sum += c->feedback[m - NX][i] * (i > j ? S[i][j] : S[j][i]);",
                "        S[m][j] = S[j][m] = sum;",
                "    }",
            ]
        return lines

    def _added_noise(self, rows: list[list[Entry]]) -> list[str]:
        """S += E diag(noise) E', lower triangle, given E's rows."""
        columns = [[row[r] for row in rows] for r in range(len(self.problem.rates))]
        dense = [r for r, column in enumerate(columns) if sum(e != 0.0 for e in column) > MOST_WRITTEN_OUT]
        lines = []
        for m, n in zip(*np.tril_indices(len(rows)), strict=True):
            terms = ((e[m], e[n], f"noise[{r}]") for r, e in enumerate(columns) if r not in dense)
            if (added := self.products(terms)) != "0":
                lines.append(f"S[{m}][{n}] += {added};")
        for r in dense:
            lines += [f"t[{m}] = {self._entry(e)};" for m, e in enumerate(columns[r])]
            lines.append(f"add_outer(S, t, {len(rows)}, noise[{r}]);")
        return lines

    def _entry(self, entry: Entry) -> str:
        return entry if isinstance(entry, str) else literal(entry, self.precision)

    def pushes(self) -> list[str]:
        """Puts each column of E into its rate's `for_push`."""
        return [
            f"c->target[{r}].for_push[{i}] = {self._entry(e)};"
            for i, row in enumerate(self.s.E)
            for r, e in enumerate(row)
            if e != 0.0
        ]

    def transposed(self) -> list[str]:
        """t = [A B]' v."""
        s, nx = self.s, self.problem.nx
        columns = [[row[j] for row in s.G[:nx]] for j in (*range(nx), *range(s.ns, s.nv))]
        return [f"t[{j}] = {self.dot(column, lambda i: f'v[{i}]')};" for j, column in enumerate(columns)]

    def first_deviations(self) -> list[str]:
        """Those at stage 0 of the rows on both states and inputs."""
        s, problem = self.s, self.problem
        return [
            f"deviation[{n}] = real_sqrt(real_max(0, {self.sum(_quadratic_form(h))}));"
            for n, j in enumerate(s.noisy)
            if j >= problem.nu and problem.rows.has_input[j - problem.nu]
            if (h := s.constraints[j][s.spread] * (np.array(s.spread) < problem.nx)).any()
        ]

    def deviations(self) -> list[str]:
        s, lines = self.s, []
        for n, constraint in enumerate(s.noisy):
            row = s.constraints[constraint]
            terms = _quadratic_form(row[s.spread])
            for r in range(len(self.problem.rates)):
                reach = [(row[i], s.E[i][r], "1") for i in range(self.problem.nx)]
                if (moved := self.products(reach).replace(" * 1 ", " ").removesuffix(" * 1")) != "0":
                    terms.append((f"squared({moved})", f"c->shared.learning.surprise[k][{r}]"))
            lines.append(f"if (k < answered[{n}] || !c->active.correction)")
            lines.append(f"    deviation[{n}] = reached(c, k, {n}, deviation[{n}], {self.sum(terms)});")
        return lines
