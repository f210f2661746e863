"""Fitting: what it learns, whether its bands and its report are honest, and awkward data."""

import dataclasses

import numpy as np
import pytest

from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.gp.series import correlation_time
from hgpmpc.runtime.errors import InputError

GRID = np.linspace(-1.5, 1.5, 41)[:, None] * np.ones(4)


def sine(rng, count, noise=0.1):
    z = rng.uniform(-2, 2, (count, 4))
    return z, np.sin(2 * z[:, 1]) + noise * rng.standard_normal(count)


def miss(model):
    return np.abs(model.predict(GRID)[0][:, 0, 0] - np.sin(2 * GRID[:, 1])).max()


def test_the_papers_samples_give_its_curves_and_noise(cart, shared):
    problem = cart(states=["x", "omega"], residuals={"x": ["omega"]}, weights={"a": 1, "b": 1}, map_over=[])
    model, report = fit(problem, [read_samples(problem, shared / "data/paper/quad2d-residuals.csv")])
    red = [-5.86024026e-5, -9.09922063e-5, 4.17839279e-3, 5.4679839e-3, -8.74124645e-2, -7.68274967e-2]
    red = 2 * np.polyval([*red, 4.89430419e-1, 1.38718238e-1], 3 * GRID[:, 1])
    mean, _ = model.predict(3 * GRID)
    assert model.modes == ("blue", "green", "red")
    assert np.sqrt(np.mean((mean[:, 1:, 0] - np.column_stack([-red, red])) ** 2)) < 0.05
    assert [score.noise for score in report.scores] == pytest.approx([0.125, 0.075, 0.1], rel=0.25)
    assert model.evidence_weight == 1.0 and not report.warnings


@pytest.mark.parametrize("kept", [0.0, 0.9])
def test_the_band_holds_on_another_run(cart, run_of, wander, kept):
    scores, weights = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        z = wander(rng, (3200, 4), 0.9)
        targets = np.sin(2 * z[:, 1]) + 0.2 * wander(rng, 3200, kept)
        model, _ = fit(cart(), [run_of(z[:200], targets[:200])])
        mean, variance = model.predict(z[300:])
        scores.append(np.abs(targets[300:] - mean[:, 0, 0]) / np.sqrt(variance[:, 0, 0]))
        weights.append(model.evidence_weight)
    assert 0.01 < np.mean(np.array(scores) > 1.96) < 0.065
    assert np.mean(np.array(scores) > 2.576) < 0.016
    assert np.median(weights) == 1.0 if kept == 0 else np.median(weights) < 0.3


def test_the_correlation_time_is_the_closed_form(wander):
    values = wander(np.random.default_rng(0), 50_000, 0.8)
    assert correlation_time(values, np.zeros(50_000)) == pytest.approx(1.8 / 0.2, rel=0.1)
    assert correlation_time(values, np.arange(50_000)) == 1.0


def test_weighted_evidence_is_not_overconfident(cart, run_of, wander):
    rng = np.random.default_rng(0)

    def run(level, count):
        return wander(rng, (count, 4), 0.5), level + wander(rng, count, 0.8)

    model, _ = fit(cart(), [run_of(*run(0.0, 4000), "a"), run_of(*run(0.7, 4000), "b")])
    z, targets = run(0.0, 40_000)
    mean, variance = (part[:, :, 0] for part in model.predict(z))
    likelihood = -0.5 * ((targets[:, None] - mean) ** 2 / variance + np.log(variance))
    lead_of_wrong = (likelihood[:, 1] - likelihood[:, 0]).reshape(-1, 40).sum(axis=1)
    assert np.mean(lead_of_wrong > np.log(19)) > 0.05
    assert np.mean(model.evidence_weight * lead_of_wrong > np.log(19)) < 0.01


def test_held_out_stretches_expose_a_gp_that_only_remembers(cart, run_of, wander):
    """The input is a clock and the residual is slow noise: neighbours predict it, but little else does."""
    z = np.linspace(0, 1, 300)[:, None] * np.ones(4)
    targets = wander(np.random.default_rng(1), 300, 0.9)
    _, report = fit(cart(), [run_of(z, targets - targets.mean())])
    assert report.scores[0].error > 2 * np.std(targets[1:-1] - (targets[:-2] + targets[2:]) / 2)


def test_pure_noise_is_reported_as_nothing_to_learn(cart, run_of):
    rng = np.random.default_rng(0)
    _, report = fit(cart(), [run_of(rng.uniform(-1, 1, (200, 4)), rng.standard_normal(200))])
    assert any("no better than the nominal" in warning for warning in report.warnings)


