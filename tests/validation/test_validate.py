"""`validate` passes a sound export, and each of its checks catches the damage that it is there for."""

import dataclasses
import hashlib
import json
import re
import shutil

import casadi as ca
import numpy as np
import pytest
from scipy.stats import binomtest

from hgpmpc.codegen import ControllerSettings, Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.codegen.mapping import map_onnx
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import InputError
from hgpmpc.runtime.manifest import Manifest
from hgpmpc.sim import ModePlant, Reference, fly
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.scenario.logs import folder_files
from hgpmpc.sim.validation import Options, Verdict, validate
from hgpmpc.sim.validation.episodes import Episode
from hgpmpc.sim.validation.promise import check_residuals, check_scenario, rate_interval

QUICK = Options(seeds=1, samples=4, minlp_samples=0, tolerance_steps=0)
SLED = """
import casadi as ca, numpy as np
from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Reference, Run, Scenario

problem = Problem(
    name="sled", states=["p", "v"], inputs=["a"], dynamics=lambda x, u: ca.vertcat(x[1], u[0]), dt=0.1,
    horizon=5, weights={"p": 10, "v": 1, "a": 0.1}, bounds={"p": (-1, 50), "a": (-20, 20)},
)
t = 0.1 * np.arange(41)
start = Reference(np.column_stack([t**3 / 2, 1.5 * t**2]), 3 * t[:, None])
scenario = Scenario([Run(start, ModePlant(problem, {"ice": Mode()}, "ice"))])
"""


def missed(report):
    return {finding.name for finding in report.findings if finding.verdict is Verdict.MISS}


def wrap_function(path, name, parameters, body):
    """Rename a C function, and put in its place one that may call it as `inner`."""
    text, count = re.subn(rf"^void {name}\(", "static void inner(", path.read_text(), flags=re.MULTILINE)
    assert count  # one for each size of vector
    path.write_text(f"{text}\nvoid {name}({parameters}) {{ {body} }}\n")


def reseal(out):
    """Make the manifest vouch for the damage, and drop the library, so that only a measurement can tell."""
    manifest = Manifest.load(out)
    files = {name: hashlib.sha256((out / name).read_bytes()).hexdigest() for name in manifest.files}
    (out / "manifest.json").write_bytes(dataclasses.replace(manifest, files=files).to_bytes())
    shutil.rmtree(out / "lib")


def damage_gp(out):
    parameters = "int mode, const real *y, real *mean, real *variance, real *slope"
    body = "inner(mode, y, mean, variance, slope); if (mode == 2) mean[0] += REAL(0.1), slope[0] = 0;"
    wrap_function(out / "src/planar_gp.c", "planar_gp", parameters, body)


def test_a_sound_export_passes_and_is_left_alone(exported, hgpmpc):
    before = folder_files(exported.out)
    flags = "--seeds", 1, "--samples", 4, "--minlp-samples", 1, "--minlp-horizon", 2, "--minlp-time-limit", 60
    report = json.loads(
        hgpmpc("validate", exported.out, "--scenario", exported.scenario, *flags, "--json").stdout
    )
    findings = {finding["name"]: finding for finding in report["findings"]}
    assert report["passed"] and report["steps"] == 200
    assert {finding["verdict"] for finding in findings.values()} == {"pass", "measured"}
    assert findings["minlp_cost"]["figures"]["horizon"] == 2
    assert findings["limits"]["figures"]["upper"] > findings["limits"]["value"]
    assert folder_files(exported.out) == before
    assert "differs from" in report["warnings"][0] and "in horizon" in report["warnings"][0]


def test_a_swapped_map_and_stray_files_fail_the_command(exported, out, hgpmpc):
    (out / "map.onnx").write_bytes(map_onnx(exported.unmapped))
    (out / "src/old_gp.c").write_text("int old;\n")
    (out / "src/planar.h").write_text("/* hides the one in include/ */\n")
    (library,) = (out / "lib").iterdir()
    library.write_bytes(library.read_bytes()[:1000])
    done = hgpmpc("validate", out, "--seeds", 1, "--samples", 1, "--minlp-samples", 0, check=False)
    assert done.returncode == 3
    assert re.findall(r"^MISS +(\w+)", done.stdout, re.MULTILINE)[:3] == ["files", "onnx_map", "compiled_map"]
    for fault in (
        "map.onnx was changed",
        "src/old_gp.c is not from this export",
        "src/planar.h is not from this export",
        f"{library.name} is damaged",
    ):
        assert fault in done.stdout


