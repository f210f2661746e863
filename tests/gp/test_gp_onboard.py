"""The generated GP file, compiled and run against the exact posterior."""

import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hgpmpc.codegen.export import kept_gps
from hgpmpc.codegen.export.gp_code import compile_gps, unseen_warnings
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.regression import TrainingSet, fit_gp
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.step.constants import DOUBT_SHARE, LATER_MODE, LATER_OVERRIDE
from hgpmpc.codegen.step.modes import Belief, Residual, mixture
from hgpmpc.runtime.errors import InputError

TOLERANCE = 0.05
NATIVE = ["-march=native"] if platform.machine() == "x86_64" else []  # takes the AVX2 path
SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
UNITS = np.array([1.0, 1e-3, 1e3, 1.0])
HOSTILE_MAIN = """
#include <math.h>
int main(void)
{
    const real values[] = {REAL(0.0), REAL(1e30), REAL(-3e38), (real)NAN, (real)INFINITY, -(real)INFINITY};
    for (int mode = -1; mode < 6; mode++) {
        for (int code = 0; code < 6 * 6 * 6 * 6; code++) {
            real features[6], mean[2], variance[2], slope[6];
            for (int i = 0, rest = code; i < 6; i++, rest = i == 4 ? code : rest / 6) {
                features[i] = values[rest % 6];
            }
            cart_gp(mode, features, mean, variance, slope);
            for (int i = 0; i < 6; i++) {
                if (!isfinite(slope[i]) || !isfinite(mean[i % 2]) || !(variance[i % 2] > 0)) return 1;
            }
        }
    }
    return 0;
}
"""


@pytest.fixture(scope="module")
def model(cart, run_of):
    """Each mode has other inputs that it ignores, so that every form occurs, with and without such inputs."""
    rng = np.random.default_rng(0)
    problem, gps = cart(residuals={"p": ["v", "a"], "v": ["p", "v", "a", "b"]}), {}
    for mode, varies in {
        "all": [1, 1, 1, 1],
        "b */": [1, 1, 1, 0],
        "one": [0, 1, 0, 0],
        "two": [1, 0, 0, 1],
    }.items():
        z = rng.uniform(-1, 1, (100, 4)) * varies
        truth = np.column_stack([np.sin(2 * z[:, 1]) + z[:, 2], z @ [0.5, -1, 0.3, 0.2] + 0.2 * z[:, 1] ** 2])
        alone, _ = fit(problem, [run_of((z + 3) * UNITS, truth + 0.1 * rng.standard_normal((100, 2)))])
        gps[mode] = alone.gps[0]
    return alone.replace(modes=tuple(gps), gps=tuple(gps.values()))


@pytest.fixture(scope="module")
def compiled(model):
    return {precision: compile_gps(model, precision, TOLERANCE) for precision in ("single", "double")}


def points(count):
    """From the middle of the data to far outside."""
    rng = np.random.default_rng(5)
    z = (3 + rng.standard_normal((count, 4)) * np.exp(rng.uniform(-2, 5, (count, 1)))) * UNITS
    return z.astype(np.float32).astype(float)


def errors(model, call, mode, z):
    mean, variance, _ = call(mode, z)
    exact_mean, exact_variance = (part[:, mode] for part in model.predict(z))
    return np.abs(mean - exact_mean) / np.sqrt(exact_variance), np.sqrt(variance / exact_variance) - 1


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_c_is_within_the_tolerance_everywhere(model, compiled, load, precision):
    result = compiled[precision]
    assert not result.warnings
    for piece in ("curve(&", "surface(&", "sparse3(&", "sparse4(&", "by_input", "mean[0] = "):
        assert piece in result.source
    call = load(result.source, model, precision)
    for mode in range(4):
        measured = np.abs(errors(model, call, mode, points(1500))).max(axis=1)
        assert measured.max() <= TOLERANCE
        reported = np.array([[e.mean, e.deviation] for e in result.errors[2 * mode : 2 * mode + 2]]).T
        assert (measured <= 1.2 * reported + 1e-3).all()


def test_the_slope_is_the_derivative_of_the_compiled_mean(model, compiled, load):
    call, z = load(compiled["double"].source, model, "double"), points(200)
    single = load(compiled["single"].source, model, "single")
    features = [(rate, index) for rate, indices in enumerate(model.problem.gp_indices) for index in indices]
    for mode in range(4):
        mean, variance, slope = call(mode, z, with_variance=False)
        assert np.isnan(variance).all() and (mean == call(mode, z)[0]).all()
        for column, (rate, index) in enumerate(features):
            step = 1e-4 * UNITS * np.eye(4)[index]
            difference = (call(mode, z + step)[0] - call(mode, z - step)[0])[:, rate] / 2e-4
            assert slope[:, column] * UNITS[index] == pytest.approx(difference, abs=1e-5)
            assert single(mode, z)[2][:, column] * UNITS[index] == pytest.approx(difference, abs=0.05)


