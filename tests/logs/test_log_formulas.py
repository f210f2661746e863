"""Formulas give what NumPy and SciPy give, and can do nothing else."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hgpmpc.codegen import LogFormat
from hgpmpc.codegen.logs import read_log
from hgpmpc.runtime.errors import InputError


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2 * a.b[1] ** 2 / 3 + pi", lambda a, b: -2 * a**2 / 3 + np.pi),
        ("radians(`Speed (m/s) #1`)", lambda a, b: np.radians(b)),
        (
            "where(-1 < a.b[1] <= 0.5 or not v > 0, 1, v)",
            lambda a, b: np.where((a > -1) & (a <= 0.5) | (b <= 0), 1, b),
        ),
        ("clip(atan2(v, A.B[1]), -1, 1)", lambda a, b: np.arctan2(b, a).clip(-1, 1)),
        (0.25, lambda a, b: np.full(60, 0.25)),
    ],
)
def test_formulas_agree_with_numpy(formula, expected, read, plain):
    a, b = plain.pop("x"), plain["v"]
    log = read({**plain, "a.b[1]": a, "Speed (m/s) #1": b}, columns={"x": formula})
    np.testing.assert_allclose(log.x[:, 0], expected(a, b), rtol=1e-14)


def test_quaternions_of_any_sign_and_length_give_scipys_angles(read, plain):
    q = np.random.default_rng(3).normal(size=(60, 4))
    columns = {"x": "yaw(w, i, j, k)", "v": "pitch(w, i, j, k)", "u": "roll(w, i, j, k)"}
    log = read({"t": plain["t"], **dict(zip("ijkw", q.T, strict=True))}, columns=columns)
    np.testing.assert_allclose(np.hstack([log.x, log.u]), Rotation.from_quat(q).as_euler("ZYX"), atol=1e-12)


def test_integral_and_derivative(read):
    t = np.arange(301) / 100
    log = read({"t": t, "u": np.cos(t)}, columns={"x": "integral(u)", "v": "derivative(u)"})
    np.testing.assert_allclose(log.x.T, [np.sin(log.t), -np.sin(log.t)], atol=1e-4)


def test_an_angle_on_another_clock_is_not_interpolated_through_its_jump(save, cart):
    fast, slow = np.arange(600) / 100, np.arange(200) * 0.03
    files = [
        save({"t": fast, "speed": np.full(600, 2.0), "u": fast}, "a.csv"),
        save({"t": slow, "yaw": (3 * slow) % (2 * np.pi)}, "b.csv"),
    ]
    log = read_log(files, cart({"columns": {"x": "speed * cos(yaw)", "v": "speed * sin(yaw)"}}))
    np.testing.assert_allclose(log.x.T, [2 * np.cos(3 * log.t), 2 * np.sin(3 * log.t)], atol=3e-3)


def test_text_can_be_compared(read, plain):
    phase = ["idle"] * 10 + ["Auto #1"] * 30 + ["manual"] * 20
    log = read({**plain, "flight phase": phase}, keep="`flight phase` == 'auto #1'")
    assert np.array_equal(log.x[:, 0], plain["x"][10:40])
    log = read({**plain, "phase": phase}, columns={"u": 'where(phase != "idle", u, 0)'})
    assert np.array_equal(log.u[:, 0], np.where(np.arange(60) < 10, 0, plain["u"]))


def test_where_a_formula_is_undefined_is_a_gap(read, plain):
    plain["x"] = np.where(np.arange(60) == 7, -1.0, 4.0)
    log = read(plain, columns={"x": "sqrt(x)"})
    assert np.all(log.x[:, 0] == 2) and log.counts["undefined_values"] == 1 and log.usable.sum() == 57
    with pytest.raises(InputError, match="too large"):
        read(plain, columns={"x": "9 ** 9 ** 9 ** 9"})


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("print(1)", "no function 'print'"),
        ("np.sin(x)", "is not allowed"),
        ("x.mean()", "is not allowed"),
        ("[a for a in x]", "is not allowed"),
        ("lambda: 1", "is not allowed"),
        ("x['a']", "not a signal's name"),
        ("'x' + 1", "quotation marks"),
        ("sensor #2", "backticks"),
        ("Speed (m/s)", "backticks"),
        ("pos x", "backticks"),
        ("x ^ 2", r"\*\*"),
        ("atan2(x)", "takes 2"),
        ("integral(3)", "takes one signal"),
        ("-" * 900 + "x", "nested too deeply"),
        ("x+" * 2000 + "x", "limit"),
        (np.sin, "written as text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_anything_else_is_refused_when_the_format_is_made_or_loaded(formula, cause):
    with pytest.raises(InputError, match=rf"columns\['x'\].*{cause}"):
        LogFormat.from_json({"columns": {"x": formula}})


@pytest.mark.parametrize(
    "options",
    [
        {"time_unit": "msec"},
        {"max_gap": -1},
        {"encoding": "hex"},
        {"keep": "1"},
        {"on_change": "u"},
        {"time": 3},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"LogFormat.{next(iter(options))}"):
        LogFormat(**options)


def test_an_unknown_variable_is_named(cart):
    with pytest.raises(InputError, match="'vv' is not a state.*nearest: 'v'"):
        cart({"columns": {"vv": "speed"}})


def test_a_format_survives_json():
    form = LogFormat({"x": "a / 2", "v": 0}, keep="ok", mode_names={0: "ice"}, on_change=["u"], max_gap=1)
    assert LogFormat.from_json(json.loads(json.dumps(form.to_json()))) == form
    with pytest.raises(InputError, match="newer version"):
        LogFormat.from_json({"unheard_of": 1})
