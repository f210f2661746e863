/* Stands in for a Crazyflie: its stabilizer's loop, estimator, high-level commander, mixer and motors.
 * Time passes while the app's task waits, and for `solve_ms` more, which stands for the time that it computes. */
#include "crazyflie_system.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "controller.h"
#include "world.h"

#define DEGREES 57.29577951308232

static struct { double from[4], to[4], began, seconds; } move; /* x, y, z and yaw */
static bool notified;

static double value_of(const variable_t *v) {
    return v->FLOAT ? *v->FLOAT : v->UINT8 ? *v->UINT8 : v->UINT16 ? *v->UINT16 : v->INT32 ? *v->INT32 : (double)*v->UINT32;
}

static int status(const char *name) {
    const variable_t *v = group_hgp_status;
    while (strcmp(v->name, name)) v++;
    return (int)value_of(v);
}

static setpoint_t command(void) {
    const double s = fmin(1, (millisecond / 1000.0 - move.began) / move.seconds), T = move.seconds;
    const stab_mode_t sideways = knob("level_out", 0) ? modeDisable : modeAbs;
    setpoint_t setpoint = {.mode = {.x = sideways, .y = sideways, .z = modeAbs, .yaw = modeAbs}};
    double p[4], v[4], a[4];
    for (int i = 0; i < 4; i++) {
        const double way = move.to[i] - move.from[i];
        p[i] = move.from[i] + way * s * s * s * (10 - 15 * s + 6 * s * s);
        v[i] = way * 30 * s * s * (1 - s) * (1 - s) / T, a[i] = way * 60 * s * (1 - s) * (1 - 2 * s) / T / T;
    }
    setpoint.position.x = p[0], setpoint.position.y = p[1], setpoint.position.z = p[2], setpoint.attitude.yaw = DEGREES * p[3];
    setpoint.velocity.x = v[0], setpoint.velocity.y = v[1], setpoint.velocity.z = v[2];
    setpoint.acceleration.x = a[0], setpoint.acceleration.y = a[1], setpoint.acceleration.z = a[2];
    if (knob("full_state", 0)) {
        setpoint.mode.yaw = modeDisable, setpoint.mode.quat = modeAbs, setpoint.attitude.yaw = 0;
        setpoint.attitudeQuaternion.w = cos(p[3] / 2), setpoint.attitudeQuaternion.z = sin(p[3] / 2);
    }
    return setpoint;
}

int crtpCommanderHighLevelGoTo(float x, float y, float z, float yaw, float seconds, bool relative) {
    const setpoint_t now = command();
    const double from[4] = {now.position.x, now.position.y, now.position.z, now.attitude.yaw / DEGREES}, to[4] = {x, y, z, yaw};
    memcpy(move.from, from, sizeof from), memcpy(move.to, to, sizeof to);
    move.began = millisecond / 1000.0, move.seconds = seconds;
    return relative;
}

int set_parameter(const char *name, double value) {
    if (!strcmp(name, "go")) crtpCommanderHighLevelGoTo(knob("to_x", 0), knob("to_y", 0), knob("to_z", 1), knob("to_yaw", 0), value, false);
    if (strncmp(name, "hgp.", 4)) return 0;
    for (const variable_t *v = group_hgp; v->name; v++) {
        if (strcmp(v->name, name + 4)) continue;
        if (v->FLOAT) *v->FLOAT = value;
        if (v->UINT8) *v->UINT8 = value;
        if (v->INT32) *v->INT32 = value;
        return 1;
    }
    exit(2);
}

static void drive(const control_t *control) {
    static const double mixer[4][3] = {{-1, 1, 1}, {-1, -1, -1}, {1, -1, 1}, {1, 1, -1}};
    static const double strength[3] = {235, -235, -29}; /* rad/s^2 from one motor at full thrust */
    static double spin[3];
    const double asked[3] = {control->roll / 2.0, control->pitch / 2.0, control->yaw};
    double throttle = 0, wanted[3] = {0};
    for (int m = 0; m < 4; m++) {
        double motor = control->thrust;
        for (int i = 0; i < 3; i++) motor += mixer[m][i] * asked[i];
        motor = fmax(0, fmin(1, motor / 65535));
        throttle += motor / 4;
        for (int i = 0; i < 3; i++) wanted[i] += strength[i] * mixer[m][i] * motor;
    }
    for (int i = 0; i < 3; i++) spin[i] += (wanted[i] - spin[i]) / 20;
    if (!advance(throttle, spin)) exit(0);
}

