"""Follows docs/tutorial.md as a new user would: saves its files and runs its commands, in order."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from hgpmpc.codegen.logs import read_table

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def test_the_tutorial_ends_in_a_controller_that_works(tmp_path):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = {}
    for header, body in re.findall(r"^```(.+?)\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL):
        if header != "sh":
            (tmp_path / re.fullmatch(r'\w+ title="(.+)"', header)[1]).write_text(body)
            continue
        for line in body.splitlines():
            done = subprocess.run(
                line, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
            printed[line] = done.stdout

    labels, run = read_table(tmp_path / "labels.csv"), read_table(tmp_path / "corridor.csv")
    on_carpet = np.interp(labels.column("t"), run.column("millis") / 1000, run.column("position_mm")) > 2000
    assert np.mean((labels.text("mode") == "carpet") == on_carpet) > 0.9
    assert abs(float(re.fullmatch(r"stopped at (.+) m\n", printed["./drive"])[1]) - 3) < 0.05
    assert re.fullmatch(r"OK \[(1\.|0\.9\d*)\]\n", printed["python step.py"])
