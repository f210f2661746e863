"""Plants and the closed loop, against closed forms."""

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.runtime.errors import InputError
from hgpmpc.runtime.result import Status, StepResult
from hgpmpc.sim import Mode, ModePlant, Reference, Regions, Run, Scenario, fly
from hgpmpc.sim.plants.modes import true_map, true_modes
from hgpmpc.sim.scenario import load_scenario


class Script:
    """A controller that plays back inputs."""

    def __init__(self, inputs):
        self.inputs = inputs

    def reset(self):
        self.left = iter(self.inputs)

    def step(self, x, x_ref, u_ref, applied=None):
        return StepResult(np.array([next(self.left)], dtype=float), Status.OK, x_ref, u_ref, np.zeros(1, int))


class OwnPlant:
    """The least that a user must write."""

    def reset(self, x0, seed):
        self.p, self.v = x0
        return [self.p, self.v]

    def step(self, u):
        self.p, self.v = self.p + 0.1 * self.v, self.v + 0.1 * u[0]
        return [self.p, self.v]


def at_rest(steps):
    return Reference(np.zeros((steps + 1, 2)), np.ones((steps + 1, 1)))


def test_cost_is_the_papers_formula(cart):
    flight = fly(cart, Script([2, -1]), OwnPlant(), at_rest(2))
    np.testing.assert_allclose(flight.x, [[0, 0], [0, 0.2], [0.02, 0.1]])
    assert flight.cost == pytest.approx(0.2**2 + 10 * 0.02**2 + 0.1**2 + 0.1 * (4 + 1))


def test_cost_takes_angles_the_short_way(cart):
    flight = fly(
        cart.replace(angles=["p"], bounds={}), Script([0]), OwnPlant(), at_rest(1), start=[2 * np.pi, 0]
    )
    assert flight.cost == pytest.approx(0)


def test_broken_limits(cart):
    problem = cart.replace(bounds={"v": (-1, 0.3)}, limits=[Limit({"v": 1, "a": 1}, upper=1.15)])
    flight = fly(problem, Script([1, 1, 1, 1, -2]), OwnPlant(), at_rest(5))
    assert flight.broken.T.tolist() == [[0, 0, 0, 1, 0], [0, 0, 1, 1, 0]]
    assert flight.broken_steps == 2