def test_damaged_sources_are_caught_by_measurement(out):
    damage_gp(out)
    parameters = "const uint8_t *blob, int n, const real *points, real *p"
    body = (
        "inner(blob, n, points, p); for (int i = 0; i < n; i++) if (points[2 * i] > 3.8f) p[3 * i] += 0.5f;"
    )
    wrap_function(out / "src/planar_map.c", "planar_map_lookup", parameters, body)
    parameters = "controller_t *c, int at_reference"
    body = "inner(c, at_reference); for (int k = 0; k < N; k++) c->stage[k].gap[0] += REAL(0.05);"
    wrap_function(out / "src/planar_linearise.c", "planar_linearise_all", parameters, body)
    reseal(out)
    report = validate(out, options=QUICK)
    assert missed(report) >= {"gp", "gp_slope", "compiled_map", "converged", "ipopt_cost", "problem"}
    assert not missed(report) & {"files", "onnx_map"}
    assert "mode 'red'" in report["gp"].detail


def test_lost_margins_in_the_library_alone_are_caught(exported, out):
    """The library is built from sources that do not shrink, and then put beside the sound ones."""
    body = "c->active.shrink = 0; inner(c, table);"
    wrap_function(out / "src/planar_margins.c", "planar_shrink", "controller_t *c, const real *table", body)
    reseal(out)
    Controller.load(out)
    shutil.copytree(exported.out, out, dirs_exist_ok=True, ignore=shutil.ignore_patterns("lib"))
    report = validate(out, scenario=exported.scenario, options=QUICK)
    assert missed(report) == {"library", "problem", "tables", "limits"}
    assert "shrunk limits" in report["problem"].detail


def test_the_limits_in_a_log_are_counted(exported, tmp_path):
    controller, problem = Controller.load(exported.out), exported.model.problem
    controller.configure(shrink=False)
    flight = fly(problem, controller, exported.plant, exported.reference)
    flight.write_log(tmp_path / "run.csv")
    report = validate(exported.out, [tmp_path / "run.csv"], reference=exported.reference_file, options=QUICK)
    assert missed(report) == {"limits"}
    assert report["limits"].figures["broken"] == flight.broken_steps > 10
    assert "--other-controller" in report.warnings[-1]


def test_a_users_own_problem_with_every_feature_on_acados(tmp_path):
    problem = Problem(
        name="arm",
        states=["angle", "speed"],
        inputs=["push", "pull"],
        dynamics=lambda x, u, p: ca.vertcat(x[1], (u[0] - u[1]) / p[0] - ca.sin(x[0])),
        parameters={"inertia": 0.5},
        angles=["angle"],
        dt=0.1,
        delay=0.15,
        horizon=8,
        weights={"angle": 10, "speed": 1, "push": 0.1, "pull": 0.1},
        bounds={"push": (0, 2), "speed": (-3, 3)},
        limits=[Limit({"push": 1, "pull": 1}, upper=2.5)],
        rate_limits={"push": 4},
        controller=ControllerSettings(sqp_iterations=3),
    )
    export(Model.nominal(problem), tmp_path / "out", "acados", "double")
    angle = np.linspace(2.5, 4.5, 41)
    reference = Reference(np.column_stack([angle, 0 * angle]), np.zeros((41, 2)))
    report = validate(tmp_path / "out", reference=reference, options=dataclasses.replace(QUICK, prove=True))
    assert missed(report) == {"limits"}  # forty steps cannot prove 99%
    assert report["limits"].value == 0
    assert report["converged"].value < 1e-6
    assert report["gp"].verdict is report["onnx_map"].verdict is Verdict.SKIPPED
    library = tmp_path / "out" / Manifest.load(tmp_path / "out").libraries[0]
    library.write_bytes(library.read_bytes()[:5000])
    with pytest.raises(InputError, match=f"{library.name}: is damaged"):
        validate(tmp_path / "out")


def test_a_plant_noisier_than_the_model_is_caught_far_from_any_limit(exported):
    model, problem = exported.model, exported.model.problem
    still = Reference(np.tile([2.5, 1.0], (401, 1)), np.zeros((401, 2)))

    def check(factor):
        plant = exported.plant
        modes = {
            name: dataclasses.replace(mode, noise={"x1": factor * mode.noise["x1"]})
            for name, mode in plant.modes.items()
        }
        flight = fly(problem, Controller.load(exported.out), ModePlant(problem, modes, plant.where), still)
        assert not flight.broken_steps
        return check_residuals(model, [Episode(flight)], Options().max_unexplained)

    assert check(1).verdict is Verdict.PASS
    assert check(3).verdict is Verdict.MISS and "'x1'" in check(3).detail


