"""Crazyflie uSD logs and PX4 ULogs, and the `logs` command."""

import json

import numpy as np
import pytest
from pyulog import ULog
from scipy.spatial.transform import Rotation

from hgpmpc.codegen import load_problem
from hgpmpc.codegen.logs import read_log
from hgpmpc.runtime.errors import InputError
from hgpmpc.sim.examples import example_file


@pytest.mark.parametrize("version", [1, 2])
def test_usd_logs_are_told_by_content(version, usd, read):
    log = read(usd(version), columns={"v": "fixedFrequency.v"})
    assert np.array_equal(np.hstack([log.x, log.u]), np.outer(np.arange(40), [1, -1, 2]))
    np.testing.assert_allclose(log.t, np.arange(40) / 20)
    assert log.modes is None and not log.notes


def test_any_flipped_bit_in_a_usd_log_is_noticed(usd, cart, save):
    problem, data = cart(), usd()
    for place in range(len(data)):
        damaged = bytearray(data)
        damaged[place] ^= 1 << place % 8
        with pytest.raises(InputError):
            read_log(save(bytes(damaged)), problem)
    with pytest.raises(InputError, match="CRC does not match"):
        read_log(save(data[:-10] + b"\x55" + data[-9:]), problem)


def test_a_usd_log_cut_off_by_a_power_loss_reads_with_a_note(usd, read):
    for lost in range(1, 25):
        log = read(usd()[:-lost])
        assert np.array_equal(log.x[:, 0], np.arange(40 if lost <= 4 else 39))
        assert "before its CRC" in log.notes[0]


def test_crazypads_binary_and_csv_logs_are_the_same(shared):
    problem = load_problem(example_file("crazyflie"))
    texts = sorted((shared / "data/crazypad").glob("*/*.csv"))
    assert len(texts) == 5
    for path in texts:
        text, binary = read_log(path, problem), read_log(path.with_suffix(""), problem)
        assert np.array_equal(text.x, binary.x) and np.array_equal(text.u, binary.u)
        assert text.digest == binary.digest
        assert text.x[:, 0].min() > 0.35 and text.usable.sum() > 130


def test_a_ulog_agrees_with_pyulog_and_scipy(shared):
    path = shared / "data/px4/mission1.ulg"
    log, ulog = read_log(path, load_problem(example_file("px4"))), ULog(str(path))

    def logged(topic, field, instance=0):
        data = ulog.get_dataset(topic, instance).data
        return np.interp(log.t, data["timestamp"] / 1e6, data[field])

    north, east, down = (logged("vehicle_local_position", axis) for axis in "xyz")
    np.testing.assert_allclose(log.x[:, :3].T, [east, north, -down], atol=1e-5)
    motors = np.mean([logged("actuator_outputs", f"output[{i}]", 1) for i in range(4)], axis=0)
    assert np.median(np.abs(log.u[:, 3] - (motors / 1000 - 1))) < 0.003
    ned = Rotation.from_quat(np.array([logged("vehicle_attitude", f"q[{i}]") for i in (1, 2, 3, 0)]).T)
    enu = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]) @ ned.as_matrix() @ np.diag([1, -1, -1])
    ours = Rotation.from_euler("ZYX", np.column_stack([log.x[:, 6], log.u[:, 1], log.u[:, 0]]))
    assert np.median((ours.inv() * Rotation.from_matrix(enu)).magnitude()) < 0.01
    assert 380 < log.usable.sum() < 410


def test_a_cut_off_ulog_reads_and_a_wrong_name_gets_the_nearest(shared, read):
    data = (shared / "data/px4/mission1.ulg").read_bytes()[:700_001]
    columns = {"x": "vehicle_local_position[0].x", "v": "vehicle_local_position.vx", "u": 0}
    assert len(read(data, columns=columns).t) > 100
    with pytest.raises(InputError, match="nearest: 'vehicle_local_position.vx'"):
        read(data, columns={**columns, "v": "vehicle_local_pos.vx"})


def test_a_ulog_that_would_hang_pyulog_is_refused(read):
    header, unknown_message = b"ULog\x01\x12\x35\x01" + bytes(8), b"\x01\x00?x"
    with pytest.raises(InputError, match="runs past the end"):
        read(header + unknown_message * 3000 + (10_005).to_bytes(2, "little") + b"?")


def test_the_command_lists_signals_rates_and_gaps(hgpmpc, save):
    lines = [f"{10 * k},{k},{'' if k % 4 else 1},[b]ice\n" for k in range(100) if not 50 <= k < 60]
    path = save("time_ms,x,slow,mode\n" + "".join(lines))
    x, slow, mode = json.loads(hgpmpc("logs", path, "--json").stdout)["signals"]
    assert (x["name"], x["samples"], x["gaps"], x["maximum"]) == ("x", 90, 1, 99)
    assert [x["rate"], x["longest_gap"], slow["rate"]] == pytest.approx([100, 0.11, 25])
    assert mode["labels"] == ["[b]ice"] and "[b]ice" in hgpmpc("logs", path).stdout
    refused = hgpmpc("logs", path, "--match", "slw", check=False)
    assert refused.returncode and "nearest: 'slow'" in refused.stderr


def test_the_command_writes_what_a_problem_reads(hgpmpc, shared, tmp_path):
    path, problem = shared / "data/crazypad/payload/E9_log02", example_file("crazyflie")
    hgpmpc("logs", f"payload={path}", "--problem", problem, "-o", tmp_path / "plain.csv")
    again = read_log(tmp_path / "plain.csv", load_problem(problem))
    assert again.digest == read_log(path, load_problem(problem)).digest
    assert set(again.modes) == {"payload"}
