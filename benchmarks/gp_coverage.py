"""How often fresh samples fall outside a fitted GP's bands, for several kinds of noise and lengths of log.

The input wanders like a robot's state. The fresh samples come from another run of the same process.
"""

import argparse
import itertools

import casadi as ca
import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

from hgpmpc.codegen import Problem
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples

PROBLEM = Problem(
    name="cart",
    states=["v"],
    inputs=["force"],
    dynamics=lambda x, u: ca.vertcat(u[0]),
    dt=0.05,
    horizon=10,
    weights={"v": 1, "force": 1},
    residuals={"v": ["v", "force"]},
)


def wander(rng, count, kept):
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(count + 200))[200:]


NOISES = {
    "white": lambda rng, count: rng.standard_normal(count),
    "correlated (0.9 a step)": lambda rng, count: wander(rng, count, 0.9),
    "heavy-tailed (t, 4 degrees)": lambda rng, count: rng.standard_t(4, count) / np.sqrt(2),
}


def run(rng, count, noise):
    z = np.column_stack([wander(rng, count, 0.9), wander(rng, count, 0.7)])
    residual = np.sin(1.5 * z[:, :1]) + 0.3 * z[:, 1:] + 0.2 * noise(rng, count)[:, None]
    return Samples("run", np.arange(count) * PROBLEM.dt, z, residual, None, np.zeros(count, int), "run")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 seeds instead of 20")
    seeds = 3 if parser.parse_args().quick else 20
    print("| Noise | Samples | Outside the 95% band | Outside the 99% band | RMS error / deviation |")
    print("|---|---|---|---|---|")
    for (name, noise), count in itertools.product(NOISES.items(), (50, 200, 2000)):
        scores = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            model, _ = fit(PROBLEM, [run(rng, count, noise)])
            fresh = run(rng, 5000, noise)
            mean, variance = model.predict(fresh.z)
            scores.append(np.abs(fresh.residual - mean[:, 0]) / np.sqrt(variance[:, 0]))
        missed = [np.mean(np.array(scores) > norm.isf(share / 2)) for share in (0.05, 0.01)]
        rms = np.sqrt(np.mean(np.square(scores)))
        print(f"| {name} | {count} | {missed[0]:.1%} | {missed[1]:.1%} | {rms:.2f} |", flush=True)


if __name__ == "__main__":
    main()
