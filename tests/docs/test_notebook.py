"""Runs docs/tutorial.ipynb in a Jupyter kernel: the tutorial's job through the Python interface."""

import json
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).resolve().parents[2] / "docs" / "tutorial.ipynb"
FIGURES = """
import json
on_carpet = np.interp(labels.t, run2["t"], run2["x"]) > 2
same = np.mean((labels.names == model.modes[0]) == on_carpet)
state = 1.5, 1.0
for _ in range(100):
    state = cart(*state, 0.0)
print(json.dumps({
    "modes": len(model.modes),
    "labelled": max(same, 1 - same),
    "forecast_miss": abs(coasting.mean[-1, 0] - state[0]),
    **{name: abs(error).max() for name, error in errors.items()},
}))
"""


def test_the_notebook_learns_the_floor_and_tracks_better_for_it(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(FIGURES))
    NotebookClient(notebook, startup_timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    figures = json.loads("".join(output.text for output in notebook.cells[-1].outputs))
    assert figures["modes"] == 2
    assert figures["labelled"] > 0.95
    assert figures["forecast_miss"] < 0.05
    assert figures["learnt"] < figures["nominal"] / 2
