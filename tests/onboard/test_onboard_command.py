"""`hgpmpc run` as a user starts it: in a process of its own, also with only the runtime's dependencies."""

import contextlib
import importlib.metadata
import json
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
import time
import venv
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from hgpmpc.codegen.logs import read_log
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.reference import Reference, write_reference
from hgpmpc.runtime import Controller
from hgpmpc.runtime.link import mavlink
from hgpmpc.runtime.onboard.loop import Loop
from hgpmpc.runtime.onboard.settings import LoopSettings
from hgpmpc.sim.examples.quad3d import problem as quad3d
from hgpmpc.sim.vehicle import Vehicle

REPOSITORY = Path(__file__).resolve().parents[2]
OPTIONS = {"frame": "enu", "full_thrust": str(quad3d.FULL_THRUST)}
CART_LINK = """
import pathlib
import time
import numpy as np
from hgpmpc.runtime.link import Observation

class Cart:
    x = np.array([0.5, 0.0])

    def read(self):
        return Observation(self.x, time.monotonic())

    def send(self, u):
        self.x = self.x + 0.02 * np.array([self.x[1], u[0] - 1])

    def close(self):
        pathlib.Path(__file__).with_name("closed").touch()

def open_link(address, states, inputs, options):
    return Cart()
"""


@pytest.fixture(scope="module")
def lean_python(tmp_path_factory):
    """The install of docs/onboard.md. Its three dependencies are linked from this one, to need no network."""
    folder = tmp_path_factory.mktemp("lean")
    ignored = shutil.ignore_patterns(".*", "build", "tests", "benchmarks", "__pycache__", "*.egg-info")
    shutil.copytree(REPOSITORY, folder / "source", ignore=ignored)
    venv.create(folder / "env", symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder / "env"}))
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-build-isolation", "--no-compile"]
    subprocess.run([*pip, "--no-deps", "--target", site, folder / "source"], check=True)
    wanted = ["numpy", "onnxruntime", "pymavlink"]
    for name in wanted:
        distribution = importlib.metadata.distribution(name)
        needs = map(Requirement, distribution.requires or ())
        wanted += [need.name for need in needs if not need.marker or need.marker.evaluate({"extra": ""})]
        for top in {file.parts[0] for file in distribution.files} - {".."}:
            with contextlib.suppress(FileExistsError):
                (site / top).symlink_to(distribution.locate_file(top))
    python = [folder / "env" / "bin" / "python", "-I"]
    absent = "import sys, importlib.util as u; assert not any(map(u.find_spec, sys.argv[1:]))"
    subprocess.run([*python, "-c", absent, "casadi", "scipy", "typer", "rich", "jinja2"], check=True)
    return python


@pytest.fixture
def cart_arguments(cart, tmp_path):
    (tmp_path / "link.py").write_text(CART_LINK)
    (tmp_path / "reference.csv").write_text("t,x,v,a\n" + "".join(f"{k / 50},1,0,0\n" for k in range(26)))
    files = [
        "--reference",
        tmp_path / "reference.csv",
        "--logs",
        tmp_path / "logs",
        "--link",
        tmp_path / "link.py",
    ]
    return [cart, *files, "--max-age", "30"]


@pytest.fixture
def vehicle():
    plant = quad3d.Crazyflie(dt=0.005)
    with contextlib.closing(Vehicle(plant, np.r_[0, 0, 1, np.zeros(6)], 0.005, quad3d.FULL_THRUST)) as opened:
        yield opened


def hover(at, steps, yaw=0.0):
    rows = np.ones((steps + 1, 1))
    return Reference(rows * np.r_[at, np.zeros(5), yaw], rows * [quad3d.MASS * quad3d.GRAVITY, 0, 0, 0])


