"""A small problem and its logs."""

import struct
import zlib

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import LogFormat, Problem
from hgpmpc.codegen.logs import read_log


@pytest.fixture(scope="session")
def cart():
    """Makes a problem with states x and v, input u and a step of 0.05 s."""

    def make(log=None, **changes):
        arguments = {
            "name": "cart",
            "states": ["x", "v"],
            "inputs": ["u"],
            "dynamics": lambda x, u, *_: ca.vertcat(x[1], u[0]),
            "dt": 0.05,
            "horizon": 5,
            "weights": {"x": 1, "v": 1, "u": 1},
            "bounds": {"x": (-0.1, 0.1)},
            "log": LogFormat(**(log or {})),
        }
        return Problem(**arguments | changes)

    return make


@pytest.fixture
def save(tmp_path):
    """Writes text, bytes or a dict of columns to a file, and returns its path."""

    def write(content, name="run.csv"):
        if isinstance(content, dict):
            rows = [content, *zip(*(np.asarray(column).tolist() for column in content.values()), strict=True)]
            content = "".join(",".join(map(str, row)) + "\n" for row in rows)
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(cart, save):
    """Reads the content as a log of `cart`; keywords go to its LogFormat."""
    return lambda content, problem=None, **log: read_log(save(content), cart(log, **(problem or {})))


@pytest.fixture
def plain():
    """Sixty rows of random numbers on the step."""
    x, v, u = np.random.default_rng(1).normal(size=(3, 60))
    return {"t": np.arange(60) * 0.05, "x": x, "v": v, "u": u}


@pytest.fixture(scope="session")
def usd():
    """Makes a Crazyflie uSD log of 40 rows, x = k, v = -k, u = 2k, with a second event in between."""

    def make(version=2):
        clock, ticks = {1: ("I", 50), 2: ("Q", 50_000)}[version]
        data = struct.pack("<BHH", 0xBC, version, 2)
        data += b"\xff\xfffixedFrequency\0\x03\0x(f)\0v(h)\0u(I)\0" + b"\x0c\0marker\0\x01\0mode(B)\0"
        for k in range(40):
            data += struct.pack(f"<H{clock}fhI", 0xFFFF, k * ticks, k, -k, 2 * k)
            data += struct.pack(f"<H{clock}B", 12, k * ticks, k) if k % 7 == 0 else b""
        return data + struct.pack("<I", zlib.crc32(data))

    return make


@pytest.fixture(scope="session")
def ulog():
    """Makes a ULog of {topic: (seconds, {field: values})}. "q[4]" is an array, with a row for each time."""

    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    def make(topics, **parameters):
        head, body = b"ULog\x01\x12\x35\x01" + bytes(8), b""
        for name, value in parameters.items():
            key = f"int32_t {name}".encode()
            head += message(b"P", bytes([len(key)]) + key + struct.pack("<i", value))
        for number, (topic, (t, fields)) in enumerate(topics.items()):
            fields, form, layout = {"timestamp": np.rint(1e6 * t), **fields}, "", []
            for field in fields:
                name, _, length = field.partition("[")
                kind, code = ("uint64_t", "<u8") if name.startswith("timestamp") else ("float", "<f4")
                form += f"{kind}{'[' * bool(length)}{length} {name};"
                layout.append((field, code, (int(length[:-1]),) if length else ()))
            rows = np.zeros(len(t), layout)
            for field, values in fields.items():
                rows[field] = values
            head += message(b"F", f"{topic}:{form}".encode())
            body += message(b"A", struct.pack("<BH", 0, number) + topic.encode())
            body += b"".join(message(b"D", struct.pack("<H", number) + row.tobytes()) for row in rows)
        return head + body

    return make


@pytest.fixture(scope="session")
def dataflash():
    """Makes a DataFlash log of {message: (seconds, {field: values})}, whose fields are floats or text."""

    def make(messages):
        def fmt(number, size, name, letters, columns):
            texts = (text.encode() for text in (name, letters, ",".join(columns)))
            return struct.pack("<3sBB4s16s64s", b"\xa3\x95\x80", number, size, *texts)

        head, rows = fmt(0x80, 89, "FMT", "BBnNZ", ["Type", "Length", "Name", "Format", "Columns"]), []
        for number, (name, (t, fields)) in enumerate(messages.items()):
            letters = "".join("Z" if isinstance(values[0], bytes) else "f" for values in fields.values())
            record = struct.Struct("<2sBQ" + letters.replace("Z", "64s"))
            head += fmt(number, record.size, name, "Q" + letters, ["TimeUS", *fields])
            for time, *values in zip(t, *fields.values(), strict=True):
                rows.append((time, record.pack(b"\xa3\x95", number, round(1e6 * time), *values)))
        return head + b"".join(row for _, row in sorted(rows))

    return make


@pytest.fixture(scope="session")
def tlog():
    """Makes a telemetry log of (seconds since 1.7e9, system, message name, fields); other fields are 0."""
    from pymavlink.dialects.v20 import ardupilotmega

    def make(packets, old=False):
        data = []
        for time, system, name, fields in sorted(packets, key=lambda packet: packet[0]):
            kind = getattr(ardupilotmega, f"MAVLink_{name.lower()}_message")
            message = kind(**dict.fromkeys(kind.fieldnames, 0) | fields)
            packet = message.pack(ardupilotmega.MAVLink(None, system, 1), force_mavlink1=old)
            data.append(struct.pack(">Q", round(1e6 * (1.7e9 + time))) + packet)
        return b"".join(data)

    return make


@pytest.fixture(scope="session")
def bag():
    """Writes a bag of (arrival in seconds, topic, type, {dotted field: value} or raw bytes)."""
    from rosbags import rosbag1, rosbag2
    from rosbags.interfaces import Nodetype
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    def build(store, name, values, prefix=""):
        fields = {}
        for field, (node, detail) in store.fielddefs[name][1]:
            path = prefix + field
            if path in values and detail == "builtin_interfaces/msg/Time":
                fields[field] = store.types[detail](*divmod(round(1e9 * values[path]), 10**9))
            elif node == Nodetype.NAME:
                fields[field] = build(store, detail, values, f"{path}.")
            elif node == Nodetype.BASE:
                fields[field] = values.get(path, "" if detail[0] == "string" else 0)
            elif detail[0][0] == Nodetype.NAME:
                fields[field] = [build(store, detail[0][1], entry) for entry in values.get(path, [])]
            elif detail[0][1][0] == "string":
                fields[field] = values.get(path, [])
            else:
                fields[field] = np.array(values.get(path, [0] * detail[1]), detail[0][1][0])
        return store.types[name](**fields)

    def write(path, messages, storage="mcap", custom=(), compression=None):
        store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)
        for name, text in dict(custom).items():
            store.register(get_types_from_msg(text, name))
        if storage == "ros1":
            writer, serialise = rosbag1.Writer(path), store.serialize_ros1
        else:
            writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            serialise = store.serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        links = {}
        with writer:
            for time, topic, kind, values in sorted(messages, key=lambda message: message[0]):
                if topic not in links:
                    links[topic] = writer.add_connection(topic, kind, typestore=store)
                data = values if isinstance(values, bytes) else serialise(build(store, kind, values), kind)
                writer.write(links[topic], round(1e9 * time), data)
        return path

    return write
