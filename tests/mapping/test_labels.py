import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from hgpmpc.codegen import load_problem
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import label
from hgpmpc.codegen.mapping.chain import chain_posterior, smooth
from hgpmpc.codegen.mapping.evidence import evidence_of
from hgpmpc.runtime.errors import InputError
from hgpmpc.sim.examples import example_file


def line(modes):
    return np.zeros((len(modes), 1)), modes


def test_likelihoods_are_the_gaussians_of_the_gps(world):
    model, run = world.model(), world.run(*line(np.arange(30) % 3))
    mean, variance = model.predict(run.z)
    expected = norm.logpdf(run.residual, mean[:, :, 0], np.sqrt(variance[:, :, 0]))
    np.testing.assert_allclose(evidence_of(model, run).log_density[:, :3], expected, atol=1e-9)


def test_smoothing_equals_the_sum_over_all_paths():
    random = np.random.default_rng(0)
    evidence, stay, arrival = random.random((6, 3)), random.random((6, 3)), random.dirichlet([1] * 3, 6)
    stay[0] = 0
    expected = np.zeros((6, 3))
    for path in itertools.product(range(3), repeat=6):
        weight = arrival[0, path[0]] * evidence[range(6), path].prod()
        for k in range(1, 6):
            kept = stay[k, path[k - 1]]
            weight *= kept * (path[k] == path[k - 1]) + (1 - kept) * arrival[k, path[k]]
        expected[range(6), path] += weight
    np.testing.assert_allclose(smooth(evidence, stay, arrival), expected / expected.sum(1, keepdims=True))


def test_with_no_evidence_the_map_is_returned_as_it_is():
    prior = np.random.default_rng(0).dirichlet([1] * 3, 50)
    found = chain_posterior(np.zeros((50, 4)), np.ones(50), np.r_[np.inf, np.ones(49)], prior)[:, :3]
    np.testing.assert_allclose(found / found.sum(1, keepdims=True), prior)


def test_order_separates_modes_that_single_samples_cannot(world):
    truth = np.repeat([0, 1, 0, 1, 0, 1], 100)
    run = world.run(*line(truth), noise=0.8)
    assert ((run.residual[:, 0] > 0.5) == truth).mean() < 0.8
    assert (label(world.model(2, noise=0.8), run).probabilities.argmax(1) == truth).mean() > 0.95


def test_shuffled_samples_are_labelled_one_by_one(world):
    truth = np.random.default_rng(1).integers(3, size=300)
    assert (label(world.model(), world.run(*line(truth))).probabilities.argmax(1) == truth).all()


@pytest.mark.parametrize("stranger", [-1.0, 0.5, 6.0, 1e60])
def test_a_mode_never_fitted_is_unknown(world, stranger):
    truth = np.repeat([0, stranger, 2], 40)
    names = label(world.model(), world.run(*line(truth))).names
    assert (names == np.repeat(["m00", "unknown", "m02"], 40)).mean() > 0.97


@pytest.mark.parametrize(("noise", "stranger"), [(0.1, -0.2), (0.1, 1.2), (0.25, 0.5)])
def test_a_mode_two_deviations_away_is_unknown_if_it_lasts(world, noise, stranger):
    truth = np.repeat([0, stranger, 2], 200)
    known = label(world.model(noise=noise), world.run(*line(truth), noise=noise)).known
    assert known[200:400].mean() < 0.15
    assert known[:200].mean() > 0.97 and known[400:].mean() > 0.97


@pytest.mark.parametrize(("bias", "correlation"), [(0.0, 0.0), (0.06, 0.0), (0.0, 0.9), (0.0, 0.98)])
def test_a_small_bias_or_slow_noise_is_no_unknown_mode(world, bias, correlation):
    truth = np.repeat([0, 1, 2] * 5, 200)
    assert label(world.model(), world.run(*line(truth + bias), correlation=correlation)).known.mean() > 0.99


def test_a_long_rest_keeps_the_mode_of_the_motion_after_it(world):
    """Drag shows only in motion, and at rest the mode with less noise is the likelier at every sample."""

    def dragged(mode, drag, noise, seed):
        run = world.run(*line(np.zeros(3300 if seed == 2 else 300)), noise=noise, seed=seed)
        run.z[:-300, 4], run.residual[:-300] = 0, run.residual[:-300] / 30
        return replace(run, residual=run.residual - drag * run.z[:, 4:], modes=np.full(len(run), mode))

    model, _ = fit(world.model().problem, [dragged("grass", 1, 0.08, 0), dragged("soil", 2, 0.1, 1)])
    assert (label(model, dragged("soil", 2, 0.1, 2)).probabilities[:, 1] > 0.9).all()


