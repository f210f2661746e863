"""Stand-ins for vehicles, to try `hgpmpc run` on: a multicopter behind MAVLink, and a rover behind ROS 2.

They imitate what an autopilot does with messages. They hold none of its code.
"""

from .server import Vehicle

__all__ = ["Vehicle"]
