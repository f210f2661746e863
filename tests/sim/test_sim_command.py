"""`sim`, `init` and `demo` as a user runs them, and the report that they leave."""

import base64
import contextlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from hgpmpc.cli.main import build_app
from hgpmpc.codegen.export import export
from hgpmpc.codegen.logs import read_log, read_table
from hgpmpc.codegen.mapping import map_onnx, map_probabilities
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.file import load_problem
from hgpmpc.codegen.reference import read_reference, write_reference
from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import InputError
from hgpmpc.sim import Reference, Scenario, fly
from hgpmpc.sim.examples.starter import write_starter
from hgpmpc.sim.plants.modes import ModelPlant
from hgpmpc.sim.report.job import Seeds, simulate
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.scenario.logs import Pilot, folder_files
from hgpmpc.sim.study import flight_samples
from hgpmpc.sim.study.choice import Choice, parse_settings
from hgpmpc.sim.study.setup import Setup, fly_setup

MUD = "<b>mud</b> $x^$"


def quiet(*progress):
    pass


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def hgpmpc(*arguments, cwd="."):
    """Run the command in this process, which has the libraries loaded already."""
    with contextlib.chdir(cwd):
        done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


@pytest.fixture(scope="module")
def results(cart_file):
    """A user's own problem, taken from its file to a report by one command."""
    printed = json.loads(hgpmpc("sim", cart_file, "--json", cwd=cart_file.parent).stdout)
    return cart_file.parent / "results", printed


@pytest.fixture(scope="module")
def setup(results, cart_file):
    folder = results[0] / "controller"
    return Setup(Model.load(folder / "model"), folder, load_scenario(cart_file)[1])


def test_learning_pays_and_the_printed_cost_is_the_logs(results, cart_file):
    folder, printed = results
    lap = printed["runs"][1]
    assert lap["cost"] < 0.5 * lap["nominal_cost"]
    assert lap["map_accuracy"] > 0.85

    problem, scenario = load_scenario(cart_file)
    assert printed["logs"][1] == "results/logs/run-2-script-lap.csv"
    log = read_log(folder.parent / printed["logs"][1], problem)
    error = log.x - scenario.runs[1].resolve(problem).x
    assert lap["cost"] == pytest.approx((error**2 @ [50, 1]).sum() + 0.01 * (log.u[:-1] ** 2).sum())


def test_fit_and_map_on_the_logs_give_the_learnt_model(results, cart_file, tmp_path):
    logs = results[0] / "logs"
    hgpmpc("fit", cart_file, *sorted(logs.glob("training/*.csv")), "-o", tmp_path / "model")
    hgpmpc("map", tmp_path / "model", *sorted(logs.glob("*.csv")))
    points = np.linspace(0, 4, 41)[:, None]
    ours, theirs = Model.load(results[0] / "learnt-model"), Model.load(tmp_path / "model")
    np.testing.assert_allclose(map_probabilities(ours, points), map_probabilities(theirs, points), atol=0.01)
    assert [ours.modes[i] for i in map_probabilities(ours, points[[10, 30]]).argmax(axis=1)] == ["slope", MUD]


def test_report_is_self_contained_and_names_stay_text(results):
    page = Page(results[0] / "report.html")
    assert "script" not in page.tags
    assert MUD in page.text and "../<script>lap" in page.text
    images = [link for link in page.links if not link.startswith("#")]
    assert len(images) >= 7
    for image in images:
        kind, _, content = image.partition(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(content)).tag.endswith("svg")


def test_a_reference_is_flown_against_the_model_itself(setup, tmp_path):
    (tmp_path / "stay.csv").write_text("t,p,v\n0,3,0\n5,3,0\n")
    hgpmpc("sim", setup.export, "--reference", "stay.csv", cwd=tmp_path)
    log = read_table(tmp_path / "results/logs/run-1-stay.csv")
    assert set(log.text("true_mode")) == {MUD}
    drag = 2 + 0.5 * log.column("v")[10:].mean()
    assert log.column("a")[10:].mean() == pytest.approx(drag, abs=0.05)
    assert np.abs(log.column("p") - 3).max() < 0.03


def test_the_models_own_plant_draws_from_its_gps(setup):
    problem, still = setup.model.problem, Reference(np.tile([1.0, 0], (400, 1)), np.full((400, 1), -2.0))
    residual = flight_samples(fly(problem, Pilot(problem), ModelPlant(setup.model), still), "").residual
    assert residual.mean() == pytest.approx(2, abs=0.03)
    assert residual.std() == pytest.approx(0.05, rel=0.3)


def test_margins_are_recorded_inside_the_limits(setup):
    lap = fly_setup(setup, Choice(), seed=0, progress=quiet).runs[1]
    near, far = lap.margins[:, 0, :, 0], lap.margins[:, 1, :, 0]
    # Within a step, noise of 0.05 on v moves p by 0.05 dt² / 2.
    deviations = np.median((near - [-0.5, 4.5]) * [1, -1], axis=0) / (0.05 * 0.1**2 / 2)
    assert (deviations > 2.3).all() and (deviations < 6).all()
    assert (far[:, 0] > near[:, 0]).all() and (far[:, 1] < near[:, 1]).all()


