"""Which estimator finds a drag in logs from a closed loop?

A cart with a drag of 2 /s follows a sine under feedback, with one flaw at a time. The figure is the RMS
error of the drag that each method finds, over the seeds. The four rivals know that the drag is linear.
"""

import argparse

import casadi as ca
import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter, savgol_filter

from hgpmpc.codegen import Problem
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples

DT, ROWS, DRAG, HORIZON = 0.02, 3000, 2.0, 40
PROBLEM = Problem(
    name="cart",
    states=["x", "v"],
    inputs=["a"],
    dynamics=lambda x, u: ca.vertcat(x[1], u[0]),
    dt=DT,
    horizon=HORIZON,
    weights={"x": 50, "v": 2, "a": 0.5},
    residuals={"v": ["v"]},
)
FLAWS = {
    "white noise in the estimate": {"noise": 0.05},
    "slow noise in the estimate": {"noise": 0.1, "noise_kept": 0.85},
    "gusts": {"gust": 0.5},
    "patches": {"patch": 2.0},
    "noise and gusts": {"noise": 0.05, "gust": 0.5},
}


def drive(seed, noise=0.0, noise_kept=0.0, gust=0.0, patch=0.0) -> dict[str, np.ndarray]:
    rng, t = np.random.default_rng(seed), DT * np.arange(ROWS)

    def wander(kept: float) -> np.ndarray:
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(2 * ROWS))[ROWS:]

    errors, dither = noise * wander(noise_kept), 0.3 * wander(0.0)
    pushes = 0.05 * wander(0.0) + gust * wander(0.96) - patch * (wander(0.995) > 0.5)
    x, v, rows = 0.0, 0.3, []
    for k in range(ROWS):
        seen = v + errors[k]
        a = -0.3 * np.sin(t[k]) + 9 * (0.3 * np.sin(t[k]) - x) + 4 * (0.3 * np.cos(t[k]) - seen) + dither[k]
        rows.append([t[k], x, seen, a])
        rate = a - DRAG * v + pushes[k]
        x, v = x + DT * (v + DT * rate / 2), v + DT * rate
    return dict(zip("txva", np.transpose(rows), strict=True))


def by_instruments(v: np.ndarray, a: np.ndarray, back: int) -> float:
    """The speed `back` steps earlier is the instrument. With 0, this is plain least squares."""
    residual, speed = (np.diff(v) / DT - a[:-1])[back:], v[back:-1]
    instrument = v[: len(speed)] - v[: len(speed)].mean()
    return -(instrument @ residual) / (instrument @ speed)


def by_smoothing(log) -> float:
    return by_instruments(*(savgol_filter(log[name], 25, 3) for name in "va"), 0)


def by_many_steps(log) -> float:
    """The least squares of the speed's error over a horizon, from every tenth row."""
    rows = np.arange(0, ROWS - HORIZON, 10)

    def misses(values: np.ndarray) -> np.ndarray:
        v, errors = log["v"][rows], []
        for step in range(HORIZON):
            v = v + DT * (log["a"][rows + step] - values[0] * v + values[1])
            errors.append(v - log["v"][rows + step + 1])
        return np.ravel(errors)

    return least_squares(misses, [0.0, 0.0]).x[0]


def by_fit(log) -> float:
    gp = fit(PROBLEM, [read_samples(PROBLEM, log)])[0].gps[0][0]
    return -np.polyfit(gp.sample_inputs[:, 0], gp.mean(gp.sample_inputs), 1)[0]


METHODS = {
    "Least squares": lambda log: by_instruments(log["v"], log["a"], 0),
    "Instruments": lambda log: by_instruments(log["v"], log["a"], 2),
    "Smoother": by_smoothing,
    "Multi-step": by_many_steps,
    "`fit`": by_fit,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = range(parser.parse_args().seeds)
    print(f"| Flaw | {' | '.join(METHODS)} |\n|---{'|--:' * len(METHODS)}|")
    for name, flaw in FLAWS.items():
        found = [[method(log) for method in METHODS.values()] for log in (drive(s, **flaw) for s in seeds)]
        errors = np.sqrt(np.mean((np.array(found) - DRAG) ** 2, axis=0))
        print(f"| {name} | {' | '.join(f'{error:.2f}' for error in errors)} |", flush=True)


if __name__ == "__main__":
    main()
