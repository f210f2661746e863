"""The ROS 2 link, on loopback: against a rover in another process, and against a test's own node."""

import json
import os
import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import InputError, Status, StepResult
from hgpmpc.runtime.link.interface import Briefing
from hgpmpc.runtime.link.ros2 import open_ros2
from hgpmpc.sim.vehicle.rover import LOOPBACK, S_BEND

rclpy = pytest.importorskip("rclpy")
geometry, navigation, standard = (
    pytest.importorskip(f"{name}_msgs.msg") for name in ("geometry", "nav", "std")
)
STATES, INPUTS = ["x", "y", "theta"], ["v", "omega"]


@pytest.fixture(autouse=True)
def namespace(monkeypatch, tmp_path):
    """Discovery stays on loopback, in a domain and a namespace that no robot is likely to use."""
    for name, value in (
        LOOPBACK | {"ROS_DOMAIN_ID": str(60 + os.getpid() % 40), "ROS_HOME": tmp_path}
    ).items():
        monkeypatch.setenv(name, str(value))
    return f"/test_{os.getpid()}_{time.monotonic_ns()}"


@pytest.fixture(scope="module")
def unicycle(tmp_path_factory):
    problem = Problem(
        name="unicycle",
        states=STATES,
        inputs=INPUTS,
        dynamics=lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]],
        dt=0.1,
        horizon=15,
        angles=["theta"],
        weights={"x": 50, "y": 50, "theta": 2, "v": 1, "omega": 0.5},
        bounds={"v": (-0.5, 1.2), "omega": (-2, 2)},
    )
    folder = tmp_path_factory.mktemp("unicycle") / "controller"
    export(Model.nominal(problem), folder)
    return folder


def drive(unicycle, namespace, logs, start, interrupt=False):
    """The loop's exit code and report, and the rover's."""
    pipe = {"stdout": subprocess.PIPE, "text": True}
    rover = [
        "-m",
        "hgpmpc.sim.vehicle.rover",
        "--path",
        "--namespace",
        namespace,
        "--start",
        *map(str, start),
    ]
    loop = [
        "-m",
        "hgpmpc.runtime",
        unicycle,
        "--logs",
        logs,
        "--link",
        "ros2",
        "--address",
        namespace,
        "--json",
    ]
    robot = subprocess.Popen([sys.executable, *rover], **pipe)
    node = subprocess.Popen([sys.executable, *loop, "--hold", "1", "--max-age", "30"], **pipe)
    try:
        log = logs / "run-001.csv"
        while interrupt and node.poll() is None and not (log.exists() and log.read_text().count("\n") > 15):
            time.sleep(0.05)
        if interrupt:
            node.send_signal(signal.SIGTERM)
        report = json.loads(node.communicate(timeout=180)[0])
        return node.returncode, report, json.loads(robot.communicate(timeout=60)[0])
    finally:
        for process in (node, robot):
            process.kill()
            process.wait()


def test_the_rover_is_led_in_and_follows_a_path(unicycle, namespace, tmp_path):
    code, report, rover = drive(unicycle, namespace, tmp_path, start=(-0.6, 0.3, 1.5))
    track = np.array(rover["track"])[:, :2]
    assert (code, report["outcome"], rover["last_command"]) == (0, "finished", [0, 0]), report
    misses = np.linalg.norm(track[None] - S_BEND[:, None], axis=2).min(axis=1)
    assert misses.max() < 0.15 and np.linalg.norm(track[-1] - S_BEND[-1]) < 0.1


def test_sigterm_stops_the_rover(unicycle, namespace, tmp_path):
    code, report, rover = drive(unicycle, namespace, tmp_path, start=(0, 0, 0), interrupt=True)
    assert (code, report["outcome"], rover["last_command"]) == (1, "stopped", [0, 0])
    assert 0.2 < rover["track"][-1][0] < 2.8


