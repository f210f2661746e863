"""The exported folder: what it holds, how it is replaced, and how it loads."""

import copy
import dataclasses
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller, InputError, Status, files

FIXTURES = Path(__file__).parents[1] / "fixtures"


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_same_model_gives_the_same_bytes(cart_model, cart_folder, tmp_path, hgpmpc, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    cart_model.save(tmp_path / "model")
    done = hgpmpc("export", tmp_path / "model", "-o", tmp_path / "out", "--precision", "double", "--json")
    assert json.loads(done.stdout)["modes"] == ["ice", "mud"]
    assert contents(tmp_path / "out") == contents(cart_folder)


def test_the_example_builds_with_cmake_and_runs(cart_folder, tmp_path):
    subprocess.run(["cmake", "-S", cart_folder, "-B", tmp_path, "-DCMAKE_BUILD_TYPE=Debug"], check=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True)
    lines = subprocess.run([tmp_path / "cart_example"], check=True, capture_output=True, text=True).stdout
    assert lines.count("status 0") == 20


def test_exporting_again_gives_the_new_controller_and_keeps_other_files(cart_model, cart_folder, tmp_path):
    folder = shutil.copytree(cart_folder, tmp_path / "out")
    (folder / "src" / "notes.txt").write_text("mine")
    old = Controller.load(folder)
    problem = cart_model.problem
    export(cart_model.replace(problem=problem.replace(bounds=problem.bounds | {"force": (-1, 1)})), folder)
    assert Controller.load(folder).step([0, 0], [2, 0]).u == pytest.approx([1])
    assert old.step([0, 0], [2, 0]).u == pytest.approx([4])
    assert (folder / "src" / "notes.txt").read_text() == "mine"
    assert len(list((folder / "lib").iterdir())) == 1


def test_export_overwrites_no_file_of_the_users(cart_model, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    with pytest.raises(InputError, match=r"README\.md: would be overwritten"):
        export(cart_model, tmp_path)
    assert contents(tmp_path) == {Path("README.md"): b"mine"}


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_kill_while_writing_leaves_the_earlier_folder_whole(writes, tmp_path):
    files.replace_folder(tmp_path / "out", {"a": b"old", "src/b": b"old"})
    script = f"""
import itertools, os, sys
from hgpmpc.runtime import files
count, replace = itertools.count(), os.replace
os.replace = lambda *paths: os._exit(9) if next(count) == {writes} else replace(*paths)
files.replace_folder(sys.argv[1], dict.fromkeys(["a", "src/b", "c"], b"new"), ["a", "src/b"])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "out"]).returncode == 9
    assert contents(tmp_path / "out") == {Path("a"): b"old", Path("src/b"): b"old"}


def test_a_folder_in_a_locked_one_is_written_in_place(tmp_path, monkeypatch):
    files.replace_folder(tmp_path / "out", {"a": b"old", "b": b"old"})
    untouched = tmp_path.stat().st_mtime_ns
    monkeypatch.setattr("os.access", lambda path, mode: path != tmp_path)  # root may write anywhere
    files.replace_folder(tmp_path / "out", {"a": b"new"}, ["a", "b"])
    assert contents(tmp_path) == {Path("out/a"): b"new"} and tmp_path.stat().st_mtime_ns == untouched


def test_a_damaged_library_is_rebuilt(cart_folder, cart_controller, tmp_path):
    folder = shutil.copytree(cart_folder, tmp_path / "moved")
    (library,) = (folder / "lib").iterdir()
    library.write_bytes(library.read_bytes()[:1000])
    assert Controller.load(folder).step([0, 0], [0.1, 0]).u == cart_controller.step([0, 0], [0.1, 0]).u


@pytest.mark.parametrize(
    ("path", "old", "new", "named"),
    [
        ("src/cart_gp.c", b"{", b"{ ", r"cart_gp\.c: was changed"),
        ("manifest.json", b'"horizon": 12', b'"horizon": 13', "checksum"),
        ("manifest.json", b'"version": 2', b'"version": 3', "newer"),
        ("map.onnx", b"mud", b"mad", "its modes are"),
    ],
)
def test_a_changed_folder_is_refused_by_name(path, old, new, named, cart_folder, tmp_path):
    folder = shutil.copytree(cart_folder, tmp_path / "out")
    (folder / path).write_bytes((folder / path).read_bytes().replace(old, new))
    with pytest.raises(InputError, match=named):
        Controller.load(folder)


def test_the_runtime_loads_no_toolchain(cart_folder):
    script = """
import sys
from hgpmpc.runtime import Controller
assert Controller.load(sys.argv[1]).step([0, 0], [1, 0]).status == 0
assert not {"torch", "casadi", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, cart_folder], check=True)


def test_arguments_of_the_wrong_shape_are_named(cart_controller):
    with pytest.raises(InputError, match=r"x_ref must have the shape \(13, 2\), not \(2, 13\)"):
        cart_controller.step([0, 0], np.zeros((2, 13)))
    with pytest.raises(InputError, match="x must be numbers"):
        cart_controller.step(np.array(["a", "b"]), np.zeros((13, 2)), np.zeros((12, 1)))
    with pytest.raises(InputError, match="without --reference"):
        cart_controller.track([0, 0], 0)


def test_a_result_is_whole_and_the_callers_to_keep(cart_controller):
    cart_controller.reset()
    first = cart_controller.step([0, 0], [1, 0])
    second = cart_controller.step(np.array([0.5, 1], np.float32), np.array([[-1.0, 0]]))
    assert second.u != first.u and first.time > 0
    cart_controller.reset()
    again = cart_controller.step(
        np.zeros(2), np.asfortranarray(np.tile([1.0, 0], (13, 1))), np.zeros((12, 1))
    )
    for kept in first, copy.deepcopy(again):
        np.testing.assert_equal(
            dataclasses.asdict(kept) | {"time": 0}, dataclasses.asdict(again) | {"time": 0}
        )
    first.x_plan[0] = 7
    assert first.x_plan[0, 0] == 7 and first.modes.dtype == np.intp and not hasattr(first, "plan")
    assert dataclasses.replace(first, fallback=True).fallback
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.fallback = True


def test_the_variances_that_are_kept_change_no_result(cart_model, exported):
    problem = cart_model.problem
    few = problem.replace(controller=dataclasses.replace(problem.controller, margin_stages=2))
    folder = exported(cart_model.replace(problem=few))
    whole, lean, x = Controller.load(folder), Controller.load(folder), np.zeros(2)
    lean.keep_variances(False)
    for _ in range(20):
        first, second = (each.step(x, [3, 0]) for each in (whole, lean))
        np.testing.assert_array_equal(first.u_plan, second.u_plan)
        x = first.x_plan[1]
    assert (whole.stage_data().variance != lean.stage_data().variance).any()


def test_refused_settings_change_nothing(exported):
    problem = Problem(
        name="sled",
        states=["x", "v"],
        inputs=["f"],
        dynamics=lambda x, u, p: ca.vertcat(x[1], (u[0] + p[1]) / p[0]),
        parameters={"mass": 1.0, "wind": 0.0},
        varying=["wind"],
        dt=0.1,
        horizon=5,
        weights={"x": 10, "v": 1, "f": 0.1},
        change_weights={"f": 0.5},
    )
    controller = Controller.load(exported(Model.nominal(problem)))

    def plan():
        controller.reset()
        return controller.step([0, 0], [1, 0]).u_plan

    controller.set_parameters({"wind": np.linspace(0, 1, 6)})
    controller.set_weights({"x": 20, "change of f": 2})
    before = plan()
    assert np.diag(controller.stage_data().Q).tolist() == [20, 1, 0, 2]
    for wrong in (
        {"wind": np.nan},
        {"wind": [1, 2]},
        {"wind": 3, "mass": 0},
        {"mass": 2, "wind": np.inf},
        {"wind": 3, "rain": 1},
    ):
        with pytest.raises(InputError):
            controller.set_parameters(wrong)
    for wrong in {"x": -1, "change of f": 9}, {"x": 1, "change of f": -1}, {"change of f": np.nan}:
        with pytest.raises(InputError, match="refused the weights"):
            controller.set_weights(wrong)
    controller.set_parameters({"mass": 1})  # which passes the kept wind again
    assert plan() == pytest.approx(before, rel=1e-4)
    controller.set_parameters({"wind": 0})
    assert plan() != pytest.approx(before, rel=1e-2)


def test_an_export_of_format_1_still_loads(tmp_path):
    with tarfile.open(FIXTURES / "export-v1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    result = Controller.load(tmp_path).step([0.2, 0.1], [0.3, 0])
    assert result.status == Status.OK
    assert result.u == pytest.approx([0.3310159], abs=1e-6)  # IPOPT's answer
    assert Model.load(tmp_path / "model").modes == ("ice", "mud")


def test_an_export_of_format_2_still_loads(tmp_path):
    with tarfile.open(FIXTURES / "export-v2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    controller = Controller.load(tmp_path)
    controller.set_parameters({"wall": 0.25})
    result = controller.step([0.2, 0.1], [0.3, 0])
    assert result.status == Status.OK
    assert result.u == pytest.approx([0.046524], abs=1e-4)  # IPOPT's answer
    assert Model.load(tmp_path / "model").problem.lag == {"f": 0.1}


def test_every_operation_compiles_to_its_value(exported):
    def dynamics(x, u):
        a, b = x[0], x[1]
        smooth = [
            ca.sin,
            ca.cos,
            ca.tan,
            ca.asin,
            ca.acos,
            ca.atan,
            ca.sinh,
            ca.cosh,
            ca.tanh,
            ca.asinh,
            ca.atanh,
        ]
        smooth += [ca.exp, ca.expm1, ca.log1p, ca.erf, ca.fabs, ca.sign, ca.floor, ca.ceil]
        terms = [f(a) for f in smooth] + [
            ca.sqrt(2 + a),
            ca.log(2 + b),
            ca.acosh(2 + a),
            1 / (2 + a),
            (2 + a) ** b,
        ]
        terms += [
            (2 + a) ** 0.3,
            ca.atan2(a, 2 + b),
            ca.hypot(a, 2 + b),
            ca.fmod(a + 3, 2 + b),
            ca.fmin(a, b),
        ]
        terms += [ca.fmax(a, b), ca.copysign(a, b), ca.remainder(a + 3, 0.7), -(a - b) / 3, a != b, a == b]
        terms += [
            ca.if_else(ca.logic_or(ca.logic_and(a < b, a <= 0.2), ca.logic_not(b > -0.3)), a * a, 2 * b)
        ]
        return ca.vertcat(sum((i + 1) * term for i, term in enumerate(terms)) / 500, u[0])

    weights = {"a": 1, "b": 1, "u": 1}
    problem = Problem(
        name="all",
        states=["a", "b"],
        inputs=["u"],
        dynamics=dynamics,
        dt=1,
        horizon=1,
        weights=weights,
        integrator="discrete",
    )
    controller = Controller.load(exported(problem))
    for x in np.random.default_rng(0).uniform(-0.9, 0.9, (50, 2)):
        result = controller.step(x, [0, 0])
        assert result.status == Status.OK
        assert result.x_plan[1] == pytest.approx(problem.next_state(x, result.u), abs=1e-12)


def test_export_keeps_the_users_model_and_edited_example(cart_model, cart_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    cart_model.save(tmp_path / "model")
    with pytest.raises(InputError, match="would be overwritten"):
        export(tmp_path / "model", tmp_path)
    folder = shutil.copytree(cart_folder, tmp_path / "out")
    (folder / "example" / "main.c").write_text("mine")
    (folder / "README.md").write_bytes((folder / "README.md").read_bytes().replace(b"\n", b"\r\n"))
    *_, edited, uncompiled = warnings = export(cart_model, folder).warnings
    assert "main.c was edited" in edited and "README" not in str(warnings)
    assert "CC is 'no-such-compiler'" in uncompiled
    assert (folder / "example" / "main.c").read_text() == "mine"
