"""A stand-in rover on ROS 2: `python -m hgpmpc.sim.vehicle.rover`.

It has two driven wheels that lag, obeys `cmd_vel` for half a second, and publishes `odom`. With `--path` it
also latches an S-bend on `path`. When it has driven and commands end, it prints its track as JSON.
Discovery is confined to this machine, so start `hgpmpc run` with the same setting (see LOOPBACK).
"""

import argparse
import contextlib
import json
import math
import os
import time
from typing import Any

import numpy as np

LOOPBACK = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": "", "ROS_LOCALHOST_ONLY": "1"}
DT, LAG, WATCHDOG = 0.02, 0.08, 0.5  # seconds
_ALONG = np.linspace(0, 3, 61)
S_BEND = np.column_stack([_ALONG, 0.4 * (1 - np.cos(2 * np.pi * _ALONG / 3))])


class Rover:
    def __init__(self, node: Any, start: list[float]) -> None:
        from geometry_msgs.msg import Twist
        from nav_msgs.msg import Odometry

        self._odometry = Odometry(child_frame_id="base_link")
        self._odometry.header.frame_id = "odom"
        self._publisher = node.create_publisher(Odometry, "odom", 10)
        node.create_subscription(Twist, "cmd_vel", self._take, 1)
        self._speeds = np.zeros(2)
        self.command, self.commanded, self.now = np.zeros(2), math.inf, 0.0
        self.track = [start]

    def advance(self) -> None:
        command = self.command * (self.now - self.commanded < WATCHDOG)
        self._speeds += (1 - math.exp(-DT / LAG)) * (command - self._speeds)
        (x, y, yaw), (speed, turn) = self.track[-1], self._speeds.tolist()
        x, y, yaw = x + DT * speed * math.cos(yaw), y + DT * speed * math.sin(yaw), yaw + DT * turn
        self.track.append([x, y, yaw])
        self.now += DT
        stamp, pose, twist = self._odometry.header.stamp, self._odometry.pose.pose, self._odometry.twist.twist
        stamp.sec, stamp.nanosec = divmod(round(self.now * 1e9), 10**9)  # simulated time, as Gazebo's is
        pose.position.x, pose.position.y, twist.linear.x, twist.angular.z = x, y, speed, turn
        pose.orientation.w, pose.orientation.z = math.cos(yaw / 2), math.sin(yaw / 2)
        self._publisher.publish(self._odometry)

    def _take(self, twist: Any) -> None:
        self.command, self.commanded = np.array([twist.linear.x, twist.angular.z]), self.now


def _latch_path(node: Any) -> None:
    from geometry_msgs.msg import PoseStamped
    from nav_msgs.msg import Path
    from rclpy.qos import DurabilityPolicy, QoSProfile

    path = Path(poses=[PoseStamped() for _ in S_BEND])
    path.header.frame_id = "odom"
    for entry, (x, y) in zip(path.poses, S_BEND.tolist(), strict=True):
        entry.pose.position.x, entry.pose.position.y = x, y
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_publisher(Path, "path", latched).publish(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--path", action="store_true", help="publish a path to follow")
    parser.add_argument("--start", type=float, nargs=3, default=[0.0] * 3, metavar=("X", "Y", "YAW"))
    parser.add_argument("--namespace", default="")
    flags = parser.parse_args()
    os.environ.update(LOOPBACK)
    import rclpy
    from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor

    rclpy.init(args=[])
    node = rclpy.create_node("rover", namespace=flags.namespace)
    rover, executor = Rover(node, flags.start), SingleThreadedExecutor()
    executor.add_node(node)
    if flags.path:
        _latch_path(node)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        due = time.monotonic()
        while rover.command.any() or rover.now - rover.commanded < 4 * WATCHDOG:
            due = max(due + DT, time.monotonic() - DT)  # on a busy machine its clock runs slow
            while (left := due - time.monotonic()) > 0:
                executor.spin_once(timeout_sec=left)
            executor.spin_once(timeout_sec=0)
            rover.advance()
    print(json.dumps({"track": rover.track, "last_command": rover.command.tolist()}))
    rclpy.try_shutdown()


if __name__ == "__main__":
    main()