def test_choices_of_controller_and_map(setup):
    def lap(**choice):
        return fly_setup(setup, Choice(**choice), seed=1).runs[1]

    off = lap(settings={"learnt": False})
    assert off.flight.cost == pytest.approx(off.nominal.cost, rel=1e-6)
    assert lap(kind="nominal").flight.cost == pytest.approx(off.flight.cost, rel=0.01)
    paper = lap(settings=parse_settings(["paper"]), maps="true")
    assert lap(kind="exo", maps="true").flight.cost == pytest.approx(paper.flight.cost, rel=0.02)
    assert lap(maps="keep").model is setup.model
    assert set(lap(fallback=True).flight.log_columns()["solver"]) == {"generated"}


def test_track_flies_the_compiled_in_reference_and_no_other(setup, cart_file, tmp_path):
    problem, lap = setup.model.problem, tmp_path / "lap.csv"
    reference = setup.scenario.runs[1].resolve(problem)
    write_reference(lap, problem, reference)
    export(setup.model, tmp_path / "tables", reference=lap)
    tracking = Choice(maps="keep", track=True)
    outcome = simulate(tmp_path / "tables", tmp_path / "out", tracking, Seeds(), quiet, cart_file, lap)
    alone = replace(setup, scenario=Scenario(setup.scenario.runs[1:]))
    on_board = (
        fly_setup(alone, Choice(maps="keep", settings=parse_settings(["paper"])), seed=0).runs[0].flight
    )
    assert outcome.runs[0].cost == pytest.approx(on_board.cost, rel=0.002)
    write_reference(lap, problem, Reference(0.9 * reference.x, reference.u))
    with pytest.raises(InputError, match="that same --reference"):
        simulate(tmp_path / "tables", tmp_path / "out", tracking, Seeds(), quiet, cart_file, lap)


def test_seeds_on_workers_match_single_runs_and_old_results_are_replaced(results, setup, cart_file, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "r.csv").write_text("t,p,v\n0,3,0\n1,3,0\n")
    simulate(setup.export, tmp_path, Choice(), Seeds(), quiet, reference=tmp_path / "r.csv")
    outcome = simulate(setup.export, tmp_path, Choice(), Seeds(5, 2, workers=2), quiet, scenario=cart_file)
    alone = [fly_setup(setup, Choice(), seed).runs[1].flight.cost for seed in (5, 6)]
    stored = json.loads((tmp_path / "results.json").read_text())
    assert [seed["runs"][1]["cost"] for seed in stored["seeds"]] == pytest.approx(alone)
    assert outcome.runs[1].cost == pytest.approx(np.mean(alone))
    assert outcome.runs[1].cost_deviation == pytest.approx(np.std(alone, ddof=1))
    assert sorted(tmp_path.glob("logs/*")) == outcome.logs
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.fixture
def gusty(cart_file, tmp_path):
    """A scenario whose plant comes from the file beside it, and draws from NumPy's global generator."""
    (tmp_path / "gusts.py").write_text("import numpy as np\ndef gust(z): return np.random.normal(2, 0.1)\n")
    plant = 'ModePlant(problem, {"m": Mode({"v": gusts.gust})}, "m")'
    (tmp_path / "gusty.py").write_text(
        f"{cart_file.read_text()}import gusts\nscenario = Scenario([Run(there_and_back, {plant}, steps=9)])"
    )
    yield tmp_path / "gusty.py"
    sys.modules.pop("gusts", None)


def test_a_seed_gives_the_same_here_on_workers_and_on_dask(setup, gusty, tmp_path, scheduler):
    def costs(*flags):
        hgpmpc("sim", setup.export, "--scenario", gusty, "--map", "keep", "-o", tmp_path / "out", *flags)
        stored = json.loads((tmp_path / "out/results.json").read_text())
        return [seed["runs"][0]["cost"] for seed in stored["seeds"]]

    on_workers = costs("--seeds", 3, "--workers", 2)
    assert len(set(on_workers)) == 3
    assert costs("--seed", 1, "--seeds", 2) == on_workers[1:]
    assert costs("--seeds", 3, "--scheduler", scheduler) == on_workers


def test_a_terminated_command_leaves_no_temporary_files(setup, gusty, tmp_path):
    (tmp_path / "gusts.py").write_text(
        "import os, signal\ndef gust(z): os.kill(os.getpid(), signal.SIGTERM)\n"
    )
    (tmp_path / "temporary").mkdir()
    command = [sys.executable, "-m", "hgpmpc.cli", "sim", setup.export, "--scenario", gusty, "--map", "keep"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "temporary")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 130 and "Traceback" not in done.stderr
    assert not list((tmp_path / "temporary").glob("hgpmpc-*"))


