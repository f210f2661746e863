"""Cues: signals that are read beside the model's, and cost it nothing."""

import json

import numpy as np
import pytest

from hgpmpc.codegen import LogFormat
from hgpmpc.codegen.logs import read_log, write_csv
from hgpmpc.codegen.logs.writing import plain_columns
from hgpmpc.runtime.errors import InputError

CUES = {"shake": "moving_std(az, 0.2)", "level": "moving_mean(az, 0.2)", "power": "moving_rms(az, 1 / 5)"}


@pytest.fixture
def imu():
    return {"t": np.arange(300) / 100, "az": 9.8 + np.random.default_rng(0).normal(size=300)}


def test_windows_are_taken_at_the_signals_own_rate(cart, plain, imu):
    imu["az"][40] = 1e30  # spoils only the windows that hold it
    log = read_log([plain, imu], cart({"cues": CUES}))
    windows = np.lib.stride_tricks.sliding_window_view(imu["az"], 20)[100 - 19 : 295 - 19]
    expected = np.array([windows.std(1), windows.mean(1), np.sqrt((windows**2).mean(1))])
    np.testing.assert_allclose(log.cues[20:59].T, expected.reshape(3, -1, 5).mean(2))
    assert np.isnan(log.cues[:2]).all() and np.isfinite(log.cues[2:]).all()
    assert log.intervals == pytest.approx({"x": 0.05, "v": 0.05} | dict.fromkeys(CUES, 0.01))


def test_a_missing_cue_costs_no_pair(cart, plain, imu):
    problem, bare = cart({"cues": {"az": "az", "current": "amps"}}), read_log(plain, cart())
    imu["az"][100:150] = np.nan
    log = read_log([plain, imu], problem)
    assert log.digest == bare.digest and log.usable.all() and bare.cues.shape == (60, 0)
    assert np.flatnonzero(np.isnan(log.cues[:, 0])).tolist() == list(range(20, 30))
    assert np.isnan(log.cues[:, 1]).all() and "no column 'amps'" in log.notes[0]


def test_cues_are_kept_in_plain_logs_and_in_json(cart, plain, imu, tmp_path):
    problem = cart({"cues": {**CUES, "absent": "amps"}})
    log = read_log([plain, imu], problem)
    write_csv(tmp_path / "plain.csv", plain_columns(log, problem))
    again = read_log(tmp_path / "plain.csv", problem)
    assert np.array_equal(again.cues, log.cues, equal_nan=True) and not again.notes
    stored = LogFormat.from_json(json.loads(json.dumps(problem.log.to_json(), sort_keys=True)))
    assert stored == problem.log and list(stored.cues) == list(problem.log.cues)
    assert "cues" not in LogFormat().to_json()


@pytest.mark.parametrize(
    ("cues", "cause"),
    [
        ({"v": "az"}, "already names"),
        ({"a": "3"}, "over the log's signals"),
        ({"a": "moving_std(az)"}, "a signal and a number"),
        ({"a": "moving_std(az, -1)"}, "above 0"),
        (["az"], "a dict"),
    ],
)
def test_a_wrong_cue_is_refused(cues, cause, cart):
    with pytest.raises(InputError, match=cause):
        cart({"cues": cues})
