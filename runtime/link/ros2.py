"""A link that is a ROS 2 node: odometry and a path in; commands, the plan and the status out."""

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, ToolError
from ..result import StepResult
from .clock import REBOOT, VehicleClock
from .interface import Briefing, Fault, Observation, Path, VehicleLink
from .options import positive, refuse_unknown
from .pose import Corrections
from .ros2_signals import ODOMETRY, TWIST, RosSignals, pose_of, read_path, seconds

_TOPICS = {"odometry": "odom", "command": "cmd_vel", "path": "path", "enable": ""}
_SPEED = 0.5  # m/s along a path that has no schedule
_PLAN_PERIOD = 0.1  # seconds; filling in a Path costs more than a solve
_STOPS, _STOP_SPACING = 5, 0.02  # a subscriber may be best-effort, so the last command is repeated


def open_ros2(
    address: str | None, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
) -> "Ros2Link":
    """Start the node `hgpmpc` in the namespace `address`."""
    refuse_unknown(
        options, (*_TOPICS, "message", "velocity", "speed", "stop", *ODOMETRY, *TWIST), "the ROS 2 link"
    )
    signals = RosSignals.from_options(states, inputs, options)
    defaults = _TOPICS | ({"command": "command"} if signals.message == "array" else {})
    topics = {name: options.get(name, default) for name, default in defaults.items()}
    try:
        return Ros2Link(signals, address or "", topics, positive(options, "speed", _SPEED))
    except ImportError as error:
        raise ToolError(
            f"the ROS 2 link needs rclpy: source ROS 2, or install hgpmpc's extra `ros2` ({error})"
        ) from error