@pytest.mark.parametrize("turns", [-1, 0, 2])
def test_limits_see_an_angle_on_any_turn(cart, turns):
    problem = cart.replace(
        angles=["p"], bounds={"p": (-1, 0.25)}, limits=[Limit({"p": 1, "a": 1}, upper=0.15)]
    )
    flight = fly(problem, Script([0, 0, 0]), OwnPlant(), at_rest(3), start=[2 * np.pi * turns, 1])
    assert flight.broken.T.tolist() == [[0, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    ("delay", "applied"), [(0, [1, 2, 3, 4]), (0.3, [0, 0, 0, 1]), (0.125, [0, 0.75, 1.75, 2.75])]
)
def test_every_plant_is_delayed_once(cart, own, delay, applied):
    problem = cart.replace(delay=delay)
    plant = OwnPlant() if own else ModePlant(problem, {"only": Mode()}, "only")
    flight = fly(problem, Script([1, 2, 3, 4]), plant, at_rest(4))
    np.testing.assert_allclose(flight.u[:, 0], applied)
    assert flight.x[-1, 1] == pytest.approx(0.1 * sum(applied))


def test_logs_give_back_each_modes_residual_and_noise(cart, tmp_path):
    modes = {"a": Mode({"v": lambda z: -z["v"]}, {"v": 0.2}), "b": Mode({"v": 0.5}, {"v": 0.05})}
    plant = ModePlant(cart, modes, Regions("a", [("b", {"v": (-np.inf, 0)})]))
    controller = Script(2 * np.sin(np.arange(1500) / 10))
    flight = fly(cart, controller, plant, at_rest(1500), seed=3)
    flight.write_log(tmp_path / "log.csv", labelled=True)
    samples = read_samples(cart, tmp_path / "log.csv")
    in_a = samples.modes == "a"
    assert (in_a == (samples.z[:, 1] >= 0)).all()
    for error, noise in (
        (samples.residual[in_a, 0] + samples.z[in_a, 1], 0.2),
        (samples.residual[~in_a] - 0.5, 0.05),
    ):
        assert abs(error.mean()) < 0.15 * noise
        assert error.std() == pytest.approx(noise, rel=0.1)
    assert (fly(cart, controller, plant, at_rest(9), seed=3).x == flight.x[:10]).all()
    assert (fly(cart, controller, plant, at_rest(9), seed=4).x != flight.x[:10]).any()


def test_true_dynamics_are_integrated_finely(cart):
    plant = ModePlant(cart, {"drag": Mode(dynamics=lambda x, u: ca.vertcat(x[1], u[0] - 3 * x[1]))}, "drag")
    flight = fly(cart, Script([0] * 10), plant, at_rest(10), start=[0, 1])
    np.testing.assert_allclose(flight.x[-1], [(1 - np.exp(-3)) / 3, np.exp(-3)], atol=1e-7)


def test_a_diverging_run_ends_with_an_infinite_cost(cart):
    plant = ModePlant(cart, {"m": Mode({"v": lambda z: 1000 * z["v"]})}, "m")
    flight = fly(cart, Script([1] * 50), plant, at_rest(50))
    assert flight.diverged and flight.steps < 10 and flight.cost == np.inf


def test_true_map_is_even_on_a_mode_that_was_not_fitted(cart):
    where = Regions("a", [("b", {"p": (1, 2)}), ("new", {"p": (1, 3)})])
    assert true_map(cart, where, ["b", "a"])(np.array([[0], [1], [2.0]])).tolist() == [
        [0, 1],
        [1, 0],
        [0.5, 0.5],
    ]


def test_regions_agree_with_a_plain_function(cart):
    where = Regions("a", [("b", {"p": (1, 2)}), ("c", {"p": (0, 3)}), ("b", {"p": (4, np.inf)})])
    points = np.arange(-1, 6, 0.25)[:, None]
    assert (true_modes(cart, where, points) == true_modes(cart, lambda z: where(z), points)).all()


def test_mistakes_in_a_plant_are_named(cart):
    with pytest.raises(InputError, match="'speed', which is not a state"):
        ModePlant(cart, {"m": Mode({"speed": 1})}, "m")
    with pytest.raises(InputError, match="'ice', which is not a mode"):
        ModePlant(cart, {"m": Mode()}, Regions("m", [("ice", {})]))
    with pytest.raises(InputError, match="noise on v"):
        ModePlant(cart, {"m": Mode(noise={"v": -1})}, "m")
    with pytest.raises(InputError, match="box of 'm'.*p"):
        Regions("m", [("m", {"p": (2, 1)})])
    with pytest.raises(InputError, match=r"test_closed_loop.py, line \d+: KeyError: 'speed'"):
        fly(cart, Script([0]), ModePlant(cart, {"m": Mode({"v": lambda z: z["speed"]})}, "m"), at_rest(1))
    silent = OwnPlant()
    silent.step = lambda u: None
    with pytest.raises(InputError, match="must return the 2 states"):
        fly(cart, Script([0]), silent, at_rest(1))
    with pytest.raises(InputError, match="needs a method reset"):
        Run(at_rest(1), object())
    with pytest.raises(InputError, match="at least one run"):
        Scenario([])


def test_a_reference_file_is_found_beside_the_scenario(cart_file, tmp_path):
    (tmp_path / "lap.csv").write_text("p,v\n0,0\n1,2\n")
    (tmp_path / "own.py").write_text(cart_file.read_text() + 'scenario = Scenario([Run("lap.csv", track)])')
    problem, scenario = load_scenario(tmp_path / "own.py")
    assert scenario.runs[0].resolve(problem).x.tolist() == [[0, 0], [1, 2]]
