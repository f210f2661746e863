"""Seeded damage to valid input: each parser gives a sound result or an InputError, and nothing else.

HGPMPC_FUZZ multiplies the number of cases.
"""

import contextlib
import os
import random
import struct
import zlib

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from hgpmpc.codegen import LogFormat
from hgpmpc.codegen.logs import read_log, read_table
from hgpmpc.codegen.logs.summary import summarise
from hgpmpc.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
CASES = 80 * int(os.environ.get("HGPMPC_FUZZ", "1"))
PIECES = [
    *(text.encode() for text in ',;\t|\n\r" .-e#:()é\0'),
    *(b"nan", b"1e308", b"-1e308", b"1e-320", b"9" * 30, b"\xff\xfe", b"\xff" * 4, b"t,x,v,u\n", b"mode"),
]


def damage(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5, 20])):
        at = chance.randrange(min(len(data), chance.choice([30, 10**6])) + 1)
        size = chance.choice([1, 1, 2, 8, 200])
        match chance.randrange(6):
            case 0:
                data[at : at + 1] = chance.randbytes(1)
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = data[chance.randrange(len(data) + 1) :][:size]
            case 3 if size > 2:
                del data[at:]
            case _:
                data[at : at + chance.randrange(2)] = chance.choice(PIECES)
    return bytes(data)


def is_read(path, problem):
    with contextlib.suppress(InputError):
        summarise(path, LogFormat(), brief=True)
    with contextlib.suppress(InputError):
        summarise(path, LogFormat())
    try:
        log = read_log(path, problem)
    except InputError as error:
        str(error).encode()
        return False
    assert all(np.isfinite(block).all() for block in (log.t, log.x, log.u))
    assert len(log.t) == len(log.x) == len(log.u) == len(log.usable) + 1
    assert log.usable.any() and np.allclose(np.diff(log.t)[log.usable], problem.dt, rtol=0.051)
    assert np.all(np.diff(log.t) > 0)
    return True


@pytest.mark.parametrize(
    ("line", "encoding"),
    [
        ("{t:.2f},{x:.3f},{x!r},{k},ice\n", "utf-8"),
        ('{ms};"1,{k}";{k};-{k},5;névé\r\n', "cp1252"),
        ("2024-03-05T10:00:{t:06.3f}Z\t{x}\t{k}\t{k}\t1\n", "utf-8"),
        ("25/03/2024 10:00:{t:06.3f},{x:.1e},{k},{k},雪\n", "utf-16"),
    ],
    ids=["plain", "european", "iso", "dated"],
)
def test_text_logs(line, encoding, save, cart):
    separator = next(mark for mark in ";\t," if mark in line)
    rows = [line.format(k=k, t=k / 20, ms=20 * k, x=float(np.sin(k))) for k in range(30)]
    data = (separator.join(["t", "x", "v", "u", "mode"]) + "\n" + "".join(rows)).encode(encoding)
    problems = [cart(), cart({"keep": "x > -0.9", "columns": {"v": "derivative(v) + integral(u)"}})]
    chance, good = random.Random(line), 0
    for case in range(CASES):
        path = save(damage(data, chance))
        good += is_read(path, problems[case % 2])
        with contextlib.suppress(InputError):
            table = read_table(path)
            assert len(table.column("x")) == len(table.text("mode")) == len(table)
    assert 0.1 * CASES < good < CASES


def test_usd_logs(usd, save, cart):
    problem, chance, good = cart(), random.Random(0), 0
    for case in range(3 * CASES):
        data = damage(usd(1 + case % 2)[:-4], chance)
        # A right CRC lets the damage through to the decoder.
        good += is_read(save(data + struct.pack("<I", zlib.crc32(data)) if case % 3 else data), problem)
    assert 0.1 * CASES < good < 3 * CASES


@pytest.mark.parametrize("kind", ["ulog", "dataflash", "tlog", "ros1", "mcap", "sqlite3", "parquet"])
def test_binary_logs(kind, ulog, dataflash, tlog, bag, save, cart, plain, tmp_path):
    t, fields = plain["t"] + 1, {"x": plain["x"], "y": plain["v"], "z": plain["u"]}
    rows = [(time, {name: values[k] for name, values in fields.items()}) for k, time in enumerate(t)]
    topic = "LOCAL_POSITION_NED" if kind == "tlog" else "POS"
    if kind in ("ulog", "dataflash"):
        data = (ulog if kind == "ulog" else dataflash)({topic: (t, fields)})
    elif kind == "tlog":
        data = tlog([(time, 1, topic, row) for time, row in rows])
    elif kind == "parquet":
        parquet.write_table(pa.table({"t": t, topic: [row for _, row in rows]}), tmp_path / "whole")
        data = (tmp_path / "whole").read_bytes()
    else:
        path = bag(
            tmp_path / "bag", [(time, topic, "geometry_msgs/msg/Point", row) for time, row in rows], kind
        )
        data = (path if path.is_file() else next(path.glob("bag.*"))).read_bytes()
    problem = cart({"columns": {name: f"{topic}.{field}" for name, field in zip("xvu", "xyz", strict=True)}})
    chance = random.Random(kind)
    assert is_read(save(data), problem)
    assert sum(is_read(save(damage(data, chance)), problem) for _ in range(CASES // 2)) < CASES // 2


def test_formulas(save, cart, plain):
    path, problem, chance, good = save(plain), cart(), random.Random(0), 0
    seeds = [
        "where(x > 0 and not v < 1, `u` ** 2, -x % 3)",
        "integral(x) / derivative(unwrap(v))",
        "x * 2 + v",
        "t != 'a'",
        "either(a, moving_std(x, 0.3)) + timeout(u, 1)",
    ]
    for _ in range(3 * CASES):
        text = damage(chance.choice(seeds).encode(), chance).decode(errors="replace")
        with contextlib.suppress(InputError):
            options = chance.choice([{"columns": {"x": text}}, {"keep": text}, {"time": text}])
            good += is_read(path, problem.replace(log=LogFormat(**options)))
    assert 0 < good < 3 * CASES