@pytest.mark.parametrize("compiler, precision", [("gcc", "double"), ("clang", "single")])
def test_any_argument_is_safe(compiled, build, compiler, precision):
    source = compiled[precision].source
    build(source, precision, "-O2", "-c", compiler=compiler)
    program = build(source, precision, *SANITIZE, "-Wno-frame-larger-than", main=HOSTILE_MAIN)
    assert subprocess.run([program]).returncode == 0


class Forecast:
    """forecast.c around an export."""

    def __init__(self, model, precision, command, folder):
        self.emulator = ["qemu-aarch64"] if "aarch64" in command[0] else []
        if missing := [tool for tool in (command[0], *self.emulator) if not shutil.which(tool)]:
            pytest.skip(f"{missing[0]} is missing")
        files = generate(model, "c", precision, None).files
        for path, content in files.items():
            (folder / Path(path).name).write_bytes(content)
        sources = [Path(path).name for path in files if path.startswith("src/") and path.endswith(".c")]
        rig, strict = Path(__file__).with_name("forecast.c"), ["-std=c99", "-Wall", "-Wextra", "-Werror"]
        subprocess.run([*command, *strict, "-I.", rig, *sources, "-lm", "-o", "rig"], cwd=folder, check=True)
        self.program = folder / "rig"

    def __call__(self, belief, on_map, z, doubt=1, hold=0, every=1):
        """For each stage: its mode, the quantile, its surprise, its residual, each mode's, and a bound."""
        given = np.r_[doubt, hold, every, belief, on_map.ravel(), z.ravel()].tobytes()
        done = subprocess.run([*self.emulator, self.program], input=given, stdout=subprocess.PIPE, check=True)
        found = np.frombuffer(done.stdout)
        rows = found[: -len(z)].reshape(len(z), -1)
        residuals = rows[:, 4:].reshape(len(z), 5, 10)
        return rows[:, 0], rows[0, 1], rows[:, 2:4], residuals[:, 0], residuals[:, 1:], found[-len(z) :]


