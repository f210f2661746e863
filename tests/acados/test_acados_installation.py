"""Finding and unpacking acados, on wheels and folders that the tests make."""

import os
import shutil
import zipfile

import pytest

from hgpmpc.codegen.export.backends.acados import installation, solver
from hgpmpc.codegen.export.backends.acados.bundle import bundle
from hgpmpc.codegen.export.backends.acados.installation import Installation, find_acados
from hgpmpc.codegen.export.backends.acados.ocp import SolverOptions
from hgpmpc.runtime.errors import ToolError
from hgpmpc.sim.examples.planar.problem import problem

HEADER = "include/acados_c/ocp_nlp_interface.h"


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    """A small wheel in an empty cache folder, with pip kept from looking anywhere."""
    for name in ("ACADOS_SOURCE_DIR", "ACADOS_PYTHON_INTERFACE_PATH", "TERA_PATH", "PIP_FIND_LINKS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    path = tmp_path / f"cache/hgpmpc/comma_deps_acados-{installation.WHEEL_VERSION}-py3-none-any.whl"
    path.parent.mkdir(parents=True)
    inside = [
        "install/bin/t_renderer",
        "install/lib/libacados.so",
        "acados_template/acados_ocp.py",
        "../../escaped",
    ]
    with zipfile.ZipFile(path, "w") as archive:
        for name in [*(f"acados/{name}" for name in inside), "casadi/__init__.py"]:
            archive.writestr(f"x.data/purelib/{name}", name)
    return path


def test_only_acados_is_unpacked_and_only_once(wheel, tmp_path, capsys):
    found = find_acados()
    assert str(found.root.parent) in capsys.readouterr().err
    assert os.access(found.renderer, os.X_OK)
    assert not [*tmp_path.rglob("casadi"), *tmp_path.rglob("escaped")]
    assert find_acados() == found and not capsys.readouterr().err


def test_a_cache_that_lost_a_file_is_made_again(wheel):
    find_acados().renderer.unlink()
    assert find_acados().renderer.is_file()


def test_a_damaged_wheel_is_named_and_leaves_nothing(wheel):
    wheel.write_bytes(wheel.read_bytes()[:200])
    with pytest.raises(ToolError, match=f"{wheel.name}: is damaged"):
        find_acados()
    assert not [path for path in wheel.parent.iterdir() if path.is_dir()]


def test_a_failed_download_says_what_to_do(wheel):
    wheel.unlink()
    with pytest.raises(ToolError, match=r"(?s)could not download.*ACADOS_SOURCE_DIR"):
        find_acados()


def test_the_users_acados_comes_first(wheel, tmp_path, monkeypatch):
    root = tmp_path / "mine"
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(root))
    with pytest.raises(ToolError, match=r"mine, which has no include/"):
        find_acados()
    write(root, {HEADER: b"", "lib/libacados.so": b""})
    with pytest.raises(ToolError, match="ACADOS_PYTHON_INTERFACE_PATH"):
        find_acados()
    write(root, {"interfaces/acados_template/acados_template/acados_ocp.py": b""})
    found = find_acados()
    assert found.root == root and found.package.is_relative_to(root)
    assert found.renderer.is_relative_to(wheel.parent)
    write(root, {"bin/t_renderer": b""})
    (root / "bin/t_renderer").chmod(0o755)
    assert find_acados().renderer == root / "bin/t_renderer"


def test_signatures_are_read_from_the_header(tmp_path):
    declared = (
        b"void ocp_nlp_out_set(ocp_nlp_out *out,\n ocp_nlp_in *in);\nvoid ocp_nlp_get(ocp_nlp_inner *s);"
    )
    acados = Installation(write(tmp_path, {HEADER: declared}), tmp_path, tmp_path)
    assert acados.takes("ocp_nlp_out_set", "ocp_nlp_in") and not acados.takes("ocp_nlp_get", "ocp_nlp_in")
    with pytest.raises(ToolError, match="does not declare ocp_nlp_solve"):
        acados.takes("ocp_nlp_solve", "ocp_nlp_in")


def test_libraries_are_renamed_by_content_and_ordered_by_need(tmp_path):
    libraries = {
        "lib/libacados.so": b"\0libhpipm.so\0libblasfeo.so.0\0libacados.so\0libm.so.6\0",
        "lib/libhpipm.so": b"\0libblasfeo.so.0\0libhpipm.so\0",
        "lib/libblasfeo.so.0": b"\0libblasfeo.so.0\0",
        "lib/libunused.so": b"\0libunused.so\0",
    }
    acados = Installation(write(tmp_path, libraries), tmp_path, tmp_path)
    first = bundle(acados)
    names = [path.rpartition("/")[2] for path in first.libraries]
    assert [name[3:] for name in names] == ["blasfeo.so.0", "hpipm.so", "acados.so"]
    assert first.files[first.libraries[2]].decode().split("\0")[1:-1] == [
        names[1],
        names[0],
        names[2],
        "libm.so.6",
    ]
    write(tmp_path, {"lib/libblasfeo.so.0": b"\0libblasfeo.so.0\0newer"})
    assert not set(bundle(acados).libraries) & set(first.libraries)


def test_the_same_problem_gives_the_same_code_wherever_acados_is(tmp_path):
    acados = find_acados()
    renderer = shutil.copy(acados.renderer, tmp_path / "it's a renderer")
    moved = Installation(acados.root, acados.package, renderer)
    assert solver.solver_sources(problem, acados, SolverOptions()) == solver.solver_sources(
        problem, moved, SolverOptions()
    )


def test_a_failure_in_acados_template_is_one_message(tmp_path):
    acados = find_acados()
    broken = Installation(
        acados.root, write(tmp_path, {"__init__.py": b"import not_installed"}), acados.renderer
    )
    with pytest.raises(ToolError, match=r"No module named 'not_installed'\. Install") as caught:
        solver.solver_sources(problem, broken, SolverOptions())
    assert "Traceback" not in str(caught.value)
