"""Writers of one long log in each binary format, for log_size.py. Each has the signals x, y and z."""

import struct
from pathlib import Path

import numpy as np


def _packed(head: bytes, t: np.ndarray, values: np.ndarray) -> bytes:
    """A record for each row: `head`, the time in µs, and three floats."""
    rows = np.zeros(len(t), [("head", f"V{len(head)}"), ("t", "<u8"), ("values", "<f4", 3)])
    rows["head"], rows["t"], rows["values"] = np.void(head), np.rint(1e6 * t), values
    return rows.tobytes()


def ulog(path: Path, t: np.ndarray, values: np.ndarray) -> str:
    messages = {b"F": b"pos:uint64_t timestamp;float x;float y;float z;", b"A": b"\0\0\0pos"}
    head = b"".join(struct.pack("<Hc", len(body), kind) + body for kind, body in messages.items())
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + head + _packed(b"\x16\0D\0\0", t, values))
    return "pos."


def dataflash(path: Path, t: np.ndarray, values: np.ndarray) -> str:
    head = struct.pack("<3sBB4s16s64s", b"\xa3\x95\x80", 1, 23, b"POS", b"Qfff", b"TimeUS,x,y,z")
    path.write_bytes(head + _packed(b"\xa3\x95\x01", t, values))
    return "POS."


def tlog(path: Path, t: np.ndarray, values: np.ndarray) -> str:
    from pymavlink.dialects.v20.common import MAVLink

    link = MAVLink(None, 1, 1)
    with open(path, "wb") as file:
        for time, row in zip(t.tolist(), values.tolist(), strict=True):
            packet = link.local_position_ned_encode(round(1000 * time), *row, 0, 0, 0).pack(link)
            file.write(struct.pack(">Q", round(1e6 * (1.7e9 + time))) + packet)
    return "LOCAL_POSITION_NED."


def parquet(path: Path, t: np.ndarray, values: np.ndarray) -> str:
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table([t, *values.T], names=list("txyz")), path)
    return ""


def matlab(path: Path, t: np.ndarray, values: np.ndarray) -> str:
    from scipy.io import savemat

    savemat(path, dict(zip("txyz", [t, *values.T], strict=True)), appendmat=False)
    return ""


def _bag(path: Path, t: np.ndarray, values: np.ndarray, storage: str) -> str:
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    kind = "geometry_msgs/msg/PointStamped"
    if storage == "ros1":
        store, writer, head = (
            get_typestore(Stores.ROS1_NOETIC),
            rosbag1.Writer(path),
            struct.Struct("<4xiI4x3d"),
        )
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        store, writer = (
            get_typestore(Stores.ROS2_HUMBLE),
            rosbag2.Writer(path, version=8, storage_plugin=plugin),
        )
        head = struct.Struct("<iII4x3d")
    with writer:
        link = writer.add_connection("/pos", kind, typestore=store)
        for time, row in zip(np.rint(1e9 * t).astype(int).tolist(), values.tolist(), strict=True):
            stamp = divmod(time, 10**9)
            data = head.pack(*stamp, *row) if storage == "ros1" else b"\0\1\0\0" + head.pack(*stamp, 1, *row)
            writer.write(link, time, data)
    return "pos.point."


WRITERS = {
    "ULog": ulog,
    "DataFlash": dataflash,
    "tlog": tlog,
    "Parquet": parquet,
    "MATLAB": matlab,
    "ROS 1": lambda *log: _bag(*log, "ros1"),
    "MCAP": lambda *log: _bag(*log, "mcap"),
    "db3": lambda *log: _bag(*log, "sqlite3"),
}
"""Each writes a log, and returns what its signals' names start with."""