def test_seeds_of_another_plant_or_map_are_not_resumed(setup, gusty, tmp_path):
    folder, seeds = shutil.copytree(setup.export, tmp_path / "export"), Seeds(0, 2, resume=tmp_path / "runs")

    def run(seeds):
        return simulate(folder, tmp_path / "out", Choice(maps="keep"), seeds, quiet, scenario=gusty)

    assert not run(seeds).warnings
    (tmp_path / "gusts.py").write_text("def gust(z): return 0\n")
    with pytest.raises(InputError, match="another scenario;"):
        run(seeds)
    (folder / "map.onnx").write_bytes(map_onnx(setup.model.replace(map=None)))
    with pytest.raises(InputError, match="another export, scenario;"):
        run(seeds)
    assert "map.onnx changed after the export" in run(Seeds()).warnings[0]


def test_a_run_that_diverges_is_reported(setup, cart_file, tmp_path):
    wild = 'wild = ModePlant(problem, {"m": Mode({"v": lambda z: 1 + 99 * z["v"]})}, "m")\n'
    (tmp_path / "wild.py").write_text(
        cart_file.read_text() + wild + "scenario = Scenario([Run(there_and_back, wild)])"
    )
    outcome = simulate(
        setup.export, tmp_path / "out", Choice(), Seeds(), quiet, scenario=tmp_path / "wild.py"
    )
    assert outcome.runs[0].cost == np.inf and "diverged" in outcome.warnings[0]
    assert json.loads((tmp_path / "out/results.json").read_text())["seeds"][0]["runs"][0]["cost"] is None


def test_bad_requests_write_nothing(setup, cart_file, tmp_path):
    other = tmp_path / "other.py"
    other.write_text(cart_file.read_text().replace("dt=0.1", "dt=0.2"))
    with pytest.raises(InputError, match="dt = 0.2, but .* 0.1"):
        simulate(setup.export, tmp_path / "out", Choice(), Seeds(), quiet, scenario=other)
    with pytest.raises(InputError, match="nothing to fly"):
        simulate(setup.export, tmp_path / "out", Choice(), Seeds(), quiet)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="report.html is not from an earlier simulation"):
        simulate(setup.export, tmp_path, Choice(), Seeds(), quiet, scenario=cart_file)
    assert sorted(folder_files(tmp_path)) == ["other.py", "report.html"]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"kind": "pid"}, "--controller takes"),
        ({"target": "cortex-m4"}, "--map keep"),
        ({"kind": "exo", "fallback": True}, "need the generated controller"),
        ({"settings": {"feedback": True}}, "--set takes"),
        ({"settings": {"slope": 3}}, "slope must be"),
    ],
)
def test_bad_choices(choice, message):
    with pytest.raises(InputError, match=message):
        Choice(**choice)


def test_the_commands_that_init_prints_all_run(tmp_path):
    starter = json.loads(hgpmpc("init", "planar", tmp_path / "my robot", "--json").stdout)
    assert [command.split()[1] for command in starter["commands"]] == ["fit", "map", "export", "sim"]
    for command in starter["commands"]:
        done = hgpmpc(*shlex.split(command)[1:], "--json", cwd=starter["folder"])
    for run in json.loads(done.stdout)["runs"][1:3]:
        assert run["cost"] < 0.7 * run["nominal_cost"]


def test_init_overwrites_nothing(tmp_path):
    write_starter("rover", tmp_path)
    problem = load_problem(tmp_path / "problem.py")
    assert read_reference(tmp_path / "reference.csv", problem).x[:, 1].max() == pytest.approx(3.5, abs=0.01)
    (tmp_path / "problem.py").write_text("my changes")
    with pytest.raises(InputError, match="problem.py exists"):
        write_starter("rover", tmp_path)
    assert (tmp_path / "problem.py").read_text() == "my changes"
    with pytest.raises(InputError, match="no example '../report'.*quad2d"):
        write_starter("../report", tmp_path)


def test_demo(tmp_path):
    lines = hgpmpc("demo", cwd=tmp_path).stdout.splitlines()
    report, code = (tmp_path / line.split(":")[1].strip() for line in lines[-2:])
    assert "Run 6" in Page(report).text and "Modes found" in Page(report).text
    assert any(line.startswith("Found 3 modes in training logs with no labels") for line in lines)
    assert not read_table(report.parent / "logs/training/red.csv").has("mode")
    assert Controller.load(code).manifest.name == "quad2d"
    runs = json.loads((report.parent / "results.json").read_text())["seeds"][0]["runs"]
    assert [run["steps"] for run in runs] == [100] + [160] * 5
    shares = [run["cost"] / run["nominal_cost"] for run in runs[1:]]
    np.testing.assert_array_less(shares, [0.3, 0.13, 0.33, 0.15, 0.15])  # the map is new in runs 2 and 4
    assert runs[-1]["map_accuracy"] > 0.87