@pytest.mark.parametrize(
    ("horizon", "precision", "command"),
    [
        (11, "single", ["gcc", "-DCART_NO_VECTORS"]),
        (19, "single", ["gcc", *NATIVE, *SANITIZE]),
        (1, "single", ["gcc", *NATIVE]),
        (7, "double", ["clang", *NATIVE]),
        (3, "single", ["gcc"]),
        (5, "double", ["aarch64-linux-gnu-gcc", "-static"]),
    ],
)
def test_each_stage_gets_the_mixture_of_its_modes(
    model, compiled, horizon, precision, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(kept_gps, "compile_gps", lambda *_: compiled[precision])
    problem = model.problem.replace(horizon=horizon, bounds={"v": (-1e3, 1e3)})
    forecast = Forecast(model.replace(problem=problem), precision, command, tmp_path)
    rng, rounding = np.random.default_rng(horizon), 2e-3 if precision == "single" else 1e-8
    for case, z in enumerate(points(12 * horizon).reshape(12, horizon, 4)):
        doubt, hold = case != 3, case == 4
        on_map = np.repeat(rng.dirichlet([0.02 if case % 2 else 0.5] * 4, horizon), 1 + case, axis=0)[
            :horizon
        ]
        belief = Belief(rng.dirichlet([0.3] * 4) if case % 3 else on_map[0], on_map[0], np.zeros(4))
        modes, quantile, surprise, mixed, each, bounds = forecast(belief.chances, on_map, z, doubt, hold)
        fewer = forecast(belief.chances, on_map, z, doubt, hold, every=0)
        assert (fewer[3][:, :2] == mixed[:, :2]).all() and (fewer[5] == bounds).all() and (bounds < 1e3).all()
        assert np.isnan(fewer[3][-1, 2]) == (horizon > 8)

        exact_mean, exact_variance = model.predict(z)
        assert (np.abs(each[..., :2] - exact_mean) <= TOLERANCE * np.sqrt(exact_variance)).all()
        assert np.sqrt(each[..., 2:4]) == pytest.approx(np.sqrt(exact_variance), rel=TOLERANCE)
        first = 0
        for k, own in enumerate(each):
            if k == 0 or (not hold and (belief.chances - belief.on_map).max() >= LATER_OVERRIDE):
                belief = belief.carried(on_map[k], 1.0)
            elif not hold:
                belief = Belief(on_map[k], on_map[k], np.zeros(4))
            least = np.inf if not doubt else LATER_MODE if k else DOUBT_SHARE * (1 - problem.probability) / 3
            expected, more = mixture(
                Residual(*np.split(own, [2, 4], axis=1)), belief.chances, least, quantile
            )
            first = first if k else more
            assert modes[k] == belief.chances.argmax()
            assert mixed[k, :2] == pytest.approx(expected.mean, abs=rounding / 10)
            assert mixed[k, 2:4] == pytest.approx(expected.variance, rel=10 * rounding)
            units = UNITS[[1, 2, 0, 1, 2, 3]]
            assert mixed[k, 4:] * units == pytest.approx(expected.slope * units, abs=rounding)
            assert surprise[k] == pytest.approx(
                np.maximum(first, more), abs=rounding * own[:, 2:4].max(), rel=rounding
            )

    wild = rng.choice([0, 1e30, -3e38, np.nan, np.inf, -np.inf], (5, horizon, 4))
    assert all(np.isfinite(forecast(belief.chances, on_map, z)[3]).all() for z in wild)


@pytest.mark.parametrize("inputs", [["v"], ["p", "v", "a"]])
def test_noise_free_data_survive_single_precision(cart, run_of, load, inputs):
    z = np.random.default_rng(0).uniform(2, 4, (150, 4)) * UNITS
    truth = sum(z[:, i] / UNITS[i] for i in cart(residuals={"v": inputs}).gp_indices[0])
    model, _ = fit(cart(residuals={"v": inputs}), [run_of(z, truth)])
    call = load(compile_gps(model, "single", TOLERANCE).source, model, "single")
    assert np.abs(errors(model, call, 0, points(2000))).max() <= TOLERANCE


@pytest.fixture(scope="module")
def rich(cart, run_of):
    z = np.random.default_rng(0).uniform(-1, 1, (300, 4))
    targets = np.sin(3 * z[:, :3]).prod(axis=1)
    return z, targets, fit(cart(residuals={"v": ["p", "v", "a"]}), [run_of(z, targets)])[0]


def test_a_rich_function_is_kept_in_a_form_that_fits_on_board(rich, load):
    z, targets, model = rich
    result = compile_gps(model, "single", TOLERANCE)
    others = np.random.default_rng(1).uniform(-1, 1, (2000, 4))
    assert not result.warnings
    assert np.abs(errors(model, load(result.source, model, "single"), 0, 2 * others)).max() <= TOLERANCE
    mean, variance = (part.ravel() for part in model.predict(others))
    misses = np.abs(np.sin(3 * others[:, :3]).prod(axis=1) - mean)
    assert np.mean(misses > 2.576 * np.sqrt(variance)) < 0.01 and np.std(misses) < 0.15 * np.std(targets)


def test_a_gp_too_rich_to_compress_is_reported_and_its_band_covers_the_loss(rich, load):
    """A model of format 1 may hold such a GP."""
    z, targets, model = rich
    rows = np.arange(len(z))
    whole = fit_gp(TrainingSet(z[:, :3], targets, rows, rows, rows % 10, np.full(3, 2.0), 1e-4)).gp
    model = model.replace(gps=((whole,),))
    result = compile_gps(model, "single", TOLERANCE)
    (warning,) = result.warnings
    assert "Mode 'default', rate 'v'" in warning and result.errors[0].mean > TOLERANCE
    mean, deviation = errors(model, load(result.source, model, "single"), 0, z)
    assert np.mean((1 + deviation) ** 2 >= 1 + mean**2) > 0.99


def test_the_size_stops_growing_with_the_samples(cart, run_of):
    def size(count):
        rng = np.random.default_rng(0)
        z = rng.uniform(-1, 1, (count, 4))
        targets = z[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(count)
        model, _ = fit(cart(residuals={"v": ["p", "v", "a"]}), [run_of(z, targets)])
        return compile_gps(model, "single", TOLERANCE).errors[0].bytes

    assert size(20_000) <= size(2000)


def test_a_saved_model_gives_the_same_file(model, compiled, tmp_path):
    model.save(tmp_path / "model")
    assert compile_gps(Model.load(tmp_path / "model"), "single", TOLERANCE) == compiled["single"]


def test_a_model_with_nothing_learnt_or_only_constants_compiles(cart, run_of, build):
    constant, _ = fit(cart(), [run_of(np.ones((20, 4)), np.ones(20))])
    for model in (Model.nominal(cart()), constant):
        assert build(compile_gps(model, "single", TOLERANCE).source, "single", "-c").exists()


def test_units_beyond_single_precision_are_refused(cart, run_of):
    z = np.random.default_rng(0).uniform(-1, 1, (30, 4)) * 1e-20
    model, _ = fit(cart(), [run_of(z, z[:, 1])])
    with pytest.raises(InputError, match="rate 'v'.*--precision double"):
        compile_gps(model, "single", TOLERANCE)
    assert not compile_gps(model, "double", TOLERANCE).warnings


def test_a_reference_that_leaves_the_data_is_named(cart, run_of):
    rng = np.random.default_rng(0)
    z = rng.uniform(2, 4, (120, 4)) * rng.choice([-1, 1], (120, 1))
    model, _ = fit(cart(), [run_of(z, np.sin(3 * z[:, 1]) + 0.05 * rng.standard_normal(120), "ice")])
    assert unseen_warnings(model, z) == []
    (beyond,) = unseen_warnings(model, np.array([[99, 3, 0, 0], [0, 6, 0, 0]]))
    assert "mode 'ice'" in beyond and "v reaches 6 at step 1" in beyond
    (gap,) = unseen_warnings(model, np.array([[0, 3, 0, 0], [0, 0, 0, 0]]))
    assert "step 1 falls in a gap" in gap
