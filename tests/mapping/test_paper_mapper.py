"""Algorithm 1, held against its formulas written out plainly."""

import numpy as np
import pytest
from scipy.stats import norm

from hgpmpc.codegen.mapping import MapperSettings, MapState, map_probabilities, update_map
from hgpmpc.codegen.mapping.siren import Siren


def test_second_run_gets_the_papers_labels(world):
    model = world.model(noise=0.6, mapper=MapperSettings.paper(alpha_min=0.3, first_steps=20, later_steps=4))
    first, second = world.loop(), world.path((0.5, 0.5), (3.5, 0.9), (2, 2))
    model, _ = update_map(model, world.run(first, world.zones(first), noise=0.6))
    run = world.run(second, world.zones(second), noise=0.6, seed=1)

    mean, variance = model.predict(run.z)
    likelihood = norm.pdf(run.residual, mean[:, :, 0], np.sqrt(variance[:, :, 0]))
    density = np.exp(-((second[:, None] - first) ** 2).sum(2) / (2 * 0.15**2)).sum(1)
    alpha = np.clip(0.9 - 0.6 * (density - np.exp(-0.5)) / (1 + np.exp(-0.5)), 0.3, 0.9)
    assert alpha.min() == 0.3 and alpha.max() == 0.9 and len(set(alpha)) > 10
    expected = likelihood ** alpha[:, None] * map_probabilities(model, second)

    memory = update_map(model, run)[0].map.memory
    np.testing.assert_array_equal(memory.points, np.vstack([first, second]))
    np.testing.assert_allclose(memory.labels[160:], expected / expected.sum(1, keepdims=True), atol=1e-6)


def test_the_published_network_learns_a_route(world):
    route = world.loop()
    model, report = update_map(
        world.model(mapper=MapperSettings.paper()), world.run(route, world.zones(route))
    )
    assert sum(layer.size for layer in model.map.function.layers) == 198_915
    assert model.map.function.steps == 125 and report.after > 0.97


def test_stored_training_goes_on_as_if_never_stopped(world):
    settings = MapperSettings.paper(width=16)
    points, labels = world.loop(), np.eye(3)[world.zones(world.loop())]
    start = Siren.untrained(settings, np.zeros(2), np.full(2, 4.0), 3)
    whole = start.fine_tuned(points, labels, 16, settings)
    halves = start.fine_tuned(points, labels, 8, settings).fine_tuned(points, labels, 8, settings)
    assert not np.array_equal(start.layers[1], whole.layers[1])
    for a, b in zip(whole.layers, halves.layers, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("settings", [MapperSettings(), MapperSettings.paper(width=16)])
def test_runs_on_different_days_repeat_exactly(world, settings):
    route = world.loop()
    runs = [world.run(route + 0.05 * seed, world.zones(route), seed=seed) for seed in (0, 1)]
    first, again = (update_map(world.model(mapper=settings), runs[0])[0] for _ in range(2))
    again = again.replace(map=MapState.from_files(again.map.to_files(), "model"))
    assert update_map(first, runs[1])[0].map.to_files() == update_map(again, runs[1])[0].map.to_files()


def test_the_network_takes_any_units_unless_as_published(world):
    route, found = world.loop(), []
    for factor in (1, 100):
        model = world.model(box=((0, 4 * factor),) * 2, mapper=MapperSettings(method="siren", width=32))
        model, _ = update_map(model, world.run(route * factor, world.zones(route)))
        found.append(map_probabilities(model, route * factor))
    np.testing.assert_allclose(*found, atol=1e-4)