def test_an_export_looser_than_the_scenarios_problem_is_a_miss(exported):
    base = exported.model.problem.replace(
        limits=[Limit({"x1": 1, "x2": 1}, upper=7, name="corner")], rate_limits={"u1": 50}
    )
    stricter = {
        "'x2' is 0 to 3": {"bounds": {**base.bounds, "x2": (0, 3)}},
        "'u1' is -1 to 5": {"bounds": {**base.bounds, "u1": (-1, 5)}},
        "'corner' is -inf to 6": {"limits": [Limit({"x1": 1, "x2": 1}, upper=6, name="corner")]},
        "'wall' is 1 to inf": {"limits": [*base.limits, Limit({"x1": 2, "x2": 1}, lower=1, name="wall")]},
        "the rate of 'u2'": {"rate_limits": {"u1": 50, "u2": 50}},
        "the probability is 0.999": {"probability": 0.999},
    }
    for message, change in stricter.items():
        finding = check_scenario(base.replace(**change), base)
        assert finding.verdict is Verdict.MISS and finding.value == 1 and message in finding.detail
        assert check_scenario(base, base.replace(**change)).verdict is Verdict.PASS


def test_a_sound_export_passes_at_any_scale_with_its_starting_points_edited(tmp_path):
    """The C keeps further inside its limits as its tolerance grows with the state. That is no fault."""
    (tmp_path / "problem.py").write_text(SLED)
    problem, _ = load_scenario(tmp_path / "problem.py")
    problem = problem.replace(controller=ControllerSettings(tolerance=1e-3))
    out = export(Model.nominal(problem), tmp_path / "out").folder
    (out / "example/main.c").write_text("int main(void) { return 0; }\n")
    (out / "README.md").unlink()
    options = dataclasses.replace(QUICK, seeds=10, samples=20, prove=True)
    report = validate(out, scenario=tmp_path / "problem.py", options=options)
    # Ten runs of a plant with no noise are the same forty steps, which cannot prove 99%.
    assert missed(report) == {"limits"}
    assert report["limits"].figures["steps"] == 40 and "9 of 10 runs repeat" in report.warnings[-1]


@pytest.mark.parametrize(
    "change",
    [{"limits": [Limit({"x1": 1}, upper=9)]}, {"residuals": {"x1": ["x2", "u1"]}}],
    ids=["limits", "GP inputs"],
)
def test_a_model_of_another_shape_is_refused(exported, out, change):
    problem = exported.model.problem.replace(**change)
    z, order = np.random.default_rng(0).uniform(0, 4, (20, 4)), np.arange(20)
    samples = [
        Samples(mode, order * 1.0, z, np.sin(z[:, :1]) + i, np.full(20, mode), order, mode)
        for i, mode in enumerate(exported.model.modes)
    ]
    fit(problem, samples)[0].save(out / "model")
    with pytest.raises(InputError, match="is not the model of this export: it has (rows|GP inputs) ="):
        validate(out)


def test_bad_input_is_named(exported, out, tmp_path):
    with pytest.raises(InputError, match="not an exported controller"):
        validate(tmp_path)
    with pytest.raises(InputError, match="either logs or --scenario"):
        validate(out, ["run.csv"], exported.scenario)
    with pytest.raises(InputError, match="--max-cost-gap must be at least 0"):
        Options(max_cost_gap=float("nan"))
    (out / "src/planar_gp.c").unlink()
    with pytest.raises(InputError, match=r"planar_gp\.c"):
        validate(out)
    (out / "map.onnx").write_bytes(b"not a map")
    with pytest.raises(InputError, match=re.escape(str(out / "map.onnx"))):
        validate(out)
    exported.unmapped.replace(problem=exported.model.problem.replace(horizon=5)).save(out / "model")
    with pytest.raises(InputError, match="is not the model of this export"):
        validate(out)


@pytest.mark.parametrize("broken", [0, 1, 7])
def test_for_lone_breaks_the_interval_is_clopper_and_pearsons(broken):
    run = np.zeros(300, bool)
    run[: 2 * broken : 2] = True
    assert rate_interval([run[:100], run[100:]]) == pytest.approx(
        tuple(binomtest(broken, 300).proportion_ci())
    )


def test_the_upper_end_holds_when_breaks_come_in_bursts():
    rng, length, covered = np.random.default_rng(0), 5, 0
    for _ in range(300):
        covered += rate_interval([np.repeat(rng.random(200) < 0.03, length)])[1] >= 0.03
    assert covered >= 0.96 * 300
