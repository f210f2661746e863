import casadi as ca

from hgpmpc.codegen import LogFormat, Problem


def dynamics(x, u):  # knows nothing of drag
    return ca.vertcat(x[1], 3.0 * u[0])


problem = Problem(
    name="cart",
    states=["x", "v"],
    inputs=["drive"],
    dynamics=dynamics,
    dt=0.05,
    horizon=30,
    weights={"x": 50, "v": 1, "drive": 0.5},
    bounds={"x": (0, 4), "v": (-1.5, 1.5), "drive": (-1, 1)},
    residuals={"v": ["v"]},  # learn the error in v's rate, as a function of v
    map_over=["x"],  # the floor depends on the position
    log=LogFormat(
        columns={"x": "position_mm / 1000", "v": "speed_mm_s / 1000", "drive": "pwm / 255"},
        keep="motor_on",
    ),
)
