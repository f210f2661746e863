"""The library for Python: what is compiled again, and how the compiler is found and called on Windows."""

import os
import shutil

import casadi as ca
import jinja2
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export, kept_gps, render
from hgpmpc.runtime import Controller, cache, compiler
from hgpmpc.runtime.errors import ToolError


def cart(force):
    return Problem(
        name="cart",
        states=["x", "v"],
        inputs=["force"],
        dynamics=lambda x, u: ca.vertcat(x[1], u[0]),
        dt=0.1,
        horizon=5,
        weights={"x": 100, "v": 1, "force": 0.01},
        bounds={"force": (-force, force)},
    )


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Gives the files that were compiled since it was last called. The cache starts empty."""
    record, script = tmp_path / "compiled", tmp_path / "a folder" / "cc"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" >> "{record}"\nexec cc "$@" -O0\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def since():
        lines = [line.split() for line in record.read_text().splitlines()]
        record.unlink()
        return {words[words.index("-c") + 1] for words in lines if "-c" in words}

    return since


def test_a_new_map_compiles_only_the_map(models, compiled, tmp_path):
    model = models["boat"]
    first = export(model.replace(map=None), tmp_path / "out")
    assert len(compiled()) > 5
    second = export(model, tmp_path / "out")
    assert compiled() == {"src/boat_map.c"} and second.id != first.id
    assert Controller.load(tmp_path / "out").step(np.zeros(4), np.zeros(4)).status.solved


def test_gps_are_compressed_again_only_when_they_change(models, tmp_path, monkeypatch):
    model, compress, calls = models["boat"], kept_gps.compile_gps, []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kept_gps, "compile_gps", lambda *given: calls.append(given) or compress(*given))
    first = kept_gps.compiled_gps(model.replace(map=None), "single")
    assert kept_gps.compiled_gps(model, "single") == first and len(calls) == 1
    assert kept_gps.compiled_gps(model, "double").source != first.source
    assert kept_gps.compiled_gps(model.replace(gps=model.gps[::-1]), "single").source != first.source


def test_changed_code_and_damaged_objects_are_compiled_again(compiled, tmp_path):
    export(cart(4), tmp_path / "out")
    everything = compiled()
    export(cart(1), tmp_path / "out")
    assert "src/cart_settings.c" in compiled()
    assert Controller.load(tmp_path / "out").step([0, 0], [2, 0]).u == pytest.approx([1])
    for kept in (tmp_path / "cache/hgpmpc/objects").iterdir():
        kept.write_bytes(kept.read_bytes()[:-8])
    export(cart(4), tmp_path / "out")
    assert compiled() == everything
    assert Controller.load(tmp_path / "out").step([0, 0], [2, 0]).u == pytest.approx([4])


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_KEPT_BYTES", 1500)
    for key in b"old", b"used":
        cache.keep(key, bytes(1000))
    for path in (tmp_path / "hgpmpc/objects").iterdir():
        os.utime(path, (1, 1))
    cache.recall(b"used")
    cache.prune()
    assert (cache.recall(b"old"), cache.recall(b"used")) == (None, bytes(1000))


def test_an_entry_serves_only_its_own_key_and_user(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.keep(b"one", b"code")
    shutil.copy(cache._place(b"one"), cache._place(b"other"))
    assert (cache.recall(b"one"), cache.recall(b"other")) == (b"code", None)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    assert cache.recall(b"one") is None


def test_a_template_is_compiled_again_if_it_changed_or_its_entry_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def filled(text):
        loader = jinja2.DictLoader({"t": text})
        return (
            jinja2.Environment(loader=loader, bytecode_cache=render._KeptTemplates())
            .get_template("t")
            .render()
        )

    assert filled("first words") == "first words"
    (entry,) = (tmp_path / "hgpmpc/objects").iterdir()
    sound = entry.read_bytes()
    for damaged in b"", sound[:-9], sound.replace(b"first words", b"wrong words"):
        entry.write_bytes(damaged)
        assert damaged != sound and filled("first words") == "first words"
    assert filled("other words") == "other words"


def test_a_cache_that_cannot_be_written_is_done_without(compiled, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "hgpmpc").write_text("a file")
    assert export(cart(4), tmp_path / "out").memory > 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang.exe" -O2', [r"C:\Program Files\LLVM\clang.exe", "-O2"]),
        (r"C:\Program Files\LLVM\clang.exe", [r"C:\Program Files\LLVM\clang.exe"]),
    ],
)
def test_cc_keeps_its_backslashes_on_windows(given, words, monkeypatch):
    monkeypatch.setattr(compiler, "WINDOWS", True)
    monkeypatch.setattr(shutil, "which", lambda name: name == words[0])
    monkeypatch.setenv("CC", given)
    assert compiler.find_compiler() == words


def test_a_processor_of_unknown_features_gets_a_library_that_runs_on_any(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_features", lambda: "")
    export(cart(4), tmp_path / "out")
    assert "-O3" in (commands := (tmp_path / "compiled").read_text()) and "=native" not in commands


def test_a_cc_that_is_no_command_is_named(monkeypatch):
    monkeypatch.setenv("CC", '"gcc')
    with pytest.raises(ToolError, match="CC is"):
        compiler.find_compiler()


def test_on_windows_no_library_is_loaded_from_the_export(compiled, tmp_path, monkeypatch):
    export(cart(3), tmp_path / "out")
    monkeypatch.setattr(compiler, "WINDOWS", True)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert Controller.load(tmp_path / "out").step([0, 0], [2, 0]).u == pytest.approx([3])
    with open("/proc/self/maps") as loaded:
        folders = {line.split()[-1].rpartition("/")[0] for line in loaded if str(tmp_path) in line}
    assert folders == {str(tmp_path / "hgpmpc")}