class Ros2Link(VehicleLink):
    gives_paths = True

    def __init__(self, signals: RosSignals, namespace: str, topics: Mapping[str, str], speed: float) -> None:
        import rclpy
        from rclpy.exceptions import NameValidationException
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        self.layout, self._signals, self._speed = signals.layout, signals, speed
        self._warn: Callable[[str], None] = lambda message: None
        self._clock, self._corrections, self._resets = VehicleClock(), Corrections(), 0
        self._odometry: Any = None
        self._offered: Any = None
        self._followed: Path | None = None
        self._time = self._planned = -np.inf
        self._enabled = not topics["enable"]
        self._interrupted = self._has_sent = False
        self._lock = threading.Lock()
        # The loop handles signals itself: with rclpy's handlers, the node would die before the last command.
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        try:
            self._node = rclpy.create_node(
                "hgpmpc", context=self._context, namespace=namespace, start_parameter_services=False
            )
            self._connect(topics)
        except NameValidationException as error:
            self._context.try_shutdown()
            raise InputError(str(error)) from None
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self._node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, name="ROS 2", daemon=True)
        self._thread.start()

    def _connect(self, topics: Mapping[str, str]) -> None:
        from geometry_msgs import msg as geometry
        from nav_msgs import msg as navigation
        from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
        from rclpy.subscription import SubscriptionEventCallbacks
        from std_msgs import msg as standard

        self._geometry, self._navigation, self._standard, node = geometry, navigation, standard, self._node
        kinds = {
            "twist": geometry.Twist,
            "twist_stamped": geometry.TwistStamped,
            "array": standard.Float64MultiArray,
        }
        self._command_kind = kinds[self._signals.message]
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._commands = node.create_publisher(self._command_kind, topics["command"], 1)
        self._plans = node.create_publisher(navigation.Path, "~/plan", 1)
        self._statuses = node.create_publisher(standard.String, "~/status", latched)
        any_publisher = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        node.create_subscription(
            navigation.Odometry, topics["odometry"], self._locked(self._take_odometry), any_publisher
        )
        # Only a latched subscriber gets what was latched before it came, and only a plain one hears the rest.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # about the one that does not match
        for quality in (latched, QoSProfile(depth=10)):
            node.create_subscription(
                navigation.Path, topics["path"], self._locked(self._take_path), quality, event_callbacks=quiet
            )
            if topics["enable"]:
                node.create_subscription(
                    standard.Bool,
                    topics["enable"],
                    self._locked(self._take_enable),
                    quality,
                    event_callbacks=quiet,
                )

    def begin(self, briefing: Briefing) -> None:
        self._warn = briefing.warn
        if self._signals.may_coast:
            self._warn("the last command will be zeros: if the vehicle would roll on, give --option stop")

    def read(self) -> Observation | None:
        with self._ros_errors():
            listened_to = self._commands.get_subscription_count() > 0
        with self._lock:
            if self._odometry is None:
                return None
            in_control, self._interrupted = listened_to and self._enabled and not self._interrupted, False
            x, resets = self._signals.measure(self._odometry), self._resets + self._corrections.jumps
            fault = (
                None
                if listened_to
                else Fault("not ready", f"nobody subscribes to {self._commands.topic_name}")
            )
            return Observation(x, self._time, in_control, None, fault, resets, self._clock.rate)

    def send(self, u: np.ndarray) -> None:
        if self._enabled:  # a robot obeys whatever is published
            self._command(u.tolist())

    def hold(self) -> bool:
        if self._enabled:
            self._command(self._signals.stop)
        return True

    def take_path(self) -> Path | None:
        if self._offered is None or self._odometry is None:
            return None
        with self._lock:
            message, self._offered = self._offered, None
        frames = [entry.header.frame_id.lstrip("/") for entry in (message, self._odometry)]
        try:
            if all(frames) and frames[0] != frames[1]:
                raise InputError(f"it is in the frame {frames[0]!r}, but the odometry in {frames[1]!r}")
            path = read_path(message, self._speed) if message.poses else self._standstill()
        except InputError as error:
            self._warn(f"a path is not taken: {error}")
            return None
        old, self._followed = self._followed, path
        same = (
            old is not None and np.array_equal(old.points, path.points) and np.array_equal(old.yaw, path.yaw)
        )
        return None if same or (old is None and not message.poses) else path

    def publish(self, phase: str, detail: str, result: StepResult | None) -> None:
        with self._ros_errors():
            self._statuses.publish(self._standard.String(data=json.dumps({"phase": phase, "detail": detail})))
            if result is None or time.monotonic() - self._planned < _PLAN_PERIOD:
                return
            self._planned, plan = time.monotonic(), self._navigation.Path(header=self._odometry.header)
            for x in result.x_plan.tolist() if self._plans.get_subscription_count() else ():
                plan.poses.append(self._geometry.PoseStamped(header=plan.header))
                self._signals.fill_pose(plan.poses[-1].pose, x)
            self._plans.publish(plan)

    def close(self) -> None:
        try:
            # After a takeover, once is enough to end our last command, and more would fight the new owner.
            for _ in range((_STOPS if self._enabled else 1) * self._has_sent):
                self._command(self._signals.stop)
                time.sleep(_STOP_SPACING)
        finally:
            self._closing = True
            self._executor.wake()
            self._thread.join()
            self._executor.shutdown()
            self._node.destroy_node()
            self._context.try_shutdown()

    def _spin(self) -> None:
        while not self._closing:
            self._executor.spin_once(timeout_sec=0.5)

    def _locked(self, take: Callable[[Any], None]) -> Callable[[Any], None]:
        def callback(message: Any) -> None:
            with self._lock:
                take(message)

        return callback

    @contextlib.contextmanager
    def _ros_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # the base of rclpy's own
            raise OSError(f"ROS 2: {error}") from error

    def _command(self, u: Sequence[float]) -> None:
        message, self._has_sent = self._command_kind(), True
        if self._signals.message == "array":
            message.data = [float(value) for value in u]
        elif self._signals.message == "twist":
            self._signals.fill_twist(message, u)
        else:
            self._signals.fill_twist(message.twist, u)
            # A base compares this with its own clock, which may be a simulator's.
            stamp = seconds(self._odometry.header.stamp)
            stamp += (time.monotonic() - self._time) * self._clock.rate if stamp else 0.0
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(int(stamp * 1e9), 10**9)
            message.header.frame_id = self._odometry.child_frame_id
        with self._ros_errors():
            self._commands.publish(message)

    def _standstill(self) -> Path:
        """What an empty path means."""
        here = self._geometry.PoseStamped(pose=self._odometry.pose.pose)
        return read_path(self._navigation.Path(poses=[here]), self._speed)

    def _take_odometry(self, message: Any) -> None:
        now, stamp = time.monotonic(), seconds(message.header.stamp)
        if not stamp:  # some drivers leave it out
            self._odometry, self._time = message, now
            return
        advance = stamp - seconds(self._odometry.header.stamp) if self._odometry else np.inf
        if advance < -REBOOT:
            self._resets += self._corrections.jumps + 1
            self._clock, self._corrections = VehicleClock(), Corrections()
        elif advance <= 0:
            return
        position, q, velocity = pose_of(message)
        self._corrections.take_motion(stamp, position, velocity)
        self._corrections.take_attitude(stamp, q)
        self._odometry, self._time = message, self._clock.date(stamp, now)

    def _take_path(self, message: Any) -> None:
        self._offered = message

    def _take_enable(self, message: Any) -> None:
        self._interrupted = self._interrupted or (self._enabled and not message.data)
        self._enabled = message.data
