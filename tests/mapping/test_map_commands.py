import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from typer.main import get_command

from hgpmpc.cli.main import build_app
from hgpmpc.codegen.fitting.maps import label_log, map_logs
from hgpmpc.codegen.logs import write_csv
from hgpmpc.codegen.mapping import map_blob, map_onnx
from hgpmpc.codegen.model import Model
from hgpmpc.runtime.errors import InputError


@pytest.fixture
def folder(world, tmp_path):
    """A model, and two logs whose mode column is wrong on purpose."""
    world.model().save(tmp_path / "model")
    for seed in (0, 1):
        run = world.run(world.loop(), world.zones(world.loop()), seed=seed)
        run.z[1:, 3] = np.cumsum(0.1 * (run.z[:-1, 4] + run.residual[:-1, 0]))
        columns = dict(zip(("x", "y", "z", "s", "u"), run.z.T, strict=True))
        write_csv(tmp_path / f"{seed}.csv", {"t": run.t, **columns, "mode": np.tile(["a", "b"], 80)})
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_label_writes_a_row_per_sample(world, folder, hgpmpc):
    done = hgpmpc("label", "model", "0.csv", "-o", "labels.csv", "--json", cwd=folder)
    rows = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))
    assert list(rows[0]) == ["t", "mode", "p_m00", "p_m01", "p_m02", "unknown"]
    assert [row["mode"] for row in rows] == [f"m{mode:02}" for mode in world.zones(world.loop())[:-1]]
    assert json.loads(done.stdout)["samples"] == 159


@pytest.mark.parametrize("flag", ["-o", "--out", "--output"])
@pytest.mark.parametrize("name", ["demo", "fit", "label", "export"])
def test_the_output_flag_is_spelt_alike_everywhere(name, flag):
    """The Makefile says `demo --out`."""
    assert any(flag in option.opts for option in get_command(build_app()).commands[name].params)


def test_map_adds_up_and_writes_both_forms(folder, hgpmpc):
    assert "rests on 1 run." in hgpmpc("map", "model", "0.csv", cwd=folder).stdout
    (folder / "copy.tsv").write_text((folder / "0.csv").read_text().replace(",", "\t"))
    done = hgpmpc("map", "model", "copy.tsv", "1.csv", "--onnx", "a", "--blob", "b", "--json", cwd=folder)
    result, model = json.loads(done.stdout), Model.load(folder / "model")
    assert [run["repeated"] for run in result["runs"]] == [True, False] and result["mapped"] == 2
    assert (folder / "a").read_bytes() == map_onnx(model) and (folder / "b").read_bytes() == map_blob(model)


def test_mistakes_change_nothing(folder):
    model, log = folder / "model", str(folder / "0.csv")
    before = contents(model), (folder / "0.csv").read_bytes()
    for message, call in {
        "missing.csv": lambda: map_logs(model, [log, "missing.csv"]),
        "give the logs": lambda: map_logs(model, []),
        "MODE=FILE": lambda: map_logs(model, [f"m00={log}"]),
        "different files": lambda: map_logs(model, [log], folder / "a", folder / "a"),
        "gps.npz": lambda: map_logs(model, [log], blob=model / "gps.npz"),
        "write over": lambda: label_log(model, log, folder / "0.csv"),
        "1.csv: is a log": lambda: map_logs(model, [log], onnx=folder / "1.csv"),
        "is a log": lambda: label_log(model, log, folder / "1.csv"),
        "is a folder": lambda: map_logs(model, [log], blob=folder),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert (contents(model), (folder / "0.csv").read_bytes()) == before


def test_earlier_outputs_are_replaced(folder):
    for log in (str(folder / "0.csv"), str(folder / "1.csv")):
        map_logs(folder / "model", [log], folder / "a", folder / "b")
        label_log(folder / "model", log, folder / "labels.csv")
    assert (folder / "b").read_bytes() == map_blob(Model.load(folder / "model"))


def test_a_model_with_no_map_variables_is_refused(world, folder):
    world.model(variables=0).save(folder / "model")
    with pytest.raises(InputError, match="map_over"):
        map_logs(folder / "model", [str(folder / "0.csv")])


def test_another_commands_update_is_not_overwritten(folder):
    def meanwhile(*_):
        map_logs(folder / "model", [str(folder / "1.csv")])

    with pytest.raises(InputError, match="another command"):
        map_logs(folder / "model", [str(folder / "0.csv")], progress=meanwhile)
    assert len(Model.load(folder / "model").map.runs) == 1


KILLED = """
import os, sys
from pathlib import Path
from hgpmpc.codegen.mapping.files import map_logs

calls = iter(range(int(sys.argv[1]), -1, -1))
os.fsync = lambda _: next(calls) or os.kill(os.getpid(), 9)
map_logs(Path("model"), ["1.csv"])
"""


def test_a_kill_while_saving_loses_nothing(folder):
    map_logs(folder / "model", [str(folder / "0.csv")])
    before = contents(folder / "model")
    done = subprocess.run([sys.executable, "-c", KILLED, "3"], cwd=folder)
    assert done.returncode == -signal.SIGKILL and contents(folder / "model") == before
    assert map_logs(folder / "model", [str(folder / "1.csv")]).mapped == 2
