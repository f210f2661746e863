"""DataFlash logs and MAVLink telemetry logs."""

import numpy as np
import pytest
from pymavlink.DFReader import DFReader_binary

from hgpmpc.codegen import LogFormat
from hgpmpc.codegen.logs.recording import Recording

T = 10 + np.arange(100) / 20


def assert_sound(log):
    rows = np.flatnonzero(log.usable)
    np.testing.assert_allclose(np.hstack([log.x, log.u])[rows], np.outer(log.t[rows], [1, -1, 2]), rtol=1e-6)


def test_a_real_dataflash_log_agrees_with_pymavlink(shared):
    path = shared / "data/ardupilot/plane-4.6.bin"
    recording, reader = Recording(path, LogFormat()), DFReader_binary(str(path))
    expected = {}
    while message := reader.recv_match(type=["XKF1", "BARO", "CTUN", "BAT"]):
        instance = getattr(message, message.fmt.instance_field or "none", 0)
        for field in message.get_fieldnames():
            name = f"{message.get_type()}[{instance}].{field}"
            expected.setdefault(name, []).append((message.TimeUS / 1e6, getattr(message, field)))
    reader.close()
    assert "BARO[1].Alt" in expected
    for name, rows in expected.items():
        signal = recording.find(name, "the test")
        stream = recording.load([signal], [], 0.1)[signal.part]
        np.testing.assert_allclose(np.column_stack([stream.t, stream.columns[signal.key]]), rows, rtol=1e-12)


FLASH_COLUMNS = {"x": "XKF1.PN", "v": "XKF1.VN", "u": "RCOU.C1"}
FLASH = {"XKF1": (T, {"PN": T, "VN": -T}), "RCOU": (T, {"C1": 2 * T})}


def test_dataflash_damage_costs_only_the_records_that_it_touches(dataflash, read):
    data = dataflash(FLASH)
    log = read(data[:2000] + bytes(40) + data[2050:-3], columns=FLASH_COLUMNS)
    assert_sound(log)
    assert log.usable.sum() > 92 and "damaged" in log.notes[0] and log.counts["cut_off_rows"] == 1


@pytest.mark.parametrize(
    "marks",
    [{"EV": ([11, 12.02], {"Id": [28, 62]})}, {"XKF4": (T, {"OFN": 3.0 * (T > 12.02)})}],
    ids=["yaw", "position"],
)
def test_no_pair_spans_a_reset_of_ardupilots_estimator(marks, dataflash, read):
    log = read(dataflash(FLASH | marks), columns=FLASH_COLUMNS)
    assert np.flatnonzero(~log.usable).tolist() == [40] and log.counts["estimator_resets"] == 1


@pytest.mark.parametrize("old", [False, True])
def test_telemetry_is_the_autopilots_on_its_own_clock(old, tlog, read):
    packets = [
        (0, 255, "HEARTBEAT", {"type": 6, "autopilot": 8}),
        (1, 7, "HEARTBEAT", {"type": 2, "autopilot": 3}),
    ]
    for t, late in zip(T, np.random.default_rng(0).uniform(0, 0.02, len(T)), strict=True):
        packets += [
            (t + late, 7, "LOCAL_POSITION_NED", {"time_boot_ms": round(1000 * t), "x": t, "vx": -t}),
            *((t + extra, 1, "LOCAL_POSITION_NED", {"time_boot_ms": 5, "x": 99}) for extra in (0, 0.01)),
            (t + late, 7, "VFR_HUD", {"climb": 2 * t}),
        ]
    columns = {"x": "LOCAL_POSITION_NED.x", "v": "LOCAL_POSITION_NED.vx", "u": "VFR_HUD.climb"}
    data = tlog(packets, old)
    for content, pairs in ((data, 99), (data[:5003] + b"\xfd\xfe noise" + data[5100:-5], 94)):
        log = read(content, columns=columns)
        assert_sound(log)
        assert log.usable.sum() >= pairs
    assert np.allclose(read(data, columns=columns | {"x": "LOCAL_POSITION_NED[1].x"}).x[:, 0], 99)
