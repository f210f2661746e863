import numpy as np

noise = np.random.default_rng(0)


def record(name, is_carpet):
    x = v = pwm = 0.0
    with open(name, "w") as log:
        log.write("millis,position_mm,speed_mm_s,pwm,motor_on\n")
        for k in range(9000):
            motor_on = k >= 200
            if motor_on and k % 20 == 0:
                goal = 2 - 1.8 * np.cos(k / 200)
                pwm = np.clip(150 * (goal - x) - 60 * v + noise.normal(0, 50), -255, 255)
            log.write(f"{10 * k},{1000 * x:.0f},{1000 * v:.0f},{pwm:.0f},{motor_on:d}\n")
            drag = 0.9 * np.tanh(4 * v) + 0.4 * v if is_carpet(x) else 0.2 * v
            x, v = x + 0.01 * v, v + 0.01 * (3 * pwm / 255 - drag + noise.normal(0, 0.2))


record("tiles.csv", lambda x: False)
record("carpet.csv", lambda x: True)
record("corridor.csv", lambda x: x > 2)
