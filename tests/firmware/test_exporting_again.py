"""What one export takes over from another, and from its own first pass when it measures a target."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest

from hgpmpc import templates
from hgpmpc.codegen import ControllerSettings
from hgpmpc.codegen.export import draft, export
from hgpmpc.codegen.export.cache_key import cache_key
from hgpmpc.codegen.export.sources import generate, holds_reference
from hgpmpc.codegen.export.work import OPERATIONS, Work
from hgpmpc.codegen.reference import Reference
from hgpmpc.runtime.manifest import Manifest
from hgpmpc.sim.examples.quad3d.problem import problem as quad3d

ACROSS = Reference(np.outer(np.linspace(-1, 1, 20), np.eye(4)[0]), np.zeros((20, 2)))


@dataclass
class Measured:
    """Stands in for an emulator."""

    instructions: int | None

    def measure(self, folder):
        return Work({operation.name: 1000 for operation in OPERATIONS}, self.instructions, "cortex-m4")


@pytest.fixture
def analysed(tmp_path, monkeypatch):
    """The problems that have been analysed. The cache starts empty, and nothing is compiled."""
    problems, analyse = [], draft.analyse
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(draft, "analyse", lambda *given: problems.append(given[0]) or analyse(*given))
    return problems


def assert_is_fresh(report, model, reference):
    fresh = generate(model, "c", report.precision, reference)
    written = {path: (report.folder / path).read_bytes() for path in fresh.manifest.files}
    assert written == {path: fresh.files[path] for path in written}
    manifest = Manifest.load(report.folder)
    assert vars(manifest) == vars(fresh.manifest) | {"files": manifest.files}
    assert (report.gp_errors, report.warnings[:-1], report.notes) == (
        fresh.gps.errors,
        fresh.warnings,
        fresh.notes,
    )


def test_kept_code_serves_a_new_map_and_nothing_else(models, analysed, tmp_path):
    model, out = models["boat"], tmp_path / "out"
    export(model.replace(map=None), out, reference=ACROSS)
    unmapped = {path: (out / path).read_text() for path in ("README.md", "src/boat_tables.c")}
    report = export(model, out, reference=ACROSS)
    assert len(analysed) == 1
    assert_is_fresh(report, model, ACROSS)
    assert "Nothing has been mapped" in unmapped["README.md"]
    assert "Nothing has been mapped" not in (out / "README.md").read_text()
    assert len((out / "src/boat_tables.c").read_text()) != len(unmapped["src/boat_tables.c"])

    del analysed[:]
    export(model, out, reference=Reference(2 * ACROSS.x, ACROSS.u))
    export(model, out, reference=ACROSS, precision="double")
    assert len(analysed) == 2


def test_the_key_follows_the_model_and_the_templates(models, tmp_path, monkeypatch):
    model = models["boat"]
    copy = shutil.copytree(templates.__path__[0], tmp_path / "templates")
    monkeypatch.setattr(templates, "__path__", [str(copy)])
    others = [
        model.problem.replace(controller=ControllerSettings(slope=False)),
        model.problem.replace(delay=0),
    ]
    keys = [cache_key(model), cache_key(model.replace(gps=model.gps[::-1]))]
    keys += [cache_key(model.replace(problem=problem)) for problem in others]
    assert cache_key(model.replace(map=None)) == keys[0]
    (copy / "c/src/same_export.c.jinja").write_text("changed")
    assert len({*keys, cache_key(model)}) == 5


def test_only_a_budget_ends_the_warning_of_a_long_step(analysed, tmp_path):
    careless = quad3d.replace(controller=ControllerSettings(max_iterations=500))
    for count, instructions in enumerate((None, 400_000), start=1):
        report = export(careless, tmp_path / "out", firmware="px4", budget=Measured(instructions))
        assert any("may take 500 iterations" in text for text in report.warnings) == (instructions is None)
        assert "On a cortex-m4" in (report.folder / "README.md").read_text()
        assert len(analysed) == count


def test_a_budgeted_export_is_known_by_its_reference(models, analysed, tmp_path):
    model = models["boat"]
    manifest = Manifest.load(
        export(model, tmp_path / "out", reference=ACROSS, budget=Measured(400_000)).folder
    )
    assert holds_reference(manifest, model, ACROSS)
    assert not holds_reference(manifest, model, Reference(ACROSS.x + 0.01, ACROSS.u))
