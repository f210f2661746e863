import numpy as np
import pytest

from hgpmpc.codegen.mapping import MapperSettings, MapState, map_blob, map_probabilities, update_map
from hgpmpc.runtime.errors import InputError


def learn(model, *runs):
    for run in runs:
        model, report = update_map(model, run)
    return model, report


def accuracy(model, points, truth):
    return (map_probabilities(model, points).argmax(1) == truth).mean()


@pytest.fixture(scope="module")
def mapped(world):
    return learn(world.model(), world.run(world.loop(), world.zones(world.loop())))[0]


def test_borders_on_the_route_are_placed_to_a_sample_and_sharp(world, mapped):
    across = world.path((1, 0.5), (2, 0.5), count=201)
    found, distance = map_probabilities(mapped, across), np.abs(across[:, 0] - 1.5)
    right = found[np.arange(201), world.zones(across)]
    assert right[distance > 0.06].min() > 0.5
    assert right[distance > 0.15].min() > 0.98


@pytest.mark.parametrize("box", [((0, 4),) * 2, ((-1e4, 1e4),) * 2, ((-1e4, 1e4), (0, 4)), None])
def test_unvisited_ground_is_uniform_however_loose_the_bounds(world, box):
    route = world.loop() / 2.5
    model, _ = learn(world.model(box=box), world.run(route, world.zones(world.loop())))
    assert accuracy(model, route, world.zones(world.loop())) > 0.98
    far = np.array([[3.5, 3.5], [0.5, 3.9], [1e9, 1.0]])
    np.testing.assert_allclose(map_probabilities(model, far), 1 / 3, atol=0.01)


@pytest.mark.parametrize("factor", [(100, 100), (1e-3, 1e-3), (1000, 1)])
def test_units_do_not_matter(world, mapped, factor):
    model = world.model(box=tuple((0, 4 * f) for f in factor))
    model, _ = learn(model, world.run(world.loop() * factor, world.zones(world.loop())))
    points = np.random.default_rng(0).uniform(0, 4, (2000, 2))
    assert np.abs(map_probabilities(model, points * factor) - map_probabilities(mapped, points)).mean() < 0.01


def test_a_second_route_keeps_the_first(world, mapped):
    second = world.path((0.1, 1.9), (3.9, 1.7), (1.6, 3.9), (1.4, 0.1))
    model, report = learn(mapped, *(world.run(second, world.zones(second), seed=s) for s in (1, 2, 3)))
    first = world.loop(), world.zones(world.loop())
    assert accuracy(model, *first) >= accuracy(mapped, *first) - 0.02
    assert accuracy(model, second, world.zones(second)) > 0.97
    assert report.retired == 0


def test_the_next_lane_is_no_change_of_this_one(world):
    lanes = [world.path((0, y), (120, y), count=170) for y in (0, 3.5)]
    runs = [world.run(lane, np.full(170, mode), seed=mode) for mode, lane in enumerate(lanes)]
    model, _ = learn(world.model(box=((0, 120), (-1, 5))), *runs)
    assert [accuracy(model, lane, mode) for mode, lane in enumerate(lanes)] == [1, 1]


def test_one_run_replaces_what_many_showed(world, mapped):
    route = world.loop()
    model, _ = learn(mapped, *(world.run(route + 0.02 * s, world.zones(route), seed=s) for s in (1, 2, 3)))
    changed = np.where(world.zones(route) == 1, 0, world.zones(route))
    model, report = learn(model, world.run(route - 0.03, changed, seed=9))
    assert report.retired > 0 and report.before < 0.75 and report.after > 0.97
    assert map_probabilities(model, route + 0.04)[np.arange(160), changed].mean() > 0.95


@pytest.mark.parametrize("distance", [0.25, 0.6])
def test_a_border_that_has_moved_follows_in_one_run(world, mapped, distance):
    route = world.loop() + [0.03, 0.04]
    model, _ = learn(mapped, world.run(route, world.zones(route - [distance, 0]), seed=1))
    taken = world.path((1.55, 0.52), (1.42 + distance, 0.52), count=20)
    assert accuracy(model, taken, 0) > 0.9


