"""Residuals from logs and from tables."""

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.logs import LogFormat
from hgpmpc.runtime.errors import InputError


def test_a_log_gives_the_rates_that_were_added_even_outside_the_bounds(cart, drive, tmp_path):
    added = drive(tmp_path / "run.csv", drag=0.8, mode="ice")
    samples = read_samples(cart(bounds={"v": (-0.1, 0.1)}), tmp_path / "run.csv")
    assert samples.residual[:, 0] == pytest.approx(added, abs=1e-9)
    assert set(samples.modes) == {"ice"} and not samples.stretch.any()
    assert set(read_samples(cart(), f"snow={tmp_path / 'run.csv'}").modes) == {"snow"}


def test_no_sample_spans_a_gap_or_a_change_of_label(cart, tmp_path):
    rows = [f"{k / 10},0,{k},0,0,{'a' if k < 5 else 'b'}" for k in (*range(9), *range(30, 34))]
    (tmp_path / "run.csv").write_text("\n".join(["t,p,v,a,b,mode", *rows, ""]))
    samples = read_samples(cart(), tmp_path / "run.csv")
    assert samples.residual == pytest.approx(10.0)
    assert samples.stretch.tolist() == [0] * 4 + [1] * 3 + [2] * 3
    assert len(read_samples(cart(), tmp_path / "run.csv", labels=False)) == 11


def test_angles_go_the_short_way_and_logged_parameters_count(cart, tmp_path):
    problem = cart(
        angles=["p"],
        parameters={"gain": 1.0},
        dynamics=lambda x, u, p: ca.vertcat(p[0] * x[1], u[0]),
        residuals={"p": ["p"]},
    )
    rows = [f"{k / 10},{(3 + 0.25 * k + np.pi) % (2 * np.pi) - np.pi},1,0,0,2" for k in range(6)]
    (tmp_path / "run.csv").write_text("\n".join(["t,p,v,a,b,gain", *rows, ""]))
    samples = read_samples(problem, tmp_path / "run.csv")
    assert samples.residual == pytest.approx(0.5) and np.abs(samples.z[:, 0]).max() <= np.pi


def test_rows_on_which_the_dynamics_fail_are_counted(cart, tmp_path):
    problem = cart(dynamics=lambda x, u: ca.vertcat(x[1], u[0] + ca.sqrt(x[0] + 1)))
    path = tmp_path / "run.csv"
    path.write_text("t,p,v,a,b\n0,0,0,0,0\n0.1,-2,0,0,0\n0.2,0,0,0,0\n0.3,0,0,0,0\n")
    samples = read_samples(problem, path)
    assert len(samples) == 2 and "not finite: 1" in samples.notes[-1]
    path.write_text("t,p,v,a,b\n0,-2,0,0,0\n0.1,-2,0,0,0\n0.2,-2,0,0,0\n")
    with pytest.raises(InputError, match="no finite next state"):
        read_samples(problem, path)


@pytest.mark.parametrize(
    "content",
    [
        b"v,residual,mode\n1.5,0.25,ice\n2,,ice\n-1,0.5,snow\n",
        b"mode,residual_v,v\nice,0.25,1.5\nsnow,0.5,-1\n",
        "V ; Residual ; Mode\r\n1,5;0,25; ice\r\n-1;0,5;snow\r\n".encode("utf-16"),
    ],
)
def test_a_table_of_residuals(cart, tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    samples = read_samples(cart(), tmp_path / "table.csv")
    assert samples.z[:, 1].tolist() == [1.5, -1] and samples.residual[:, 0].tolist() == [0.25, 0.5]
    assert samples.modes.tolist() == ["ice", "snow"] and samples.stretch.tolist() == [0, 1]


def test_a_tables_times_give_its_stretches(cart, tmp_path):
    (tmp_path / "table.csv").write_text("t,v,residual\n0,1,1\n0.1,2,1\n0.5,3,1\n0.6,4,1\n")
    assert read_samples(cart(), tmp_path / "table.csv").stretch.tolist() == [0, 0, 1, 1]


def test_a_table_names_the_column_that_it_lacks(cart, tmp_path):
    (tmp_path / "table.csv").write_text("vv,residual_v\n1,2\n")
    with pytest.raises(InputError, match="no column 'v'; nearest: .*vv"):
        read_samples(cart(), tmp_path / "table.csv")
    with pytest.raises(InputError, match="lacks residual_p"):
        read_samples(cart(residuals={"p": ["v"], "v": ["v"]}), tmp_path / "table.csv")


def test_a_log_with_a_solvers_residual_is_still_a_log(cart, tmp_path):
    (tmp_path / "run.csv").write_text("t,p,v,a,b,residual\n0,0,0,0,0,7\n0.1,0,1,0,0,7\n0.2,0,2,0,0,7\n")
    assert read_samples(cart(), tmp_path / "run.csv").residual == pytest.approx(10.0)


def test_a_table_is_read_in_the_problems_encoding(cart, tmp_path):
    (tmp_path / "table.csv").write_bytes("v,residual,mode\n1,2,лёд\n3,4,снег\n".encode("cp1251"))
    samples = read_samples(cart(log=LogFormat(encoding="cp1251")), tmp_path / "table.csv")
    assert samples.modes.tolist() == ["лёд", "снег"]


def test_a_row_that_cannot_show_one_term_still_serves_the_other_rates(cart):
    problem = cart(
        dynamics=lambda x, u, *, learnt: ca.vertcat(x[1], u[0] * (1 + learnt["gain"])),
        residuals={"p": ["v"], "gain": ["v"]},
    )
    log = {"t": [0, 0.1, 0.2], "p": [0, 0.05, 0.1], "v": [0, 0, 0.3], "a": [0, 2, 0], "b": [0, 0, 0]}
    samples = read_samples(problem, log)
    assert samples.residual == pytest.approx(np.array([[0.5, 0.0], [0.5, 0.5]]))
    assert samples.leverage == pytest.approx(np.array([[0.1, 0.0], [0.1, 0.2]]))
    with pytest.raises(InputError, match="no row shows the learnt term 'gain'"):
        read_samples(problem, log | {"a": [0, 0, 0]})