class Robot:
    """A node of the test's own, and the link that it talks to."""

    def __init__(self, namespace):
        self.namespace, self.context, self.warnings, self.link = namespace, rclpy.Context(), [], None
        rclpy.init(args=[], context=self.context, signal_handler_options=rclpy.SignalHandlerOptions.NO)
        self.node = rclpy.create_node("robot", context=self.context, namespace=namespace)
        self.executor = rclpy.executors.SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)

    def connect(self, states=STATES, inputs=INPUTS, **options):
        self.link = open_ros2(self.namespace, states, inputs, options)
        self.link.begin(Briefing(0.1, 0.2, None, self.warnings.append))
        return self.link

    def speaker(self, kind, topic, quality=10):
        publisher = self.node.create_publisher(kind, topic, quality)
        self.until(publisher.get_subscription_count)
        return publisher

    def listener(self, kind, topic):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, 10)
        return heard

    def until(self, condition, repeat=lambda: None):
        for _ in range(3000):
            repeat()
            self.executor.spin_once(timeout_sec=0.01)
            self.seen = self.link.read()
            if result := condition():
                return result
        raise TimeoutError

    def report(self, message):
        """Publish odometry as a best-effort sensor does, until the link has it."""
        publisher = self.speaker(navigation.Odometry, "odom", rclpy.qos.qos_profile_sensor_data)
        before = self.seen and self.seen.time
        self.until(lambda: self.seen and self.seen.time != before, lambda: publisher.publish(message))
        return self.seen


@pytest.fixture
def robot(namespace):
    made = Robot(namespace)
    yield made
    if made.link:
        made.link.close()
    made.context.try_shutdown()


def odometry(x=0.0, yaw=0.0, forward=0.0, left=0.0, stamp=100):
    message = navigation.Odometry(child_frame_id="base_link")
    message.header.frame_id, message.header.stamp.sec = "odom", stamp
    pose, twist = message.pose.pose, message.twist.twist
    pose.position.x, pose.orientation.w, pose.orientation.z = x, np.cos(yaw / 2), np.sin(yaw / 2)
    twist.linear.x, twist.linear.y, twist.angular.z = forward, left, 0.25
    return message


def path(xs, frame="odom", spacing=0):
    message = navigation.Path(poses=[geometry.PoseStamped() for _ in xs])
    message.header.frame_id = frame
    for k, (entry, x) in enumerate(zip(message.poses, xs, strict=True)):
        entry.pose.position.x, entry.header.stamp.sec = float(x), 50 + k * spacing
    return message


@pytest.mark.parametrize(("frame", "velocity"), [("world", [-1, 2]), ("body", [2, 1])])
def test_odometry_has_its_twist_in_the_bodys_frame(robot, frame, velocity):
    robot.connect(["vx", "vy", "psi", "r", "px"], velocity=frame, wz="r")
    seen = robot.report(odometry(3.0, np.pi / 2, forward=2.0, left=1.0))
    np.testing.assert_allclose(seen.x, [*velocity, np.pi / 2, 0.25, 3], atol=1e-9)


def test_a_jump_in_the_odometry_is_a_reset(robot):
    robot.connect()
    resets = [robot.report(odometry(x, stamp=100 + k)).resets for k, x in enumerate((0.0, 0.0, 0.0, 30.0))]
    assert resets == [0, 0, 0, 1]


def test_an_array_has_the_inputs_in_order_and_ends_with_stop(robot):
    link = robot.connect(inputs=["steer", "pedal"], message="array", stop="0,-1")
    heard = robot.listener(standard.Float64MultiArray, "command")
    robot.until(lambda: heard, lambda: link.send(np.array([0.1, 0.7])))
    link.close()
    robot.link = type("Closed", (), {"read": list, "close": list})
    robot.until(lambda: list(heard[-1].data) == [0, -1])
    assert list(heard[0].data) == [0.1, 0.7]
    assert link.layout.rest == (0, 0) and not robot.warnings  # the brake is no input to follow a path with


