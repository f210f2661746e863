"""Builds an export's firmware against the stand-ins in autopilots/, and flies it."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export.firmware.glue import OUTCOMES, PHASES
from hgpmpc.codegen.reference import Reference
from hgpmpc.sim.examples.quad3d.problem import problem as quad3d

STAND_INS = Path(__file__).parent / "autopilots"
PX4_WARNINGS = [
    *("-Wall", "-Wextra", "-Werror", "-Wcast-align", "-Wdouble-promotion", "-Wfloat-equal", "-Wlogical-op"),
    *("-Wpointer-arith", "-Wshadow", "-Wunknown-pragmas", "-Wnested-externs", "-Wstrict-prototypes"),
    *("-Wbad-function-cast", "-Winit-self", "-Wformat-security", "-Wno-missing-field-initializers"),
]
SANITIZERS = ["-fsanitize=undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
TO_ENU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])


def racer_dynamics(x, u):
    w, v, position_rate = ca.vertcat(u[0], u[1], u[2]), x[1:4], x[7:]
    turn = ca.vertcat(-ca.dot(v, w), x[0] * w + ca.cross(v, w)) / 2
    down = ca.vertcat(0, 0, 1)
    body_down = down + 2 * ca.cross(v, ca.cross(v, down) + x[0] * down)
    return ca.vertcat(turn, position_rate, 9.81 * down - u[3] * body_down)


# Unlike quad3d: north-east-down, a quaternion, other names and order, thrust in m/s², and a delay.
racer = Problem(
    name="racer",
    states=["q0", "q1", "q2", "q3", "px", "py", "pz", "north_speed", "vy", "vz"],
    inputs=["wx", "wy", "wz", "lift"],
    dynamics=racer_dynamics,
    quaternions=[["q0", "q1", "q2", "q3"]],
    dt=0.04,
    horizon=16,
    delay=0.05,
    weights={
        **dict.fromkeys(["px", "py", "pz"], 60),
        **dict.fromkeys(["north_speed", "vy", "vz"], 4),
        **{"q0": 10, "q1": 10, "q2": 10, "q3": 10, "wx": 2, "wy": 2, "wz": 1, "lift": 0.1},
    },
    bounds={"wx": (-3, 3), "wy": (-3, 3), "wz": (-1.5, 1.5), "lift": (0, 30)},
)
TWELVE = ["px", "py", "pz", "vx", "vy", "vz", "phi", "theta", "psi", "p", "q", "r"]
# Its rates are states, its yaw is not declared an angle, and it has an output, a rate limit and no reference.
twelve = Problem(
    name="twelve",
    states=TWELVE,
    inputs=quad3d.inputs,
    dynamics=lambda x, u: ca.vertcat(quad3d.dynamics(x[:9], ca.vertcat(u[0], x[9:])), (u[1:] - x[9:]) / 0.07),
    outputs=lambda x, u: {"upright": ca.cos(x[6]) * ca.cos(x[7])},
    dt=0.05,
    horizon=10,
    weights=dict(
        zip([*TWELVE, *quad3d.inputs], [100] * 3 + [4] * 6 + [0.1] * 3 + [100, 2, 2, 1], strict=True)
    ),
    bounds={name: quad3d.bounds[name] for name in quad3d.inputs} | {"upright": (0.8, None)},
    rate_limits={"thrust": 3},
)
PROBLEMS = {"quad3d": quad3d, "racer": racer, "twelve": twelve}
OPTIONS = {"quad3d": {}, "twelve": {}, "racer": {"vx": "north_speed", "thrust": "lift", "full_thrust": 16}}


def reference_for(name):
    """quad3d: a circle that starts at speed. racer: a climb from rest to rest, turning through south."""
    if name == "twelve":
        return None
    t = np.arange(0, 5.001 if name == "quad3d" else 3.001, PROBLEMS[name].dt)
    if name == "quad3d":
        a, rate = 2 * np.pi * t / 5, 2 * np.pi / 5
        position = np.c_[np.sin(a), 1 - np.cos(a), 1.2 + 0 * t] * [0.8, 0.8, 1]
        velocity = 0.8 * rate * np.c_[np.cos(a), np.sin(a), 0 * t]
        x = np.c_[position, velocity, 0 * t, 0 * t, 0.5 * np.sin(a)]
        return Reference(x, np.c_[0.2943 + 0 * t, 0 * t, 0 * t, 0.5 * rate * np.cos(a)])
    blend, slope = (1 - np.cos(np.pi * t / 3)) / 2, np.pi / 6 * np.sin(np.pi * t / 3)
    yaw, way = 2.6 + 1.2 * blend, np.array([1.5, -1, -0.5])
    q = np.c_[np.cos(yaw / 2), 0 * t, 0 * t, np.sin(yaw / 2)]
    x = np.c_[q, [0.5, 0.2, -1] + blend[:, None] * way, slope[:, None] * way]
    return Reference(x, np.c_[0 * t, 0 * t, 1.2 * slope, 9.81 + 0 * t])


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return done.stdout


def write_headers(glue, folder):
    """A header for each of the firmware's that the glue includes."""
    for header in re.findall(r'#include [<"](.*)[>"]', glue.read_text()):
        if header.startswith("controller/") or header in ("math.h", "stdbool.h", "string.h"):
            continue
        stand_in = "crazyflie_control.h" if "controller" in header else "crazyflie_system.h"
        (folder / header).parent.mkdir(parents=True, exist_ok=True)
        (folder / header).write_text(f'#include "{stand_in if glue.name == "app.c" else "px4.h"}"\n')