def test_a_stretch_unlike_the_rest_fails_the_band(cart, run_of):
    rng = np.random.default_rng(0)
    z, targets = sine(rng, 300)
    targets[-30:] += 2.0 * rng.choice([-1, 1], 30)
    model, report = fit(cart(), [run_of(z, targets)])
    assert report.scores[0].coverage < 0.92 and report.scores[0].outliers == 0
    assert any("band held on only" in warning for warning in report.warnings)
    assert 2.576 * np.sqrt(model.gps[0][0].noise) > 2.0


def test_the_report_compares_the_models_and_names_modes_that_are_alike(cart, run_of):
    rng = np.random.default_rng(0)
    runs = [run_of(*sine(rng, 200), "twin"), run_of(*sine(rng, 200), "other twin")]
    z, targets = sine(rng, 200)
    _, report = fit(cart(), [*runs, run_of(z, -targets, "apart")])
    apart = report.scores[0]
    assert apart.nominal_error == pytest.approx(np.sqrt(np.mean(targets**2)))
    assert apart.error < 0.13 and apart.pooled_error > 0.7
    assert report.confusion[0].windows == {"apart": 1.0, "other twin": 0.0, "twin": 0.0}
    (warning,) = report.warnings
    assert "cannot be told apart" in warning and "'other twin'" in warning and "'apart'" not in warning


@pytest.mark.parametrize("count", [60, 600])
def test_a_change_of_units_gives_the_same_model(cart, run_of, count):
    problem = cart(residuals={"v": ["v", "a"]})
    z, targets = sine(np.random.default_rng(2), count)
    units, shift = np.array([1, 1e-6, 1e6, 1]), np.array([0, 0, 3e7, 0])
    plain, _ = fit(problem, [run_of(z, targets)])
    other, _ = fit(problem, [run_of(z * units + shift, targets * 1e-6)])
    mean, variance = other.predict(3 * GRID * units + shift)
    assert mean * 1e6 == pytest.approx(plain.predict(3 * GRID)[0], abs=1e-4)
    assert variance * 1e12 == pytest.approx(plain.predict(3 * GRID)[1], rel=1e-4)


@pytest.mark.parametrize("count", [50, 300])
@pytest.mark.parametrize("size", [4.0, 30.0, 1e9])
def test_a_few_outliers_are_left_out(cart, run_of, count, size):
    z, targets = sine(np.random.default_rng(3), count)
    targets[[7, 8, 31]] += [size, -size, size]
    if size > 100:
        z[8, 1] = size / 10  # a bad state spoils an input too
    model, report = fit(cart(), [run_of(z, targets)])
    assert report.scores[0].outliers == 3
    assert miss(model) < 0.2 and report.scores[0].noise < 0.15


def test_a_long_hover_does_not_drown_the_flight(cart, run_of):
    z, targets = sine(np.random.default_rng(4), 100)
    model, report = fit(cart(), [run_of(np.vstack([np.zeros((5000, 4)), z]), np.r_[np.zeros(5000), targets])])
    assert miss(model) < 0.12 and report.scores[0].noise == pytest.approx(0.1, rel=0.3)
    assert any("4999 samples repeat" in note for note in report.notes)


@pytest.mark.parametrize("rest", [500, 8000])
def test_a_quiet_rest_does_not_narrow_the_band(cart, run_of, rest):
    rng = np.random.default_rng(0)
    z, residual = sine(rng, 500)
    z, residual = np.r_[rng.normal(0, 1e-3, (rest, 4)), z], np.r_[rng.normal(0, 0.005, rest), residual]
    model, report = fit(cart(), [run_of(z, residual)])
    assert report.scores[0].noise == pytest.approx(0.1, rel=0.12) and miss(model) < 0.07
    assert f"{rest} samples were taken at rest" in report.notes[0] and not report.warnings


def test_a_short_flight_after_a_noisy_hover_is_no_outlier(cart, run_of):
    rng = np.random.default_rng(4)
    z = 1e-3 * rng.standard_normal((3000, 4))
    z[-100:, 1] = 2 * np.sin(np.arange(100) / 5)
    model, report = fit(cart(), [run_of(z, np.sin(2 * z[:, 1]) + 0.05 * rng.standard_normal(3000))])
    assert miss(model) < 0.1 and report.scores[0].outliers == 0


@pytest.mark.parametrize("level", [0.0, -2.5])
def test_nothing_but_repeated_rows_gives_their_value(cart, run_of, level):
    model, report = fit(cart(), [run_of(np.ones((60, 4)), np.full(60, level))])
    mean, variance = model.predict(GRID)
    assert mean == pytest.approx(level) and (variance > 0).all() and model.spread[0] > 0
    assert any("hardly varied in v (1 to 1)" in warning for warning in report.warnings)


