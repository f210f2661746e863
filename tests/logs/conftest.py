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