@pytest.mark.parametrize("rest", [0, 3000])
def test_a_change_is_seen_despite_a_fast_log_a_tracking_error_and_a_rest(world, rest):
    route = world.path((0.5, 0.5), (3.5, 0.5), (3.5, 3.5), (0.5, 3.5), (0.5, 0.5), count=1500)
    model, _ = learn(world.model(), world.run(route, world.zones(route)))
    second = np.vstack([np.tile(route[0], (rest, 1)), route[:: 15 if rest else 1]]) + (0.09 if rest else 0.04)
    model, _ = learn(model, world.run(second, (world.zones(second) + 1) % 3, seed=1))
    assert accuracy(model, route, (world.zones(route) + 1) % 3) > 0.95


def test_the_next_lane_of_a_road_at_any_heading_is_no_change(world):
    lanes = [world.path((0, y), (400, y), count=800) @ [[0.8, 0.6], [-0.6, 0.8]] for y in (0, 3.5)]
    runs = [world.run(lane, np.full(800, mode), seed=mode) for mode, lane in enumerate(lanes)]
    model, _ = learn(world.model(box=None), *runs)
    assert min(accuracy(model, lane, mode) for mode, lane in enumerate(lanes)) > 0.98


@pytest.mark.parametrize("lost", [slice(70, 71), slice(0, 30), slice(None)])
def test_positions_of_a_lost_fix_are_left_out(world, lost):
    route, truth = 100 * world.loop() + [5e5, 5.4e6], world.zones(world.loop())
    logged = route.copy()
    logged[lost] = 0
    good, faulty = world.run(route, truth), world.run(logged, truth, seed=1)
    for runs in [(good, faulty)] + ([(faulty,)] if logged.any() else []):
        model, report = learn(world.model(box=None), *runs)
        assert accuracy(model, route[30:], truth[30:]) > 0.98
        assert f"{len(route[lost])} of 160 positions" in report.warnings[0]
        assert "x = 0, y = 0" in report.warnings[0]


def test_a_map_too_wide_for_its_patches_says_so(world):
    truth, small = world.zones(world.loop()), world.loop() / 1000
    far = world.path((0.01, 0.01), (4, 4))
    _, report = learn(world.model(), world.run(small, truth), world.run(far, np.zeros(160), seed=1))
    assert "of the earlier runs' samples, down from" in report.warnings[0]
    _, report = learn(world.model(), world.run(np.vstack([small, far]), np.r_[truth, np.zeros(160)]))
    assert "of this run's clear samples" in report.warnings[0]