def test_the_command_flies_and_reports(hgpmpc, cart_arguments):
    report = json.loads(hgpmpc("run", *cart_arguments, "--runs", 2, "--hold", 0, "--json").stdout)
    assert report["outcome"] == "finished" and report["timing"]["period"] == 0.02
    assert [Path(run["log"]).name for run in report["runs"]] == ["run-001.csv", "run-002.csv"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--link", "mavlink"], "needs --address"),
        (["--link", "absent.py"], "expected `mavlink` or a Python file"),
        (["--map", __file__], "not a usable ONNX model"),
        (["--option", "frame"], "NAME=VALUE"),
        (["--patience", "nan"], "--patience"),
        (["--max-error", "0"], "--max-error"),
        (["--link", "ros2"], "--option message=array"),
    ],
)
def test_mistakes_end_in_a_message(lean_python, cart_arguments, more, message):
    done = subprocess.run(
        [*lean_python, "-m", "hgpmpc.runtime", *cart_arguments, *more], capture_output=True, text=True
    )
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("ending", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 1), (signal.SIGHUP, 1), (signal.SIGTSTP, 1)]
)
def test_a_signal_closes_the_link_and_the_log_survives_a_kill(
    lean_python, cart, cart_arguments, tmp_path, ending, code
):
    (tmp_path / "reference.csv").write_text("t,x,v,a\n" + "".join(f"{k / 50},1,0,0\n" for k in range(9000)))
    log = tmp_path / "logs" / "run-001.csv"
    command = [*lean_python, "-m", "hgpmpc.runtime", *cart_arguments]
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not (log.exists() and log.read_text().count("\n") > 40):
            time.sleep(0.02)
        process.send_signal(ending)
    assert process.returncode == code and log.read_text().endswith(",1\n")
    assert (tmp_path / "closed").exists() == (ending != signal.SIGKILL)
    assert read_log(log, Model.load(cart / "model").problem).usable.sum() >= 10


def test_the_lean_install_flies_over_mavlink(lean_python, crazyflie, vehicle, tmp_path):
    write_reference(tmp_path / "hover.csv", quad3d.problem, hover([0, 0, 1], 10))
    options = [f"--option={name}={value}" for name, value in OPTIONS.items()]
    files = [crazyflie, "--reference", tmp_path / "hover.csv", "--logs", tmp_path]
    link = ["--link", "mavlink", "--address", vehicle.address, *options, "--max-age", "30", "--hold", "0"]
    server = threading.Thread(target=vehicle.serve, daemon=True)
    server.start()
    done = subprocess.run(
        [*lean_python, "-m", "hgpmpc.runtime", *files, *link], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0 and done.stdout.splitlines()[-1].startswith("finished"), done.stderr
    server.join()
    assert vehicle.offboard and (tmp_path / "run-001.csv").exists()


class Lockstep:
    """A clock on which sleeping is what advances the vehicle, so that no load on the host can disturb it."""

    def __init__(self, vehicle):
        self.vehicle, self.now = vehicle, 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        for _ in range(round(seconds / 0.005)):
            assert self.vehicle.advance()
            self.now += 0.005


def test_rotorpy_is_flown_over_mavlink_in_every_axis(crazyflie, vehicle, tmp_path, monkeypatch):
    clock, problem = Lockstep(vehicle), quad3d.problem
    monkeypatch.setattr(mavlink, "time", clock)
    link = mavlink.open_mavlink(vehicle.address, problem.states, problem.inputs, OPTIONS)
    goal = hover([0.5, -0.8, 1.5], 60, yaw=1.0)
    report = Loop(Controller.load(crazyflie), link, LoopSettings(hold=0), clock=clock).fly(
        goal.x, goal.u, tmp_path
    )
    assert report.outcome == "finished" and report.runs[0].statuses == {"ok": 60}
    np.testing.assert_allclose(vehicle.x[[0, 1, 2, 8]], [0.5, -0.8, 1.5, 1.0], atol=0.2)  # it knows no wind
    assert {kind for kind in vehicle.received if "COMMAND" in kind} == {
        "COMMAND_LONG 511",
        "COMMAND_LONG 512",
    }
    assert read_log(report.runs[0].log, problem).usable.sum() == 59