@pytest.mark.parametrize("speed", [0.0, 0.1])
def test_a_noisy_stretch_at_which_the_modes_agree_proves_nothing(world, speed):
    """A robot that stays in place keeps its mode. One that moves on may have met another."""

    def dragged(drag, seed, steady=0):
        run = world.run(speed * np.arange(steady + 300.0)[:, None], 0, seed=seed)
        run.z[:, 4] = np.abs(run.z[:, 4])
        run.z[:steady, 4] = 0
        return replace(run, residual=run.residual - drag * run.z[:, 4:], modes=np.full(len(run), f"d{drag}"))

    model, _ = fit(world.model().problem, [dragged(drag, drag) for drag in (1, 2, 3)])
    for mode in range(3):
        found = label(model, dragged(mode + 1, 9, steady=3000)).probabilities[:, mode]
        assert found.min() > (0.3 if speed else 0.9) and (found[0] < 0.9) == bool(speed)


def test_a_mode_that_only_guesses_does_not_take_over_a_cruise(world):
    logs = [world.run(*line(np.full(200, mode)), seed=mode, labelled=True) for mode in range(3)]
    logs[2].z[:, 4] = logs[2].z[:, 4] / 4 - 0.2
    logs[2].residual[:, 0] += np.sin(12 * logs[2].z[:, 4]) - 2
    truth = np.repeat([0, 1, 0, 1], 100)
    cruise = world.run(np.arange(400.0)[:, None], truth, seed=5)
    cruise.z[:, 4] = 0.8
    found = label(fit(world.model().problem, logs)[0], cruise).probabilities
    assert found[np.arange(400), truth].mean() > 0.95


def test_a_hover_still_shows_a_change_of_wind(world):
    truth = np.repeat([0, 1, 5], 200)
    run = world.run(*line(truth), noise=0.01)
    run.z[:, 4] = 0
    assert (label(world.model(), run).names == np.repeat(["m00", "m01", "unknown"], 200)).all()


def test_lone_outliers_are_not_a_mode(world):
    run = world.run(*line(np.zeros(400)))
    run.residual[50::100] = 30
    assert set(label(world.model(), run).names) == {"m00"}


@pytest.mark.parametrize("trained_with", [0.9, 0.0])
def test_correlated_residuals_give_no_false_confidence(world, trained_with):
    """Whether or not the training logs showed the correlation."""
    model = world.model(2, noise=0.8, correlation=trained_with)
    truth = np.repeat([0, 1] * 10, 150)
    found = label(model, world.run(*line(truth), noise=0.8, correlation=0.9)).probabilities
    right = found.argmax(1) == truth
    assert right.mean() > 0.7
    assert found.max(1).mean() - right.mean() < (0.05 if trained_with else 0.15)


def test_a_mode_is_not_ruled_out_where_it_was_never_fitted(world):
    run = world.run(*line(np.zeros(100)))
    run.z[:, 4] += 50
    assert "cannot be recognised" in label(world.model(), run).warnings[0]


def test_one_mode_and_no_map_variables(world):
    labels = label(world.model(1, variables=0), world.run(*line(np.repeat([0, 2], 30))))
    assert labels.counts == {"m00": 30, "unknown": 30}
    np.testing.assert_array_equal(labels.probabilities, 1)


def test_an_empty_log_is_refused(world):
    run = world.run(*line(np.zeros(5)))
    with pytest.raises(InputError, match="no usable samples"):
        label(world.model(), replace(run, t=run.t[:0]))


def test_a_real_run_that_the_logs_did_not_cover_is_left_in_doubt(shared):
    """BorealTC's two ice runs each hold one wheel command, and not the same one."""
    problem, data = load_problem(example_file("husky")), shared / "data" / "borealtc"

    def run(mode, number):
        return read_samples(problem, f"{data}/{mode}/imu_{number}.csv+{data}/{mode}/pro_{number}.csv", mode)

    model, _ = fit(problem, [run("ice", "08"), run("snow", "06")])
    ice, snow = label(model, run("ice", "10")), label(model, run("snow", "15"))
    assert ice.probabilities[:, 0].mean() > 0.05 and "'ice'" in ice.warnings[0]
    assert (snow.names == "snow").mean() > 0.95
