"""The generated C under strict compilers and sanitizers, from C++, and beside another controller."""

import functools
import re
import runpy
import subprocess
from pathlib import Path

import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wvla", "-Wdouble-promotion", "-Werror"]
STRICT += ["-Wframe-larger-than=1024"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
NAMES = ["quad2d", "boat"]
MATHS = "sqrt|exp|log|fabs|floor|ceil|sin|cos|sincos|tanh|fmin|fmax|pow|erfc?"
HERE = Path(__file__).parent


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def compiled(sources, tmp_path_factory):
    """The object files of an export, compiled under the strict flags."""

    @functools.cache
    def objects(name, compiler, *flags, precision="single"):
        folder, out = sources(name, precision), tmp_path_factory.mktemp("objects")
        run(compiler, *STRICT, *flags, f"-I{folder}/include", "-c", *folder.glob("src/*.c"), cwd=out)
        return sorted(out.glob("*.o"))

    return objects


def symbols(tool, objects):
    """The objects' symbols, as (kind, name)."""
    lines = (line.split() for line in run(tool, *objects).splitlines())
    return {(line[-2], line[-1]) for line in lines if len(line) > 1}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(("level", "precision"), [("-O0", "single"), ("-O2", "single"), ("-O0", "double")])
def test_no_warning_no_changing_global_and_no_stray_name(compiled, name, compiler, level, precision):
    found = symbols(
        "nm", compiled(name, compiler, level, "-fno-pic" if level == "-O0" else "-fPIE", precision=precision)
    )
    defined = {symbol for kind, symbol in found if kind.isupper() and kind != "U"}
    assert f"{name}_step" in defined and all(symbol.startswith(f"{name}_") for symbol in defined)
    if level == "-O0":  # position-independent code puts constant pointers among the data
        assert not [symbol for kind, symbol in found if kind in "bBdDC"]
    suffix = "f" if precision == "single" else ""
    allowed = rf"({MATHS}){suffix}|mem(cpy|set|move|cmp)|bcmp|__stack_chk_fail|_GLOBAL_OFFSET_TABLE_"
    assert not [s for kind, s in found if kind == "U" and s not in defined and not re.fullmatch(allowed, s)]


@pytest.mark.parametrize("name", NAMES)
def test_firmware_holds_no_allocator_stdio_or_double(compiled, cross_tools, tmp_path, name):
    """On the linked image, so that what the C library's own functions need counts too."""
    objects = compiled(name, "arm-none-eabi-gcc", "-Os", *CORTEX_M4)
    link = ["arm-none-eabi-gcc", *CORTEX_M4, "-nostartfiles", "--specs=nano.specs", f"-Wl,-e,{name}_step"]
    run(*link, *objects, "-lm", "-o", tmp_path / "image.elf")
    names = {symbol for _, symbol in symbols("arm-none-eabi-nm", [tmp_path / "image.elf"])}
    assert f"{name}_step" in names
    assert not [
        n for n in names if re.search(r"alloc|sbrk|printf|^_*f?puts|write$|^__aeabi_(d|\w+2d$)|df[23]$", n)
    ]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_stops_the_build_with_a_reason(sources, compiler, flag):
    folder = sources("boat")
    for source in folder.glob("src/*.c"):
        command = [compiler, "-std=c99", flag, "-E", f"-I{folder}/include", source]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode != 0 and "guards against NaN" in done.stderr, source.name


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_two_controllers_with_two_instances_each_do_what_they_do_alone(compiled, sources, tmp_path, compiler):
    includes = [f"-I{sources(name)}/include" for name in NAMES]
    objects = [file for name in NAMES for file in compiled(name, "gcc", "-O2", "-fPIE", precision="single")]
    strict = ["-std=c++11", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    run(compiler, *strict, *includes, HERE / "side_by_side.cpp", *objects, "-o", tmp_path / "program")
    together = run(tmp_path / "program", "0123").splitlines()
    alone = [run(tmp_path / "program", instance).splitlines() for instance in "0123"]
    assert together == [line for step in zip(*alone, strict=True) for line in step]
    assert (
        len({line.split(maxsplit=1)[1] for line in together if line.startswith("0 ")}) > 100
    )  # solved, and all differ


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        *(
            (name, "-O0 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all")
            for name in NAMES
        ),
        ("boat", "-O2 -funsafe-math-optimizations"),  # the part of -ffast-math that no macro reveals
    ],
)
def test_hostile_input_driven_from_c(models, sources, tmp_path, name, flags):
    hostile = runpy.run_path(str(HERE.parents[1] / "benchmarks" / "hostile.py"))
    program = hostile["build_driver"](
        models[name].problem, sources(name), tmp_path, ["-std=c99", *flags.split()]
    )
    counts, details = hostile["drive"](program, 500, seed=2)
    assert sum(counts["faults"].values()) == 0, details
    assert counts["statuses"][0] > 50 and counts["statuses"][4] > 20