def test_a_long_track_keeps_its_short_patches(world):
    track = np.linspace(0, 1500, 6000)[:, None]
    truth = (track[:, 0] // 4).astype(int) % 3
    model, _ = learn(world.model(variables=1, box=((0, 1500),)), world.run(track, truth))
    assert accuracy(model, track, truth) > 0.98


def test_an_angle_shares_no_unit_with_a_position(world):
    along = np.linspace(0, 300, 1500)
    route = np.column_stack([(along / 4 + np.pi) % (2 * np.pi) - np.pi, along])
    model = world.model(box=((-np.pi, np.pi), (0, 300)), angles=["x"])
    model, _ = learn(model, world.run(route, np.abs(route[:, 0]) > 2))
    points = np.random.default_rng(0).uniform([-np.pi, 0], [np.pi, 300], (1000, 2))
    assert accuracy(model, points, np.abs(points[:, 0]) > 2) > 0.9


def test_a_log_mapped_once_more_does_not_undo_later_runs(world):
    route, truth = world.loop(), world.zones(world.loop())
    first = world.run(route, np.where(truth == 2, 3, truth))
    model, _ = learn(world.model(), first, world.run(route[:60], np.full(60, 2), seed=1))
    wider = world.model(4)
    model, report = learn(wider.replace(map=model.map.with_modes(model.modes, wider.modes)), first)
    assert accuracy(model, route[:58], 2) == 1 and accuracy(model, route[truth == 2][3:], 3) > 0.95
    assert not report.warnings


def test_weak_evidence_adds_up_over_runs(world):
    route, truth = world.loop(), world.zones(world.loop()) % 2
    model, scores = world.model(2, noise=2.0), []
    for seed in range(10, 15):
        model, _ = learn(model, world.run(route, truth, noise=2.0, seed=seed))
        scores.append(map_probabilities(model, route)[np.arange(160), truth].mean())
    assert scores[-1] > max(scores[0] + 0.05, 0.75)


def test_a_log_counts_once(world, mapped):
    model, report = learn(mapped, world.run(world.loop(), world.zones(world.loop())))
    assert model is mapped and report.repeated


@pytest.mark.parametrize("settings", [MapperSettings(), MapperSettings(method="siren", width=32)])
def test_unknown_samples_teach_nothing_until_their_mode_is_added(world, settings):
    route = world.path((0.1, 2), (3.9, 2))
    truth = np.where(route[:, 0] < 1, 0, np.where(route[:, 0] < 2, 1, 3))
    run = world.run(route, truth)
    model, report = learn(world.model(mapper=settings), run)
    assert report.counts["unknown"] == 80 and "add a mode" in report.warnings[0]
    assert model.map.memory.points[:, 0].max() < 2

    wider = world.model(4, mapper=settings)
    wider = wider.replace(map=model.map.with_modes(model.modes, wider.modes))
    kept = (map_probabilities(m, route[:80]).argmax(1) for m in (model, wider))
    np.testing.assert_array_equal(*kept)
    wider, report = learn(wider, run)
    assert not report.repeated and len(wider.map.memory) == 160 and len(wider.map.runs) == 1
    assert settings.method == "siren" or accuracy(wider, route, truth) > 0.98
    assert learn(wider, run)[1].repeated


def test_modes_may_change_places(world, mapped):
    state = mapped.map.with_modes(mapped.modes, mapped.modes[::-1])
    np.testing.assert_allclose(
        state.probabilities(world.loop()), mapped.map.probabilities(world.loop())[:, ::-1]
    )


@pytest.mark.parametrize(("modes", "variables"), [(1, 1), (16, 1), (1, 3), (16, 2), (16, 3)])
def test_any_number_of_modes_and_variables(world, modes, variables):
    random = np.random.default_rng(modes + variables)
    route = world.path(*random.uniform(0, 4, (2 if variables == 1 else 8, variables)), count=600)
    centres = route[np.linspace(0, 599, modes).astype(int)]
    truth = ((route[:, None] - centres) ** 2).sum(2).argmin(1)
    model, _ = learn(world.model(modes, variables), world.run(route, truth))
    assert accuracy(model, route, truth) > (0.95 if variables < 3 else 0.9)
    assert len(map_blob(model)) <= 16384


@pytest.mark.parametrize("count", [1, 2, 60])
@pytest.mark.parametrize("box", [((0, 4),) * 2, None])
def test_a_robot_that_stands_still(world, count, box):
    spot = np.tile([4.0, 0.0], (count, 1))
    model, _ = learn(world.model(box=box), *(world.run(spot, np.ones(count), seed=s) for s in (0, 1)))
    assert map_probabilities(model, spot)[0, 1] > 0.9


def test_reach_can_be_set(world):
    model = world.model(mapper=MapperSettings(reach=[0.1, 0.1]))
    model, _ = learn(model, world.run(world.loop(), world.zones(world.loop())))
    found = map_probabilities(model, [[1.0, 0.5], [1.0, 0.9]])[:, 0]
    assert found[0] > 0.9 and found[1] == pytest.approx(1 / 3, abs=0.01)


def test_damaged_state_is_refused(mapped):
    files = mapped.map.to_files()
    assert MapState.from_files(files, "here").to_files() == files
    random = np.random.default_rng(0)
    for name, content in files.items():
        with pytest.raises(InputError, match=f"here.*{name}"):
            MapState.from_files({**files, name: content[: len(content) // 2]}, "here")
        for at in random.integers(len(content), size=150):
            changed = content[:at] + bytes([content[at] ^ 0x11]) + content[at + 1 :]
            try:
                state = MapState.from_files({**files, name: changed}, "here")
            except InputError:
                continue
            assert state.to_files()["map.npz"] == files["map.npz"]
    with pytest.raises(InputError, match="format 2"):
        MapState.from_files({**files, "map.json": b'{"format": 2}'}, "here")


@pytest.mark.parametrize(
    "wrong",
    [
        {"method": "grid"},
        {"alpha_min": 0.95},
        {"bandwidth": float("nan")},
        {"width": 2.5},
        {"reach": 3},
        {"h": 1},
    ],
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        MapperSettings.paper(**wrong)
