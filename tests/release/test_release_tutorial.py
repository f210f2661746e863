"""The tutorial of version 0.1, with a labelled log for each mode. Its files are in tutorial/."""

import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from hgpmpc.cli.main import build_app
from hgpmpc.codegen.logs import read_table

COMMANDS = """\
logs tiles.csv
logs tiles.csv --problem problem.py
fit problem.py tiles=tiles.csv carpet=carpet.csv -o model
map model corridor.csv
label model corridor.csv -o labels.csv
export model -o controller"""
BUILD_AND_DRIVE = "cc -std=c99 -Icontroller/include main.c controller/src/*.c -lm -o drive && ./drive"


def test_it_ends_in_a_controller_that_works(tmp_path, monkeypatch, capsys):
    shutil.copytree(Path(__file__).with_name("tutorial"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("record.py")
    for command in COMMANDS.splitlines():
        done = CliRunner().invoke(build_app(), command, catch_exceptions=False)
        assert done.exit_code == 0, done.output

    labels, run = read_table(tmp_path / "labels.csv"), read_table(tmp_path / "corridor.csv")
    on_carpet = np.interp(labels.column("t"), run.column("millis") / 1000, run.column("position_mm")) > 2000
    assert np.mean((labels.text("mode") == "carpet") == on_carpet) > 0.9
    printed = subprocess.check_output(BUILD_AND_DRIVE, shell=True, text=True)
    assert abs(float(re.fullmatch(r"stopped at (.+) m\n", printed)[1]) - 3) < 0.05
    runpy.run_path("step.py")
    assert re.fullmatch(r"OK \[(1\.|0\.9\d*)\]\n", capsys.readouterr().out)