def test_a_constant_column_is_ignored(cart, run_of):
    z, targets = sine(np.random.default_rng(5), 80)
    z[:, 2] = 0.1 * np.arange(1, 81) / np.arange(1, 81)  # constant but for rounding
    both, report = fit(cart(residuals={"v": ["a", "v"]}), [run_of(z, targets)])
    alone, _ = fit(cart(), [run_of(z, targets)])
    assert both.predict(GRID)[0] == pytest.approx(alone.predict(GRID)[0], abs=1e-6)
    assert report.scores[0].lengths["a"] is None


@pytest.mark.parametrize("jitter", [0.0, 1e-3])
def test_one_operating_point_says_nothing_of_another(cart, run_of, jitter):
    rng = np.random.default_rng(0)

    def spin(speed, mode):
        return run_of(
            speed + jitter * rng.standard_normal((200, 4)), 3 * speed + 0.03 * rng.standard_normal(200), mode
        )

    model, report = fit(cart(bounds={"v": (-1, 1)}), [spin(0.2, "ice"), spin(0.9, "snow")])
    deviation = np.sqrt(model.predict(np.array([[0, 0.2, 0, 0], [0, -0.6, 0, 0]]))[1][:, 0, 0])
    assert deviation[0] < 0.04 and deviation[1] > 0.5
    assert any("'ice' hardly varied in v" in warning for warning in report.warnings)
    assert any("logged at different values of v" in warning for warning in report.warnings)


def test_noise_free_data_are_fitted_closely_and_doubted_far_away(cart, run_of):
    model, _ = fit(cart(), [run_of(*sine(np.random.default_rng(6), 120, noise=0.0))])
    mean, variance = model.predict(np.full((1, 4), 7.0))
    assert miss(model) < 0.005 and abs(mean.item() - np.sin(14.0)) < 2.576 * np.sqrt(variance.item())


def test_every_sample_of_a_long_log_counts_and_the_model_stays_small(cart, run_of):
    model, _ = fit(cart(), [run_of(*sine(np.random.default_rng(7), 200_000, noise=0.5))])
    gp = model.gps[0][0]
    assert miss(model) < 0.012 and gp.count > 199_990 and len(gp.points) < 40


@pytest.mark.parametrize("seed", range(25))
def test_any_ordinary_data_give_a_finite_model(cart, run_of, seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([10, 11, 25, 60]))
    kinds = [
        lambda: rng.standard_normal(count),
        lambda: rng.integers(0, 2, count),
        lambda: np.ones(count),
        lambda: np.arange(count) == rng.integers(count),
        lambda: rng.standard_cauchy(count),
        lambda: np.arange(count),
    ]
    runs = []
    for mode in "ab":
        table = np.column_stack([kinds[rng.integers(6)]() * 10.0 ** rng.integers(-6, 7) for _ in range(6)])
        runs.append(run_of(table[:, :4], table[:, 4:], mode))
    with np.errstate(all="raise", under="ignore"):
        model, report = fit(cart(residuals={"p": ["p"], "v": ["v", "a", "b"]}), runs)
    mean, variance = model.predict(np.vstack([runs[0].z, GRID]))
    assert np.isfinite(mean).all() and np.isfinite(variance).all() and (variance > 0).all()
    assert 0 < model.evidence_weight <= 1 and all(np.isfinite(score.error) for score in report.scores)


def test_modes_are_alphabetical_whatever_the_order_and_spelling(cart, run_of):
    rng = np.random.default_rng(0)
    runs = [run_of(*sine(rng, 20), mode) for mode in ("snow", "Ice", "ice", "Unknown")]
    model, report = fit(cart(), [*runs, runs[0]])
    assert model.modes == ("ice", "snow")
    assert [score.samples for score in report.scores] == [40, 20]
    assert len(report.notes) == 2


def test_logs_with_no_labels_make_one_mode_and_the_extent_comes_from_bounds_else_logs(cart, run_of):
    z, targets = sine(np.random.default_rng(0), 30)
    model, _ = fit(cart(map_over=["p", "v"], bounds={"v": (-9, None)}), [run_of(z, targets)])
    assert model.modes == ("default",)
    assert np.array(model.extent).tolist() == [[z[:, 0].min(), -9], [z[:, 0].max(), z[:, 1].max()]]


def test_mistakes_are_named(cart, run_of):
    z, targets = sine(np.random.default_rng(0), 40)
    good = run_of(z, targets, "ice")
    cases = {
        "'snow' has too few samples: 4 in snow.csv": [good, run_of(z[:4], targets[:4], "snow")],
        "None.csv has no mode, while ice.csv has": [good, run_of(z, targets)],
        "40 modes .* at most 16": [dataclasses.replace(good, modes=np.arange(40).astype(str))],
        "'unknown', a reserved name": [run_of(z, targets, "unknown")],
        "no logs": [],
    }
    for message, runs in cases.items():
        with pytest.raises(InputError, match=message):
            fit(cart(), runs)
    with pytest.raises(InputError, match="nothing to learn"):
        fit(cart(residuals={}), [good])
