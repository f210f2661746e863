"""`fit_model`, its verdict over a horizon, and forecasts."""

import json

import numpy as np
import pandas as pd
import pytest

from hgpmpc.codegen.fitting.job import fit_model
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import update_map
from hgpmpc.codegen.model import Model
from hgpmpc.runtime.errors import InputError

WINDS = {"down": -1.0, "up": 1.0}


@pytest.fixture(scope="module")
def windy(flight):
    return lambda wind, seed: flight(lambda *_: wind, seed=seed, rows=400)


@pytest.fixture(scope="module")
def two_modes(lift, windy):
    logs = {"down": pd.DataFrame(windy(-1.0, 1)), "up": [windy(1.0, 2)]}
    tests = [windy(1.0, 3), windy(0.0, 4) | {"mode": ["Up"] * 400}, logs["down"]]
    return fit_model(lift(residuals={"v": ["v"]}, map_over=["z"]), logs, test=tests)


def test_the_verdict_is_the_closed_form_of_a_steady_wind(two_modes):
    held_out, seen, calm, _ = two_modes.report.horizons
    ahead = 0.05 * np.arange(1, 21)
    drift = np.column_stack([ahead**2 / 2, ahead])
    assert held_out.states == ("z", "v") and held_out.errors["nominal"] == pytest.approx(drift, rel=0.03)
    assert held_out.relative["per_mode"] < 0.03 and held_out.relative["pooled"] > 0.9
    assert seen.logs == "test log 1" and seen.relative["per_mode"] < 0.03
    assert calm.errors["per_mode"] == pytest.approx(drift, rel=0.03)


def test_a_test_log_that_goes_badly_or_was_fitted_is_warned_of(two_modes):
    repeated, worse = two_modes.warnings
    assert "test log 3 is among the logs that were fitted" in repeated and worse.startswith("On test log 2")


def test_the_result_prints_and_plots(two_modes):
    text = str(two_modes)
    assert "over a horizon" in text and "test log 1" in text and "warning: On test log 2" in text
    assert two_modes.plot().startswith(b"\x89PNG") and "down, up" in repr(two_modes.model)
    assert json.loads(json.dumps(two_modes.to_json()))["horizons"][0]["steps"] == 20


def test_the_command_scores_test_logs_and_draws(hgpmpc, cart_file, drive, tmp_path):
    drive(tmp_path / "a.csv", 1.0, seed=1, rows=200)
    drive(tmp_path / "b.csv", 1.0, seed=2)
    done = hgpmpc(
        "fit", cart_file, tmp_path / "a.csv", "--test", tmp_path / "b.csv", "-o", tmp_path / "m", "--json"
    )
    tested = json.loads(done.stdout)["horizons"][1]
    assert tested["logs"].endswith("b.csv") and tested["relative"]["per_mode"] < 0.1
    assert Model.load(tmp_path / "m").gps[0][0].count == 199 and (tmp_path / "m/horizon.png").is_file()
    fit_model(cart_file, tmp_path / "b.csv", tmp_path / "m", plot=False)
    assert not (tmp_path / "m/horizon.png").exists()


def test_residuals_in_memory_are_fitted_but_test_nothing(cart):
    speed = np.linspace(-1, 1, 40)
    table = {"v": speed, "residual": -2 * speed}
    result = fit_model(cart(), table)
    assert result.model.predict([0, 0.5, 0, 0])[0].item() == pytest.approx(-1, abs=0.01)
    with pytest.raises(InputError, match="nothing to plot"):
        result.plot()
    with pytest.raises(InputError, match="test log 1: a test needs a log"):
        fit_model(cart(), table, test=table)


def test_mistakes_are_named(lift, windy):
    log = windy(1.0, 0)
    cases = {
        "log 2: .*no column 'f'": {"logs": [log, {name: log[name] for name in "tzv"}]},
        "log 1: a log is a path, a data frame": {"logs": np.zeros((50, 4))},
        "no logs": {"logs": []},
        "`add` needs `out`": {"logs": log, "add": True},
    }
    for message, arguments in cases.items():
        with pytest.raises(InputError, match=message):
            fit_model(lift(), **arguments)


def test_a_forecast_is_the_closed_form(two_modes):
    model, ahead = two_modes.model, 0.05 * np.arange(21)
    forecast = model.forecast([1.0, 0.0], np.full(20, 0.475), mode="up")
    assert forecast.mean == pytest.approx(np.column_stack([1 + ahead**2 / 4, ahead / 2]), abs=0.01)
    assert forecast.deviation[-1, 1] == pytest.approx(0.05 * 0.05 * 20**0.5, rel=0.3)
    one = model.forecast([1.0, 0.0], [0.475], mode="up")
    assert one.mean == pytest.approx(forecast.mean[:2]) and "v = " in str(one)
    assert one.deviation[1, 1] == pytest.approx(
        0.05 * model.predict([1, 0, 0.475])[1][0, 1, 0] ** 0.5, rel=0.05
    )
    assert model.forecast([0, 0], [0.5] * 4, ["up", "down"] * 2).mean[-1, 1] == pytest.approx(0, abs=0.005)
    for message, arguments in {
        "no map, so name the mode": ([0, 0], [0.5]),
        "no mode 'calm'": ([0, 0], [0.5], "calm"),
        r"x must have the shape \[2\]": ([0, 0, 0], [0.5], "up"),
        "u holds a value that is not finite": ([0, 0], [np.nan], "up"),
    }.items():
        with pytest.raises(InputError, match=message):
            model.forecast(*arguments)


def test_a_forecast_follows_the_map(two_modes, windy):
    model = two_modes.model
    mapped = update_map(model, read_samples(model.problem, windy(-1.0, 5)))[0]
    assert mapped.forecast([0, 0], [0.5] * 4).mean == pytest.approx(
        model.forecast([0, 0], [0.5] * 4, "down").mean
    )


def test_a_forecast_covers_gusts_and_a_lag(lift, flight):
    model = fit_model(lift(lag={"f": 0.1}), flight(gust=0.4, lag=0.1, rows=2400)).model
    log = flight(gust=0.4, lag=0.1, rows=6000, seed=1)
    acting = read_samples(model.problem, log).z[:, 2]
    misses = log["v"][20:] - log["v"][:-20] - 0.05 * np.convolve(20 * acting - 10, np.ones(20), "valid")
    forecast = model.forecast([0, 0], [0.5] + [0.52] * 19)
    assert forecast.deviation[-1, 1] == pytest.approx(np.std(misses), rel=0.25)
    assert forecast.mean[2, 1] == pytest.approx(0.4 * (0.05 - 0.1 * (1 - np.exp(-0.5))), abs=1e-4)
