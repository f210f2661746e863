"""Signals are put on the problem's step, and no pair spans a fault."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from hgpmpc.codegen.logs import read_log
from hgpmpc.runtime.errors import InputError


def rows(columns, which):
    return {name: np.asarray(values)[which] for name, values in columns.items()}


def assert_exact(log, plain):
    assert np.array_equal(np.hstack([log.x, log.u]).T, [plain["x"], plain["v"], plain["u"]])


def paired_rows(log):
    return np.rint(log.t[:-1][log.usable] / 0.05).astype(int).tolist()


@pytest.mark.parametrize(
    ("dt", "clock"),
    [
        (0.05, lambda t: t),
        (0.05, lambda t: t + 1.7e9),
        (0.001, lambda t: t + 1.7e9),
        (1 / 30, lambda t: np.round(t, 3)),
        (0.05, lambda t: t + np.random.default_rng(0).uniform(0, 0.002, len(t))),
        (1e-5, lambda t: t),
        (1.0, lambda t: t),
        (60.0, lambda t: t),
    ],
)
def test_a_log_on_the_step_comes_through_exactly(dt, clock, read, plain):
    plain["t"] = clock(np.arange(60) * dt)
    log = read(plain, {"dt": dt})
    assert_exact(log, plain)
    assert np.array_equal(log.t, plain["t"])
    assert log.counts == {"rows": 60, "pairs": 59}
    assert log.modes is None


def dates(form):
    start = datetime(2024, 3, 25, 23, 59, 58, tzinfo=timezone.utc)
    return lambda t: [form(start + timedelta(seconds=float(s))) for s in t]


@pytest.mark.parametrize(
    ("header", "clock"),
    [
        ("t", lambda t: np.rint(t * 1e3)),
        ("timestamp", lambda t: np.rint(t * 1e6) + 1_500_000_000),
        ("time", lambda t: np.rint(t * 1e3).astype(int) + 1_700_000_000_000),
        ("time", lambda t: np.rint(t * 1e6).astype(int) + 1_700_000_000_000_000),
        ("%time", lambda t: np.rint(t * 1e9).astype(int) + 1_700_000_000_000_000_000),
        ("TimeUS", lambda t: t * 1e6),
        ("t [min]", lambda t: t / 60),
        ("time", dates(datetime.isoformat)),
        ("time", dates(lambda d: d.astimezone(datetime.fromisoformat("2024-01-01T00:00+05:30").tzinfo))),
        ("time", dates(lambda d: f"{d:%Y/%m/%d %H:%M:%S.%f}")),
        ("time", dates(lambda d: f"{d:%d.%m.%Y %H:%M:%S.%f}")),
        ("time", dates(lambda d: f"{d:%m/%d/%Y %H:%M:%S.%f}")),
        ("time", dates(lambda d: f"{d:%H:%M:%S.%f}")),
    ],
)
def test_clocks_are_understood(header, clock, read, plain):
    reference = read(plain)
    t = plain.pop("t")
    log = read({header: clock(t), **plain})
    assert_exact(log, plain)
    np.testing.assert_allclose(log.t - log.t[0], t, atol=1e-6)
    assert log.digest == reference.digest


def test_unclear_clocks_are_asked_about(read, plain):
    counting = {**plain, "t": np.arange(60)}
    with pytest.raises(InputError, match="rises by 1 a row.*time_unit"):
        read(counting)
    assert np.array_equal(read(counting, time_unit="ms").x[:, 0], plain["x"][[0, 50]])
    with pytest.raises(InputError, match="rises by 1000 a row"):  # 1 Hz in ms, or 1 kHz in µs
        read({**plain, "t": np.arange(60) * 1000}, {"dt": 0.5})
    either = {**plain, "t": [f"03/04/2024 10:00:{s:06.3f}" for s in plain["t"]]}
    with pytest.raises(InputError, match="either the day or the month"):
        read(either)
    log = read(either, time_format="%d/%m/%Y %H:%M:%S.%f")
    assert log.t[0] == datetime(2024, 4, 3, 10, tzinfo=timezone.utc).timestamp()
    with pytest.raises(InputError, match="needs more digits"):
        read({**plain, "t": np.floor(plain["t"] * 4) / 4})
    with pytest.raises(InputError, match="logged every 0.8 s"):
        read({**plain, "t": plain["t"] * 16})


def test_time_from_two_columns(read, plain):
    seconds, nanoseconds = np.divmod(np.rint(plain.pop("t") * 1e9), 1e9)
    assert_exact(read({"sec": seconds, "nanosec": nanoseconds, **plain}, time="sec + nanosec / 1e9"), plain)


@pytest.mark.parametrize("seed", range(5))
def test_files_at_different_rates_agree_with_numpy(seed, save, cart):
    random = np.random.default_rng(seed)
    fast, slow, held = (np.cumsum(random.uniform(0.8, 1.2, int(3 / p)) * p) for p in (0.004, 0.03, 0.017))
    x, v, u = (random.normal(size=len(t)) for t in (fast, slow, held))
    files = [
        save({"t": fast, "x": x}, "a.csv"),
        save({"time": slow * 1e3, "v": v}, "b.csv"),
        save({"t [us]": held * 1e6, "u": u}, "c.csv"),
    ]
    log = read_log("+".join(map(str, files)), cart())
    assert log.usable.all() and len(log.t) > 55
    np.testing.assert_allclose(np.diff(log.t), 0.05)
    np.testing.assert_allclose(log.x.T, [np.interp(log.t, fast, x), np.interp(log.t, slow, v)], atol=1e-9)
    area = np.interp(log.t, [*held, 9], [0, *np.cumsum(u * np.diff([*held, 9]))])
    np.testing.assert_allclose(log.u[:-1, 0], np.diff(area) / 0.05, atol=1e-9)
    at_start = u[np.searchsorted(held, log.t) - 1]
    assert np.array_equal(read_log(files, cart({"inputs": "hold"})).u[:, 0], at_start)


def test_namesakes_are_told_apart_by_their_file(save, cart, plain):
    files = [save(plain, "imu_08.csv"), save({"t": plain["t"], "v": plain["x"]}, "gps_08.csv")]
    with pytest.raises(InputError, match="`imu_08.v` or `gps_08.v`"):
        read_log(files, cart())
    assert np.array_equal(read_log(files, cart({"columns": {"v": "gps.v"}})).x[:, 1], plain["x"])


def test_files_that_do_not_overlap_show_their_spans(save, cart, plain):
    files = [save({"t": plain.pop("t") + 100, "u": plain.pop("u")}, "a.csv")]
    files.append(save({"t": np.arange(60) / 20, **plain}, "b.csv"))
    with pytest.raises(InputError, match="a.csv covers 100 to 102.95 s; .*b.csv covers 0 to 2.95 s"):
        read_log(files, cart({"time_unit": "s"}))


def test_one_sparse_table_holds_several_rates(read):
    states = [f"{k / 100},{k},{2 * k},\n" for k in range(101)]
    inputs = [f"{k / 10},,,{k}\n" for k in range(11)]
    log = read("t,x,v,u\n" + "".join(states + inputs))
    np.testing.assert_allclose(log.x[:, 0], np.arange(0, 101, 5))
    assert np.array_equal(log.u[:, 0], np.arange(21) // 2)


def test_angles_are_unwrapped_before_they_are_interpolated(read):
    t = np.arange(200) * 0.03
    wrapped = (5 * t + np.pi) % (2 * np.pi) - np.pi
    log = read({"t": t, "x": wrapped, "v": t, "u": t}, {"angles": ["x"], "bounds": {}})
    np.testing.assert_allclose(log.x[:, 0], 5 * log.t, atol=1e-9)


@pytest.mark.parametrize(
    ("order", "counts"),
    [
        ([*range(20), 19, 19, *range(20, 60)], {"repeated_rows": 2}),
        ([*range(40), *range(10, 60)], {"repeated_rows": 30, "out_of_order_rows": 1}),
        ([*range(10), *range(30, 45), *range(10, 30), *range(45, 60)], {"out_of_order_rows": 1}),
        (range(59, -1, -1), {"out_of_order_rows": 59}),
    ],
)
def test_repeated_and_late_rows_are_mended_and_counted(order, counts, read, plain):
    log = read(rows(plain, list(order)))
    assert_exact(log, plain)
    assert log.counts == {"rows": len(order), "pairs": 59, **counts}


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_rows_are_sorted(seed, read, plain):
    assert_exact(read(rows(plain, np.random.default_rng(seed).permutation(60))), plain)


@pytest.mark.parametrize("offset", [0, 0.02])
def test_runs_on_a_restarted_clock_are_not_mixed(offset, read, plain):
    plain["t"] = np.tile(plain["t"][:20], 3) + np.repeat([0, offset, 0], 20)
    log = read(plain)
    assert_exact(log, plain)
    assert np.flatnonzero(~log.usable).tolist() == [19, 39]
    assert log.counts["clock_restarts"] == 2


def test_no_pair_spans_a_drop_out_and_the_step_restarts_after_it(read, plain):
    plain["t"][40:] += 0.512
    kept = np.arange(60) != 10
    log = read(rows(plain, kept))
    assert_exact(log, rows(plain, kept))
    assert np.flatnonzero(~log.usable).tolist() == [9, 38]
    assert log.counts["gaps"] == 2


@pytest.mark.parametrize("cell", ["", "nan", "inf", "n/a", "#DIV/0!", "oops"])
def test_an_empty_cell_costs_only_the_pairs_that_need_it(cell, read, plain):
    text = {name: values.astype(object) for name, values in plain.items()}
    text["x"][10] = text["u"][20] = text["t"][30] = text["u"][59] = cell
    log = read(text)
    assert paired_rows(log) == sorted(set(range(59)) - {9, 10, 20, 29, 30})
    assert np.array_equal(log.u[:-1, 0][log.usable], plain["u"][paired_rows(log)])
    assert (log.counts["empty_cells"], log.counts["rows_without_time"]) == (3, 1)


def test_a_wild_value_or_time_spoils_nothing_else(read):
    t = np.arange(500) / 100
    u = np.where(np.arange(500) == 12, 1e30, 0.1)
    log = read({"t": np.where(np.arange(500) == 499, 1e13, t), "x": t, "v": t, "u": u})
    assert np.all(log.u[3:] == 0.1) and log.usable.sum() == 99


@pytest.mark.parametrize("number", ["{!r}", "{:.4f}", "{:.6e}"])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_log_cut_anywhere_in_its_last_line_reads(number, labelled, read, plain):
    lines = [",".join(map(number.format, row)) for row in np.array([*plain.values()]).T.tolist()]
    text = "t,u,v,x" + ",mode" * labelled + "\n" + "\n".join(line + ",névé" * labelled for line in lines)
    whole, data = read(text), text.encode()
    assert len(whole.t) == 60
    for end in range(data.rindex(b"\n") + 1, len(data)):
        log = read(data[:end])
        assert log.usable.sum() in (58, 59)
        np.testing.assert_allclose(log.x, whole.x[: len(log.t)], rtol=1e-11)
        assert not labelled or set(log.modes) <= {"névé", ""}
    assert read(data[: data.rindex(b"\n") + 9]).counts["cut_off_rows"] == 1


def test_two_lines_run_together_are_left_out(read, save, plain):
    log = read(save(plain).read_text().replace("\n0.5,", "0.5,"))
    assert log.counts["damaged_rows"] == 1
    assert paired_rows(log) == sorted(set(range(59)) - {8, 9, 10})


def test_a_line_cut_off_before_a_restart_is_left_out(read, save, plain):
    lines = save(plain).read_text().splitlines()
    lines[11] = lines[11][:7]
    log = read("\n".join(lines) + "\n")
    assert_exact(log, rows(plain, np.arange(60) != 10))
    assert log.counts["damaged_rows"] == 1


def test_no_pair_spans_a_change_of_label(save, cart, plain):
    path = save({**plain, "mode": ["a"] * 20 + ["b"] * 20 + [""] * 5 + ["b"] * 15})
    log, unlabelled = read_log(path, cart()), read_log(path, cart(), labels=False)
    assert np.flatnonzero(~log.usable).tolist() == [19, 39, 40, 41, 42, 43, 44]
    assert unlabelled.usable.all() and unlabelled.modes is None
    assert log.digest == unlabelled.digest


def test_a_label_between_two_steps_counts(read):
    t = np.arange(101) / 100
    log = read(
        {"t": t, "x": t, "v": t, "u": t, "ground": t == 0.52}, mode="ground", mode_names={False: "tar"}
    )
    assert np.flatnonzero(~log.usable).tolist() == [10]
    assert set(log.modes) == {"tar"}


def test_labels_from_a_file_of_events(save, cart, plain):
    files = [save(plain), save("t,mode\n0,ice\n1.02,snow\n", "events.csv")]
    log = read_log(files, cart())
    assert log.modes.tolist() == ["ice"] * 21 + ["snow"] * 39
    assert np.flatnonzero(~log.usable).tolist() == [20]


def test_values_outside_keep_never_leak_in(read):
    t = np.arange(300) * 0.013
    valid = (t < 1) | (t > 2)
    columns = {name: np.where(valid, t, 999) for name in "xvu"}
    log = read({"t": t, **columns, "fix": 3 * valid}, keep="fix >= 2 and v > -1")
    np.testing.assert_allclose(log.x[:, 0], log.t, atol=1e-12)
    assert log.u.max() < 4 and (~log.usable).sum() == 1 and log.usable.sum() > 54
    assert log.counts["rows_not_kept"] == (~valid).sum()
    with pytest.raises(InputError, match="keep='x > 5000' never holds"):
        read({"t": t, **columns}, keep="x > 5000")


def test_commands_are_shifted_by_the_delay(read, plain):
    assert_exact(read(plain, {"delay": 0.1}), plain)
    whole = read(plain, {"delay": 0.1}, commands=True)
    assert np.array_equal(whole.x[:, 0], plain["x"][2:]) and np.array_equal(whole.u[:, 0], plain["u"][:-2])
    assert whole.delayed and read(plain | {"plain_log": np.ones(60)}).delayed and not read(plain).delayed
    part = read(plain, {"delay": 0.01}, commands=True)
    np.testing.assert_allclose(part.u[:-1, 0], 0.2 * plain["u"][:-2] + 0.8 * plain["u"][1:-1])


def test_inputs_logged_on_change_have_no_gaps(save, cart, plain):
    del plain["u"]
    files = [save(plain), save("t,u\n0,1\n0.1,2\n0.2,3\n2,4\n", "commands.csv")]
    log = read_log(files, cart({"on_change": ["u"]}))
    assert log.u[:, 0].tolist() == [1, 1, 2, 2] + [3] * 36 + [4] * 20


def test_parameters_come_from_the_log_or_their_default(read, plain):
    log = read({**plain, "mass": plain["t"]}, {"parameters": {"drag": 0.3, "mass": 1.0}})
    assert np.array_equal(log.parameters.T, [np.full(60, 0.3), plain["t"]])


def test_a_plain_log_reads_under_any_format(read, plain):
    assert_exact(read(plain, columns={"x": "encoder / 1000"}, keep="armed", time="millis"), plain)
    assert_exact(read({**plain, "plain_log": np.ones(60)}, columns={"x": "x / 1000"}), plain)
    with pytest.raises(InputError, match="no column 'armd'"):
        read({**plain, "armed": np.ones(60)}, keep="armd")