def test_zeros_that_may_not_stop_the_vehicle_are_warned_of(robot):
    robot.connect(["px", "py", "v", "yaw", "w"], ["push", "twist"], message="array")
    assert ["--option stop" in warning for warning in robot.warnings] == [True]


def test_a_stamped_twist_is_on_the_robots_clock_and_the_plan_and_status_are_published(robot):
    link = robot.connect(message="twist_stamped")
    kinds = {
        "cmd_vel": geometry.TwistStamped,
        "hgpmpc/plan": navigation.Path,
        "hgpmpc/status": standard.String,
    }
    commands, plans, statuses = (robot.listener(kind, topic) for topic, kind in kinds.items())
    result = StepResult(np.array([0.3, -0.4]), Status.OK, np.array([[0, 0, 0], [1, 2, np.pi]]), None, None)
    robot.report(odometry())
    robot.until(
        lambda: commands and statuses and plans and plans[-1].poses,
        lambda: (link.send(result.u), link.publish("running", "ok", result)),
    )
    assert (commands[0].twist.linear.x, commands[0].twist.angular.z) == (0.3, -0.4)
    assert 100 <= commands[0].header.stamp.sec < 200
    last = plans[-1].poses[-1].pose
    assert (plans[-1].header.frame_id, last.position.y, last.orientation.z) == ("odom", 2, 1)
    assert json.loads(statuses[0].data) == {"phase": "running", "detail": "ok"}


def test_paths_are_taken_once_and_only_in_the_odometrys_frame(robot):
    link = robot.connect()
    robot.report(odometry(7.0))
    planner = robot.speaker(navigation.Path, "path")
    assert robot.until(link.take_path, lambda: planner.publish(path([0, 1, 2]))).times is None
    robot.until(
        lambda: link.take_path() is None and robot.warnings, lambda: planner.publish(path([5, 6], "map"))
    )
    assert "'map'" in robot.warnings[0]
    planner.publish(path([0, 1, 2]))
    timed = robot.until(link.take_path, lambda: planner.publish(path([0, 1, 3], spacing=2)))
    assert timed.times.tolist() == [0, 2, 4]
    assert robot.until(link.take_path, lambda: planner.publish(path([]))).points.tolist() == [[7, 0, 0]]


def test_it_is_not_in_control_until_someone_takes_its_commands(robot):
    robot.connect()
    assert not robot.report(odometry()).in_control
    robot.listener(geometry.Twist, "cmd_vel")
    assert robot.until(lambda: robot.seen.in_control)


def test_a_switch_hands_over_and_a_short_takeover_is_noticed(robot):
    link = robot.connect(enable="auto")
    robot.listener(geometry.Twist, "cmd_vel")
    assert not robot.report(odometry()).in_control
    switch = robot.speaker(standard.Bool, "auto")
    robot.until(lambda: robot.seen.in_control, lambda: switch.publish(standard.Bool(data=True)))
    for value in (False, True):
        switch.publish(standard.Bool(data=value))
    robot.until(lambda: not robot.seen.in_control)
    assert robot.until(lambda: link.read().in_control)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": ["x", "lean"]}, "does not know the state lean"),
        ({"states": ["vx"]}, "velocity=world"),
        ({"inputs": ["steer"]}, "message=array"),
        ({"inputs": ["thrust"], "options": {"message": "array"}}, "stop=THRUST"),
        ({"options": {"stop": "0"}}, "stop=V,OMEGA"),
        ({"options": {"speed": "0"}}, "above 0"),
        ({"options": {"topic": "a"}}, "--option topic"),
        ({"options": {"odometry": "no good"}}, "no good"),
        ({"address": "no good"}, "no good"),
    ],
)
def test_mistakes_are_named(namespace, change, message):
    with pytest.raises(InputError, match=message):
        open_ros2(**{"address": namespace, "states": STATES, "inputs": INPUTS, "options": {}} | change)