def own_topics(px4):
    """The module's messages and its parameters' defaults, as PX4's build would make them."""
    lines = []
    for topic, file in (("hgp_status", "HgpStatus"), ("hgp_step", "HgpStep")):
        fields = re.findall(r"^(\w+) (\w+)", (px4 / f"msg/{file}.msg").read_text(), re.MULTILINE)
        members = "".join(
            f"{'float' if kind == 'float32' else kind + '_t'} {name}; " for kind, name in fields
        )
        lines.append(f"struct {topic}_s {{ {members}}};")
    prints = "".join(f'printf(" hgp_step.{name}=%.12g", (double)step->{name}); ' for _, name in fields)
    lines.append(
        f'static inline void print_step(const struct hgp_step_s *step) {{ printf("row"); {prints}puts(""); }}'
    )
    text = (px4 / "src/modules/hgpmpc/module.yaml").read_text()
    found = re.findall(r"(HGP_\w+):.*?type: (\w+)\s+default: (\S+)", text, re.DOTALL)
    defaults = "".join(f'{{"{name}", {value}, {int(kind == "int32")}}}, ' for name, kind, value in found)
    return "\n".join([*lines, f"#define OWN_PARAMETERS {defaults}\n"])


def build(export, firmware, controller, scratch):
    """The program that flies. Its sources are those of the glue's build files."""
    if firmware == "px4":
        glue = export / "px4/src/modules/hgpmpc/hgpmpc.c"
        listed = re.findall(r"^ +(\S+\.c)$", glue.with_name("CMakeLists.txt").read_text(), re.MULTILINE)
        (scratch / "own_topics.h").write_text(own_topics(export / "px4"))
    else:
        glue = export / "crazyflie/app.c"
        listed = [
            f"{stem}.c" for stem in re.findall(r"obj-y \+= (\S+)\.o", glue.with_name("Kbuild").read_text())
        ]
    write_headers(glue, scratch)
    own = [glue.parent / name for name in listed if "_pilot" in name or "/" not in name]
    assert {Path(name).stem for name in listed} == {path.stem for path in [*own, *controller]}
    compiler = ["gcc", "-std=gnu11", "-O1", f"-I{scratch}", f"-I{STAND_INS}"]
    run(*compiler, *PX4_WARNINGS, *SANITIZERS, "-c", *own, cwd=scratch)
    stand_ins = [STAND_INS / "world.c", *STAND_INS.glob(f"{firmware}*.c")]
    run(*compiler, *stand_ins, *scratch.glob("*.o"), *controller, *SANITIZERS, "-lm", "-o", scratch / "fly")
    return scratch / "fly"


@dataclass
class Flight:
    """A row every 10 ms. Vectors are east-north-up, which is also the Crazyflie's own frame."""

    t: np.ndarray
    by_pilot: np.ndarray
    throttle: np.ndarray
    phase: np.ndarray
    outcome: np.ndarray
    runs: int
    skipped: int
    position: np.ndarray
    velocity: np.ndarray
    attitude: Rotation
    rows: list
    notes: dict

    @property
    def tilt(self):
        return np.degrees(np.arccos(self.attitude.as_matrix()[:, 2, 2].clip(-1, 1)))

    @property
    def speed(self):
        return np.linalg.norm(self.velocity, axis=1)

    @property
    def handed_back(self):
        return self.t[self.by_pilot][-1]


def fly(program, *events, **start):
    """Events are "SECONDS:NAME=VALUE", and the keywords are those at the start."""
    events = sorted(
        [*(f"0:{name}={value}" for name, value in start.items()), *events],
        key=lambda e: float(e.split(":")[0]),
    )
    lines = [line.partition(" ")[::2] for line in run(program, *events).splitlines()]
    table = np.array([text.split() for kind, text in lines if kind == "trace"], dtype=float)
    rows = [
        {k: float(v) for k, v in (w.split("=") for w in text.split())}
        for kind, text in lines
        if kind == "row"
    ]
    notes = {kind: text for kind, text in lines if kind not in ("trace", "row")}
    assert "fault" not in notes, notes
    position, velocity, attitude = (
        table[:, 7:10],
        table[:, 10:13],
        Rotation.from_quat(table[:, [14, 15, 16, 13]]),
    )
    if "mode" in notes:  # PX4
        position, velocity = position @ TO_ENU, velocity @ TO_ENU
        attitude = Rotation.from_matrix(TO_ENU @ attitude.as_matrix() @ np.diag([1, -1, -1]))
    phase, outcome = (
        np.array(list(words))[table[:, i].astype(int)] for i, words in ((3, PHASES), (4, OUTCOMES))
    )
    counts = int(table[-1, 5]), int(table[-1, 6])
    return Flight(
        table[:, 0],
        table[:, 1] > 0,
        table[:, 2],
        phase,
        outcome,
        *counts,
        position,
        velocity,
        attitude,
        rows,
        notes,
    )
