/* Flies quad3d's pilot on an emulated Cortex-M4F, and writes the clock ticks and the stack that its calls take. */
#include <math.h>

#include "board.h"
#include "quad3d_pilot.h"

enum { CALLS = 1600, CALIBRATION_TURNS = 1000000 }; /* at 100 Hz */
enum { FEEDBACK, UPDATE, SOLVE, KINDS };

static quad3d_t instance;
static quad3d_pilot_t pilot;
static quad3d_pilot_input_t input = {.position = {0.5f, -0.5f, 1}, .attitude = {1}, .valid = 1, .ready = 1, .obeys = 1};
static struct { uint32_t instructions, ticks, outcome, stack[KINDS], spent[CALLS][KINDS]; } result;

static void move(const quad3d_pilot_command_t *command) {
    const float dt = 0.01f, lift = command->throttle * 0.48f / 0.03f, *const w = input.rates;
    float *const q = input.attitude, length = 0;
    const float up[3] = {2 * (q[1] * q[3] + q[0] * q[2]), 2 * (q[2] * q[3] - q[0] * q[1]), 1 - 2 * (q[1] * q[1] + q[2] * q[2])};
    const float turn[4] = {-q[1] * w[0] - q[2] * w[1] - q[3] * w[2], q[0] * w[0] + q[2] * w[2] - q[3] * w[1],
                           q[0] * w[1] + q[3] * w[0] - q[1] * w[2], q[0] * w[2] + q[1] * w[1] - q[2] * w[0]};
    for (int i = 0; i < 3; i++) {
        input.position[i] += dt * input.velocity[i];
        input.velocity[i] += dt * (lift * up[i] - (i == 2 ? 9.81f : 0));
        input.rates[i] += dt / 0.084f * (command->rates[i] - w[i]);
    }
    for (int i = 0; i < 4; i++) q[i] += dt / 2 * turn[i], length += q[i] * q[i];
    for (int i = 0; i < 4; i++) q[i] /= sqrtf(length);
}

#define MEASURE(kind, call)                                         \
    do {                                                            \
        const uint32_t *const base = k % 5 ? NULL : paint_stack();  \
        const uint32_t start = SYSTICK_VALUE;                       \
        call;                                                       \
        result.spent[k][kind] = ticks_since(start);                 \
        const uint32_t used = base ? stack_used(base) : 0;          \
        if (used > result.stack[kind]) result.stack[kind] = used;   \
    } while (0)

static void serve(void) {
    const quad3d_pilot_settings_t settings = {.full_thrust = 0.48f, .max_error = 1, .max_distance = 20, .runs = 1, .learnt = 1};
    result.instructions = 2 * CALIBRATION_TURNS, result.ticks = calibrate(CALIBRATION_TURNS);
    input.request = QUAD3D_PILOT_REFERENCE;
    for (int k = 0; k < CALLS; k++) {
        quad3d_pilot_command_t command;
        quad3d_pilot_row_t row;
        float u[QUAD3D_NU];
        input.time = input.now += 10000;
        MEASURE(UPDATE, quad3d_pilot_update(&pilot, &input, &settings, &command));
        MEASURE(FEEDBACK, quad3d_feedback(&pilot.fast.law, pilot.fast.x, 0.01f * (float)(k % 10), u));
        if (quad3d_pilot_is_waiting(&pilot)) MEASURE(SOLVE, quad3d_pilot_solve(&pilot, &instance, &row));
        if (!result.outcome) result.outcome = pilot.report.outcome;
        move(&command);
    }
    transfer(SYS_WRITE, open_file("replies", 7, OPEN_WRITE), &result, sizeof result);
    leave(EXIT_DONE);
}