static void stabilize(void) {
    static state_t state;
    static control_t control;
    const setpoint_t setpoint = command();
    sensorData_t sensors = {0};
    sensors.acc.z = specific_thrust();
    sensors.gyro.x = DEGREES * body.rates[0], sensors.gyro.y = DEGREES * body.rates[1], sensors.gyro.z = DEGREES * body.rates[2];
    if (millisecond % 10 == 0 && !knob("frozen", 0)) {
        const body_t seen = estimate();
        quaternion_t *const q = &state.attitudeQuaternion;
        double angles[3];
        euler_angles(seen.attitude, angles);
        state.position.x = seen.position[0], state.position.y = seen.position[1], state.position.z = seen.position[2];
        state.velocity.x = seen.velocity[0], state.velocity.y = seen.velocity[1], state.velocity.z = seen.velocity[2];
        state.attitude.roll = DEGREES * angles[0], state.attitude.pitch = -DEGREES * angles[1], state.attitude.yaw = DEGREES * angles[2];
        q->w = seen.attitude[0], q->x = seen.attitude[1], q->y = seen.attitude[2], q->z = seen.attitude[3];
    }
    controllerOutOfTree(&control, &setpoint, &sensors, &state, millisecond);
    trace(status("phase") > 1 && status("phase") < 7, control.thrust / 65535, status("phase"), status("outcome"), status("runs"), status("skipped"));
    drive(&control);
}

uint32_t ulTaskNotifyTake(int clear, uint32_t ticks) {
    for (uint32_t i = 0; i < ticks && !notified; i++) stabilize();
    for (int i = 0; notified && i < knob("solve_ms", 8); i++) stabilize();
    notified = !clear;
    return 1;
}

void eventTrigger(payload_t *const *event) {
    printf("row now=%lu time_us=%lu", (unsigned long)usecTimestamp(), (unsigned long)(*event)->time_us);
    for (const variable_t *v = group_hgp_step; v->name; v++) printf(" hgp_step.%s=%.9g", v->name, value_of(v));
    for (const variable_t *v = group_hgp_status; v->name; v++) printf(" hgp_status.%s=%.9g", v->name, value_of(v));
    puts("");
}

TaskHandle_t xTaskGetCurrentTaskHandle(void) { return &notified; }
void xTaskNotifyGive(TaskHandle_t task) { *(bool *)task = true; }
uint64_t usecTimestamp(void) { return (uint64_t)(1e6 * knob("uptime", 5)) + 1000 * (uint64_t)millisecond; }
StateEstimatorType stateEstimatorGetType(void) { return knob("no_position", 0) ? StateEstimatorTypeComplementary : StateEstimatorTypeKalman; }
bool supervisorIsFlying(void) { return true; }
float powerDistributionGetMaxThrust(void) { return 0.48f; }
int commanderGetActivePriority(void) { return COMMANDER_PRIORITY_HIGHLEVEL; }
bool crtpCommanderHighLevelIsStopped(void) { return false; }
logVarId_t logGetVarId(const char *group, const char *name) { return !strcmp(group, "kalman") && !strncmp(name, "varP", 4); }
bool logVarIdIsValid(logVarId_t id) { return id; }
float logGetFloat(logVarId_t id) { return id && knob("invalid", 0) ? 1 : 0.001f; }

int main(int argc, char **argv) {
    begin(argc, argv);
    memcpy(move.to, body.position, sizeof body.position);
    move.to[3] = knob("yaw", 0), move.began = -1, move.seconds = 1;
    controllerOutOfTreeInit();
    if (controllerOutOfTreeTest()) appMain();
    return 1;
}
