"""The three forms of a map agree: NumPy, ONNX under onnxruntime, and the C look-up under sanitisers."""

import json
import struct
import subprocess
import zlib

import numpy as np
import onnx
import onnxruntime
import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.export.map_code import compile_map
from hgpmpc.codegen.mapping import MapperSettings, map_blob, map_onnx, map_probabilities, update_map
from hgpmpc.runtime import Controller

HEADER = """
#include <stddef.h>
#include <stdint.h>
typedef %s real;
#define REAL(number) ((real)(number))
extern const uint8_t world_builtin_map[];
int world_map_valid(const uint8_t *blob, size_t size);
void world_map_lookup(const uint8_t *blob, int n, const real *points, real *probabilities);
"""
# Reads points, then blobs. Writes the built-in map's answer, then each blob's verdict and, if valid, answer.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "world_internal.h"
static real points[3 * 4096], found[16 * 4096];
int main(void) {
    uint32_t n[3], size;
    if (fread(n, 4, 3, stdin) != 3) return 1;
    if (fread(points, sizeof(real), n[0] * n[1], stdin) != n[0] * n[1]) return 1;
    world_map_lookup(world_builtin_map, (int)n[0], points, found);
    fwrite(found, sizeof(real), n[0] * n[2], stdout);
    while (fread(&size, 4, 1, stdin)) {
        uint8_t *room = malloc(size + 1);
        if (fread(room + 1, 1, size, stdin) != size) return 1;
        const int valid = world_map_valid(room + 1, size);
        putchar(valid);
        if (valid) {
            world_map_lookup(room + 1, (int)n[0], points, found);
            fwrite(found, sizeof(real), n[0] * n[2], stdout);
        }
        free(room);
    }
    return world_map_valid(NULL, 100000);
}
"""
FLAGS = "-std=c99 -O1 -Wall -Wextra -Wvla -Wdouble-promotion -Wframe-larger-than=1024 -Werror"
SANITISERS = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


def run_c(folder, model, points, blobs=(), precision="single", flags=""):
    """The built-in map's probabilities, and each blob's, or None where it is refused."""
    real, modes = np.dtype(precision), len(model.modes)
    (folder / "world_internal.h").write_text(HEADER % ("float" if precision == "single" else "double"))
    (folder / "map.c").write_text(compile_map(model, precision).source)
    (folder / "main.c").write_text(DRIVER)
    subprocess.run(f"cc {FLAGS} {SANITISERS} {flags} map.c main.c -o main".split(), cwd=folder, check=True)
    data = struct.pack("=3I", *points.shape, modes) + points.astype(real).tobytes()
    data += b"".join(struct.pack("=I", len(blob)) + blob for blob in blobs)
    output = b"\1" + subprocess.run([folder / "main"], input=data, stdout=subprocess.PIPE, check=True).stdout
    answers, size = [], len(points) * modes * real.itemsize
    while output:
        answers.append(np.frombuffer(output[1 : 1 + size], real).reshape(-1, modes) if output[0] else None)
        output = output[1 + size * output[0] :]
    assert len(answers) == 1 + len(blobs)
    return answers


def run_onnx(model, points):
    onnx.checker.check_model(onnx.load_from_string(map_onnx(model)), full_check=True)
    session = onnxruntime.InferenceSession(map_onnx(model))
    names = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert names == {"modes": list(model.modes), "map_over": list(model.problem.map_over)}
    return session.run(None, {"points": points.astype(np.float32)})[0]


def learnt(world, modes=3, variables=2, seed=0, **options):
    route = world.path(*np.random.default_rng(seed).uniform(0, 4, (6, variables)))
    run = world.run(route, (route.sum(axis=1) * 1.5).astype(int) % modes)
    return update_map(world.model(modes, variables, **options), run)[0]


@pytest.mark.parametrize(
    ("modes", "variables", "precision", "flags"),
    [(3, 2, "single", ""), (3, 2, "single", "-ffast-math"), (16, 3, "double", ""), (2, 1, "single", "")],
)
def test_all_forms_agree_for_any_point(world, tmp_path, modes, variables, precision, flags):
    model, random = learnt(world, modes, variables), np.random.default_rng(0)
    points = random.uniform(-1, 5, (3000, variables))
    points[:200] = random.choice([0, -0.0, 2, 4, 1e30, -1e30, np.inf, -np.inf], (200, variables))
    expected = map_probabilities(model, points)
    assert expected.std() > 0.01 and compile_map(model).agreement == 1
    points = np.vstack([points, np.full((2, variables), [[np.nan], [-np.nan]])])
    for found in (run_c(tmp_path, model, points, (), precision, flags)[0], run_onnx(model, points)):
        np.testing.assert_allclose(found[:-2], expected, rtol=1e-6)
        np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-6)


@pytest.mark.parametrize(("modes", "variables"), [(2, 2), (1, 0), (3, 0)])
def test_modes_are_equally_likely_before_any_map(world, tmp_path, modes, variables):
    model, points = world.model(modes, variables), np.ones((5, variables))
    answers = run_c(tmp_path, model, points, [map_blob(model)])
    for found in (*answers, run_onnx(model, points), map_probabilities(model, points)):
        np.testing.assert_allclose(found, np.full((5, modes), 1 / modes), rtol=1e-6)


def test_the_network_and_its_grid_agree(world, tmp_path):
    model = learnt(world, mapper=MapperSettings.paper(width=64, learning_rate=1e-3))
    points = np.random.default_rng(0).uniform(-1, 5, (2000, 2))
    expected = map_probabilities(model, points)
    np.testing.assert_allclose(run_onnx(model, points), expected, atol=1e-4)
    assert np.abs(run_c(tmp_path, model, points)[0] - expected).mean() < 0.02
    assert compile_map(model).warnings == ()


def test_a_grid_that_cannot_follow_the_network_is_reported(world):
    settings = MapperSettings.paper(width=64, omega0=60, learning_rate=1e-3, blob_bytes=8192)
    compiled = compile_map(learnt(world, variables=3, mapper=settings))
    assert compiled.agreement < 0.9 and "blob_bytes" in compiled.warnings[0]


def test_coordinates_too_large_for_single_precision_are_reported(world):
    run = world.run(world.loop() + [5e6, 0], world.zones(world.loop()))
    assert "nearer origin" in compile_map(update_map(world.model(box=None), run)[0]).warnings[0]


def test_utm_positions_are_too_coarse_for_a_single_precision_controller(world):
    run = world.run(100 * world.loop() + [5e5, 5.4e6], world.zones(world.loop()))
    model, _ = update_map(world.model(box=None), run)
    assert "steps of 0.5" in compile_map(model).warnings[-1]
    assert compile_map(model, "double").warnings == ()


def signed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_a_blob_replaces_the_map_only_if_whole_and_made_for_it(world, tmp_path):
    newer, points = learnt(world, seed=1), world.loop()
    blob, random = map_blob(newer), np.random.default_rng(0)

    def changed(at, value):
        return blob[:at] + bytes([value]) + blob[at + 1 :]

    refused = [blob[:size] for size in (0, 3, 16, 900, len(blob) - 1)]
    refused += [changed(at, blob[at] ^ 4) for at in (*range(40), *random.integers(len(blob), size=60))]
    refused += [
        signed(changed(4, 2)[:-4]),
        signed(changed(16 + 24 + 768, 255)[:-4]),
    ]  # version; a cell too far
    refused += [map_blob(newer.replace(modes=newer.modes[::-1])), map_blob(learnt(world, 2))]
    refused += [map_blob(newer.replace(problem=newer.problem.replace(map_over=["y", "x"])))]
    # With a good checksum over a wrong header, a blob may pass, but no look-up may leave it.
    forged = [signed(changed(at, value)[:-4]) for at in range(8, 40) for value in (0, 127, 255)]
    _, whole, padded, *others = run_c(
        tmp_path, world.model(), points, [blob, blob + b"\xff" * 99, *refused, *forged]
    )
    np.testing.assert_allclose(whole, map_probabilities(newer, points), rtol=1e-6)
    np.testing.assert_array_equal(padded, whole)
    assert all(answer is None for answer in others[: len(refused)])
    assert all(answer is None or np.allclose(answer.sum(axis=1), 1) for answer in others)


FIRMWARE = """
#include <stdio.h>
#include "world.h"
static uint8_t blob[16384];
static world_t c;
int main(void) {
    const size_t size = fread(blob, 1, sizeof blob, stdin);
    const world_real_t x[] = {3.5, 3, 0, 0, 3.5, 3, 0, 0, 3.5, 3, 0, 0, 3.5, 3, 0, 0}, u_ref[WORLD_N] = {0};
    world_real_t u[1];
    world_init(&c);
    if (world_set_map(&c, blob, size) != WORLD_OK || world_set_map(&c, blob, size - 1) == WORLD_OK) return 1;
    if (world_step(&c, x, x, u_ref, u) != WORLD_OK) return 2;
    printf("%.9g", u[0]);
    return 0;
}
"""


def test_an_old_export_takes_the_new_map_in_both_forms(world, tmp_path):
    export(world.model(), tmp_path)
    newer, _ = update_map(world.model(), world.run(world.loop(), world.zones(world.loop())))
    (tmp_path / "firmware.c").write_text(FIRMWARE)
    sources = sorted((tmp_path / "src").glob("*.c"))
    subprocess.run(["cc", "-std=c99", "-Iinclude", "firmware.c", *sources, "-lm"], cwd=tmp_path, check=True)
    in_c = float(subprocess.check_output([tmp_path / "a.out"], input=map_blob(newer)))

    def command(source):
        controller = Controller.load(tmp_path)
        controller.set_map(source)
        return controller.step([3.5, 3, 0, 0], [[3.5, 3, 0, 0]] * 4, np.zeros((3, 1))).u[0]

    assert in_c == pytest.approx(command(map_onnx(newer)), rel=1e-4)
    assert in_c == pytest.approx(2 * command(None), rel=0.1)  # mode 2 pushes twice as hard as the average


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_runtime_flies_exactly_as_with_plain_calls_of_onnxruntime(world, tmp_path, precision):
    export(world.model(), tmp_path, precision=precision)
    content = map_onnx(learnt(world))
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    in_double = onnx.load_from_string(content)
    in_double.graph.node.append(onnx.helper.make_node("Cast", ["probabilities"], ["wide"], to=11))
    in_double.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("wide", 11, ["n", 3]))

    def commands(source):
        controller, found = Controller.load(tmp_path), []
        controller.set_map(source)
        for k, point in enumerate(world.loop()):
            controller.configure(correction=False, hold_mode=k % 3 == 0)  # which asks for fewer points
            found.append(controller.step([*point, 0, 0], [*point, 0, 0]).u[0])
        return found

    expected = commands(lambda points: session.run(None, {"points": points.astype(np.float32)})[0])
    assert np.ptp(expected) > 0.01
    assert commands(content) == commands(in_double.SerializeToString()) == expected
