"""The generated C under PX4's warnings, for Windows, on aarch64, and as an ament package."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from hgpmpc.runtime import compiler
from hgpmpc.runtime.manifest import Manifest

HERE = Path(__file__).parent
MINGW, AARCH64 = "x86_64-w64-mingw32-gcc", "aarch64-linux-gnu-gcc"


def need(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"{', '.join(missing)} is missing")


@pytest.fixture(scope="module")
def fed_back(rig, with_glue, tmp_path_factory):
    """What feedback.c prints, once built by a compiler and run by an emulator, if any."""

    def rows(*compiler, emulator=()):
        folder, program = with_glue("quad3d", "px4"), tmp_path_factory.mktemp("feedback") / "program"
        sources = [HERE / "feedback.c", *folder.glob("src/*.c")]
        rig.run(*compiler, "-std=c99", f"-I{folder}/include", *sources, "-lm", "-o", program)
        return np.array([line.split() for line in rig.run(*emulator, program).splitlines()], dtype=float)

    return rows


@pytest.fixture(scope="module")
def on_the_host(fed_back):
    return fed_back("gcc")


def test_feedback_from_c_settles_and_answers_a_blow_within_the_step(on_the_host):
    position, thrust = on_the_host[:, 1:4], on_the_host[:, 4]
    assert np.abs(position[399] - [0, 0, 1.2]).max() < 0.01
    assert abs(thrust[404] - 0.2943) < 0.003 and thrust[405] > 0.33


def test_aarch64_flies_as_the_host_does(fed_back, on_the_host):
    need(AARCH64, "qemu-aarch64")
    there = fed_back(AARCH64, "-O1", "-ffp-contract=fast", "-static", emulator=["qemu-aarch64"])
    assert there[:, 1:] == pytest.approx(on_the_host[:, 1:], abs=5e-3)
    assert (there[:, 0] <= 2).mean() > 0.95


@pytest.mark.parametrize("name", ["quad2d", "boat"])
def test_no_warning_under_the_flags_of_px4(rig, sources, name):
    folder = sources(name)
    rig.run(
        "gcc",
        "-std=gnu11",
        *rig.PX4_WARNINGS,
        "-fsyntax-only",
        f"-I{folder}/include",
        *folder.glob("src/*.c"),
    )


@pytest.mark.parametrize("name", ["quad2d", "boat"])
def test_msvc_is_shown_no_restrict_and_no_gnu_extension(rig, sources, tmp_path, name):
    """The C as it is after the preprocessor with MSVC's macros, and with empty standard headers."""
    folder = sources(name)
    for header in ("float", "math", "stddef", "stdint", "string"):
        (tmp_path / f"{header}.h").touch()
    flags = ["-E", "-P", "-w", "-undef", "-nostdinc", f"-I{tmp_path}", f"-I{folder}/include"]
    text = rig.run("gcc", *flags, "-U__STDC_VERSION__", "-D_MSC_VER=1929", *folder.glob("src/*.c"))
    assert "__restrict" in text
    assert not set(re.findall(r"\b(?:restrict|__attribute__|__builtin_\w+|__typeof__|pragma GCC)\b", text))


def test_mingw_links_a_program_that_includes_windows_h_first(rig, sources, tmp_path):
    need(MINGW)
    folder = sources("boat")
    main = tmp_path / "main.c"
    main.write_text(f'#include <windows.h>\n#include "quad2d.h"\n#include "{folder}/example/main.c"\n')
    includes = [f"-I{sources(name)}/include" for name in ("boat", "quad2d")]
    rig.run(
        MINGW,
        "-std=c99",
        "-Wall",
        "-Werror",
        *includes,
        main,
        *folder.glob("src/*.c"),
        "-o",
        tmp_path / "a.exe",
    )
    assert (tmp_path / "a.exe").read_bytes().startswith(b"MZ")


def test_mingw_builds_the_library_for_python_with_every_call_and_no_dll_of_its_own(
    rig, sources, tmp_path, monkeypatch
):
    need(MINGW)
    monkeypatch.setattr(compiler, "WINDOWS", True)
    monkeypatch.setattr(compiler, "FLAGS", ("-std=c99", "-Werror"))
    monkeypatch.setenv("CC", MINGW)
    folder = sources("boat")
    (tmp_path / "boat.dll").write_bytes(compiler.compile_library(folder, Manifest.load(folder)))
    listing = rig.run(MINGW.replace("gcc", "objdump"), "-p", tmp_path / "boat.dll")
    calls = set(re.findall(r"PUBLIC .*?(hgpmpc_\w+)\(", (folder / "host/boat_host.c").read_text()))
    assert len(calls) > 10 and calls <= set(re.findall(r"\] (hgpmpc_\w+)", listing))
    assert {name.lower() for name in re.findall(r"DLL Name: (\S+)", listing)} <= {
        "kernel32.dll",
        "msvcrt.dll",
    }


def test_another_ament_package_finds_and_links_the_installed_export(rig, exported, tmp_path):
    if not Path("/usr/share/ament_cmake").is_dir():
        pytest.skip("ament-cmake is missing")
    folder, user, prefix = exported("boat"), tmp_path / "user", tmp_path / "install"
    user.mkdir()
    shutil.copy(folder / "example/main.c", user)
    (user / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(user C)\nfind_package(boat REQUIRED)\n"
        "add_library(component SHARED main.c)\ntarget_link_libraries(component boat::controller)\n"
        "add_executable(node main.c)\ntarget_link_libraries(node boat::controller)\n"
    )
    settings = [f"-DCMAKE_{kind}={prefix}" for kind in ("INSTALL_PREFIX", "PREFIX_PATH")]
    settings += ["-DCMAKE_BUILD_TYPE=None", "-DPython3_EXECUTABLE=/usr/bin/python3"]
    for source, build, target in ((folder, tmp_path / "a", "install"), (user, tmp_path / "b", "all")):
        rig.run("cmake", "-S", source, "-B", build, *settings)
        rig.run("cmake", "--build", build, "--target", target)
    assert (prefix / "share/ament_index/resource_index/packages/boat").is_file()
    assert "status" in rig.run(tmp_path / "b/node")
