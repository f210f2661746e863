"""Modes in real logs, always judged on whole runs that the model did not see.

tello      no labels; each flight in turn is left out, and its labels are held against the map of the others
crazypad   no labels; and the low-thrust flight under a model of one normal and one payload flight
husky      five labelled terrains, with cues; every third run is left out in turn
"""

import argparse
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import study_common as common

from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.fitting.job import fit_model
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import label, map_probabilities

DATA = common.AUTHORS.parent
FOLDS = 3


def tello():
    problem, flights = common.example("tello")["problem"], sorted(DATA.glob("tello/*.csv"))
    for left_out in flights:
        model = fit_model(problem, [one for one in flights if one != left_out], modes="auto").model
        run = read_samples(problem, left_out)
        mapped = np.array(model.modes)[map_probabilities(model, run.z[:, problem.map_indices]).argmax(axis=1)]
        agreed = np.mean(mapped == label(model, run).names)
        yield f"the map of {len(model.modes)} modes agrees with {left_out.stem}", agreed, 0.85


def crazypad():
    problem = common.example("crazyflie")["problem"]
    files = [*sorted(DATA.glob("crazypad/*/E9_log0?")), DATA / "crazypad/normal/E9_log03.low-thrust"]
    runs = [read_samples(problem, path, path.parent.name) for path in files]
    found = fit_model(problem, files, modes="auto").discovery
    named, truth = (np.concatenate([run.modes for run in own]) for own in (found.runs, runs))
    right = np.mean(named == np.where(truth == "normal", "mode1", "mode2"))
    yield f"split rightly into {len(found.modes)} modes", right, 0.95
    normal, payload = ([run for run in runs[:-1] if run.modes[0] == mode] for mode in ("normal", "payload"))
    shares = [
        np.mean(label(fit(problem, pair)[0], runs[-1]).names == "normal") for pair in product(normal, payload)
    ]
    yield "low thrust is named normal, by the worst pair of flights", min(shares), 0.9


def husky():
    problem, files = common.example("husky")["problem"], sorted(DATA.glob("borealtc/*/pro_*.csv"))
    runs = [
        read_samples(problem, f"{one.with_name(one.name.replace('pro', 'imu'))}+{one}", one.parent.name)
        for one in files
    ]
    right, sure, plain = [], [], []
    for fold in range(FOLDS):
        model, _ = fit(problem, [run for number, run in enumerate(runs) if number % FOLDS != fold])
        for run in runs[fold::FOLDS]:
            labels = label(model, replace(run, modes=None))
            right += [*(labels.names == run.modes)]
            sure += [*(labels.probabilities.max(axis=1) > 0.99)]
            plain += [*(label(model.replace(recogniser=None), run).names == run.modes)]
    yield "named rightly", np.mean(right), 0.85
    yield f"of the {np.mean(sure):.0%} given above 0.99", np.array(right)[sure].mean(), 0.95
    yield "with no cues and no calibration", np.mean(plain), 0.0


def main():
    parts = {part.__name__: part for part in (tello, crazypad, husky)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", nargs="+", choices=parts, default=list(parts))
    names = parser.parse_args().data
    if not DATA.is_dir():
        sys.exit(f"This benchmark needs the data sets in {DATA}: see docs/examples.md.")
    rows = [(name, *row) for name in names for row in parts[name]()]
    common.print_table(
        ["Data", "Measure", "Samples"], [[name, what, f"{share:.1%}"] for name, what, share, _ in rows]
    )
    common.conclude([f"{name}: {what}" for name, what, share, least in rows if not share >= least])


if __name__ == "__main__":
    main()
