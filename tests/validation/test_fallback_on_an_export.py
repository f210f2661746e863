"""The MINLP behind the real generated solver, which is starved of iterations so that it fails."""

from hgpmpc.runtime import Controller
from hgpmpc.sim import fly
from hgpmpc.sim.controllers import with_fallback


def test_bonmin_answers_the_steps_that_the_export_leaves_unsolved(exported):
    generated, problem = Controller.load(exported.out), exported.model.problem
    generated.configure(max_iterations=1)
    arguments = exported.plant, exported.reference, 3
    alone = fly(problem, generated, *arguments, start=[3.5, 3.0])
    with with_fallback(generated, exported.model, horizon=2, time_limit=120) as controller:
        helped = fly(problem, controller, *arguments, start=[3.5, 3.0])
        controller.configure(max_iterations=40)
        assert not controller.track(exported.reference.x[0], 0).fallback
    assert not alone.statuses[0].solved
    assert helped.solvers[0] == "minlp"
    assert all(status.solved for status in helped.statuses)
    assert [result.fallback for result in helped.results] == [name == "minlp" for name in helped.solvers]


def test_the_minlp_shrinks_only_if_the_controller_does(exported):
    generated = Controller.load(exported.out)
    generated.configure(shrink=False)
    with with_fallback(generated, exported.model, horizon=2) as controller:
        data, _ = controller.minlp.state_problem(exported.reference.x[0], *exported.reference.window(0, 2))
    assert (data.row_upper[1:] == exported.model.problem.rows.upper).all()
